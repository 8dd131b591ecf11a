"""Standardised survival: a fit's mean prediction, as if everyone had some value of a covariate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.analysis.hazard_fits import HasHazard
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.normal_theory import wald_columns
from jaxsurv.core.derived_curves import mean_survival
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.hazards import FittedHazard, NewRows
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import Table
from jaxsurv.formulas.factors import Coded, levels_of
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.pieces import require_constant
from jaxsurv.formulas.types import is_factor
from jaxsurv.runtime.mapping import map_replicates

_MOST_VALUES = 20


def _means_at(
    shared: tuple[FittedHazard, Sequence[NewRows], Array], time: Array, estimator: Estimator
) -> tuple[Array, Array]:
    return mean_survival(estimator, *shared, time)


def _values_in_order(frame: Frame, name: str, column: pd.Series) -> list[object]:
    """A column's values in the order of its levels, or of those that the formula gives it."""
    values, formula = levels_of(column).tolist(), frame.formula
    for expression in (*formula.factors(), *formula.strata):
        if formula.used_by(expression)[:1] != [name]:
            continue
        value = frame.rows.value(expression)
        factor = value.column if isinstance(value, Coded) else value
        if is_factor(factor):
            places = dict(zip(frame.table[name], factor.cat.codes, strict=True))
            contrasts = value.options.get("contrasts") if isinstance(value, Coded) else None
            base = getattr(contrasts, "base", None)  # as in C(arm, Treatment("placebo"))
            return sorted(values, key=lambda level: (level != base, places.get(level, len(places))))
    return values


class HasSurvival(HasHazard):
    """A fit that predicts the chance of surviving, which a model of one cause among many cannot."""

    def _frames(self) -> list[Frame]:
        """The frame of each formula that the model's terms come from."""
        return [self._frame]

    def _used_columns(self, data: Table) -> pd.DataFrame:
        """Those of a table that the model's terms need."""
        tables = [frame.new_rows(data).table for frame in self._frames()]
        columns = {name: table[name] for table in tables for name in table}
        return pd.DataFrame(columns, tables[0].index)

    def _subjects_to_average(self, changed: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """A row for each fitted subject, and its weight. The columns ``changed`` will be set."""
        frame = self._frame
        if frame.entry is not None and frame.cluster is not None and frame.subjects is None:
            raise InputError(
                "These rows are not one for each subject. Give the subjects as newdata, or use id=."
            )
        frame.warn_of_pieces("a standardised curve")
        if frame.subjects is not None:
            others = [name for name in self._used_columns(frame.table) if name not in changed]
            advice = (
                "A standardised curve needs covariates that stay. Give the subjects as newdata."
            )
            require_constant(frame, others, advice)
        weights = frame.columns()["weights"] * (1 if frame.counts is None else frame.counts)
        rows = frame.first_rows()
        return frame.table.iloc[rows], weights[rows]

    def _values_to_set(
        self, over: str | Mapping[str, ArrayLike] | None, table: pd.DataFrame
    ) -> dict[str, list[object]]:
        """The column that ``over`` names, if any, with its values."""
        if isinstance(over, str):
            one_of("covariate", over, self._used_columns(table).columns)
            return {over: _values_in_order(self._frame, over, table[over])}
        over = over or {}
        if not isinstance(over, Mapping) or len(over) > 1:
            raise InputError(
                'over must be one column, or that with its values, as in {"arm": [0, 1]}.'
            )
        settings: dict[str, list[object]] = {}
        for name, values in over.items():
            one_of("covariate", name, self._used_columns(table).columns)
            settings[name] = [values] if np.ndim(values) == 0 else list(values)  # type: ignore[arg-type]
        return settings

    def standardised_survival(
        self,
        times: ArrayLike,
        over: str | Mapping[str, ArrayLike] | None = None,
        newdata: Table | None = None,
        *,
        difference: bool = False,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """The mean of the subjects' S(t), as if every one had each value of a covariate.

        The errors are by the delta method, and take the subjects' other covariates as fixed.

        Args:
            times: The times at which the curves are wanted.
            over: The column to set, by name, or a dict that also gives its values, such as
                ``{"age": [50, 70]}``. Without it there is one curve, for the rows as they are.
            newdata: The subjects to average over. By default they are the fitted ones.
            difference: Whether to give each later value's curve less the first's.
            level: The intervals' confidence level.
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            A row for each value and time, with ``estimate``, ``se``, ``lower`` and ``upper``, and
            for a difference its ``p_value``.
        """
        self._require_estimates("predictions")
        times = checks.numbers(checks.requested(times, "times"), "times")
        table = self._frame.table if newdata is None else self._used_columns(newdata)
        settings, weights = self._values_to_set(over, table), np.ones(len(table))
        if newdata is None:
            table, weights = self._subjects_to_average(list(settings))
        versions = [table]
        for name, values in settings.items():
            versions = [table.assign(**{name: value}) for value in values]
        if not (2 if difference else 1) <= len(versions) <= _MOST_VALUES:
            raise InputError(
                f"over must give from 1 to {_MOST_VALUES} values, and at least 2 for a difference. "
                'Choose them as in over={"age": [50, 70]}.'
            )

        hazard = self._fitted_hazard(cov)
        if self._has_robust_baseline(cov):
            hazard = hazard._replace(influence=self._influence(self._cov_kind(cov)))
        # Each time is run as one replicate of a batch.
        means, covs = map_replicates(
            _means_at,
            {"estimator": self._estimator()},
            (hazard, [self._rows_to_predict(version) for version in versions], weights),
            lambda start, stop: times[start:stop],
            len(times),
            len(table),
        )

        contrasts = np.eye(len(versions))
        if difference:
            contrasts = contrasts[1:] - contrasts[0]
            settings = {name: values[1:] for name, values in settings.items()}
        estimate = (contrasts @ means.T).ravel()
        variance = np.einsum("ij,tjk,ik->it", contrasts, covs, contrasts).ravel()
        se = np.sqrt(np.maximum(variance, 0))
        labels = {name: np.array(values).repeat(len(times)) for name, values in settings.items()}
        labels["time"] = np.tile(times, len(contrasts))
        if difference:
            columns = wald_columns(estimate, se, level)
            del columns["z"]
        else:
            columns = bands.of_probability(estimate, se, level, "log-log")
        return pd.DataFrame(labels | columns)
