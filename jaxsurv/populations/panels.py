"""Integrate a hazard adaptively, by one walk from time 0 across panels of Lobatto nodes.

The walk proposes a panel, halves it if its error is too large, and widens the next if it is not.
It keeps no list of panels. Each time that is asked about, or each cumulative hazard, just notes
the panel that holds it as the walk goes by. So the memory is fixed, the loop suits ``jit``,
``vmap`` and lanes, and subjects who share a hazard share the work.

Panels are laid out in s = t^(1/8), here called the root. That smooths a hazard such as t^-0.5 at
time 0, and needs only multiplications.

A *question* is one time whose integral is wanted, or one integral whose time is wanted. The array
of questions broadcasts with the array of *subjects*, whose shape is () if all share one hazard.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from numpy.polynomial import legendre

from jaxsurv.core.numerics.linalg import EXACT
from jaxsurv.core.options import is_known
from jaxsurv.populations.inversion import with_implicit_derivative
from jaxsurv.populations.loops import bounded_loop

Rate = Callable[[Array], Array]

# No rule can see a peak that falls between its nodes. So between these two times no panel is wider
# than a fixed ratio, however flat the hazard looks. The first time and the ratio are not round, so
# that a jump at a round time does not pass unnoticed at a panel's end.
_WATCHED_FROM, _WATCHED_UNTIL = 0.0093, 4e9
_MOST_PANELS = 4096  # rejected ones included
_UNHURRIED_PANELS = 1024  # after so many, the walk accepts larger errors
_PANEL_NODES = 25  # of Lobatto's rule, which judges a whole panel
_PARTIAL_NODES = 17  # of Gauss's rule, which integrates a part of an accepted one
_MOST_STEPS = 100  # of the search within a panel
_TRUSTED_STEPS = 10  # after so many, every other step bisects, in case Newton's method is cycling


class _Precision(NamedTuple):
    """The walk's constants for one floating type. Errors are relative to the integral so far."""

    ratio: float  # of a watched panel's end to its start, which sets how narrow a peak is seen
    suspicion: float  # the error in a panel of full width that may be the foot of a peak
    tolerance: float  # the error allowed in a narrower panel
    hurried: float  # the same, once the walk has used many of its panels
    last_resort: float  # the error allowed in a panel that cannot be halved
    negligible: float  # errors are relative to this where the integral is smaller still
    certain_death: float  # past this cumulative hazard, the survival is 0 whatever the error
    never: float  # a later time counts as infinite


_DOUBLE = _Precision(1.99, 1e-12, 1e-10, 1e-8, 1e-6, 1e-6, 300.0, 1e30)
_SINGLE = _Precision(1.59, 2e-6, 1e-5, 1e-4, 1e-3, 1e-3, 60.0, 1e15)


class Outcome(NamedTuple):
    """A value for each question, which is meaningless where one of the two failures is marked."""

    value: Array
    negative: Array  # the hazard was negative, or NaN, before that point
    unsettled: Array  # the walk could not get there within its tolerance and its bound


class _Panel(NamedTuple):
    """Its ends as roots, and the cumulative hazard at each."""

    start: Array
    end: Array
    before: Array
    after: Array


class _Walk(NamedTuple):
    """The loop's state. Subjects share the first three, unless they have breaks of their own."""

    edge: Array  # the root at which the next panel starts
    width: Array  # that panel's, unless something cuts it short
    going: Array  # someone has further to go
    total: Array  # each subject's integral so far, or one of the two marks of failure
    noted: Array  # the panel that holds each question, stacked so that XLA compiles one update


# A subject's total is NaN after a hazard that was negative or NaN, and this if it did not settle.
_UNSETTLED = -np.inf
# What a subject makes of a panel. Those who share the panel follow the highest of their verdicts.
_FINISHED, _WIDEN, _CONTINUE, _HALVE = 0.0, 1.0, 2.0, 3.0


def _precision(dtype: DTypeLike) -> _Precision:
    return _DOUBLE if dtype == jnp.float64 else _SINGLE


