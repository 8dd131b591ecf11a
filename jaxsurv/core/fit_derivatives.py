"""A short way to a fit's derivative in its data, for ``influence``.

Differentiating a whole fit traces the derivatives of its covariances too, and a study must then
compile the fit together with the trial. Most statistics use the estimates alone. At the estimate
the score U is 0 whatever the data, so with I the information,

    d theta = I^-1 dU.

Here the fit stays an ordinary call, and that formula is a second one. A study compiles each of the
two once, for every trial and n. Only the reverse pass knows which results were used, so this is a
rule for reverse mode. If any other result was used, it differentiates the whole fit.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import CustomVJPPrimal

from jaxsurv.core.estimate import Estimate
from jaxsurv.core.jaxprs import traced_apart
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.problem import free_inverse
from jaxsurv.core.routines import routine
from jaxsurv.core.weight_derivatives import moves, zeros_stay

if TYPE_CHECKING:
    from jaxsurv.core.estimator import Estimator

_Arrays: TypeAlias = Mapping[str, Array]
_Fit: TypeAlias = Callable[["Estimator", _Arrays, Array | None, Array | None], Estimate]


def _fit_arguments(arrays: _Arrays) -> tuple[_Arrays, Array | None, Array | None]:
    """The columns, ``fixed`` and ``start``, which this file keeps in one dict."""
    columns = {name: values for name, values in arrays.items() if name not in ("fixed", "start")}
    return columns, arrays.get("fixed"), arrays.get("start")


class _Fitted(NamedTuple):
    """What the forward pass leaves for the reverse one."""

    moving: _Arrays  # the fit's arguments in which the derivative is taken
    still: _Arrays  # its other arguments
    theta: Array
    status: Array


@routine("estimator")
def _slopes_through_estimates(
    estimator: "Estimator", fitted: _Fitted, in_params: Array | None, in_theta: Array | None
) -> _Arrays:
    """A statistic's slopes in the moving columns, from those in the reported and working estimates.

    They are NaN if the fit failed.
    """

    def score_and_direction(moving: _Arrays) -> tuple[Array, Array]:
        columns, fixed, start = _fit_arguments({**fitted.still, **moving})
        with zeros_stay(True):  # so that the working scale is the one that was fitted on
            problem = estimator.problem(columns, fixed, start)
        slopes = jnp.zeros_like(fitted.theta) if in_theta is None else in_theta
        if in_params is not None:
            _, jacobian = problem.to_natural(fitted.theta)
            in_free = in_params if fixed is None else jnp.where(jnp.isnan(fixed), in_params, 0.0)
            slopes += in_free * jacobian if jacobian.ndim == 1 else matmul(in_free, jacobian)
        expansion = problem.expand(fitted.theta, problem.rows)
        inverse, _ = free_inverse(expansion.information, problem.free)
        return expansion.score, matmul(slopes, inverse)

    score, direction = traced_apart(score_and_direction, fitted.moving)
    _, pull_back = jax.vjp(score, fitted.moving)
    (slopes,) = pull_back(direction(fitted.moving))
    converged = fitted.status == Status.CONVERGED
    return {name: jnp.where(converged, slope, jnp.nan) for name, slope in slopes.items()}


def _slopes_through_any_result(
    fit: _Fit, estimator: "Estimator", fitted: _Fitted, in_results: Estimate
) -> _Arrays:
    """The same for a statistic that uses more than the estimates."""
    slopes = jax.tree.leaves(in_results)

    def used_results(moving: _Arrays) -> list[Array]:
        results = fit(estimator, *_fit_arguments({**fitted.still, **moving}))
        pairs = zip(jax.tree.leaves(results), slopes, strict=True)
        return [result for result, slope in pairs if moves(slope)]

    _, pull_back = jax.vjp(used_results, fitted.moving)
    return pull_back([slope for slope in slopes if moves(slope)])[0]


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _fit_with_rule(fit: _Fit, estimator: "Estimator", arrays: _Arrays) -> Estimate:
    return fit(estimator, *_fit_arguments(arrays))


def _forward(
    fit: _Fit, estimator: "Estimator", arrays: Mapping[str, CustomVJPPrimal]
) -> tuple[Estimate, _Fitted]:
    moving = {name: array.value for name, array in arrays.items() if array.perturbed}
    still = {name: array.value for name, array in arrays.items() if not array.perturbed}
    result = fit(estimator, *_fit_arguments(still | moving))
    return result, _Fitted(moving, still, result.working.theta, result.status)


def _reverse(
    fit: _Fit, estimator: "Estimator", fitted: _Fitted, in_results: Estimate
) -> tuple[Mapping[str, Array | None]]:
    in_params, in_theta = in_results.params, in_results.working.theta
    # The working scale is held as it is, so a slope in its units leads nowhere.
    understood = jax.tree.leaves((in_params, in_theta, in_results.working.units))
    used = sum(map(moves, jax.tree.leaves(in_results)))
    if "fixed" in fitted.moving or used > sum(map(moves, understood)):
        slopes = _slopes_through_any_result(fit, estimator, fitted, in_results)
    else:
        slopes = _slopes_through_estimates(
            estimator,
            fitted,
            in_params if moves(in_params) else None,
            in_theta if moves(in_theta) else None,
        )
    return ({**dict.fromkeys(fitted.still), **slopes},)


_fit_with_rule.defvjp(_forward, _reverse, symbolic_zeros=True)


def for_reverse_mode(
    fit: _Fit, estimator: "Estimator", columns: _Arrays, fixed: Array | None, start: Array | None
) -> Estimate:
    """``fit(estimator, columns, fixed, start)``, with the short way to its derivative.

    The estimator must have a ``set_up``, and its functions must hold no traced value.
    """
    arrays = {**columns, "fixed": fixed, "start": start}
    given = {name: values for name, values in arrays.items() if values is not None}
    return _fit_with_rule(fit, estimator, given)
