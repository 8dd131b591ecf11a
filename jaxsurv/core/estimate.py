"""What a fit returns, in the data's own units and on its working scale."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import two_sided_z
from jaxsurv.core.delta import Test, joint_test
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.newton import REASONS, Status
from jaxsurv.core.numerics.numpy_or_jax import two_sided_p_value
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.options import is_known, whole_number
from jaxsurv.core.weighting import are_fractional
from jaxsurv.errors import InputError, one_of

# The methods that some fits have and others lack. They are for the message when one is missing.
_PREDICTIONS = (
    "cumulative_hazard",
    "incidence",
    "linear_predictor",
    "predict",
    "residuals",
    "restricted_mean",
    "survival",
)


class Defaults(NamedTuple):
    """How a fit's intervals and tests are formed. Not a public interface.

    These are arrays in every fit, so that any two fits of one size have the same pytree structure.
    They hold 0 or 1, since ``jax.tree.map`` could not subtract booleans or take their quantiles.
    """

    robust: Array  # (): whether errors are the sandwich's
    positive: Array  # (k,): which parameters have their interval on the log scale, and no test of 0
    slopes: Array  # (k,): which are the coefficients of covariates

    @classmethod
    def cautious(cls, shape: tuple[int, ...]) -> Defaults:
        """For estimates of that shape about which nothing is known. The sandwich always holds."""
        neither = np.zeros(shape, np.int32)
        return cls(np.ones(shape[:-1], np.int32), neither, neither)  # type: ignore[arg-type]


class Working(NamedTuple):
    """A fit on its working scale, where predictions keep their accuracy. Not a public interface.

    Unlike the ``Estimate``, it says where the search stopped even if the fit failed.
    """

    theta: Array
    cov_model: Array
    cov_sandwich: Array
    units: Units
    reached: Array  # the last iterate, in the data's units
    loglik: Array  # at the last iterate
    step: Array  # the last one, in the order of ``reached``: it shows what was still moving
    defaults: Defaults | None = None  # ``with_defaults`` sets them, before a user gets the fit
    penalties: dict[str, Array] | None = None  # what a ``PenalisedEstimate`` has besides

    @classmethod
    def _from_stored(cls, **fields: Array) -> Working:
        """A pickle of version 0.2.0 has no ``defaults``."""
        working = cls(**fields)  # type: ignore[arg-type]
        if "defaults" in fields:
            return working
        return working._replace(defaults=Defaults.cautious(np.shape(working.reached)))


class _Fields(NamedTuple):
    """The items of an ``Estimate``, which is a subclass so that it can hold one thing more."""

    params: Array
    cov_model: Array
    cov_sandwich: Array
    loglik: Array
    status: Array
    iterations: Array
    working: Working


def _standard_errors(cov: Array) -> Array:
    return jnp.sqrt(jnp.diagonal(cov, axis1=-2, axis2=-1))


class Estimate(_Fields):
    """A fit with k parameters, in the data's own units. Unless it converged, its numbers are NaN.

    ``cov``, ``se``, ``z``, ``p_value``, ``interval`` and ``wald_test`` use the model's covariance,
    or the sandwich if the fit had clusters or a fractional weight, or if no other holds for it.
    ``with_cov`` chooses. They all work on a batch of fits that came out of ``vmap``.

    A fit also has the predictions that its model can make, such as ``survival`` and ``residuals``,
    which ``dir(fit)`` lists. They need its data, which are not a part of the pytree. So predict in
    the function that fits: a copy, a pickle, or a fit that has gone into or out of ``jit`` or
    ``vmap`` has its numbers alone.

    Attributes:
        params: The estimates, (k,).
        cov_model: The inverse of the information, (k, k). A fixed parameter's row is 0.
        cov_sandwich: The sandwich covariance, (k, k), which does not need the model to be right.
        loglik: The log-likelihood, or the log partial likelihood, at the estimate.
        status: How the fit ended, as the value of a ``Status``.
        iterations: How many times Newton's method evaluated the likelihood.
        working: For the library's own use.
    """

    # An object whose public methods the fit offers as its own. See ``offering``.
    _predictions: object = None

    @property
    def converged(self) -> Array:
        """Whether the status is CONVERGED."""
        return self.status == Status.CONVERGED

    @property
    def se_model(self) -> Array:
        """Standard errors from the inverse information."""
        return _standard_errors(self.cov_model)

    @property
    def se_sandwich(self) -> Array:
        """Standard errors from the sandwich."""
        return _standard_errors(self.cov_sandwich)

    @property
    def _defaults(self) -> Defaults:
        defaults = self.working.defaults
        return Defaults.cautious(self.params.shape) if defaults is None else defaults

    @property
    def cov(self) -> Array:
        """The covariance that the fit's intervals and tests use, (k, k)."""
        robust = jnp.asarray(self._defaults.robust, bool)
        return jnp.where(robust[..., None, None], self.cov_sandwich, self.cov_model)

    @property
    def se(self) -> Array:
        """The standard errors that the fit's intervals and tests use, (k,)."""
        return _standard_errors(self.cov)

    @property
    def z(self) -> Array:
        """Each estimate over its ``se``. It is NaN for one that is fixed or must be positive."""
        se = self.se
        has_no_test = (se == 0) | (self._defaults.positive != 0)
        # The inner ``where`` avoids dividing by 0, which would spoil the others' derivatives.
        return jnp.where(has_no_test, jnp.nan, self.params / jnp.where(has_no_test, 1.0, se))

    @property
    def p_value(self) -> Array:
        """Each parameter's two-sided p-value for a true value of 0, with ``z`` taken as normal."""
        return two_sided_p_value(self.z)

    def with_cov(self, cov: str | None) -> Estimate:
        """The same fit with another covariance for its errors, intervals and tests.

        Args:
            cov: "model" or "sandwich". None leaves the fit as it is.

        Returns:
            The fit, as for ``fit.with_cov("sandwich").p_value``.
        """
        if cov is None:
            return self
        one_of("covariance", cov, ["model", "sandwich"])
        robust = jnp.full(jnp.shape(self.status), cov == "sandwich", jnp.int32)
        working = self.working._replace(defaults=self._defaults._replace(robust=robust))
        return offering(self._replace(working=working), self._predictions)

    def interval(self, level: ArrayLike = 0.95, *, cov: str | None = None) -> tuple[Array, Array]:
        """Wald intervals, estimate -+ z se.

        As in a table's summary, a parameter that must be positive has its interval formed on the
        log scale. Both ends of a fixed parameter's interval are its value.

        Args:
            level: The confidence level.
            cov: "model" or "sandwich". The default is the fit's own, as for ``se``.

        Returns:
            The lower ends and the upper ends, each (k,).

        >>> import jaxsurv as js
        >>> time, event = jnp.array([1.0, 1, 1, 2, 2, 3]), jnp.array([1, 1, 1, 1, 1, 0])
        >>> lower, upper = js.core.cox(time, event, jnp.array([1, 1, 0, 1, 0, 0])).interval()
        >>> round(float(lower[0]), 2), round(float(upper[0]), 2)
        (-0.95, 2.7)
        """
        se = self.with_cov(cov).se
        half = two_sided_z(level, se.dtype) * se
        positive = self._defaults.positive != 0
        factor = jnp.exp(jnp.where(positive, half, 0.0) / jnp.where(positive, self.params, 1.0))
        return (
            jnp.where(positive, self.params / factor, self.params - half),
            jnp.where(positive, self.params * factor, self.params + half),
        )

    def wald_test(
        self,
        parameters: int | Sequence[int] | ArrayLike | None = None,
        value: ArrayLike = 0.0,
        *,
        cov: str | None = None,
    ) -> Test:
        """The joint test of Wald (1943) that L params = value.

        The statistic is d' (L V L')^-1 d, where d = L params - value and V is the covariance.

        Args:
            parameters: The positions in ``params`` of the q parameters to test, or a (q, k) matrix
                L of contrasts. A flat list is always positions, so write one contrast as
                ``[[1, -1, 0]]``. The default is every covariate's coefficient that is not fixed.
            value: Their value under the hypothesis, as one number or q of them.
            cov: "model" or "sandwich". The default is the fit's own, as for ``se``.

        Returns:
            The chi-square ``statistic``, ``df`` and ``p_value``. The test is NaN if the fit failed
            or L V L' is singular, as it is for a fixed parameter or with too few clusters.

        >>> import jaxsurv as js
        >>> time, event = jnp.array([1.0, 1, 1, 2, 2, 3]), jnp.array([1, 1, 1, 1, 1, 0])
        >>> test = js.core.cox(time, event, jnp.array([1, 1, 0, 1, 0, 0])).wald_test()
        >>> int(test.df), round(float(test.p_value), 2)
        (1, 0.35)
        """
        matrix = self.with_cov(cov).cov
        value = jnp.asarray(value, matrix.dtype)
        if parameters is None:
            slopes = self._defaults.slopes
            if slopes.shape[-1] == 0 or (is_known(slopes) and not np.any(slopes)):
                raise InputError("The fit knows of no covariate. Give the parameters' positions.")
            if value.ndim > 0:
                raise InputError("With several values, give the positions of their parameters.")
            is_fixed = jnp.diagonal(self.cov_model, axis1=-2, axis2=-1) == 0
            return joint_test(self.params - value, matrix, (slopes != 0) & ~is_fixed)

        contrasts = _as_contrasts(parameters, jnp.asarray(self.params))
        if value.shape not in ((), (len(contrasts),)):
            raise InputError(
                f"value must be one number or {len(contrasts)}, not of shape {value.shape}."
            )
        estimates = matmul(self.params, contrasts.T)
        gap = estimates - jnp.broadcast_to(value, estimates.shape)
        cov_of_gap = matmul(jnp.swapaxes(matmul(matrix, contrasts.T), -1, -2), contrasts.T)
        return joint_test(gap, cov_of_gap, jnp.ones(gap.shape, bool))

    def _failure(self) -> tuple[Array, dict[int, str]]:
        """The code that a study reads to count a failed replicate, and the meaning of each."""
        return self.status, REASONS

    def _offered(self) -> list[str]:
        """The names of the predictions that this fit can make."""
        return [name for name in _PREDICTIONS if hasattr(self._predictions, name)]

    def __getattr__(self, name: str) -> Callable[..., Array]:
        """Python comes here only for a name that it has not found on the fit itself."""
        if name in self._offered():
            return getattr(self._predictions, name)
        message = f"This fit has no attribute {name!r}."
        if self._predictions is not None:
            message += f" Its predictions are: {', '.join(self._offered())}."
        elif name in _PREDICTIONS:
            message += (
                " If its model makes that prediction, the fit has left it behind with its data, by"
                " going into or out of jit or vmap, or into a copy or a pickle. Predict inside the"
                " function that fits."
            )
        raise AttributeError(message)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._offered()]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A fit cannot be changed, so {name!r} cannot be set.")