@cache
def lobatto_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and three rows of weights: the rule itself, and two null rules.

    A null rule gives one of the two highest Legendre coefficients of the polynomial through the
    nodes. Both are tiny if the panel is smooth. The ends are nodes, so a jump cannot hide there.
    """
    degree = _PANEL_NODES - 1
    highest = legendre.Legendre.basis(degree)
    inner = highest.deriv().roots().real  # they are real, but NumPy 2.5 gives them a complex type
    inner = inner - highest.deriv()(inner) / highest.deriv(2)(inner)  # polish the last digits
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    weights = 1 / (degree * (degree + 1) * highest(nodes) ** 2)
    null = weights * highest(nodes) / highest(0.0)  # scaled to be the size of the weights
    return (nodes + 1) / 2, np.stack([weights, null, null * nodes])


@cache
def _gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's nodes on [0, 1], and their weights."""
    nodes, weights = legendre.leggauss(_PARTIAL_NODES)
    return (nodes + 1) / 2, weights / 2


def _as_column(values: np.ndarray, ndim: int) -> np.ndarray:
    """The values along a new first axis, in front of that many others."""
    return values.reshape(-1, *[1] * ndim)


def _root(time: Array) -> Array:
    """t^(1/8), which is 0 with a slope of 0 for a time that is not positive."""
    positive = time > 0
    return jnp.where(positive, jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.where(positive, time, 1.0)))), 0.0)


def _time(root: Array) -> Array:
    """root^8, the inverse of ``_root``."""
    return jnp.square(jnp.square(jnp.square(root)))


def _in_roots(rate: Rate, roots: Array, earliest: ArrayLike) -> tuple[Array, Array]:
    """The hazard at those roots, taken no earlier than the time ``earliest``, and dt/ds there."""
    squares = jnp.square(roots)
    return rate(jnp.maximum(_time(roots), earliest)), 8 * roots * squares * jnp.square(squares)


def _panel_integral(rate: Rate, start: Array, end: Array, ndim: int) -> tuple[Array, Array]:
    """The integral over a panel, which is NaN if the hazard is ever negative, and its error."""
    limits = jnp.finfo(end.dtype)
    nodes, rules = (array.astype(end.dtype) for array in lobatto_rule())
    # The end nodes are moved a hair inward, to stay on this panel's side of a jump at a break.
    low, high = start * (1 + 2 * limits.eps), end * (1 - 2 * limits.eps)
    # The first panel has a node at time 0, where the hazard may be infinite.
    earliest = jnp.maximum(1e-37 * _time(end), limits.tiny)
    hazard, stretch = _in_roots(rate, low + (high - low) * _as_column(nodes, ndim), earliest)
    integrand = stretch * jnp.where(hazard < 0, jnp.nan, hazard)
    value, even, odd = jnp.tensordot(rules, integrand, axes=1, precision=EXACT)
    return (end - start) * value, lax.stop_gradient((end - start) * (jnp.abs(even) + jnp.abs(odd)))


def _partial_integral(rate: Rate, start: Array, end: Array) -> Array:
    """The integral over a part of a panel that the walk has accepted, and so is smooth."""
    nodes, weights = (_as_column(array.astype(end.dtype), end.ndim) for array in _gauss_rule())
    hazard, stretch = _in_roots(rate, start + (end - start) * nodes, jnp.finfo(end.dtype).tiny)
    return (end - start) * jnp.sum(weights * stretch * hazard, axis=0)


def _widest_end(start: Array) -> Array:
    """The root at which a panel must end, so that its nodes are close enough to see a peak."""
    watched = jnp.maximum(
        start * _precision(start.dtype).ratio ** (1 / 8), _WATCHED_FROM ** (1 / 8)
    )
    return jnp.where(start < _WATCHED_UNTIL ** (1 / 8), watched, 2 * start)


def _largest_for_each(values: Array, subjects: tuple[int, ...]) -> Array:
    """The largest of the questions that each subject is asked."""
    aligned = (1,) * (values.ndim - len(subjects)) + subjects
    shared_axes = tuple(axis for axis, length in enumerate(aligned) if length == 1)
    return lax.stop_gradient(jnp.max(values, axis=shared_axes, initial=0.0).reshape(subjects))


@jax.custom_jvp
def _unknown_slope(inputs: list[Array], where: Array) -> Array:
    """Zeros, whose derivative in any of the inputs is NaN in those places."""
    return jnp.zeros(where.shape, inputs[0].dtype)


@_unknown_slope.defjvp
def _unknown_slope_rule(
    primals: tuple[list[Array], Array], tangents: tuple[list[Array], Array]
) -> tuple[Array, Array]:
    inputs, where = primals
    input_tangents, _ = tangents
    zeros = _unknown_slope(inputs, where)
    return zeros, jnp.where(where, jnp.nan, zeros) * sum(map(jnp.sum, input_tangents))


