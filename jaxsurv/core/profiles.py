"""Inference from refitting: the likelihood-ratio test, and the interval that inverts it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.arguments import two_sided_z
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.numerics.special import chi_square_tail
from jaxsurv.core.routines import unless
from jaxsurv.errors import InputError

_MOST_FITS = 60
_FAR = 1e4  # standard errors, beyond which a profile is taken never to fall


class Test(NamedTuple):
    """A chi-square test."""

    statistic: Array
    df: Array
    p_value: Array


def _held(fit: Estimate) -> Array:
    return jnp.diagonal(fit.cov_model, axis1=-2, axis2=-1) == 0


def likelihood_ratio(full: Estimate, restricted: Estimate) -> Test:
    """Test a model against one that holds some of its parameters fixed, or leaves them out.

    Both are fits to the same rows. The df is the difference in their numbers of free parameters.

    >>> import jaxsurv as js
    >>> time, event = jnp.array([2.0, 3, 5, 7, 11]), jnp.array([1, 1, 0, 1, 1])
    >>> fits = (js.core.fit(time, event, family=name) for name in ("weibull", "exponential"))
    >>> test = likelihood_ratio(*fits)
    >>> int(test.df), round(float(test.p_value), 2)
    (1, 0.18)
    """
    statistic = 2 * (full.loglik - restricted.loglik)
    df = jnp.sum(~_held(full), axis=-1) - jnp.sum(~_held(restricted), axis=-1)
    noise = jnp.finfo(statistic.dtype).eps ** 0.5 * (1 + jnp.abs(full.loglik))
    wrong = jnp.isfinite(statistic) & ((df < 1) | (jnp.nan_to_num(statistic) < -noise))
    statistic = unless(wrong, "the second fit is not nested in the first", statistic)
    statistic = jnp.maximum(statistic, 0.0)
    return Test(statistic, df, chi_square_tail(statistic, df, full.params.shape[-1]))


class _Search(NamedTuple):
    """Distances from the estimate, in standard errors."""

    trial: Array
    last: Array  # the latest at which the fit succeeded
    root: Array  # there, the root of twice the fall in the log-likelihood
    inside: Array
    outside: Array
    fits: Array


def _distance(root_at: Callable[[Array], Array], z: Array) -> Array:
    """Solve root_at(distance) = z by secants, within a bracket. The root is nearly a line."""
    tolerance = 1e-7 if z.dtype == jnp.float64 else 1e-2

    def found(state: _Search) -> Array:
        return jnp.abs(state.root - z) < tolerance

    def advance(old: _Search) -> _Search:
        root = root_at(old.trial)
        inside = jnp.where(root < z, old.trial, old.inside)
        outside = jnp.where(root < z, old.outside, old.trial)
        secant = old.trial + (z - root) * (old.trial - old.last) / (root - old.root)
        furthest = jnp.minimum((inside + outside) / 2, 4 * old.trial)
        usable = (secant > inside) & (secant < jnp.minimum(outside, 4 * old.trial))
        last = jnp.where(jnp.isnan(root), old.last, old.trial)
        root = jnp.where(jnp.isnan(root), old.root, root)
        return _Search(
            jnp.where(usable, secant, furthest), last, root, inside, outside, old.fits + 1
        )

    def unfinished(state: _Search) -> Array:
        return ~found(state) & (state.fits < _MOST_FITS) & (state.inside < _FAR) & (z > 0)

    zero = jnp.zeros_like(z)
    end = lax.while_loop(unfinished, advance, _Search(z, zero, zero, zero, zero + jnp.inf, zero))
    return jnp.where(found(end), end.last, jnp.where(end.inside < _FAR, jnp.nan, jnp.inf))


def profile_interval(
    fit: Callable[..., Estimate], parameter: int, level: Any = 0.95
) -> tuple[Array, Array]:
    """The values of ``params[parameter]`` that a likelihood-ratio test does not reject.

    ``fit`` is ``js.core.fit`` or ``js.core.cox`` with its data filled in, which takes ``fixed=``.
    An end is infinite if the profile never falls far enough, and NaN if the fits there fail.

    >>> from functools import partial
    >>> import jaxsurv as js
    >>> time, event = jnp.array([2.0, 3, 5, 7, 11]), jnp.array([1, 1, 0, 1, 1])
    >>> ends = profile_interval(partial(js.core.fit, time, event, family="exponential"), 0)
    >>> [round(float(jnp.exp(end)), 2) for end in ends]
    [0.04, 0.33]
    """
    if not callable(fit):
        raise InputError("fit must be a function, such as partial(js.core.cox, time, event, x).")
    best = fit()
    size = len(best.params)
    if not isinstance(parameter, int) or not -size <= parameter < size:
        raise InputError(f"parameter must be a position among {size} params, not {parameter!r}.")
    estimate, se = best.params[parameter], best.se_model[parameter]
    held = jnp.where(_held(best), best.params, jnp.nan)
    chosen = jnp.arange(size) == parameter % size
    usable = jnp.nan_to_num(se) > 0

    def end(side: Array) -> Array:
        def root_at(distance: Array) -> Array:
            there = fit(fixed=jnp.where(chosen, estimate + side * distance * se, held))
            return jnp.sqrt(2 * jnp.maximum(best.loglik - there.loglik, 0.0))

        z = jnp.where(usable, two_sided_z(level, se.dtype), jnp.nan)
        return estimate + side * se * _distance(root_at, z)

    ends = jax.vmap(end)(jnp.array([-1, 1], se.dtype))
    ends = unless(usable & jnp.isnan(ends), "the fits along the profile failed", ends)
    return ends[0], ends[1]
