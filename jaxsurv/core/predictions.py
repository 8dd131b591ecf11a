"""What a core fit predicts for given rows. The fit offers these classes' methods as its own.

Each class adds some abilities, and a model takes those that it has. They check the arguments and
shape the results, and leave the formulas to the model. Nothing is computed until it is asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.arguments import Covariates
from jaxsurv.core.estimate import Estimate
from jaxsurv.core.estimator import Columns
from jaxsurv.core.hazards import NewRows
from jaxsurv.core.new_rows import Block, as_numbers, common_rows, new_parts, times_by_row
from jaxsurv.core.numerics.linalg import combine
from jaxsurv.core.residuals import OF_ANY_ROWS, from_hazard
from jaxsurv.errors import InputError, one_of


@dataclass(frozen=True, eq=False, kw_only=True)
class HasLinearPredictor:
    """A regression, with the data that it was fitted to.

    Attributes:
        fit: Its numbers.
        columns: Its data.
        x: The covariates of its linear predictor.
        intercept: Whether that has an intercept, which comes just before the slopes.
        leading: How many other parameters come before those.
    """

    fit: Estimate
    columns: Columns
    x: Block
    intercept: bool = False
    leading: int = 0

    def _fitted(self, *names: str) -> dict[str, Block | Array]:
        """The fit's covariates and those columns, as far as it has them."""
        covariates = {"x": self.x} if len(self.x.values) else {}
        return {
            **covariates,
            **{name: self.columns[name] for name in names if name in self.columns},
        }

    def _unless_failed(self, values: Array) -> Array:
        """A product, and not a choice, so that a failed fit's derivatives are NaN too."""
        return values * jnp.where(self.fit.converged, 1.0, jnp.nan).astype(values.dtype)

    def linear_predictor(
        self, x: Covariates | None = None, *, offset: ArrayLike | None = None
    ) -> Array:
        """x'beta + offset, with the intercept if the model has one. It is not centred.

        Args:
            x: The rows' covariates, (rows, p), or p numbers for one row. They may be a list of
                arrays, which are columns. If the fit's were a dict or a table, then these may be
                either, and are matched by name. A column may be one number for all the rows. By
                default the rows are the fitted ones.
            offset: The rows' offsets, if the fit had them.

        Returns:
            A value for each row. It is NaN if the fit failed.
        """
        parts, shape = new_parts(self._fitted("offset"), {"x": x, "offset": offset})
        params, first = self.fit.params, self.leading + self.intercept
        eta = jnp.zeros(shape or (1,), params.dtype) + parts.get("offset", 0.0)
        if "x" in parts:
            eta += combine(params[first : first + len(parts["x"])], parts["x"])
        if self.intercept:
            eta += params[self.leading]
        return self._unless_failed(eta).reshape(shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class HasMean(HasLinearPredictor):
    """A generalised linear model.

    Attributes:
        inverse_link: Gives the mean from the linear predictor.
        residuals_by_kind: Gives each kind of residual from the columns and the linear predictor.
    """

    inverse_link: Callable[[Array], Array]
    residuals_by_kind: Callable[[Columns, Array], Mapping[str, Array]]

    def predict(self, x: Covariates | None = None, *, offset: ArrayLike | None = None) -> Array:
        """The mean response, which for a binomial is the probability of a success.

        Args:
            x: The rows' covariates, as for ``linear_predictor``. By default the fitted rows'.
            offset: The rows' offsets, if the fit had them.

        Returns:
            A value for each row. It is NaN if the fit failed.

        >>> import jaxsurv as js
        >>> treated, cured = jnp.array([0, 0, 0, 1, 1, 1]), jnp.array([0, 0, 1, 0, 1, 1])
        >>> round(float(js.core.glm(cured, treated, family="binomial").predict(1)), 3)
        0.667
        """
        return self.inverse_link(self.linear_predictor(x, offset=offset))

    def residuals(self, kind: str = "deviance") -> Array:
        """One residual for each fitted row, as in R.

        Args:
            kind: "deviance" or "pearson", which include the weights, or "response", which is the
                response less its fitted mean.

        Returns:
            The residuals, (n,). They are NaN if the fit failed.
        """
        _check_kind(kind, ("deviance", "pearson", "response"))
        columns = {"weights": jnp.ones_like(self.columns["response"]), **self.columns}
        eta = jnp.broadcast_to(self.linear_predictor(), columns["response"].shape)
        return self.residuals_by_kind(columns, eta)[kind]


def _check_kind(kind: str, kinds: tuple[str, ...]) -> None:
    if not isinstance(kind, str):
        raise InputError('The first argument is the kind of residual, such as "deviance".')
    one_of("kind of residual", kind, kinds)


@dataclass(frozen=True, eq=False, kw_only=True)
class HasHazard(HasLinearPredictor):
    """A model of the hazard.

    Attributes:
        varying: The covariates of each other parameter that has any, in the order of the columns.
    """

    varying: Mapping[str, Block] = field(default_factory=dict)

    _kinds_of_residual: ClassVar[tuple[str, ...]]

    def _hazards(self, rows: NewRows, times: Array) -> Array:
        """H as (m, rows), at times (m, 1) that the rows share, or at their own, (m, rows)."""
        raise NotImplementedError

    def _own_residuals(self, kind: str) -> Array:
        """The fitted rows' residuals, as (n,) or (k, n). Those of weight 0 may be anything."""
        raise NotImplementedError

    def _rows(
        self,
        x: Covariates | None,
        offset: ArrayLike | None,
        strata: ArrayLike | None,
        varying: Mapping[str, Covariates] | None,
    ) -> tuple[NewRows, tuple[int, ...]]:
        """The rows that those arguments describe, and their shape, which is () or (rows,)."""
        if not isinstance(varying, Mapping | None):
            raise InputError('varying must be a dict, such as {"sigma": z}.')
        blocks = {f"varying[{name!r}]": block for name, block in self.varying.items()}
        given = {f"varying[{name!r}]": values for name, values in (varying or {}).items()}
        parts, shape = new_parts(
            self._fitted("offset", "strata") | blocks,
            {"x": x, "offset": offset, "strata": strata, **given},
        )
        count, dtype = shape[0] if shape else 1, self.x.values.dtype
        covariates = [parts[name] for name in ("x", *blocks) if name in parts]
        rows = NewRows(
            jnp.concatenate(covariates) if covariates else jnp.zeros((0, count), dtype),
            parts.get("offset", jnp.zeros(count, dtype)),
            parts.get("strata", jnp.zeros(count, jnp.int32)),
        )
        return rows, shape

    def _on_grid(
        self,
        function: Callable[[NewRows, Array], Array],
        name: str,
        times: ArrayLike,
        rows: NewRows,
        shape: tuple[int, ...],
    ) -> Array:
        """A function like ``_hazards``, at the user's times and in the shape that users get."""
        grid, shape = times_by_row(name, times, shape, rows.x.dtype)
        return self._unless_failed(function(rows, grid)).T.reshape(shape)

    def cumulative_hazard(
        self,
        times: ArrayLike,
        x: Covariates | None = None,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        varying: Mapping[str, Covariates] | None = None,
    ) -> Array:
        """Predict the cumulative hazard H(t | x), from time 0.

        In Cox's model it is exp(x'beta + offset) H0(t), where H0 is the estimate of Breslow (1972)
        or its counterpart under Efron's rule. It stays at its last value beyond the data. In Fine
        and Gray's it is the same, and is that of the subdistribution.

        Args:
            times: A time, or m of them. With shape (rows, m), each row has its own.
            x: The rows' covariates, (rows, p), or p numbers for one row. They may be a list of
                arrays, which are columns. If the fit's were a dict or a table, then these may be
                either, and are matched by name. A column may be one number for all the rows. By
                default the rows are the fitted ones.
            offset: The rows' offsets, if the fit had them.
            strata: The rows' strata, if the fit had them.
            varying: The rows' covariates for a family's other parameters, if the fit had them.

        Returns:
            An array (rows, m), without the axis of a lone row or time. It is NaN if the fit
            failed, and in a stratum that the fit did not have.
        """
        return self._on_grid(self._hazards, "times", times, *self._rows(x, offset, strata, varying))

    def _checked_residuals(self, kind: str) -> Array:
        """The fitted rows' residuals, with the rows first, and 0 in those that were set aside."""
        _check_kind(kind, self._kinds_of_residual)
        values = self._own_residuals(kind).T
        for name in ("weights", "counts"):
            if name in self.columns:
                is_idle = self.columns[name] == 0
                values = jnp.where(is_idle if values.ndim == 1 else is_idle[:, None], 0.0, values)
        return self._unless_failed(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class HasSurvival(HasHazard):
    """A model of the hazard of a lifetime's end."""

    def _areas(self, rows: NewRows, times: Array) -> Array:
        """The area under S from 0 to each time, in the shapes of ``_hazards``."""
        raise NotImplementedError

    def survival(
        self,
        times: ArrayLike,
        x: Covariates | None = None,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        varying: Mapping[str, Covariates] | None = None,
    ) -> Array:
        """Predict the chance of surviving from time 0, S(t | x) = exp(-H(t | x)).

        A Cox fit's curve stays at its last value beyond the data.

        Args:
            times: A time, or m of them. With shape (rows, m), each row has its own.
            x: The rows' covariates, (rows, p), or p numbers for one row. They may be a list of
                arrays, which are columns. If the fit's were a dict or a table, then these may be
                either, and are matched by name. A column may be one number for all the rows. By
                default the rows are the fitted ones.
            offset: The rows' offsets, if the fit had them.
            strata: The rows' strata, if the fit had them.
            varying: The rows' covariates for a family's other parameters, if the fit had them.

        Returns:
            An array (rows, m), without the axis of a lone row or time. It is NaN if the fit
            failed, and in a stratum that the fit did not have.

        >>> import jaxsurv as js
        >>> time, event = jnp.array([1.0, 1, 1, 2, 2, 3]), jnp.array([1, 1, 1, 1, 1, 0])
        >>> fit = js.core.cox(time, event, jnp.array([1, 1, 0, 1, 0, 0]))
        >>> [round(float(chance), 2) for chance in fit.survival(1.5, [0, 1])]
        [0.69, 0.41]
        """
        hazard = self.cumulative_hazard(times, x, offset=offset, strata=strata, varying=varying)
        return jnp.exp(-hazard)

    def restricted_mean(
        self,
        tau: ArrayLike,
        x: Covariates | None = None,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        varying: Mapping[str, Covariates] | None = None,
    ) -> Array:
        """Predict the mean of min(T, tau), which is the area under S(t | x) from 0 to ``tau``.

        It is exact for a Cox fit's steps, and is found by quadrature for a parametric fit.

        Args:
            tau: The horizon, or m of them. With shape (rows, m), each row has its own.
            x: The rows' covariates, as for ``survival``. By default the fitted rows'.
            offset: The rows' offsets, if the fit had them.
            strata: The rows' strata, if the fit had them.
            varying: The rows' covariates for a family's other parameters, if the fit had them.

        Returns:
            An array in the shape that ``survival`` gives. It is NaN where that is, and for a
            horizon that is negative or infinite.
        """

        def areas(rows: NewRows, horizons: Array) -> Array:
            in_range = (horizons >= 0) & (horizons < jnp.inf)
            return jnp.where(in_range, self._areas(rows, jnp.where(in_range, horizons, 1)), jnp.nan)

        return self._on_grid(areas, "tau", tau, *self._rows(x, offset, strata, varying))

    def residuals(
        self,
        kind: str = "martingale",
        *,
        time: ArrayLike | None = None,
        event: ArrayLike | None = None,
        x: Covariates | None = None,
        entry: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        varying: Mapping[str, Covariates] | None = None,
    ) -> Array:
        """The residuals of the fitted rows, or of other rows whose outcomes are given.

        With H a row's cumulative hazard while it was at risk, its "cox_snell" residual is H, its
        "martingale" residual is M = event - H, and its "deviance" residual is
        sign(M) sqrt(-2 [M + event ln H]) (Therneau, Grambsch and Fleming, 1990).

        Args:
            kind: One of those three. For the fitted rows it may also be "dfbeta", the change in
                each estimate that the row causes, to first order; and in Cox's model "score" or
                "schoenfeld". Only "dfbeta" includes the weights.
            time: Other rows' times of death or censoring.
            event: For those rows, 1 for a death and 0 for censoring.
            x: Their covariates, as for ``survival``.
            entry: When they came under observation. By default they were at risk from the start.
            offset: Their offsets, if the fit had them.
            strata: Their strata, if the fit had them.
            varying: Their covariates for a family's other parameters, if the fit had them.

        Returns:
            A value for each row; or for the last three kinds, (n, k). A fitted row of weight 0 has
            0, and so has the Schoenfeld residual of a row that did not die. All are NaN if the fit
            failed.
        """
        if all(value is None for value in (time, event, x, entry, offset, strata, varying)):
            return self._checked_residuals(kind)
        _check_kind(kind, self._kinds_of_residual)
        if kind not in OF_ANY_ROWS:
            raise InputError(f"Only the fitted rows have {kind} residuals, so give no others.")
        if time is None or event is None or (x is None and len(self.x.values)):
            raise InputError("The residuals of other rows need their time, event and x.")

        rows, shape = self._rows(x, offset, strata, varying)
        given = {"time": time, "event": event, "entry": entry}
        outcome = {
            name: as_numbers(name, values, rows.x.dtype)
            for name, values in given.items()
            if values is not None
        }
        shape = common_rows({"x": shape, **{name: v.shape for name, v in outcome.items()}})
        outcome = {name: jnp.broadcast_to(v, shape or (1,)) for name, v in outcome.items()}
        times = jnp.stack([outcome[name] for name in ("time", "entry") if name in outcome])
        hazards, died = self._hazards(rows, times), outcome["event"]
        hazard = hazards[0] if entry is None else hazards[0] - hazards[1]
        is_sound = ((died == 0) | (died == 1)) & (times[-1] <= times[0])
        values = jnp.where(is_sound, from_hazard(kind, hazard, died), jnp.nan)
        return self._unless_failed(values).reshape(shape)
