"""Marks that a study reads from a trial's trace: an estimator's call, a failure, and the data.

A mark changes no number. ``runtime`` compiles each marked estimator apart from the trial, and
``simulation`` uses the other marks to say why a replicate failed and to give back its data.
"""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from jaxsurv.core.fingerprint import edition, edition_for

P = ParamSpec("P")
T = TypeVar("T")

FAILURE = "failure: "  # starts the name of a condition under which a value is NaN
MAY_BE_NAN = "may be NaN: "  # starts the name of a draw, which has failed if any of it is NaN
DRAWN = "drawn: "  # starts the name of a column of a data set
SAMPLING = "jaxsurv_sampling"  # the scope in which a data set is drawn

# While a trial is traced, this holds ``outline(function, static, args, kwargs)``, which records the
# call without tracing it. It is part of jit's cache key, so the two kinds of trace never mix.
outliner = jax.make_user_context(None)


def routine(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator like ``jax.jit``, for a function that a study may compile apart from its trial.

    Args:
        static: The names of the arguments that are options and not arrays. They must be hashable,
            and the function is compiled again for each of their values.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted = jax.jit(function, static_argnames=static)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if outliner.value is not None:
                return outliner.value(call, static, args, kwargs)
            # jit would know a Family by its identity, and miss a global that was edited since.
            with edition(edition_for([*args, *kwargs.values()])):
                return jitted(*args, **kwargs)

        return call

    return decorate


def unless(failed: ArrayLike, reason: str, value: ArrayLike) -> Array:
    """``value``, or NaN where it ``failed``. A study then reports the reason."""
    return jnp.where(checkpoint_name(jnp.asarray(failed), FAILURE + reason), jnp.nan, value)


def drawn(**columns: ArrayLike | None) -> None:
    """Name the columns of a data set, so that a study can give them back. ``time`` comes first."""
    for name, values in columns.items():
        if values is not None:
            checkpoint_name(jnp.asarray(values), DRAWN + name)
