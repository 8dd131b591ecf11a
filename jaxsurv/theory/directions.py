"""Which way a one-sided test faces: its side is 1 if a large z rejects, -1 if a small one does."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxsurv.core.parametric.family import Family
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.reporting import warn_if
from jaxsurv.runtime.compiling import computing_in

_SIGNS = {"longer": 1, "shorter": -1, "greater": 1, "less": -1}


def _side_of_longer_life(test: str | Family, covariates: Sequence[str], index: int | None) -> int:
    """The side on which life is longer, or 0 if the parameter tested says nothing about that."""
    if isinstance(test, str):
        return -1 if test == "cox" else 1
    assert index is not None
    if test.names(["Intercept", *covariates])[index] not in ("Intercept", *covariates):
        return 0
    for words, side in (("means longer life", 1), ("means shorter life", -1)):
        if words in test.meaning:
            return side
    # A user's family need not say, so see what its linear predictor does to the survival.
    with computing_in(), jax.ensure_compile_time_eval():
        clock, etas = np.ones(2), np.array([1.0, 1.1])
        starts = (np.asarray(value, float) for value in test.parameters.values())
        low, high = np.asarray(test.log_survival(clock, etas, *starts))
    return int(high > low) - int(high < low)


def side_of(
    direction: str | None,
    sides: int,
    test: str | Family,
    covariates: Sequence[str],
    index: int | None,
) -> int | None:
    """The side that the user asked for, or None for a Wald test that is to face the true effect.

    Args:
        direction, sides: As given to ``power``.
        test: "logrank", "restricted_mean", "cox" or a family.
        covariates: The names of the model's covariates.
        index: For a Wald test, the place of its parameter among the model's.
    """
    if direction is None:
        return 1 if index is None else None
    one_of("direction", direction, _SIGNS)
    if sides != 1:
        raise InputError(
            "A direction is for a one-sided test. Give sides=1 as well, and its alpha."
        )
    if direction in ("greater", "less"):
        if test == "logrank":
            raise InputError('The log-rank test has no parameter: say "longer" or "shorter".')
        return _SIGNS[direction]
    if not (longer := _side_of_longer_life(test, covariates, index)):
        raise InputError(
            f'This parameter does not simply make life {direction}. Give direction="greater" or '
            '"less", for the side of null on which it is to be shown to lie.'
        )
    return longer * _SIGNS[direction]


def oriented(drift: Array | float, side: int | None) -> Array | float:
    """The drift of z, made positive on the side where the test rejects."""
    if side is None:
        return abs(drift)  # type: ignore[return-value]
    return side * drift


def warn_of_a_harmful_guess(
    drift: Array | float, test: str | Family, covariates: Sequence[str], index: int
) -> None:
    """Warn if a Wald test that was left to face the true effect has turned to shorter life."""
    if longer := _side_of_longer_life(test, covariates, index):
        warn_if(
            longer * drift < -1e-7,  # with no effect, the power is alpha on either side
            "The one-sided test was given no direction, and the true effect is towards shorter "
            'life than null allows, so this is the power to show harm. Give direction="longer" for '
            'the power to show benefit or non-inferiority, or "shorter" if harm is what you mean.',
            UserWarning,
        )