def _traced_parameters(rate: Rate, time: Array) -> list[Array]:
    """The floats that the hazard closes over and JAX is tracing, which may be differentiated."""
    return [
        value.astype(time.dtype)
        for value in jax.make_jaxpr(rate)(time).consts
        if not is_known(value) and jnp.issubdtype(value.dtype, jnp.floating)
    ]


class _Trial(NamedTuple):
    """What each subject finds in a proposed panel."""

    after: Array  # the integral up to the panel's end, or one of the two marks of failure
    settled: Array  # its error is within the tolerance
    easy: Array  # its error is so small that the next panel can be wider
    cannot_halve: Array  # it is as narrow as floating point allows


def _try_panel(
    rate: Rate,
    parameters: list[Array],
    certain_death: ArrayLike,
    turn: Array,
    walk: _Walk,
    end: Array,
    width: Array,
    widest_end: Array,
) -> _Trial:
    """Integrate over the panel of that ``width`` from the walk's edge to ``end``, and judge it."""
    start = walk.edge
    precision, limits = _precision(end.dtype), jnp.finfo(end.dtype)
    value, error = _panel_integral(rate, start, end, walk.total.ndim)
    error = error / lax.stop_gradient(walk.total + value + precision.negligible)

    at_full_width = width > 0.6 * (widest_end - start)  # so it has not been halved
    cannot_halve = (width < 16 * limits.eps * end) | (_time(end) < limits.tiny / limits.eps)
    usual = jnp.where(turn < _UNHURRIED_PANELS, precision.tolerance, precision.hurried)
    tolerance = jnp.where(at_full_width, precision.suspicion, usual)
    tolerance = jnp.where(cannot_halve, precision.last_resort, tolerance)
    # Once all are dead, nothing that the hazard does matters: it may overflow, or cycle for
    # ever. It may also jump to infinity, at the greatest age that can be reached.
    all_dead = walk.total > certain_death
    greatest_age = cannot_halve & (value == jnp.inf) & (start > 0)
    settled = (error <= tolerance) | all_dead | greatest_age
    easy = (error <= usual / 100) | all_dead

    # Only a jump that is not among the breaks needs so narrow a panel. If it moves with a
    # parameter, the nodes cannot show that, and no derivative is better than a wrong one.
    at_jump = settled & ~easy & (walk.width < precision.hurried**0.6 / 8 * start)
    after = walk.total + value
    if parameters:
        after += _unknown_slope(parameters, at_jump)
    after = jnp.where(settled, after, _UNSETTLED)
    after = jnp.where(jnp.isnan(value), jnp.where(all_dead, jnp.inf, jnp.nan), after)
    return _Trial(after, settled, easy, cannot_halve)


def _walk(
    rate: Rate,
    breaks: Sequence[ArrayLike],
    last_root: Array,
    last_total: ArrayLike,
    certain_death: ArrayLike,
    questions: tuple[int, ...],
    is_ahead: Callable[[Array, Array], Array],
) -> _Walk:
    """Walk until each subject has reached its ``last_root`` or its ``last_total``, or has failed.

    ``is_ahead(root, total)`` says which of the questions, an array of that shape, lie beyond a
    point. Each of those notes every panel that is tried, so it ends with the one that holds it.
    Errors are not checked once the total has passed ``certain_death``.
    """
    subjects, dtype = last_root.shape, last_root.dtype
    break_roots = [_root(jnp.asarray(time, dtype)) for time in breaks]
    furthest = jnp.max(last_root)
    parameters = _traced_parameters(rate, furthest)

    def has_further_to_go(edge: Array, total: Array) -> Array:
        return (edge < last_root) & (total < last_total) & (total >= 0)

    def advance(turn: Array, walk: _Walk) -> _Walk:
        # Propose a panel. Only an end at a break carries a derivative: the integral does not depend
        # on where the others fall.
        start = walk.edge
        widest = lax.stop_gradient(_widest_end(start))
        end = jnp.minimum(lax.stop_gradient(start) + walk.width, jnp.minimum(widest, furthest))
        for root in break_roots:
            end = jnp.where((root > start) & (root <= end), root, end)
        width = lax.stop_gradient(end - start)
        trial = _try_panel(rate, parameters, certain_death, turn, walk, end, width, widest)
        after = trial.after

        # A panel that has not settled and cannot be halved is accepted, with its mark of failure.
        walking = has_further_to_go(start, walk.total)
        verdict = jnp.where(trial.easy, _WIDEN, _CONTINUE)
        verdict = jnp.where(has_further_to_go(end, after), verdict, _FINISHED)
        verdict = jnp.where(trial.settled | trial.cannot_halve, verdict, _HALVE)
        verdict = jnp.where(walking, verdict, _FINISHED)
        if start.ndim == 0:  # the subjects share the panel
            verdict = jnp.max(verdict, initial=_FINISHED)
        accepted = (verdict < _HALVE) & walk.going
        next_width = jnp.where(verdict == _WIDEN, jnp.maximum(2 * width, walk.width), walk.width)
        ahead = is_ahead(start, walk.total) & (walk.total >= 0)
        panel = [jnp.broadcast_to(row, questions) for row in _Panel(start, end, walk.total, after)]
        return _Walk(
            edge=jnp.where(accepted, end, start),
            width=jnp.where(verdict == _HALVE, width / 2, next_width),
            going=verdict > _FINISHED,
            total=jnp.where(accepted & walking, after, walk.total),
            noted=jnp.where(ahead[None], jnp.stack(panel), walk.noted),
        )

    zero = jnp.zeros(subjects, dtype)
    # Shared panels are much the quicker, as whatever depends on t alone is computed once.
    edge = zero if any(root.shape for root in break_roots) else jnp.zeros((), dtype)
    first = _Walk(
        edge=edge,
        width=edge + 1,
        going=edge == 0,
        total=zero,
        noted=jnp.zeros((len(_Panel._fields), *questions), dtype),
    )
    return bounded_loop(lambda walk: jnp.any(walk.going), advance, first, _MOST_PANELS)


