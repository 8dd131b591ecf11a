"""A shared frailty: an effect b on the log hazard for each of G groups, held near 0 by a penalty.

The penalised information has three blocks: A for the p coefficients, D for the frailties, and B
between them. D is (G, G), and is never built for Newton's method: its product with a vector takes
one pass over the risk sets, so conjugate gradients solve with it. Only the errors need its entries,
and a sparse term takes just the diagonal, as in Therneau, Grambsch and Pankratz (2003).

A ``strength`` is 1/theta, where theta is the frailty's variance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.linalg import definite_inverse, gram, matmul
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.core.numerics.scans import argsort_times, shifted, take
from jaxsurv.core.semiparametric.cox_risk_sets import RiskSets, denominators, is_drowned
from jaxsurv.core.semiparametric.partial_likelihood import Terms, exposure

_MOST_GRADIENT_STEPS = 200
_STIRLING_FROM = 20.0  # From here on, four terms of Stirling's series are exact to 1e-14.


class Groups(NamedTuple):
    """The group of each sorted row, numbered from 0, and how many groups there are."""

    label: Array
    size: int

    def totals(self, values: Array) -> Array:
        """Values (..., rows) added up within each group, as (..., G)."""
        empty = jnp.zeros((*values.shape[:-1], self.size), values.dtype)
        return empty.at[..., self.label].add(values, mode="promise_in_bounds")


def cost(kind: str, effects: Array, strength: Array) -> tuple[Array, Array, Array]:
    """The penalty, with its first and its second derivative in each effect.

    It is minus the log density of the effects, less what does not depend on them.
    """
    if kind == "gaussian":
        curvature = jnp.broadcast_to(strength, effects.shape)
        return strength * jnp.sum(effects**2) / 2, strength * effects, curvature
    excess = jnp.expm1(effects)
    return strength * jnp.sum(excess - effects), strength * excess, strength * (1 + excess)


def with_effects(sets: RiskSets, groups: Groups, effects: Array) -> RiskSets:
    """The risk sets, with each row's frailty in its offset."""
    offset = take(effects, groups.label)
    return sets._replace(offset=offset if sets.offset is None else sets.offset + offset)


def expected_events(terms: Terms, groups: Groups) -> Array:
    """Each group's total of w exp(eta) H0, which is its events less its score."""
    return groups.totals(terms.weighted_risk * terms.accumulate(terms.hazard))


def cross_information(sets: RiskSets, terms: Terms, groups: Groups) -> Array:
    """The block B, as (p, G)."""
    return groups.totals(exposure(sets, terms) * terms.weighted_risk[None, :])


# Without the penalty, D is the diagonal matrix of the expected events, less the sum over deaths of
# q q', where q holds the groups' shares of the risk set. The next three functions give that sum:
# times a vector, whole, and on its diagonal.


def shares_times(sets: RiskSets, terms: Terms, groups: Groups) -> Callable[[Array], Array]:
    """The function that multiplies a vector (G,) by the sum of q q'."""
    drowned = is_drowned(sets, terms.weighted_risk)

    def times(vector: Array) -> Array:
        sums = denominators(sets, terms.weighted_risk * take(vector, groups.label), drowned)
        means = sums * terms.inverse
        return groups.totals(terms.weighted_risk * terms.accumulate(terms.hazard * means))

    return times


def share_products(sets: RiskSets, terms: Terms, groups: Groups) -> Array:
    """The sum of q q', as (G, G). It takes G n numbers."""
    is_member = groups.label[None, :] == jnp.arange(groups.size, dtype=jnp.int32)[:, None]
    risks = jnp.where(is_member, terms.weighted_risk[None, :], 0.0)
    sums = denominators(sets, risks, is_drowned(sets, terms.weighted_risk))
    return gram(sums * terms.inverse[None, :], terms.share)


def _pairs_with_later_rows(risk: Array, opens_run: Array) -> Array:
    """r_i (r_i + 2 sum of the later r_j in its run), which add up to the square of a run's sum."""
    runs = jnp.cumsum(opens_run, dtype=jnp.int32)
    return risk * (2 * running_sum(risk, reverse=True, segments=runs) - risk)


def squared_shares(sets: RiskSets, terms: Terms, groups: Groups) -> Array:
    """The diagonal of the sum of q q', in a time that does not grow with G.

    A squared share is a sum over pairs of the group's rows, and a pair is at risk for as long as
    its earlier row is. So each row's pairs are multiplied by its total of w/denominator^2.
    """
    per_death = terms.hazard * terms.inverse
    # An entry must cancel its exit here, so this is the plain running sum whatever the risks.
    _, transpose = jax.vjp(lambda risk: denominators(sets, risk), terms.weighted_risk)
    (while_at_risk,) = transpose(per_death)

    order = argsort_times(groups.label.astype(per_death.dtype))  # it keeps the order of time

    def changes(labels: Array) -> Array:
        in_order = take(labels, order)
        return in_order != shifted(in_order, 0)

    opens_run = changes(groups.label)
    if sets.strata is not None:
        opens_run |= changes(sets.strata)
    risk = take(terms.weighted_risk, order)
    squares = _pairs_with_later_rows(risk, opens_run) * take(while_at_risk, order)

    if sets.ties is not None and sets.ties.whole is None:
        # Under Efron's rule a share f of each tied death is gone. Two of them in one group are
        # then both there by (1 - f)^2, which is f (1 - f) less than was counted above.
        block, ones = sets.ties.block, jnp.ones_like(per_death)
        before = running_sum(ones, segments=block) - 1
        gone = before / (before + running_sum(ones, reverse=True, segments=block))
        excess = per_death * gone * (1 - gone)
        in_block = running_sum(excess, segments=block) - excess
        in_block += running_sum(excess, reverse=True, segments=block)
        tied_pairs = _pairs_with_later_rows(risk, opens_run | changes(block))
        squares -= tied_pairs * take(in_block, order)
    return groups._replace(label=take(groups.label, order)).totals(squares)


