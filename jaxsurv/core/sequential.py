"""Bounds for a group sequential test from the errors that it spends, and the chances of stopping.

At each look the bound for efficacy is the z above which the null hypothesis first sends the newly
spent alpha (Lan and DeMets, 1983). A bound for futility is found in the same way from beta, under
the alternative (Pampallona, Tsiatis and Kim, 2001). So no bound depends on a later look.
"""

from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.numerics import crossing
from jaxsurv.core.numerics.crossing import Accuracy, Numbers, Paths
from jaxsurv.core.numerics.numpy_or_jax import library_of
from jaxsurv.core.routines import routine

ByLook: TypeAlias = np.ndarray | Array

# A look is new if it adds more than this share to the information. Less may be rounding error.
LEAST_GAIN = 1e-6


class Looks(NamedTuple):
    """What is asked of each look. Every field has one entry for each."""

    fraction: ByLook  # the information, as a share of what was planned
    alpha: ByLook  # what is spent on the upper side, by this look and all before it
    beta: ByLook | None  # the same for futility, or None if its bounds are given
    futility: ByLook  # the given bounds, which are minus infinity where there are none
    is_last: ByLook


class Bounds(NamedTuple):
    """The bounds at each look, and the alpha that has been spent on the upper side by then."""

    efficacy: ByLook
    futility: ByLook
    alpha: ByLook


class _SoFar(NamedTuple):
    """What the earlier looks have left."""

    under_null: Paths
    under_alternative: Paths | None  # of z less its mean; they are needed only to spend beta
    alpha: Numbers
    beta: Numbers


def _one_look(
    so_far: _SoFar, look: Looks, drift: Numbers, sides: int, binding: bool, accuracy: Accuracy
) -> tuple[_SoFar, Bounds]:
    xp = library_of(so_far, look)
    under_null, under_alternative, _, beta = so_far
    # A look with no new information is passed over, unless it is the last and must spend the rest.
    is_held = (look.fraction > under_null.information * (1 + LEAST_GAIN)) | look.is_last
    information = xp.where(is_held, xp.maximum(look.fraction, under_null.information), 1.0)

    alpha = xp.maximum(look.alpha, so_far.alpha)
    efficacy = crossing.bound_for(under_null, information, alpha - so_far.alpha, accuracy)
    futility = look.futility
    if under_alternative is not None and look.beta is not None:
        mean = drift * xp.sqrt(information)
        beta = xp.maximum(look.beta, so_far.beta)
        downward = crossing.mirrored(under_alternative)
        below_mean = crossing.bound_for(downward, information, beta - so_far.beta, accuracy)
        futility = xp.minimum(mean - below_mean, efficacy)
        under_alternative = crossing.going_on(
            under_alternative, information, futility - mean, efficacy - mean, accuracy, look.is_last
        )

    lower: Numbers
    if sides == 2:
        lower = -efficacy
    elif binding:
        lower = futility
    else:
        lower = -np.inf
    under_null = crossing.going_on(under_null, information, lower, efficacy, accuracy, look.is_last)
    if_held = _SoFar(under_null, under_alternative, alpha, beta), efficacy, futility
    so_far, efficacy, futility = jax.tree.map(
        partial(xp.where, is_held), if_held, (so_far, np.inf, -np.inf)
    )
    return so_far, Bounds(efficacy, futility, xp.asarray(so_far.alpha))


def _before_any_look(looks: Looks, zero: Numbers, accuracy: Accuracy) -> _SoFar:
    paths = crossing.all_paths(zero, accuracy)
    return _SoFar(paths, None if looks.beta is None else paths, zero, zero)


def known_bounds(looks: Looks, drift: float, sides: int, binding: bool) -> Bounds:
    """The bounds for plain numbers, by NumPy in float64, with nothing to compile.

    Args:
        looks: What is asked of each look. The fractions must rise.
        drift: The mean of z at a fraction of 1, under the alternative for which beta is spent.
        sides: 1, or 2 if the test also stops at minus each bound for efficacy.
        binding: Whether the bounds for efficacy count on a stop at those for futility.
    """
    fractions = np.asarray(looks.fraction)
    accuracy = crossing.accuracy_for(fractions)
    so_far = _before_any_look(looks, np.float64(0), accuracy)
    by_look = []
    for k in range(len(fractions)):
        look = jax.tree.map(itemgetter(k), looks)
        with np.errstate(over="ignore"):  # of a Newton step where no paths are left
            so_far, bounds = _one_look(so_far, look, drift, sides, binding, accuracy)
        by_look.append(bounds)
    return Bounds(*np.array(by_look).T)


@routine("sides", "binding")
def traced_bounds(looks: Looks, drift: Array, sides: int, binding: bool) -> Bounds:
    """``known_bounds`` in JAX, at a fixed cost. A look that brings nothing new gets no bounds."""
    accuracy = crossing.TRACED
    start = _before_any_look(looks, jnp.zeros((), drift.dtype), accuracy)
    step = partial(_one_look, drift=drift, sides=sides, binding=binding, accuracy=accuracy)
    _, bounds = lax.scan(step, start, looks)
    return bounds


def stopping_chances(
    information: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chances that standard normal statistics first fall below, and rise above, at each look.

    Args:
        information: The information at each look, in any unit. It must rise.
        lower: The lower bounds, less the statistics' means. They may be infinite.
        upper: The upper bounds, in the same way.
    """
    accuracy = crossing.accuracy_for(information)
    paths = crossing.all_paths(np.float64(0), accuracy)
    below, above = [], []
    for now, low, high in zip(information, lower, upper, strict=True):
        below.append(crossing.chance_above(crossing.mirrored(paths), now, -low, accuracy))
        above.append(crossing.chance_above(paths, now, high, accuracy))
        paths = crossing.going_on(paths, now, low, high, accuracy)
    return np.array(below), np.array(above)
