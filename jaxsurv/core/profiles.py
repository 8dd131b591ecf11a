"""Inference from refitting: the likelihood-ratio test, and the interval that inverts it."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv.core.arguments import two_sided_z
from jaxsurv.core.delta import Test
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.numerics.special import chi_square_tail
from jaxsurv.core.options import whole_number
from jaxsurv.core.routines import unless
from jaxsurv.errors import InputError

_MOST_FITS = 60
FAR = 1e4  # standard errors, beyond which a profile is taken never to fall


def _is_held(fit: Estimate) -> Array:
    """A fixed parameter is known by having no variance."""
    return jnp.diagonal(fit.cov_model, axis1=-2, axis2=-1) == 0


def likelihood_ratio(full: Estimate, restricted: Estimate) -> Test:
    """Test a model against one that holds some of its parameters fixed, or leaves them out.

    The statistic is twice the difference of the log-likelihoods, and the df is the difference in
    the numbers of free parameters. The test takes the rows as independent, and a weight as that
    many subjects.

    Args:
        full: The larger model's fit.
        restricted: The smaller model's fit to the same rows.

    Returns:
        The ``statistic``, ``df`` and ``p_value``. They are NaN if either fit failed, or if the
        second is plainly not nested in the first.

    >>> import jaxsurv as js
    >>> time, event = jnp.array([2.0, 3, 5, 7, 11]), jnp.array([1, 1, 0, 1, 1])
    >>> fits = (js.core.fit(time, event, family=name) for name in ("weibull", "exponential"))
    >>> test = likelihood_ratio(*fits)
    >>> int(test.df), round(float(test.p_value), 2)
    (1, 0.18)
    """
    statistic = 2 * (full.loglik - restricted.loglik)
    df = jnp.sum(~_is_held(full), axis=-1) - jnp.sum(~_is_held(restricted), axis=-1)
    noise = jnp.finfo(statistic.dtype).eps ** 0.5 * (1 + jnp.abs(full.loglik))
    not_nested = jnp.isfinite(statistic) & ((df < 1) | (jnp.nan_to_num(statistic) < -noise))
    statistic = unless(not_nested, "the second fit is not nested in the first", statistic)
    statistic = jnp.maximum(statistic, 0.0)
    return Test(statistic, df, chi_square_tail(statistic, df, full.params.shape[-1]))


class Search(NamedTuple):
    """The search for one end of a profile interval.

    Distances are from the estimate, in standard errors. The root is that of twice the fall in the
    log-likelihood. It is nearly equal to the distance, so secants soon find where it reaches z.
    The methods take ``xp``, which is ``jax.numpy`` inside a trial, and NumPy for a table's fit.
    """

    z: Array
    trial: Array  # the distance to try next
    last: Array  # the latest at which the fit succeeded
    root: Array  # at ``last``
    inside: Array  # the furthest that is known to lie within the interval
    outside: Array  # the nearest that does not, or at which the fit failed
    fits: Array

    @classmethod
    def towards(cls, z: Array, xp: ModuleType) -> Search:
        """A search that first tries the end of the Wald interval."""
        zero = xp.zeros_like(z)
        return cls(z, z, zero, zero, zero, zero + np.inf, zero)

    def found(self) -> Array:
        """Whether the last fit was at the end of the interval."""
        tolerance = 1e-7 if self.z.dtype == np.float64 else 1e-2
        return abs(self.root - self.z) < tolerance

    def unfinished(self, far: float = FAR) -> Array:
        """Whether to go on, as far as that distance. A ``z`` of NaN stops the search at once."""
        return ~self.found() & (self.fits < _MOST_FITS) & (self.inside < far) & (self.z > 0)

    def after(self, root: Array, xp: ModuleType) -> Search:
        """The search once the ``root`` at its trial is known. It is NaN if that fit failed."""
        is_inside, failed = root < self.z, xp.isnan(root)
        inside = xp.where(is_inside, self.trial, self.inside)
        outside = xp.where(is_inside, self.outside, self.trial)
        secant = self.trial + (self.z - root) * (self.trial - self.last) / (root - self.root)
        # A secant that leaves the bracket, or leaps too far, gives way to bisection.
        usable = (secant > inside) & (secant < xp.minimum(outside, 4 * self.trial))
        cautious = xp.minimum((inside + outside) / 2, 4 * self.trial)
        return Search(
            z=self.z,
            trial=xp.where(usable, secant, cautious),
            last=xp.where(failed, self.last, self.trial),
            root=xp.where(failed, self.root, root),
            inside=inside,
            outside=outside,
            fits=self.fits + 1,
        )

    def distance(self, xp: ModuleType) -> Array:
        """The result: infinite if the profile never falls far enough, and NaN if its fits fail."""
        # The secant that would have been tried next is nearer still, and costs no fit.
        refined = xp.where(abs(self.trial - self.last) < 1e-4 * self.last, self.trial, self.last)
        return xp.where(self.found(), refined, xp.where(self.inside < FAR, np.nan, np.inf))


def profile_interval(
    fit: Callable[..., Estimate], parameter: int, level: ArrayLike = 0.95
) -> tuple[Array, Array]:
    """The values of one parameter that a likelihood-ratio test does not reject.

    Args:
        fit: ``js.core.fit``, ``cox``, ``glm`` or ``solve`` with its data filled in, as by
            ``functools.partial``. It is called with no argument, and with ``fixed=``.
        parameter: The parameter's position in ``params``.
        level: The confidence level.

    Returns:
        The lower and the upper end. One is infinite if the profile never falls far enough, and NaN
        if the fits there fail. Estimating equations have no likelihood, so both of theirs are NaN.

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
    position = whole_number("parameter", parameter, least=-size, most=size - 1) % size
    estimate, se = best.params[position], best.se_model[position]
    already_fixed = jnp.where(_is_held(best), best.params, jnp.nan)
    is_profiled = jnp.arange(size) == position
    can_move = jnp.nan_to_num(se) > 0  # it cannot if it is fixed, or if the fit failed
    has_no_likelihood = can_move & jnp.isnan(best.loglik)
    can_move &= ~has_no_likelihood
    z = jnp.where(can_move, two_sided_z(level, se.dtype), jnp.nan)

    def end(side: Array) -> Array:
        def advance(search: Search) -> Search:
            value = estimate + side * search.trial * se
            refit = fit(fixed=jnp.where(is_profiled, value, already_fixed))
            return search.after(jnp.sqrt(2 * jnp.maximum(best.loglik - refit.loglik, 0.0)), jnp)

        search = lax.while_loop(Search.unfinished, advance, Search.towards(z, jnp))
        return estimate + side * se * search.distance(jnp)

    ends = jax.vmap(end)(jnp.array([-1, 1], se.dtype))
    ends = unless(can_move & jnp.isnan(ends), "the fits along the profile failed", ends)
    ends = unless(has_no_likelihood, "estimating equations have no likelihood to profile", ends)
    return ends[0], ends[1]