def _as_contrasts(parameters: int | Sequence[int] | ArrayLike, params: Array) -> Array:
    """The matrix L, (q, k), from itself or from the positions of q parameters."""
    k = params.shape[-1]
    wanted = f"parameters must be positions in params, or a matrix of contrasts with {k} columns"
    try:
        given = np.asarray(parameters) if is_known(parameters) else jnp.asarray(parameters)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, not {parameters!r}.") from None
    if given.ndim == 2 and given.shape[1] == k and given.size and given.dtype.kind in "biuf":
        return jnp.asarray(given, params.dtype)
    if given.ndim > 1 or given.size == 0 or given.dtype.kind not in "iu" or not is_known(given):
        raise InputError(f"{wanted}, not {parameters!r}.")
    listed = given.ravel().tolist()
    as_contrast = f"If it is a contrast, write it as a matrix with {k} columns, as in [{listed}]."
    if min(listed) < 0 <= max(listed):  # [1, -1, 0] would pass for all of three parameters
        raise InputError(f"As positions, {listed} counts from both ends. {as_contrast}")
    positions = [whole_number("a position", j, least=-k, most=k - 1) % k for j in listed]
    if len(set(positions)) < len(positions):
        raise InputError(f"As positions, {listed} names one parameter twice. {as_contrast}")
    return jnp.asarray(np.eye(k)[positions], params.dtype)