def conjugate_gradients(times: Callable[[Array], Array], right: Array, diagonal: Array) -> Array:
    """Solve times(x) = right, for a positive definite map that is not far from that ``diagonal``.

    This is the method of Hestenes and Stiefel (1952), with the diagonal as its preconditioner.
    """
    first_size = jnp.sum(right**2 / diagonal)
    tolerance = float(jnp.finfo(right.dtype).eps) ** 0.6 * first_size

    def is_unsolved(state: tuple[Array, ...]) -> Array:
        *_, size, count = state
        return (size > tolerance) & (count < _MOST_GRADIENT_STEPS)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, size, count = state
        image = times(direction)
        length = size / jnp.sum(direction * image)
        residual = residual - length * image
        next_size = jnp.sum(residual**2 / diagonal)
        next_direction = residual / diagonal + (next_size / size) * direction
        return x + length * direction, residual, next_direction, next_size, count + 1

    count = jnp.zeros((), jnp.int32)
    first: tuple[Array, ...] = jnp.zeros_like(right), right, right / diagonal, first_size, count
    return lax.while_loop(is_unsolved, improve, first)[0]


class Conditional(NamedTuple):
    """The frailties' errors if the coefficients were known, and how they move with those."""

    cov: Array  # the inverse of D; for a sparse term, its diagonal (G,)
    slopes: Array  # B D^-1, as (p, G): minus the frailties' derivatives in the coefficients

    def variances(self, cov: Array) -> Array:
        """Each frailty's whole variance, when the coefficients have that covariance."""
        own = self.cov if self.cov.ndim == 1 else jnp.diagonal(self.cov)
        return own + jnp.sum(matmul(cov, self.slopes) * self.slopes, axis=0)


def own_information(
    sets: RiskSets, terms: Terms, groups: Groups, curvature: Array, sparse: bool
) -> Array:
    """The block D with the penalty's ``curvature``, or if ``sparse`` its diagonal."""
    expected = expected_events(terms, groups)
    if sparse:
        return jnp.maximum(expected - squared_shares(sets, terms, groups), 0.0) + curvature
    return jnp.diag(expected + curvature) - share_products(sets, terms, groups)


def conditional(own: Array, cross: Array) -> Conditional:
    """From the blocks D, or its diagonal, and B."""
    if own.ndim == 1:
        return Conditional(1 / own, cross / own[None, :])
    inverse, _ = definite_inverse(own)
    return Conditional(inverse, matmul(cross, inverse))


def _stirling_remainder(x: Array) -> Array:
    """ln Gamma(x) - (x - 1/2) ln x + x - ln(2 pi)/2, without the loss of digits at large x."""
    small, inverse = jnp.minimum(x, 2 * _STIRLING_FROM), 1 / jnp.maximum(x, _STIRLING_FROM / 2)
    direct = lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return jnp.where(x < _STIRLING_FROM, direct, series)


def gamma_integral(events: Array, strength: Array) -> Array:
    """What turns the maximum of the penalised likelihood into a gamma frailty's marginal one.

    With v the strength and d a group's events, it is the sum over the groups of
    d + v ln v - (v + d) ln(v + d) + ln Gamma(v + d) - ln Gamma(v), as in Therneau, Grambsch and
    Pankratz (2003). Stirling's formula cancels the large parts of that.
    """
    remainders = _stirling_remainder(strength + events) - _stirling_remainder(strength)
    return jnp.sum(remainders - jnp.log1p(events / strength) / 2)


def gamma_gap(effects: Array, events: Array, strength: Array) -> Array:
    """It has the sign of the marginal likelihood's slope in the strength, and is 0 where that is.

    The slope is a difference of two positive parts. The logarithm of their ratio is nearly linear
    in ln strength, which suits the search.
    """
    _, gained = jax.jvp(
        lambda strength: gamma_integral(events, strength), (strength,), (jnp.ones_like(strength),)
    )
    lost, _, _ = cost("gamma", effects, jnp.ones_like(strength))
    return jnp.log(gained / lost)


def reml_gap(effects: Array, variances: Array, strength: Array) -> Array:
    """The same for the equation of Ripatti and Palmgren (2000): theta = mean(b^2 + var b)."""
    return jnp.log(jnp.sum(1 - strength * variances) / (strength * jnp.sum(effects**2)))