def _subjects(rate: Rate, breaks: Sequence[ArrayLike], dtype: DTypeLike) -> tuple[int, ...]:
    """The shape of the hazard at one time, which is () if all subjects share it."""
    shape = jax.eval_shape(rate, jax.ShapeDtypeStruct((), dtype)).shape
    return reduce(jnp.broadcast_shapes, map(jnp.shape, breaks), shape)


def _outcome(value: Array, failed: Array, walk: _Walk) -> Outcome:
    """The values, with each failure put down to the reason that stopped its subject's walk."""
    negative = jnp.isnan(walk.total)
    return Outcome(value, failed & negative, failed & ~negative)


def integral(rate: Rate, breaks: Sequence[ArrayLike], time: Array, shift: ArrayLike) -> Outcome:
    """The integral of a hazard from 0 to each ``time``.

    Args:
        rate: The hazard, which works element by element and may differ along the last axis.
        breaks: Times at which it is not smooth, in any order.
        time: Finite times. One that is not positive has the integral 0.
        shift: The hazard will be multiplied by exp(shift). That decides when all are dead.

    Returns:
        The integrals and their failures, in the shape that the times and subjects broadcast to.
    """
    subjects = _subjects(rate, breaks, time.dtype)
    root = jnp.broadcast_to(_root(time), jnp.broadcast_shapes(time.shape, subjects))
    least_shift = lax.stop_gradient(jnp.min(jnp.asarray(shift, time.dtype), initial=jnp.inf))
    certain_death = _precision(time.dtype).certain_death * jnp.exp(-least_shift)

    # A derivative in the time alone need not go through the walk.
    asked = lax.stop_gradient(root)
    last_root = _largest_for_each(root, subjects)
    walk = _walk(
        rate, breaks, last_root, jnp.inf, certain_death, root.shape, lambda edge, _: edge < asked
    )
    panel = _Panel(*walk.noted)
    # A time of 0 borrows another, since a hazard that is infinite there would spoil derivatives.
    end = jnp.where(root > 0, root, jnp.minimum(walk.edge, _WATCHED_FROM ** (1 / 8)))
    value = panel.before + _partial_integral(rate, panel.start, end)
    in_panel = (root <= panel.end) & (panel.after >= 0)
    overflowed = (panel.after == jnp.inf) & ~(in_panel & (value < jnp.inf))
    value = jnp.where(root > 0, jnp.where(overflowed, jnp.inf, value), 0.0)
    return _outcome(value, (root > 0) & ~overflowed & ~(in_panel & (value >= 0)), walk)


class _Search(NamedTuple):
    """The state of the search within the panels."""

    steps: Array  # taken so far
    going: Array  # some root is still moving
    root_and_bracket: Array  # the guess, and a root below and above it, stacked on the first axis


