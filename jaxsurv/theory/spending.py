"""Spending functions: how much of an error rate a sequential test has used by each look."""

import inspect
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.numerics.crossing import Numbers
from jaxsurv.core.numerics.numpy_or_jax import library_of, upper_p_value
from jaxsurv.core.options import Scalar, is_known, known_number, number
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.settings import is_list

Function: TypeAlias = Callable[..., Scalar]
Spending: TypeAlias = str | Function | Sequence[Scalar]

ROUNDING = 1e-6  # the share of the total by which a user's function may fall, or miss its end
_CHECKED_FRACTIONS = np.linspace(0, 1, 41)[1:]


def _obrien_fleming(t: Numbers, total: Scalar) -> Numbers:
    critical: Scalar
    if is_known(total):
        critical = -NormalDist().inv_cdf(float(total) / 2)
    else:
        critical = -jax.scipy.special.ndtri(total / 2)
    return 2 * upper_p_value(critical / library_of(t).sqrt(t))


def _pocock(t: Numbers, total: Scalar) -> Numbers:
    return total * library_of(t).log1p((math.e - 1) * t)


_NAMED = {"obrien_fleming": _obrien_fleming, "pocock": _pocock}


def _takes_the_total(function: Function) -> bool:
    """Whether the user's function needs a second argument."""
    try:
        inspect.signature(function).bind(1.0)
    except TypeError:
        return True
    except ValueError:  # a function that is written in C may have no signature
        return False
    return False


def _require_spending(name: str, where: list[str], spent: list[Scalar], total: Scalar) -> None:
    """Raise unless the amounts rise from 0 or more to the total. Traced ones cannot be checked."""
    if not is_known(spent, total):
        return
    total = float(total)
    amounts = [known_number(f"{name} at {place}", x) for place, x in zip(where, spent, strict=True)]
    for place, before, amount in zip(where, [0.0, *amounts], amounts, strict=False):
        if amount < before - ROUNDING * total:
            raise InputError(
                f"{name} gives all that is spent so far, and so must not fall. It falls from "
                f"{before:.6g} to {amount:.6g} at {place}."
            )
    if abs(amounts[-1] - total) > ROUNDING * total:
        what = "alpha" if name == "spending" else "1 - power"
        raise InputError(f"{name} must end at {what}, which is {total:g}, not {amounts[-1]:.8g}.")


def _by_users_function(
    name: str, function: Function, fractions: Numbers, total: Scalar, sides: int
) -> list[Scalar]:
    takes_the_total = _takes_the_total(function)

    def spent(t: Scalar) -> Scalar:
        return sides * function(t, total / sides) if takes_the_total else function(t)

    # Even inside a trace, plain numbers are to give plain numbers, with all their digits.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        known = fractions.tolist() if isinstance(fractions, np.ndarray) else []
        by_fraction = {t: spent(t) for t in sorted({*_CHECKED_FRACTIONS.tolist(), *known})}
    where = [f"the fraction {t:g}" for t in by_fraction]
    _require_spending(name, where, list(by_fraction.values()), total)
    if known and is_known(by_fraction):
        return [float(by_fraction[t]) for t in known]
    try:
        return [spent(t) for t in jnp.asarray(fractions)]
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"JAX traces the function {name} when the fractions are traced. Write jnp.exp for "
            "np.exp or math.exp, and jnp.where for if."
        ) from error


def spent_by_look(
    name: str, spending: Spending, fractions: np.ndarray | Array, total: Scalar, sides: int = 1
) -> np.ndarray | Array:
    """What has been spent on one side by each look, as the user's rule has it.

    Args:
        name: The argument that holds the rule, for messages.
        spending: The rule: a name, a function, or the amounts themselves.
        fractions: Each look's information, as a share of what was planned.
        total: The error rate, on all sides together.
        sides: The number of sides, which share it equally.
    """
    xp = library_of(fractions)
    # The last look spends what is left, whatever it has. No function is asked about 0.
    is_last = np.arange(len(fractions)) == len(fractions) - 1
    t = xp.where(is_last, 1.0, xp.clip(fractions, 1e-12, 1.0))
    if isinstance(spending, str):
        one_of(f"{name} function", spending, _NAMED)
        return _NAMED[spending](t, total / sides)  # type: ignore[return-value]
    if callable(spending):
        amounts = _by_users_function(name, spending, t, total, sides)
    elif is_list(spending) and len(spending) == len(fractions):
        amounts = [number(name, amount) for amount in spending]
        _require_spending(name, [f"look {k}" for k in range(len(amounts))], amounts, total)
    else:
        raise InputError(
            f'{name} must be "obrien_fleming", "pocock", a function of the fraction, or a list of '
            f"what is spent by each of the {len(fractions)} looks, not {spending!r}."
        )
    xp = library_of(t, amounts)
    by_look = xp.asarray(amounts)
    return xp.where(t < 1, by_look, by_look[-1]) / sides
