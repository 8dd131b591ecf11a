"""The result of ``js.cox`` for a formula with ``frailty``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.batches import Running
from jaxsurv.analysis.bootstrap import Bootstrap
from jaxsurv.analysis.inference import Test
from jaxsurv.analysis.normal_theory import wald_columns
from jaxsurv.analysis.semiparametric import cox_curves
from jaxsurv.analysis.semiparametric.cox_penalised import PenalisedCoxFit, on_effective_df
from jaxsurv.analysis.solving import Numbers
from jaxsurv.core.hazards import FittedHazard
from jaxsurv.core.nonparametric.steps import steps_until
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.semiparametric.cox_diagnostics import hazard_falls
from jaxsurv.core.semiparametric.penalised_inference import FrailtyErrors
from jaxsurv.errors import InputError
from jaxsurv.formulas import notices
from jaxsurv.formulas.columns import Table
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.penalised_design import Part
from jaxsurv.memory import require_memory

_NO_GROUP = -1  # which stands for a frailty of 0
_MOST_INFLATION = 1.1  # of an error by the sparse approximation, before there is a warning
_COPIES_WHEN_DENSE = 6  # an allowance for the arrays of (groups, rows) that are held at once
_ADVICE_ON_SPARSE = "The sparse approximation suits many small groups. Give it sparse=FALSE."


class FrailtyFit(PenalisedCoxFit):
    """What ``cox`` returns for a formula with a frailty.

    Its hazard ratios and curves are those within a group. A row that is predicted for has its
    group's frailty if its table has the groups' column, and otherwise a frailty of 0.
    """

    _stored_as = "frailty-cox"
    _covariances = ("model",)

    @staticmethod
    def _check(frame: Frame) -> None:
        """Raise for data whose errors must be robust, since the frailty is the model for that."""
        if frame.cluster is not None:
            raise InputError("A model cannot have both a frailty and clusters. Choose one.")
        if frame.fractional_weights():
            raise InputError(
                "A frailty takes only whole weights, which count repeated rows. With sampling "
                "weights, use cluster()."
            )

    @property
    def _part(self) -> Part:
        assert self._design.frailty is not None
        return self._design.frailty

    @cached_property
    def _fitted_groups(self) -> np.ndarray:
        groups = self._design.groups(self._frame, None)
        assert groups is not None
        return groups

    def _groups_of(self, data: Table | None, rows: int) -> np.ndarray:
        groups = self._design.groups(self._frame, data)
        return np.full(rows, _NO_GROUP) if groups is None else groups

    def _effects_of(self, groups: np.ndarray) -> np.ndarray:
        return np.where(groups == _NO_GROUP, 0.0, self._numbers["frailties"][groups])

    def _mean_effect(self, numbers: Numbers) -> float:
        weights = self._frame.columns()["weights"]
        return float(np.average(numbers["frailties"][self._fitted_groups], weights=weights))

    # Fitting.

    def _columns(self) -> Numbers:
        return super()._columns() | {"group": self._fitted_groups}

    def _solve(
        self, fixed: Mapping[str, float], start: Mapping[str, float], **solving: Hashable
    ) -> Numbers:
        term = self._part.recipe.term
        if not term.sparse:
            needed = _COPIES_WHEN_DENSE * 8.0 * term.width * len(self._frame)
            require_memory(needed, "This frailty", "Give it sparse=TRUE.")
        numbers = super()._solve(fixed, start, **solving)
        # Residuals and curves take the frailties as an offset, whose mean is part of the scale.
        return numbers | {"log_time": numbers["log_time"] + self._mean_effect(numbers)}

    def _padded_columns(self, with_clusters: bool = True) -> Numbers:
        """The columns for residuals and curves, in which the frailties are part of the offset."""
        columns = super()._padded_columns(with_clusters)
        columns["offset"] = columns.get("offset", 0.0) + self._effects_of(columns.pop("group"))
        return columns

    def _failure(self) -> str:
        reason = super()._failure()
        may_be_the_cause = self.status in (Status.SINGULAR, Status.NO_PENALTY)
        if may_be_the_cause and self._part.recipe.term.sparse:
            return f"{reason}. {_ADVICE_ON_SPARSE.removesuffix('.')}"
        return reason

    def _warn_if_failed(self, stacklevel: int = 3) -> None:
        super()._warn_if_failed(stacklevel + 1)
        inflation = float(self._numbers["sparse_inflation"])
        if self.converged and inflation > _MOST_INFLATION:
            notices.warn(
                f"With {self._part.name} as it is, a standard error may be up to "
                f"{inflation - 1:.0%} too large, as it is in R. {_ADVICE_ON_SPARSE}"
            )
        subjects = self._frame.subjects
        if self._frame.why_robust() and subjects is not None:
            pairs = set(zip(subjects.code, self._fitted_groups, strict=True))
            if len(pairs) > self._part.recipe.term.width:
                notices.warn(
                    f"Some subjects have several events, and {self._part.name} takes those as "
                    "independent within a group. Give each subject a frailty, or use cluster()."
                )

    def _warn_if_not_robust(self, answer: str, advice: str) -> None:
        """The frailty is what allows for a subject's several events."""

    # The frailties.

    @property
    def marginal_loglik(self) -> float:
        """A gamma frailty's log-likelihood with the frailties integrated out; otherwise NaN.

        It is R's "I-likelihood", less the penalty of any other term. At a variance of 0 it is the
        ``loglik`` of the fit without the frailty, so the two make a likelihood-ratio test.
        """
        return float(self._numbers["marginal_loglik"]) if self._has_estimates() else np.nan

    def frailties(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's estimated effect on the log hazard.

        Args:
            level: The intervals' confidence level.

        Returns:
            A row for each group, with ``estimate``, ``se``, ``lower`` and ``upper``, and the
            ``hazard_ratio``, which is the estimate's exponential.
        """
        self._require_estimates("frailties")
        assert self._part.levels is not None
        effects, variances = self._numbers["frailties"], self._numbers["frailty_variances"]
        index = self._part.levels.rename(self._variable_name(self._part))
        table = pd.DataFrame(wald_columns(effects, np.sqrt(variances), level), index, copy=True)
        return table.drop(columns=["z", "p_value"]).assign(hazard_ratio=np.exp(effects))

    def _term_test(self, part: Part) -> Test:
        if not part.recipe.term.is_frailty:
            return super()._term_test(part)
        return on_effective_df(float(self._numbers["frailty_statistic"]), float(self.df[part.name]))

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if np.isfinite(self.marginal_loglik):
            notes.insert(
                len(self._design.parts), f"Marginal log-likelihood = {self.marginal_loglik:.3f}"
            )
        return notes

    def _counts(self) -> list[str]:
        return [*super()._counts(), f"groups = {self._part.recipe.term.width:,}"]

    def _record(self) -> dict[str, object]:
        frailties = self.frailties().reset_index(names="group") if self._has_estimates() else None
        return super()._record() | {"marginal_loglik": self.marginal_loglik, "frailties": frailties}

    # Predictions.

    def _errors(self) -> FrailtyErrors:
        return FrailtyErrors(*(self._numbers[f"frailty_{name}"] for name in FrailtyErrors._fields))

    def _linear(self, names: list[str]) -> np.ndarray:
        return super()._linear(names) + self._effects_of(self._fitted_groups)

    def _mean_subject(self) -> tuple[np.ndarray, float]:
        """As in R, the mean subject has a frailty of 0."""
        x, offset = super()._mean_subject()
        if self._frame.subjects is None:  # The offset is then "log_time", with the mean frailty.
            offset -= self._mean_effect(self._numbers)
        return x, offset

    def _log_hazard_ratios(
        self, newdata: Table | None, reference: Table | str | None, cov: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        x, offset = self._differences(newdata, reference)
        groups, other = self._groups_of(newdata, len(offset)), np.array([_NO_GROUP])
        if reference is not None and not isinstance(reference, str):
            other = self._groups_of(reference, 1)
        eta = (
            self._numbers["params"] @ x
            + offset
            + self._effects_of(groups)
            - self._effects_of(other)
        )
        working = x.T / self._numbers["spread"]
        return eta, self._errors().contrast_errors(working, groups, other, self._working_cov(cov))

    def _baseline_falls(self, deaths: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Minus the derivative of one stratum's baseline in each frailty, as (times, groups)."""
        frame, width = self._frame, self._part.recipe.term.width
        require_memory(24.0 * width * len(times), "These predictions", "Ask for fewer times.")
        falls = np.zeros((len(times), width))
        for k, count in enumerate(steps_until(frame.time[deaths], times)):
            is_counted = np.zeros(len(frame), bool)
            is_counted[deaths[:count]] = True
            by_row = np.asarray(self._diagnostic(hazard_falls, is_counted))[: len(frame)]
            falls[k] = np.bincount(self._fitted_groups, by_row, width)
        return falls

    def _hazards(
        self, times: np.ndarray, newdata: Table | None, cov: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        frame, details, matrix = self._frame, self._details, self._working_cov(cov)
        x, rows = self._design.new_rows(frame, newdata)
        subjects = cox_curves.scored(frame, self._numbers, x, rows, len(times))
        groups = self._groups_of(newdata, len(subjects.x))
        # ``scored`` takes off the mean offset only if the formula has one.
        shift = self._numbers["log_time"] if frame.offset is None else 0.0
        risk = subjects.risk * np.exp(self._effects_of(groups) - shift)

        deaths = cox_curves.deaths_by_stratum(frame, details)
        hazard, se = np.zeros((2, len(risk), len(times)))
        for stratum in np.unique(subjects.stratum):
            own = subjects.stratum == stratum
            baseline = cox_curves.baseline_at(frame, details, deaths[stratum], times, None)
            falls = self._baseline_falls(deaths[stratum], times)
            hazard[own], se[own] = self._errors().hazards(
                baseline, falls, subjects.x[own], risk[own], groups[own], matrix
            )
        return hazard, se

    # What assumes that the rows are independent.

    def _cov_kind(self, kind: str | None) -> str:
        if kind in ("sandwich", "jackknife"):
            self._refuse(f"{kind} covariance", "Use cluster() in place of the frailty for that.")
        return super()._cov_kind(kind)

    def _fitted_hazard(self, cov: str | None) -> FittedHazard:
        self._refuse("standardised curve or predicted incidence", "survival() has a row's curve.")

    def bootstrap(
        self, replicates: int = 1000, seed: int = 0, **running: Unpack[Running]
    ) -> Bootstrap:
        """Resampled rows would not keep their groups whole, so this raises an error.

        Args:
            replicates: As for a plain Cox fit.
            seed: Likewise.
            running: Likewise.

        Returns:
            Nothing.
        """
        self._refuse("bootstrap", "Use cluster() in place of the frailty for that.")

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """The residuals, as R defines them, with each row's frailty in its hazard.

        Args:
            kind: "martingale", "deviance", "score" or "schoenfeld".

        Returns:
            For the first two, a value for each fitted row. For the rest, a column for each
            coefficient; Schoenfeld's have one row for each death, by time.
        """
        if kind == "dfbeta":
            self._refuse("dfbeta residuals", "They would leave out how the frailties move.")
        return super().residuals(kind)
