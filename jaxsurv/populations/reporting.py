"""Say why a value is NaN: in a study by a counted failure, and anywhere else by a warning.

Traced code cannot raise or warn, as its values are not yet known. There are three cases:

- With plain numbers, the warning is given at once.
- Under the user's own ``jit``, a call back to Python gives it when the code runs.
- Under *supervision*, when jaxsurv itself is tracing, only a named mark is left in the trace. The
  supervisor, such as a study or ``cheapest``, reads the marks and decides what to report.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxsurv import errors
from jaxsurv.core.fingerprint import edition
from jaxsurv.core.jaxprs import holds_within_jits
from jaxsurv.core.options import is_known
from jaxsurv.core.routines import MAY_BE_NAN, unless
from jaxsurv.errors import ConvergenceWarning
from jaxsurv.runtime.equations import Flat

_WARNING = "warning: "  # begins the name of a mark, which goes on "category: message"
_CATEGORIES = {category.__name__: category for category in (ConvergenceWarning, UserWarning)}
_NOT_THE_USERS = (str(Path(__file__).parent.parent), str(Path(jax.__file__).parent))


def warn_the_user(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """A warning that points to the user's own line."""
    errors.warn(message, category, lambda file: not file.startswith(_NOT_THE_USERS))


def is_supervised() -> bool:
    """Whether jaxsurv itself is tracing the user's code, as a study does, and reports failures."""
    return edition.value is not None


@jax.custom_batching.custom_vmap
def _largest_in_any_batch(number: Array) -> Array:
    """The number, which under ``vmap`` is one answer for the whole batch.

    ``vmap`` runs both branches of a ``cond`` whose condition is batched, and so would always warn.
    """
    return number


@_largest_in_any_batch.def_vmap
def _largest_in_any_batch_rule(size: int, batched: list[bool], number: Array) -> tuple[Array, bool]:
    return _largest_in_any_batch(jnp.max(number)), False


@cache
def _warning(messages: tuple[str, ...], category: str) -> Callable[[Array], None]:
    """A call back that gives one of the messages. Its argument counts from 1 for the last.

    There is one function for these messages, so that JAX knows code that it has compiled.
    """

    def warn(from_the_end: Array) -> None:
        warn_the_user(messages[-int(np.asarray(from_the_end))], _CATEGORIES[category])

    return partial(jax.debug.callback, warn)


def _nothing(_: Array) -> None:
    """The branch that is taken when there is nothing to warn of."""


def _warn_of_first(
    conditions: Sequence[ArrayLike], messages: tuple[str, ...], category: type[Warning]
) -> None:
    """Give the first message whose condition holds anywhere."""
    if is_known(conditions):
        for message, condition in zip(messages, conditions, strict=True):
            if np.any(condition):
                warn_the_user(message, category)
                break
        return
    # One reduction serves all the conditions, as each would lengthen XLA's compiling. The first
    # condition has the highest rank, and 0 means that none holds.
    rank = jnp.float32(0)
    for from_the_end, condition in enumerate(reversed(conditions), 1):
        rank = jnp.where(condition, from_the_end, rank)
    rank = _largest_in_any_batch(jnp.max(rank, initial=0))
    lax.cond(rank > 0, _warning(messages, category.__name__), _nothing, rank)


def warn_if(
    condition: ArrayLike, message: str, category: type[Warning] = ConvergenceWarning
) -> None:
    """Warn if the condition holds anywhere: at once, or under the user's ``jit`` when that runs.

    Under supervision it leaves only a mark in the trace, which ``with_warnings`` can read.
    """
    if is_supervised():
        checkpoint_name(jnp.any(condition), f"{_WARNING}{category.__name__}: {message}")
    else:
        _warn_of_first([condition], (message,), category)


def _is_mark(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "name" and equation.params["name"].startswith(_WARNING)


def with_warnings(
    function: Callable[[Array], Array], point: Array
) -> tuple[Array, dict[str, Array]]:
    """``function(point)`` under supervision, and whether each of its warnings would be given."""
    traced = jax.make_jaxpr(function)(point)
    # The marks are brought out of the functions that hold them, and made results of the program.
    flat = Flat(traced, partial(holds_within_jits, is_wanted=_is_mark), dead=True).read()
    marks = [equation for equation in flat.equations if _is_mark(equation)]
    program = flat.program([*flat.outputs, *(mark.outvars[0] for mark in marks)])
    value, *conditions = jax.core.eval_jaxpr(program.jaxpr, program.consts, point)
    raised: dict[str, Array] = {}
    for mark, condition in zip(marks, conditions, strict=True):
        text = mark.params["name"].removeprefix(_WARNING)
        raised[text] = jnp.any(condition) | raised.get(text, False)
    return value, raised


def give_warnings(raised: Mapping[str, ArrayLike]) -> None:
    """Give the warnings that ``with_warnings`` found."""
    for text, condition in raised.items():
        category, _, message = text.partition(": ")
        if condition:
            warn_the_user(message, _CATEGORIES[category])


def _because(reason: str) -> str:
    return f"Some results are NaN, because {reason}."


def nan_where(failed: ArrayLike, reason: str, value: ArrayLike) -> Array:
    """``value``, or NaN where it ``failed``, for a ``reason`` that can follow "because".

    A study counts the reason. A plain call warns of it.
    """
    if not is_supervised() and is_known(failed):
        warn_if(failed, _because(reason))
    return unless(failed, reason, value)


def fails_if_nan(reason: str, value: Array) -> Array:
    """``value`` as it is, with a mark that computes nothing.

    If any of it is NaN, a study fails even the outputs that would not show that, as a count of
    events would not. It gives this ``reason``, unless it knows an earlier one.
    """
    return checkpoint_name(value, MAY_BE_NAN + reason) if is_supervised() else value


def nan_where_watched(failures: Mapping[str, ArrayLike], value: Array) -> Array:
    """``nan_where`` for each reason and its places, which warns even under the user's ``jit``.

    That takes a call back to Python, which keeps JAX from storing the code. So it is for failures
    that the user cannot foresee.
    """
    if not is_supervised():
        _warn_of_first(list(failures.values()), tuple(map(_because, failures)), ConvergenceWarning)
    for reason, failed in failures.items():
        value = unless(failed, reason, value)
    return value