def with_defaults(
    fit: Estimate,
    columns: Mapping[str, Array],
    names: Sequence[str],
    *,
    slopes: Collection[str] = (),
    positive: Collection[str] = (),
    only_sandwich: bool = False,
) -> Estimate:
    """The fit, told how to form its intervals and tests.

    Args:
        fit: One fit, not a batch.
        columns: Its data. With a "cluster", or any fractional "weights", errors are robust.
        names: The name of each of its ``params``.
        slopes: The names of those that ``wald_test`` tests by default.
        positive: The names of those that must be positive.
        only_sandwich: Whether errors are robust whatever the data, as for estimating equations.
    """
    robust = only_sandwich or "cluster" in columns or are_fractional(columns.get("weights"))
    defaults = Defaults(
        robust=jnp.asarray(robust, jnp.int32),
        positive=jnp.asarray(np.array([name in positive for name in names], np.int32)),
        slopes=jnp.asarray(np.array([name in slopes for name in names], np.int32)),
    )
    return fit._replace(working=fit.working._replace(defaults=defaults))


def offering(fit: Estimate, predictions: object) -> Estimate:
    """The fit, with the methods of ``predictions`` as its own.

    That object holds the model and the data. It is no item of the tuple, so JAX and pickle never
    see it. A batch then carries no data, and fits of different models can be paired by
    ``jax.tree.map`` or chosen between by ``lax.cond``.
    """
    copy = type(fit)(*fit)
    vars(copy)["_predictions"] = predictions
    return copy
