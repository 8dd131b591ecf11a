"""Marks that a study reads from a trial's trace: an estimator's call, a failure, and the data."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxsurv.core.fingerprint import edition, edition_for

P = ParamSpec("P")
T = TypeVar("T")
FAILURE, DRAWN = "failure: ", "drawn: "
SAMPLING = "jaxsurv_sampling"  # the scope in which a data set is drawn

# While a trial is traced, this holds ``outline(function, static, args, kwargs)``, which records the
# call without tracing it. It is part of jit's cache key, so the two kinds of trace never mix.
outliner: Any = jax.make_user_context(None)


def routine(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """``jax.jit`` with those static arguments, as a unit that can be compiled apart."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted: Any = jax.jit(function, static_argnames=static)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if outliner.value is not None:
                return outliner.value(call, static, args, kwargs)  # type: ignore[no-any-return]
            # jit would know a Family by its identity, and miss a global that was edited since.
            with edition(edition_for([*args, *kwargs.values()])):
                return jitted(*args, **kwargs)  # type: ignore[no-any-return]

        return call

    return decorate


def unless(failed: Any, reason: str, value: Any) -> Array:
    """``value``, or NaN where it ``failed``. A study then reports the reason."""
    return jnp.where(checkpoint_name(jnp.asarray(failed), FAILURE + reason), jnp.nan, value)


def drawn(**columns: Any) -> None:
    """Name the columns of a data set, so that a study can give them back."""
    for name, values in columns.items():
        if values is not None:
            checkpoint_name(jnp.asarray(values), DRAWN + name)
