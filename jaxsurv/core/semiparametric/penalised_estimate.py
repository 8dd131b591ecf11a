"""``js.core.cox`` with penalties: from its arguments to the estimator's columns, and its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates, Values, by_name, default_names
from jaxsurv.core.estimate import Estimate, offering, with_defaults
from jaxsurv.core.estimator import Columns, Estimator
from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.options import whole_number
from jaxsurv.core.routines import routine
from jaxsurv.core.semiparametric.cox_problem import with_ties
from jaxsurv.core.semiparametric.partial_likelihood import with_harmless_idle_rows
from jaxsurv.core.semiparametric.penalised_cox import PENALISED_COX, estimate_and_penalties
from jaxsurv.core.semiparametric.penalised_likelihood import places
from jaxsurv.core.semiparametric.penalties import Penalty, require_one_frailty
from jaxsurv.errors import InputError


class _Fitted(NamedTuple):
    """What ``smooth`` needs beyond the fit's numbers."""

    penalties: list[Penalty]
    columns: Columns


def _mean_covariates(columns: Columns) -> Array:
    """The weighted means. The working scale's centre is the same, but it has no derivative."""
    rows = {name: columns[name] for name in ("time", "event", "x", "weights") if name in columns}
    rows = dict(with_harmless_idle_rows(rows))
    weights = rows.get("weights", jnp.ones_like(rows["time"]))
    return matmul(rows["x"], weights) / jnp.sum(weights)


class PenalisedEstimate(Estimate):
    """An ``Estimate`` of Cox's model with k penalised terms, in the order in which they were given.

    Its ``params`` are the coefficients of x, and then those of each ridge and spline. ``cov_model``
    is the inverse of the penalised information, and ``loglik`` leaves the penalties out. With a
    frailty there is no sandwich, so ``cov_sandwich`` is NaN, and under fractional weights ``se`` is
    too. By default ``wald_test`` tests the coefficients of x alone.
    """

    def _part(self, name: str) -> Array:
        assert self.working.penalties is not None
        return self.working.penalties[name]

    @property
    def theta(self) -> Array:
        """Each term's penalty, given or chosen, on R's scale, (k,). A frailty's is its variance."""
        return self._part("theta")

    @property
    def df(self) -> Array:
        """Each term's effective degrees of freedom, (k,)."""
        return self._part("df")

    @property
    def frailties(self) -> Array:
        """Each group's effect on the log hazard. Without a frailty it is empty."""
        return self._part("frailties")

    @property
    def _lacks_sandwich(self) -> bool:
        """A study reads this, to choose the error of a fit that is returned whole."""
        return self.frailties.shape[-1] > 0

    def smooth(self, values: ArrayLike, term: int | None = None) -> tuple[Array, Array]:
        """A spline's curve: the log hazard ratio against its mean over the fitted rows.

        Like a prediction, it must be asked for in the function that fits.

        Args:
            values: (m,) values of the spline's variable.
            term: The spline's position in ``penalties``. It may be left out if there is one.

        Returns:
            The curve and its standard error, each (m,).
        """
        if not isinstance(self._predictions, _Fitted):
            raise InputError(
                "The fit has left its splines behind, by going into or out of jit or vmap, or into "
                "a pickle. Call smooth inside the function that fits."
            )
        penalties = self._predictions.penalties
        splines = [k for k, penalty in enumerate(penalties) if penalty.term.kind == "pspline"]
        if not splines:
            raise InputError("This fit has no spline.")
        k = splines[0] if term is None else whole_number("term", term, least=0)
        if k not in splines or (term is None and len(splines) > 1):
            raise InputError(f"term must be a spline's position among the penalties: {splines}.")
        columns = places(tuple(penalty.term for penalty in penalties), len(self.params))[k]
        at = jnp.asarray(values, self.params.dtype)
        means = _mean_covariates(self._predictions.columns)
        basis = penalties[k]._basis(jnp.ravel(at)) - means[columns, None]
        variance = jnp.sum(matmul(self.cov[columns, columns], basis) * basis, axis=0)
        curve = matmul(self.params[columns], basis)
        return curve.reshape(at.shape), jnp.sqrt(variance).reshape(at.shape)

    def __getattr__(self, name: str) -> Callable[..., Array]:
        raise AttributeError(
            f"This fit has no attribute {name!r}. With penalties, js.core.cox makes no prediction "
            "but smooth; js.cox makes the others."
        )


@routine("estimator")
def _estimate(estimator: Estimator, columns: Columns, fixed: Array | None) -> PenalisedEstimate:
    fit, penalties = estimate_and_penalties(estimator, columns, fixed, None)
    parts = {"theta": penalties.theta, "df": penalties.summary.df, "frailties": penalties.effects}
    parts = {name: jnp.where(fit.converged, values, jnp.nan) for name, values in parts.items()}
    return PenalisedEstimate(*fit._replace(working=fit.working._replace(penalties=parts)))


def fit(
    columns: Columns,
    penalties: Penalty | Sequence[Penalty],
    ties: str,
    x: Covariates,
    fixed: Values | ArrayLike | None,
) -> Estimate:
    """Fit Cox's checked columns. The other arguments are as they were given to ``js.core.cox``."""
    given = list(penalties) if isinstance(penalties, list | tuple) else [penalties]
    columns, time = dict(columns), columns["time"]
    counted = columns["weights"] != 0 if "weights" in columns else jnp.ones(time.shape, bool)
    plain_names = default_names(len(columns["x"]))
    blocks, scales, settled = [columns["x"]], [jnp.zeros(0, time.dtype)], []
    for k, penalty in enumerate(given):
        if not isinstance(penalty, Penalty):
            raise InputError(
                f"penalties[{k}] must come from js.core.penalty, and not be a "
                f"{type(penalty).__name__}."
            )
        if len(penalty.x) != len(time):
            raise InputError(f"penalties[{k}] has {len(penalty.x)} rows, but time has {len(time)}.")
        settled.append(penalty._with_ends(counted))
        if not penalty.term.is_frailty:
            block, scale = settled[-1]._columns(time, counted)
            blocks.append(block)
            scales.append(scale)
        elif "cluster" in columns:
            raise InputError("A model cannot have both a frailty and clusters. Choose one.")
        else:
            columns["group"] = penalty.x
    terms = [penalty.term for penalty in settled]
    require_one_frailty(terms)
    columns["x"], columns["(scales)"] = jnp.concatenate(blocks), jnp.concatenate(scales)
    columns["(settings)"] = jnp.array([penalty.setting for penalty in settled], time.dtype)

    estimator = with_ties(PENALISED_COX, ties).using(terms=tuple(terms))
    names = default_names(len(columns["x"]))
    held = by_name(fixed, plain_names, x, time.dtype)
    if held is not None:
        held = jnp.pad(held, (0, len(names) - len(held)), constant_values=jnp.nan)
    estimate = with_defaults(
        _estimate(estimator, columns, held), columns, names, slopes=plain_names
    )
    return offering(estimate, _Fitted(settled, columns))
