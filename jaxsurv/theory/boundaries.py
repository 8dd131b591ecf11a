"""The bounds of a group sequential test: the checks on its arguments, and the drift for a power."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.numerics.crossing import FAR
from jaxsurv.core.numerics.numpy_or_jax import library_of
from jaxsurv.core.options import Scalar, is_known, number
from jaxsurv.core.routines import routine
from jaxsurv.core.sequential import (
    LEAST_GAIN,
    Bounds,
    ByLook,
    Looks,
    known_bounds,
    stopping_chances,
    traced_bounds,
)
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.reporting import nan_where, warn_the_user
from jaxsurv.populations.settings import is_list, listed
from jaxsurv.theory.spending import ROUNDING, Function, Spending, spent_by_look
from jaxsurv.theory.stopping import Boundaries

Futility: TypeAlias = Scalar | Sequence[Scalar | None] | ByLook | str | Function | None

# A variance may fall a little between two looks by chance. A greater fall is a mistake.
_MOST_FALL = 0.05
_FAR_SHORT = 0.75  # A last fraction of this or less is more likely an interim look than the end.


def _vector(name: str, values: object, *, infinite: bool = False) -> ByLook:
    """A list of numbers as NumPy's array, or as JAX's if any is traced."""
    items: Array | list[Scalar]
    if isinstance(values, Array) and not is_known(values):
        items = values
    else:
        # Taking an item of a JAX array inside a trace would make it a traced value.
        plain = np.asarray(values) if isinstance(values, Array) else values
        items = [number(name, item, infinite=infinite) for item in listed(name, plain)]
    vector = np.array(items, float) if is_known(items) else jnp.asarray(items, float)
    if vector.ndim != 1:
        raise InputError(f"{name} must be a list of numbers, not of the shape {vector.shape}.")
    return vector


def require_rising(name: str, values: ByLook) -> None:
    """Raise unless there are some values, all positive, and each is above the one before."""
    if len(values) == 0:
        raise InputError(f"{name} must have a value for at least one look.")
    number(name, values[0], positive=True)
    for before, value in pairwise(values):
        if value <= before * (1 + LEAST_GAIN):
            raise InputError(f"{name} must rise from look to look: {value:g} follows {before:g}.")


def _checked_fractions(given: object) -> ByLook:
    fractions = _vector("fractions", given)
    if not is_known(fractions) and len(fractions) > 0:
        return fractions
    require_rising("fractions", fractions)
    if np.any(fractions[:-1] >= 1):
        raise InputError(
            f"fractions must be below 1 at every look but the last, not {fractions[-2]:g}. Divide "
            "the events, or the information, by what was planned for the end."
        )
    if fractions[-1] <= _FAR_SHORT:
        warn_the_user(
            f"The last look has only {fractions[-1]:.3g} of the planned information, and spends "
            "all the alpha that is left. If the trial is to go on after it, add the later looks.",
            UserWarning,
        )
    return fractions


def _given_futility(futility: object, looks: int) -> ByLook:
    """A bound for each look, which is minus infinity for the last and wherever there is none."""
    if not is_list(futility):
        futility = [futility] * (looks - 1)
    if isinstance(futility, list | tuple):
        futility = [-np.inf if bound is None else bound for bound in futility]
    bounds = _vector("futility", futility, infinite=True)
    if len(bounds) != looks - 1:
        raise InputError(
            f"futility needs a bound, or None, for each look but the last. That is {looks - 1}, "
            f"not {len(bounds)}."
        )
    return library_of(bounds).append(bounds, -np.inf)


def _require_room(bounds: Bounds, looks: Looks) -> None:
    """Raise if the bounds for futility leave none for efficacy."""
    for k, (upper, lower) in enumerate(zip(bounds.efficacy, looks.futility, strict=True)):
        if upper <= -FAR:
            raise InputError(
                f"The binding futility stops so many trials that look {k} cannot spend its alpha."
            )
        if lower >= upper:
            raise InputError(
                f"futility must be below efficacy, but at look {k} (from 0) it is {lower:g} and "
                f"efficacy is {upper:.4g}."
            )


def _drift_for(power: float, alpha: float, looks: Looks, sides: int, binding: bool) -> float:
    """The mean of z at a fraction of 1 with which the test has that power on the upper side."""
    from scipy.optimize import brentq

    fractions = np.asarray(looks.fraction)

    def excess(drift: float) -> float:
        upper, futility, _ = known_bounds(looks, drift, sides, binding)
        lower = -upper if sides == 2 else futility
        means = drift * np.sqrt(fractions)
        _, above = stopping_chances(fractions, lower - means, upper - means)
        return float(np.sum(above)) - power

    # No test has more power than the one that looks only at the end.
    quantile = NormalDist().inv_cdf
    too_small = 0.99 * (quantile(power) - quantile(alpha / sides)) / np.sqrt(fractions[-1])
    while excess(1.2 * too_small) < 0:
        too_small *= 1.2
    return float(brentq(excess, too_small, 1.2 * too_small, xtol=1e-11))


def _in_a_trace(looks: Looks, drift: Scalar, alpha: Scalar, sides: int, binding: bool) -> Bounds:
    """The bounds if any number is traced. They are NaN from the first look whose input is bad."""
    fraction, spent, futility = (
        jnp.asarray(values, float) for values in (looks.fraction, looks.alpha, looks.futility)
    )
    beta = None if looks.beta is None else jnp.asarray(looks.beta, float)
    looks = Looks(fraction, spent, beta, futility, jnp.asarray(looks.is_last))
    bounds = traced_bounds(looks, jnp.asarray(drift, float), sides=sides, binding=binding)
    failures = _failures(looks, bounds, drift, alpha / sides)
    # Each failure is marked on all the bounds at once, which keeps the trace short.
    table = jnp.stack(bounds)
    for reason, failed in failures.items():
        table = nan_where(failed[None, :], reason, table)
    return Bounds(*table)


@routine()
def _failures(looks: Looks, bounds: Bounds, drift: Scalar, alpha: Scalar) -> dict[str, Array]:
    """For each reason why traced input may be bad, the looks that it spoils."""
    fraction, spent = jnp.asarray(looks.fraction), jnp.asarray(looks.alpha)
    most_so_far = lax.cummax(fraction)
    is_new = fraction >= most_so_far
    is_usable = jnp.isfinite(fraction) & jnp.where(looks.is_last, fraction > 0, fraction >= 0)
    slack = ROUNDING * alpha
    rises = (spent >= -slack) & (~is_new | (spent >= lax.cummax(spent) - slack))
    ends_at_alpha = ~looks.is_last | (jnp.abs(spent - alpha) <= 10 * slack)
    is_sound = rises & ends_at_alpha & (alpha > 0) & (alpha < 1)
    if looks.beta is not None:
        is_sound &= (looks.beta >= 0) & (looks.beta < 1) & (drift > 0)
    is_far_over = jnp.where(looks.is_last, False, fraction > 2)  # as a count of events would be
    has_room = (looks.futility < bounds.efficacy) & (bounds.efficacy > -FAR)
    at_each_look = {
        "a fraction of the information is missing or negative, or the last is 0": ~is_usable,
        "the fractions of the information do not rise": fraction < most_so_far * (1 - _MOST_FALL),
        "a fraction is above 2 before the last look, so is no share of the plan": is_far_over,
        "the spending falls or does not end at alpha, or a rate is out of range": ~is_sound,
        "a bound for futility is not below the bound for efficacy": ~has_room,
    }
    failures, spoilt = {}, jnp.zeros(fraction.shape, bool)
    for reason, is_bad in at_each_look.items():
        failures[reason] = (jnp.cumsum(is_bad) > 0) & ~spoilt
        spoilt |= failures[reason]
    return failures


def _checked_rates(alpha: object, power: object, sides: int) -> tuple[Scalar, Scalar | None]:
    one_of("number of sides", sides, [1, 2])
    alpha = number("alpha", alpha)
    if is_known(alpha) and not 0 < alpha < sides / 2:
        raise InputError(f"alpha must lie between 0 and {sides / 2:g}, such as 0.025, not {alpha}.")
    if power is None:
        return alpha, None
    power = number("power", power)
    if is_known(alpha, power) and not alpha < power < 1:
        raise InputError(f"power must lie between alpha and 1, such as 0.9, not {power}.")
    return alpha, power


def boundaries(
    fractions: ArrayLike | Sequence[Scalar],
    alpha: Scalar = 0.025,
    spending: Spending = "obrien_fleming",
    *,
    sides: int = 1,
    futility: Futility = None,
    binding: bool = False,
    power: Scalar | None = None,
    drift: Scalar | None = None,
) -> Boundaries:
    """The values of z at which a trial with several looks stops, from a spending function.

    By the look that has the fraction t of the planned information, the chance under the null
    hypothesis of having rejected is a(t) (Lan and DeMets, 1983). The statistics are taken to be
    normal, with the correlation sqrt(t_j/t_k) between two looks. On each side,

        "obrien_fleming"    a(t) = 2 (1 - Phi(z/sqrt(t))), where 1 - Phi(z) = alpha/2
        "pocock"            a(t) = alpha ln(1 + (e - 1) t)

    The last look spends all that is left, whether it has more or less than was planned. A bound
    does not depend on later looks, so in a trial that is under way those may be guesses.

    Plain numbers are computed at once in float64, even inside a trial. The numbers may also be
    traced, as a replicate's own information is. Then a look that brings no new information has no
    bounds, unless it is the last; one that reaches a fraction of 1 ends the trial; and bad input
    makes the bounds NaN from that look on, which a study counts as a failure.

    Args:
        fractions: Each look's information, as a share of what was planned for the end. For a
            log-rank test that is its events, or its variance, over the planned value.
        alpha: The test's level, on all sides together. The default is 0.025.
        spending: "obrien_fleming" (the default) or "pocock". Or your own a(t), as a function of
            ``t`` or of ``(t, alpha)``, which must rise to alpha at t = 1. Or a list of the alpha
            that is spent by each look.
        sides: 1 (the default), or 2 for a test of |z| that spends half of alpha on each side.
        futility: The z below which a one-sided trial stops without rejecting: one number, or a
            list with a number or None for each look but the last. Or the name of a spending
            function, or your own, by which 1 - ``power`` is spent under the alternative. By
            default there are no such bounds.
        binding: Whether the trial must stop for futility, which lowers the bounds for efficacy. By
            default it need not, and the level holds even if it goes on.
        power: The power to plan for. The result then has the ``drift`` that gives it, and the
            ``inflation`` of the sample size. Spending for futility needs it.
        drift: The mean of z at a fraction of 1, under the alternative. Spending for futility needs
            it once the fractions differ from the plan: give the planned boundaries' own ``drift``.

    Returns:
        ``Boundaries``, with the bounds for ``efficacy`` and ``futility``, the ``alpha_spent``, the
        ``nominal`` levels and a ``summary``. Its ``decide`` turns a trial's z's into a decision.

    >>> boundaries([0.5, 0.75, 1], alpha=0.025, spending="obrien_fleming").efficacy.round(3)
    array([2.963, 2.359, 2.014])
    """
    fractions = _checked_fractions(fractions)
    alpha, power = _checked_rates(alpha, power, sides)
    one_of("value of binding", binding, [False, True])
    spends_beta = isinstance(futility, str) or callable(futility)
    if futility is not None and sides == 2:
        raise InputError("futility is for a one-sided test. Give sides=1, and its alpha.")
    if binding and futility is None:
        raise InputError("binding applies to bounds for futility, so give futility= as well.")
    if drift is not None and not spends_beta:
        raise InputError("drift is used only if futility is a spending function.")

    count = len(fractions)
    beta = None
    if isinstance(futility, str) or callable(futility):
        if power is None:
            raise InputError("A spending function for futility spends 1 - power, so give power=.")
        beta = spent_by_look("futility", futility, fractions, 1 - power)
    looks = Looks(
        fraction=fractions,
        alpha=spent_by_look("spending", spending, fractions, alpha, sides),
        beta=beta,
        futility=_given_futility(None if spends_beta else futility, count),
        is_last=np.arange(count) == count - 1,
    )

    if drift is not None:
        drift = number("drift", drift, positive=True)
    elif power is not None:
        if not is_known(looks, power, alpha):
            raise InputError(
                "The drift for a power cannot be solved for from traced numbers. To spend it for "
                "futility, give drift= from the planned boundaries. Otherwise leave out power."
            )
        if not spends_beta:
            _require_room(known_bounds(looks, 0.0, sides, binding), looks)
        drift = _drift_for(float(power), float(alpha), looks, sides, binding)

    mean_at_end = 0.0 if drift is None else drift
    if is_known(looks, drift, alpha):
        bounds = known_bounds(looks, float(mean_at_end), sides, binding)
        _require_room(bounds, looks)
    else:
        bounds = _in_a_trace(looks, mean_at_end, alpha, sides, bool(binding))
    return Boundaries(
        fractions=fractions,
        efficacy=bounds.efficacy,
        futility=bounds.futility[:-1],
        alpha_spent=sides * bounds.alpha,
        alpha=alpha,
        power=power,
        drift=drift,
        sides=int(sides),
        binding=bool(binding),
    )
