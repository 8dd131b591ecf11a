"""Choose the strengths of k penalties from the data, by finding where each one's *gap* is 0.

A gap is positive if its penalty is too weak, and is roughly linear in the logarithm of the
strength. The search takes one term at a time, by secant steps within a bracket, and turns to
another once that one's gap is much the larger. Each turn of its loop fits the model once, from the
last estimates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.numerics.newton import Solution, Status

_MOST_FITS = 40  # for each term, and as many again
_LONGEST_STEP = 3.0  # in the logarithm of a strength
_FIRST_SLOPE, _STEEPEST, _FLATTEST = -0.4, -10.0, -1e-9  # of a gap in that logarithm
_MUCH_SMALLER = 0.1


class Range(NamedTuple):
    """Where each of the k log strengths starts, and the limits of its search."""

    start: Array
    lowest: Array
    highest: Array
    may_vanish: Array  # whether the highest is an answer, as a variance of 0 is


class _State(NamedTuple):
    place: Array  # the log strengths, (k,)
    solution: Solution  # of the last fit
    slopes: Array  # the last that was seen of each gap's slope, (k,)
    term: Array  # the one that is being searched
    low: Array  # the bracket of its root
    high: Array
    last_place: Array  # of that term, or NaN before the first fit
    last_gap: Array
    fits: Array
    running: Array


def choose(
    fit_at: Callable[[Array, Array], tuple[Solution, Array]], start: Array, limits: Range
) -> tuple[Array, Solution]:
    """The log strengths at which every gap is 0, and the fit there.

    Args:
        fit_at: From the log strengths and a start, gives the maximum and the gaps.
        start: The parameters from which the first fit starts.
        limits: The range of the search.
    """
    k = len(limits.start)
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.4
    index = jnp.arange(k, dtype=jnp.int32)

    def of(term: Array, values: Array) -> Array:
        return jnp.sum(jnp.where(index == term, values, 0.0))

    def iterate(state: _State) -> _State:
        place = state.place
        solution, gaps = fit_at(place, state.solution.theta)
        # A gap that points out of the range counts as closed, while the other terms settle.
        at_top = (place >= limits.highest) & (gaps > tolerance)
        at_bottom = (place <= limits.lowest) & (gaps < -tolerance)
        sizes = jnp.where(at_top | at_bottom, 0.0, jnp.abs(gaps))
        largest = jnp.max(sizes)

        settled = largest <= tolerance
        out_of_range = jnp.any(at_bottom | (at_top & ~limits.may_vanish))
        gives_up = (state.fits >= _MOST_FITS * (k + 1)) | jnp.any(jnp.isnan(gaps))
        not_found = jnp.where(settled, out_of_range, gives_up)
        has_failed = solution.status != Status.CONVERGED
        status = jnp.where(not_found & ~has_failed, jnp.int32(Status.NO_PENALTY), solution.status)
        running = ~(settled | not_found | has_failed)

        moved = of(state.term, place) - state.last_place
        secant = (of(state.term, gaps) - state.last_gap) / moved
        is_news = (index == state.term) & jnp.isfinite(secant)
        slopes = jnp.where(is_news, jnp.clip(secant, _STEEPEST, _FLATTEST), state.slopes)

        turns = of(state.term, sizes) <= jnp.maximum(tolerance, _MUCH_SMALLER * largest)
        term = jnp.where(turns, jnp.argmax(sizes).astype(jnp.int32), state.term)
        here, gap = of(term, place), of(term, gaps)
        low = jnp.where(gap > 0, here, jnp.where(turns, -jnp.inf, state.low))
        high = jnp.where(gap < 0, here, jnp.where(turns, jnp.inf, state.high))
        proposal = here + jnp.clip(-gap / of(term, slopes), -_LONGEST_STEP, _LONGEST_STEP)
        proposal = jnp.where((low < proposal) & (proposal < high), proposal, (low + high) / 2)
        proposal = jnp.clip(proposal, limits.lowest, limits.highest)
        place = jnp.where(running & (index == term), proposal, place)

        iterations = state.solution.iterations + solution.iterations
        solution = solution._replace(status=status, iterations=iterations)
        return _State(place, solution, slopes, term, low, high, here, gap, state.fits + 1, running)

    zero, zero_count = jnp.zeros((), start.dtype), jnp.zeros((), jnp.int32)
    first = _State(
        place=limits.start,
        solution=Solution(start, zero_count, zero_count, jnp.zeros_like(start)),
        slopes=jnp.full_like(limits.start, _FIRST_SLOPE),
        term=zero_count,
        low=zero - jnp.inf,
        high=zero + jnp.inf,
        last_place=zero + jnp.nan,
        last_gap=zero,
        fits=zero_count,
        running=jnp.array(True),
    )
    end = lax.while_loop(lambda state: state.running, iterate, first)
    return end.place, end.solution
