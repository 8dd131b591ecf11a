"""Check the arguments that are not columns: numbers, counts, levels, seeds and values by name.

Every layer checks them here, so that they all take the same values and refuse the rest in the same
words. A number may be Python's, NumPy's or a JAX scalar, of any width. True and False are not
numbers: one in a number's place is nearly always a positional argument that has slipped.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from statistics import NormalDist
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from jaxsurv.errors import InputError, one_of, warn

# A checked number. It is an array only if JAX is tracing it, as under ``grad``.
Scalar: TypeAlias = float | Array

# Earlier releases read True as 1 in these arguments, so there it is a warning and not an error.
_ONCE_TOOK_FLAGS = {
    "bandwidth",
    "block",
    "breaks",
    "fixed",
    "gamma",
    "knots",
    "n",
    "parameter",
    "replicate",
    "rho",
    "seed",
    "start",
    "tau",
    "the hypothesis",
}


def is_known(*values: object) -> bool:
    """Whether JAX is tracing none of the values, so that they can be looked at and checked."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _as_real(name: str, value: object) -> int | float | None:
    """The value as a Python number, or None if it is not one real number."""
    if isinstance(value, np.generic | np.ndarray | Array) and value.shape == ():
        value = value.item() if is_known(value) else None
    if isinstance(value, bool):
        if name.partition("[")[0] not in _ONCE_TOOK_FLAGS:
            return None
        warn(f"{name} must be a number, not {value}. It is read as {value:d}.")
        return int(value)
    if isinstance(value, int):
        return value
    return float(value) if isinstance(value, Real) else None


def known_number(
    name: str, value: object, *, positive: bool = False, zero: bool = False, infinite: bool = False
) -> float:
    """``value`` as a float, or an error that names the argument.

    Args:
        name: The argument's name, for the message.
        value: What the user gave.
        positive: Whether it must be above 0.
        zero: Whether a ``positive`` number may also be 0.
        infinite: Whether it may be infinite. It may never be NaN.
    """
    real = _as_real(name, value)
    if real is None:
        raise InputError(f"{name} must be a number, not {value!r}.")
    if math.isnan(real) or (math.isinf(real) and not infinite):
        raise InputError(f"{name} must be {'a number' if infinite else 'finite'}, not {real}.")
    if positive and (real < 0 or (real == 0 and not zero)):
        raise InputError(f"{name} must be {'0 or more' if zero else 'positive'}, not {real}.")
    return float(real)


def number(
    name: str, value: object, *, positive: bool = False, zero: bool = False, infinite: bool = False
) -> Scalar:
    """``known_number`` for an argument that JAX may trace. A traced one is passed unchecked."""
    if isinstance(value, jax.core.Tracer):
        return value  # type: ignore[return-value]
    return known_number(name, value, positive=positive, zero=zero, infinite=infinite)


def whole_number(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """``value`` as an int from ``least`` to ``most``. A whole float, such as 1e6, is accepted."""
    real = _as_real(name, value)
    highest = math.inf if most is None else most
    if real is None or not least <= real <= highest or real == math.inf or real != int(real):
        wanted = f"from {least} up" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {wanted}, not {value!r}.")
    return int(real)


def checked_seed(seed: object) -> int:
    """The seed of random numbers as an int, which fits in 64 signed bits."""
    return whole_number("seed", seed, least=0, most=2**63 - 1)


def normal_quantile(level: object) -> float:
    """The z of a two-sided interval of that confidence level: 1.96 for 0.95."""
    real = _as_real("level", level)
    if real is None or not 0 < real < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + real / 2)


def checked_values(
    given: Mapping[str, float] | None, names: list[str], positive: Sequence[str], argument: str
) -> dict[str, float]:
    """The values that an ``argument`` such as ``fixed`` gives to some of the parameters ``names``.

    Those that are listed in ``positive`` must be above 0.
    """
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice!r} names both a column and a parameter. Write I({twice}).")
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'{argument} must be a dict, such as {{"lambda": 0}}.')
    values = {}
    for name, value in given.items():
        one_of(f"parameter in {argument}", name, names)
        values[name] = known_number(f"{argument}[{name!r}]", value, positive=name in positive)
    return values


def exponents(rho: float, gamma: float) -> dict[str, float]:
    """Fleming and Harrington's exponents by name. They are left out when both are 0."""
    given = {"rho": rho, "gamma": gamma}
    values = {name: known_number(name, given[name], positive=True, zero=True) for name in given}
    return values if any(values.values()) else {}


def bandwidth(value: float | str) -> tuple[str, float | None]:
    """A bandwidth rule's name and None; or, if a number was given, no name and that number."""
    if isinstance(value, str):
        one_of("bandwidth rule", value, ["cv", "plugin"])
        return value, None
    return "", known_number("bandwidth", value, positive=True)
