"""Johnson's Theorem 1 for any estimator: where the estimate goes as n grows, and how it varies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.catalogue import estimator_for
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.models.model import Model
from jaxsurv.core.numerics.linalg import sandwich
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import Scalar, is_known
from jaxsurv.core.parametric.family import Family
from jaxsurv.core.spellings import either_spelling
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.columns import Effects
from jaxsurv.populations.law import Law
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.populations.sampling import Designs
from jaxsurv.theory.computing import (
    NEGLIGIBLE_SHARE,
    UNSETTLED,
    computed,
    float_if_known,
    misses_subjects,
    require_integrable,
    warn_if_traced_badly,
)
from jaxsurv.theory.covariates import Numbers
from jaxsurv.theory.curves import Source
from jaxsurv.theory.estimates import Theorem, parameter_names, theorem
from jaxsurv.theory.limit import Limit
from jaxsurv.theory.population import Missed, population_of
from jaxsurv.theory.refinement import until_settled
from jaxsurv.theory.setting import ModelCovariates, Setting, TrueCovariates, Vector, settings_of
from jaxsurv.theory.times import CHECK, RULE, Rule

# How far the answers on two grids may differ, in standard errors at n = 1. The second is for
# covariates that have distributions, whose own rule is much rougher than the grid of times.
_TOLERANCE, _TOLERANCE_WITH_DISTRIBUTIONS = 1e-5, 2e-3
_QUADRATURE_ERROR = 1e-7  # A grid that misses more of the subjects has missed an atom or a spike.


class _Integrals(NamedTuple):
    """All that is computed on one grid."""

    theorem: Theorem
    W_fixed_entry: Array
    cov_fixed_entry: Array
    censored: Array
    not_positive: Array  # the share of the observed times that are 0 or less
    missed: Missed


def _integrate(
    setting: Setting, rule: Rule, fixed: Array | None, estimator: Estimator
) -> _Integrals:
    population = population_of(setting, rule, estimator.large_sample().kinks)
    parts, data = theorem(estimator, population, fixed), population.data
    return _Integrals(
        theorem=parts,
        W_fixed_entry=parts.W - parts.between_cohorts,
        cov_fixed_entry=parts.cov - sandwich(parts.V, parts.between_cohorts),
        censored=1 - jnp.sum(data.deaths),
        not_positive=jnp.sum(jnp.where(data.times()[None, :] > 0, 0.0, data.masses())),
        missed=population.missed,
    )


def _settled_integrals(
    setting: Setting, rule: Rule, fixed: Numbers | None, estimator: Estimator
) -> tuple[_Integrals, Setting]:
    """The integrals on a grid that is refined as far as it needs, and the setting that has it."""

    def attempt(setting: Setting) -> tuple[_Integrals, Array]:
        integrals = computed(_integrate, setting, rule, fixed, estimator=estimator)
        return integrals, integrals.missed.unaccounted

    return until_settled(attempt, setting)


def _fixed_values(fixed: Mapping[str, Scalar] | None, names: list[str]) -> Numbers | None:
    """Each parameter's value, with NaN for those that are free; or None if all are."""
    if not fixed:
        return None
    for name in fixed:
        one_of("parameter", name, names)
    values = [fixed.get(name, np.nan) for name in names]
    return np.array(values, float) if is_known(values) else jnp.array(values, float)


def _require_positive_times(integrals: _Integrals) -> None:
    """Raise if some subjects were left out of the fit, as the estimator cannot take their times."""
    left_out = float(integrals.not_positive)
    if integrals.missed.unaccounted > _QUADRATURE_ERROR:
        left_out += float(integrals.missed.unaccounted)
    if left_out > NEGLIGIBLE_SHARE:
        raise InputError(
            f"A share {left_out:.3g} of the observed times is not positive, or is too "
            "concentrated to integrate. Change the truth or the design."
        )


def _why_it_fails(integrals: _Integrals, on_other_grid: Theorem, tolerance: float) -> str | None:
    """Which of the theorem's conditions visibly fails, if any does.

    A moment that is infinite shows as an answer that depends on how far the grid reaches.
    """
    parts = integrals.theorem
    if parts.status != Status.CONVERGED:
        solution = "root" if parts.status == Status.NO_ROOT else "maximum"
        return f"there is no regular interior {solution}: {Status(int(parts.status)).message}"
    se = np.sqrt(np.diag(parts.cov))
    same_cov = np.all(np.abs(on_other_grid.cov - parts.cov) <= tolerance * np.outer(se, se))
    same_limit = np.all(np.abs(on_other_grid.theta0 - parts.theta0) <= tolerance * se)
    if same_cov and same_limit and not misses_subjects(integrals.missed.unaccounted):
        return None
    return UNSETTLED


