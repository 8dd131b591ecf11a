"""A short way to a fit's derivative in its weights, for ``influence``.

Differentiating a whole fit traces the derivatives of its covariances too, and a study must then
compile the fit together with the trial. But most statistics use the estimates alone, and with I the
information and s_i row i's weighted score, which the sandwich needs anyway,

    w_i d theta/d w_i = I^-1 s_i.

So here the fit stays an ordinary call that also returns those, and a study compiles it once for
every trial and n. Only the reverse pass knows which results were used, so this is a rule for
reverse mode. If another result was used, or another column moves, it differentiates the whole fit.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import CustomVJPPrimal

from jaxsurv.core.estimate import Estimate
from jaxsurv.core.nonparametric.risk_sets import ratio
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.problem import Examination, Problem, free_inverse, solve
from jaxsurv.core.routines import routine
from jaxsurv.core.weight_derivatives import moves, zeros_stay

_Arrays: TypeAlias = Mapping[str, Array]
_Fit: TypeAlias = Callable[..., Estimate]  # of an estimator, its columns, ``fixed`` and ``start``


class _Estimator(Protocol):
    """What is needed here of an ``Estimator``, whose own module is built on this one."""

    def problem(self, columns: _Arrays, fixed: Array | None, start: Array | None) -> Problem[Any]:
        """The maximisation for one data set."""


def _fit_arguments(arrays: _Arrays) -> tuple[_Arrays, Array | None, Array | None]:
    """The columns, ``fixed`` and ``start``, which this file keeps in one dict."""
    columns = {name: values for name, values in arrays.items() if name not in ("fixed", "start")}
    return columns, arrays.get("fixed"), arrays.get("start")


class _Effects(NamedTuple):
    """The estimates' derivatives in the weights, as the product of two matrices."""

    on_theta: Array  # of each row's weight on the working estimates, (k, n); NaN if the fit failed
    jacobian: Array  # of the reported estimates in the working ones, (k, k)


class _FitWithEffects(NamedTuple):
    fit: Estimate
    effects: _Effects | None  # None if the estimator does not give its rows' scores

    def _failure(self) -> tuple[Array, dict[int, str]]:
        return self.fit._failure()


@routine("estimator")
def estimate_with_effects(
    estimator: _Estimator, columns: _Arrays, fixed: Array | None, start: Array | None
) -> _FitWithEffects:
    """Fit checked columns, and find each weight's effect on the estimates."""
    problem, examinations = estimator.problem(columns, fixed, start), []

    def examine_and_keep(theta: Array) -> Examination:
        examinations.append(problem.examine(theta))
        return examinations[-1]

    fit = solve(problem._replace(examine=examine_and_keep), fixed)
    examination = examinations[-1]
    if examination.row_scores is None:
        return _FitWithEffects(fit, None)

    inverse = fit.working.cov_model
    if examination.model_information is not None:  # the derivative needs the observed information
        inverse, _ = free_inverse(examination.expansion.information, problem.free)
    inverse = jnp.where(fit.converged, inverse, jnp.nan)
    # In ``influence`` a weight of 0 stays 0, so its effect does not matter as long as it is finite.
    scores = ratio(examination.row_scores(), columns["weights"][None, :])
    _, jacobian = problem.to_natural(fit.working.theta)
    if jacobian.ndim == 1:
        jacobian = jnp.diag(jacobian)
    if fixed is not None:
        jacobian = jnp.where(jnp.isnan(fixed)[:, None], jacobian, 0.0)
    return _FitWithEffects(fit, _Effects(matmul(inverse, scores), jacobian))


class _Fitted(NamedTuple):
    """What the forward pass leaves for the reverse one."""

    moving: _Arrays  # the fit's arguments in which the derivative is taken
    still: _Arrays  # its other arguments
    effects: _Effects | None


def _slopes_through_estimates(effects: _Effects, in_results: Estimate) -> _Arrays:
    """A statistic's slopes in the weights, from those in the reported and working estimates."""
    in_theta = jnp.zeros_like(effects.jacobian[0])
    if moves(in_results.params):
        in_theta += matmul(in_results.params, effects.jacobian)
    if moves(in_results.working.theta):
        in_theta += in_results.working.theta
    return {"weights": matmul(in_theta, effects.on_theta)}


def _slopes_through_whole_fit(
    fit: _Fit, estimator: _Estimator, fitted: _Fitted, in_results: Estimate
) -> _Arrays:
    """Its slopes in all the moving arguments, from those in any of the results."""
    slopes = jax.tree.leaves(in_results)

    def used_results(moving: _Arrays) -> list[Array]:
        results = fit(estimator, *_fit_arguments({**fitted.still, **moving}))
        pairs = zip(jax.tree.leaves(results), slopes, strict=True)
        return [result for result, slope in pairs if moves(slope)]

    with zeros_stay(True):  # so that the working scale is that of the forward pass
        _, pull_back = jax.vjp(used_results, fitted.moving)
    return pull_back([slope for slope in slopes if moves(slope)])[0]


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _fit_with_rule(fit: _Fit, estimator: _Estimator, arrays: _Arrays) -> Estimate:
    return fit(estimator, *_fit_arguments(arrays))


def _forward(
    fit: _Fit, estimator: _Estimator, arrays: Mapping[str, CustomVJPPrimal]
) -> tuple[Estimate, _Fitted]:
    moving = {name: array.value for name, array in arrays.items() if array.perturbed}
    still = {name: array.value for name, array in arrays.items() if not array.perturbed}
    arguments = _fit_arguments(still | moving)
    if set(moving) != {"weights"}:
        return fit(estimator, *arguments), _Fitted(moving, still, None)
    result, effects = estimate_with_effects(estimator, *arguments)
    return result, _Fitted(moving, still, effects)


def _reverse(
    fit: _Fit, estimator: _Estimator, fitted: _Fitted, in_results: Estimate
) -> tuple[Mapping[str, Array | None]]:
    # The working scale is held as it is, so a slope in its units leads nowhere.
    working = in_results.working
    in_estimates = jax.tree.leaves((in_results.params, working.theta, working.units))
    uses_more = sum(map(moves, jax.tree.leaves(in_results))) > sum(map(moves, in_estimates))
    if fitted.effects is None or uses_more:
        slopes = _slopes_through_whole_fit(fit, estimator, fitted, in_results)
    else:
        slopes = _slopes_through_estimates(fitted.effects, in_results)
    return ({**dict.fromkeys(fitted.still), **slopes},)


_fit_with_rule.defvjp(_forward, _reverse, symbolic_zeros=True)


def for_reverse_mode(
    fit: _Fit, estimator: _Estimator, columns: _Arrays, fixed: Array | None, start: Array | None
) -> Estimate:
    """``fit(estimator, columns, fixed, start)``, with the short way to its derivative.

    The estimator must have a ``set_up``, and its functions must hold no traced value.
    """
    arrays = {**columns, "fixed": fixed, "start": start}
    given = {name: values for name, values in arrays.items() if values is not None}
    return _fit_with_rule(fit, estimator, given)
