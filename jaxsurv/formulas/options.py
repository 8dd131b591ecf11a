"""Check the arguments that are not columns."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxsurv.errors import InputError, one_of


def checked_values(
    given: Mapping[str, float] | None, names: list[str], positive: Sequence[str], argument: str
) -> dict[str, float]:
    """Parameter values by name."""
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice!r} names both a column and a parameter. Write I({twice}).")
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'{argument} must be a dict, such as {{"lambda": 0}}.')
    for name, value in (given or {}).items():
        one_of(f"parameter in {argument}", name, names)
        finite = isinstance(value, int | float | np.number) and np.isfinite(value)
        if not finite or (name in positive and value <= 0):
            wanted = "a positive number" if name in positive else "a finite number"
            raise InputError(f"{argument}[{name!r}] must be {wanted}, not {value!r}.")
    return {name: float(value) for name, value in (given or {}).items()}


def exponents(rho: float, gamma: float) -> dict[str, float]:
    """Fleming and Harrington's exponents, left out when both are 0."""
    values = {"rho": rho, "gamma": gamma}
    for name, value in values.items():
        if not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
            raise InputError(f"{name} must be a number from 0 up, not {value!r}.")
    return {name: float(value) for name, value in values.items()} if rho or gamma else {}


def positive_number(value: Any, name: str) -> float:
    """A finite number above 0."""
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def bandwidth(value: float | str) -> tuple[str, float | None]:
    """A rule's name and None, or no name and the number."""
    if isinstance(value, str):
        one_of("bandwidth rule", value, ["cv", "plugin"])
        return value, None
    return "", positive_number(value, "bandwidth")


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval."""
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)