def _root_in_panel(rate: Rate, panel: _Panel, target: Array, wanted: Array) -> Array:
    """Where the integral reaches the target, by Newton's method on the logarithms of both.

    That is exact for a Weibull. A step that would leave the bracket halves it instead. The root is
    0 where it is not ``wanted``.
    """
    limits = jnp.finfo(target.dtype)
    # The end is one more node, which has no weight in the integral and gives its slope.
    nodes, weights = _gauss_rule()
    rules = np.stack([np.append(weights, 0), np.append(0 * weights, 1)]).astype(target.dtype)
    nodes = _as_column(np.append(nodes, 1).astype(target.dtype), target.ndim)

    def advance(search: _Search) -> _Search:
        count = search.steps
        root, low, high = search.root_and_bracket
        hazard, stretch = _in_roots(rate, panel.start + (root - panel.start) * nodes, limits.tiny)
        mean, slope = lax.stop_gradient(jnp.tensordot(rules, stretch * hazard, 1, precision=EXACT))
        value = panel.before + (root - panel.start) * mean
        low = jnp.where(value < target, root, low)
        high = jnp.where(value < target, high, root)
        newton = root * jnp.exp(jnp.log(target / value) * value / (root * slope))
        # Each step squares the error, so one that is this short leaves less than rounding.
        tolerance = limits.eps**0.6 / 8 * root
        trusted = (newton > low) & (newton < high) & ((count < _TRUSTED_STEPS) | (count % 2 == 0))
        trusted |= jnp.abs(newton - root) < tolerance
        following = jnp.where(wanted, jnp.where(trusted, newton, (low + high) / 2), 0.0)
        settled = jnp.max(jnp.abs(following - root) - tolerance, initial=0.0) <= 0
        return _Search(count + 1, ~settled, jnp.stack([following, low, high]))

    def unfinished(search: _Search) -> Array:
        return (search.steps < _MOST_STEPS) & search.going

    # The first guess is on the straight line through the logarithms at the panel's two ends.
    share = jnp.log(target / panel.before) / jnp.log(panel.after / panel.before)
    guess = jnp.where(share > 0, panel.start * (panel.end / panel.start) ** share, panel.end)
    guess = jnp.where(wanted, guess, 0.0)
    first = _Search(jnp.int32(0), jnp.bool_(True), jnp.stack([guess, panel.start, panel.end]))
    return lax.while_loop(unfinished, advance, first).root_and_bracket[0]


def inverse(
    rate: Rate, breaks: Sequence[ArrayLike], target: Array, until: ArrayLike = jnp.inf
) -> Outcome:
    """The time at which the integral of a hazard reaches each ``target``.

    Args:
        rate: The hazard, which works element by element and may differ along the last axis.
        breaks: Times at which it is not smooth, in any order.
        target: Cumulative hazards. One that is NaN gives NaN, and is not marked as a failure.
        until: The hazard is followed no further. A target that is not yet reached gives infinity.

    Returns:
        The times and their failures, in the shape that the targets and subjects broadcast to.
    """
    dtype = target.dtype
    subjects = _subjects(rate, breaks, dtype)
    target = jnp.broadcast_to(target, jnp.broadcast_shapes(target.shape, subjects))
    sought = (target > 0) & (target < jnp.inf)
    last_total = _largest_for_each(jnp.where(sought, target, 0.0), subjects)
    last_time = lax.stop_gradient(jnp.minimum(until, _precision(dtype).never)).astype(dtype)
    last_root = jnp.broadcast_to(_root(last_time), subjects)

    asked = lax.stop_gradient(target)
    walk = _walk(
        rate, breaks, last_root, last_total, jnp.inf, target.shape, lambda _, total: total < asked
    )
    panel = _Panel(*walk.noted)
    reached = sought & (panel.after >= target)

    def cumulative(time: Array) -> Array:
        return panel.before + _partial_integral(rate, panel.start, _root(time))

    time = _time(_root_in_panel(rate, lax.stop_gradient(panel), asked, reached))
    time = with_implicit_derivative(cumulative, rate, target, time)
    # A target that is not reached has an infinite time. One of 0 has the time 0, and NaN stays.
    time = jnp.where(reached, time, jnp.where(target > 0, jnp.inf, jnp.maximum(target, 0.0)))
    never = (walk.edge >= last_root) & (walk.total >= 0)
    return _outcome(time, sought & ~reached & ~never, walk)