@either_spelling
def asymptotics(
    truth: Law | Sequence[Law],
    censoring: Designs = None,
    family: str | Family | Model = "boxcox",
    *,
    design: Designs = None,
    estimator: str | Family | Model = "boxcox",
    fixed: Mapping[str, Scalar] | None = None,
    x: TrueCovariates | None = None,
    shares: Vector | None = None,
    beta: Effects | None = None,
    model_x: ModelCovariates | None = None,
    arm: Vector | None = None,
    ratio: Sequence[Scalar] | None = None,
) -> Limit:
    """The large-sample law of an estimate when the lifetimes really follow ``truth``.

    The estimate tends to the theta0 that maximises the expected log-likelihood, and

        sqrt(n) (estimate - theta0)  tends to a normal with mean 0 and covariance V W V',

    where V is the inverse of the expected Hessian and W is the second moment of the score. That is
    Johnson's Theorem 1. For Cox's model the limit is that of Struthers and Kalbfleisch (1986), and
    the covariance is that of Lin and Wei (1989).

    They are found by adaptive quadrature, with no simulation. If the theorem's conditions visibly
    fail, there is one warning and ``converged`` is false. Under ``jax.grad`` or ``jit`` it is a
    pure function of the numbers in its arguments, which warns only of a NaN or a coarse grid.

    Args:
        truth: The distribution of the lifetimes, such as ``js.Weibull(2)``, or a list with one for
            each arm.
        censoring: Another spelling of ``design``, and its place among positional arguments.
        family: Another spelling of ``estimator``, and its place among positional arguments.
        design: How the subjects are censored, such as ``js.FixedTime(5)``, or a list with one for
            each arm. By default no one is.
        estimator: "cox", a family's name, a ``Family``, or a ``Model``, whose function may ask for
            ``time``, ``event``, ``x`` and each covariate by name. Any knots must be given as times.
            The default is Box-Cox, with the parameters lambda, mu (named Intercept) and sigma.
        fixed: Parameters to hold, as a dict by name. By default all are free.
        x: The covariates in the truth: rows of shape (m, p), a table, or a list or a dict of
            independent distributions, SciPy's or ours. By default there are none.
        shares: How common each of the m rows is, in any unit. They are equal by default.
        beta: The p effects of ``x``, in order or in a dict by name. The truth says how they act.
            It may be left out if each row is an arm, or has parameters of its own in the truth.
        model_x: The covariates as the estimator sees them: names of columns of ``x``, m other
            rows, or a function that works row by row on ``x``. The default is ``x``.
        arm: The arm of each of the m rows, from 0. The estimator then sees only ``model_x``. By
            default the arms are randomised, and it also gets the covariate "arm", or "arm1",
            "arm2" and so on if there are more than two.
        ratio: The relative sizes of randomised arms, such as ``[1, 2]``. They are equal by default.

    Returns:
        A ``Limit``, with ``theta0`` and ``cov`` in the order of its ``names``. It also gives
        standard errors, coverages, sample sizes and the limits of fitted curves.

    >>> import jaxsurv as js
    >>> limit = js.asymptotics(js.Exponential(rate=1.0), js.StaggeredEntry(limits=[3, 2, 1]))
    >>> limit.theta0.round(4)
    array([ 0.2447, -0.3686,  1.0383])
    >>> limit.sample_size("lambda", se=0.05)
    197
    """
    setting, rough, covariates = settings_of(truth, design, x, shares, beta, model_x, arm, ratio)
    tolerance = _TOLERANCE if rough is setting else _TOLERANCE_WITH_DISTRIBUTIONS
    record = estimator_for(estimator, covariates=covariates)
    names = parameter_names(record, covariates)
    if isinstance(estimator, Model) and fixed:
        fixed = estimator._layout().by_element(fixed, "fixed")  # type: ignore[assignment]
    fixed_values = _fixed_values(fixed, names)

    integrals, setting = _settled_integrals(setting, RULE, fixed_values, record)
    parts = integrals.theorem
    converged: bool | Array
    if is_known(integrals):
        require_integrable(integrals.missed, setting)
        if not record.large_sample().real_times:
            _require_positive_times(integrals)
        rough = rough.with_added_panels(setting.added_panels())
        check, _ = _settled_integrals(rough, CHECK, fixed_values, record)
        failure = _why_it_fails(integrals, check.theorem, tolerance)
        if failure is not None:
            warn_the_user(f"Theorem 1 does not apply: {failure}.")
        converged = failure is None
    else:
        warn_if_traced_badly(integrals.missed, parts.theta0)
        converged = parts.status == Status.CONVERGED

    return Limit(
        names=tuple(names),
        theta0=parts.theta0,
        H=float_if_known(parts.H),
        V=parts.V,
        W=parts.W,
        cov=parts.cov,
        W_fixed_entry=integrals.W_fixed_entry,
        cov_fixed_entry=integrals.cov_fixed_entry,
        censored=float_if_known(integrals.censored),
        converged=converged,
        _source=Source(setting, estimator, fixed_values, covariates, sees_all=model_x is None),
    )
