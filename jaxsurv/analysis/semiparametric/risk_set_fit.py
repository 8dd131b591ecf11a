"""What Cox's model and Fine and Gray's share: a partial likelihood, and a baseline that steps."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxsurv.analysis.hazard_fits import HasHazard
from jaxsurv.analysis.inference import HasTests
from jaxsurv.analysis.ordering import IN_ORDER, deaths_first_order
from jaxsurv.analysis.semiparametric import cox_curves, cox_residuals
from jaxsurv.analysis.solving import Numbers, fitted_numbers, in_order
from jaxsurv.core.estimator import NOT_BY_ROW
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.core.options import normal_quantile
from jaxsurv.core.semiparametric import cox_diagnostics
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.columns import Table
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.pieces import shares_of_follow_up
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad, sorted_rows

T = TypeVar("T")


class RiskSetFit(HasTests, HasHazard):
    """A fit of proportional hazards, whether of every event or of one cause's subdistribution."""

    @staticmethod
    def _design_of(frame: Frame, options: Mapping[str, object]) -> Design:
        return make_design(frame, always_intercept=True)

    def _columns(self) -> Numbers:
        return self._frame.columns("time", "event", "offset", "entry", "strata", x=self._design.x)

    def _bic_size(self) -> int:
        return int(np.sum(self._frame.event & self._frame.counted()))

    # The host sorts a large table faster than compiled code does.

    def _sorted_columns(self, with_clusters: bool) -> tuple[Numbers, bool]:
        """The padded columns with their order, and whether any deaths may be tied."""
        columns, frame = super()._padded_columns(with_clusters), self._frame
        if "entry" in columns:  # the core must sort the entries in among the exits
            return columns, True
        n, size = len(frame), len(columns["time"])
        order, tied = deaths_first_order(frame.time, frame.event & frame.counted(), frame.strata)
        for name in {"time", "strata"} & set(columns):  # the padding sorts last
            columns[name][n:] = columns[name][order[-1]]
        columns["order"] = np.concatenate([order, np.arange(n, size, dtype=np.int32)])
        return columns, tied or size <= PACKED_ROWS  # small data share one compiled program

    def _rows_in_order(self) -> tuple[Numbers, bool]:
        """The same with the rows themselves sorted, so that the kernel reads them in turn."""
        frame, given = self._frame, self._columns()
        order, tied = deaths_first_order(frame.time, frame.event & frame.counted(), frame.strata)
        by_row = {name: values for name, values in given.items() if name not in NOT_BY_ROW}
        return given | sorted_rows(by_row, order) | {"order": IN_ORDER}, tied

    def _padded_columns(self, with_clusters: bool = True) -> Numbers:
        return self._sorted_columns(with_clusters)[0]

    # The sandwich waits until it is wanted, which for a large table it often is not.

    def _solve(
        self, fixed: Mapping[str, float], start: Mapping[str, float], **solving: Hashable
    ) -> Numbers:
        is_large = len(self._frame) > PACKED_ROWS and self._frame.entry is None
        columns, tied = self._rows_in_order() if is_large else self._sorted_columns(False)
        estimator, names = self._estimator().using(tied=tied, **solving), self._names()
        given = in_order(fixed, names), in_order(start, names)
        fit = partial(run, fitted_numbers, columns, *given, with_sandwich=False)
        # The careful risk sets are seldom needed, and Firth's penalty makes them slow to compile.
        if "entry" in columns and self._options.get("firth"):
            numbers = fit(estimator=estimator.using(only_subtracts=True))
            if numbers["status"] == Status.CONVERGED:
                return numbers
        return fit(estimator=estimator)

    def _diagnostic(
        self, function: Callable[..., T], *per_row: np.ndarray, with_clusters: bool = False
    ) -> T:
        """A function of ``cox_diagnostics`` at the estimate, with any further columns."""
        columns = self._padded_columns(with_clusters)
        padded = [pad(values, len(columns["time"])) for values in per_row]
        beta, efron = self._numbers["working_params"], self._options["ties"] == "efron"
        return run(function, beta, columns, *padded, efron=efron)

    @cached_property
    def _working_sandwich(self) -> np.ndarray:
        bread = self._numbers["working_cov_model"]
        if not self._has_estimates():
            return bread  # which is NaN
        meat = self._diagnostic(cox_diagnostics.sandwich_meat, with_clusters=True)
        return bread @ np.asarray(meat) @ bread

    def _working_matrix(self, kind: str) -> np.ndarray:
        return self._working_sandwich if kind == "sandwich" else super()._working_matrix(kind)

    def _matrix(self, kind: str) -> np.ndarray:
        if kind != "sandwich":
            return super()._matrix(kind)
        if not self.converged:
            return self._numbers["cov_model"]  # which is NaN
        return self._working_sandwich / np.outer(self._numbers["spread"], self._numbers["spread"])

    def _to_working(self, params: np.ndarray) -> np.ndarray:
        return params * self._numbers["spread"]

    @cached_property
    def _details(self) -> cox_diagnostics.Details:
        """Each fitted row's residuals and step of the baseline, as NumPy arrays."""
        self._require_estimates("residuals or curves")
        padded = self._diagnostic(cox_diagnostics.details)
        return cox_diagnostics.Details(*(part[..., : len(self._frame)] for part in padded))

    def _failure(self) -> str:
        if self.status != Status.SINGULAR:
            return super()._failure()
        is_flat = np.diag(self._diagnostic(cox_diagnostics.plain_information)) == 0
        if not is_flat.any():
            return self.status.message
        names = ", ".join(repr(name) for name in np.array(self._names(), object)[is_flat])
        return f"{self.status.message}; no risk set tells anything about {names}"

    def _hazards(
        self, times: np.ndarray, newdata: Table | None, cov: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative hazard of each row at each time, and its error."""
        frame, details = self._frame, self._details
        x, rows = self._design.new_rows(frame, newdata)
        subjects = cox_curves.scored(frame, self._numbers, x, rows, len(times))

        def influence(counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            function = cox_diagnostics.hazard_influence
            variance, with_scores = self._diagnostic(function, counted, with_clusters=True)
            return np.asarray(variance), self._numbers["working_cov_model"] @ with_scores

        robust = influence if self._has_robust_baseline(cov) else None
        return cox_curves.hazards(frame, details, self._working_cov(cov), times, subjects, robust)

    def _mean_subject(self) -> tuple[np.ndarray, float]:
        """The mean covariates and offset. Any that change are first averaged over time at risk."""
        frame = self._frame
        frame.warn_of_pieces('the reference "mean"')
        if frame.subjects is None:
            return self._numbers["center"], float(self._numbers["log_time"])
        share = frame.columns()["weights"] * shares_of_follow_up(frame)
        share /= share.sum()
        return self._design.x @ share, 0.0 if frame.offset is None else float(frame.offset @ share)

    def _differences(
        self, newdata: Table | None, reference: Table | str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows' covariates (p, rows) and offsets, less those of the reference."""
        x, offset = self._new_covariates(newdata)
        if isinstance(reference, str):
            one_of("reference", reference, ["mean"])
            mean_x, mean_offset = self._mean_subject()
            x, offset = x - mean_x[:, None], offset - mean_offset
        elif reference is not None:
            reference_x, reference_offset = self._new_covariates(reference)
            if len(reference_offset) != 1:
                raise InputError(f"reference must be one row, not {len(reference_offset)}.")
            x, offset = x - reference_x, offset - reference_offset
        return x, offset

    def _log_hazard_ratios(
        self, newdata: Table | None, reference: Table | str | None, cov: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's against the reference, and its error."""
        x, offset = self._differences(newdata, reference)
        eta = self._numbers["params"] @ x + offset
        se = np.sqrt(np.sum((self.cov(cov).to_numpy() @ x) * x, axis=0))
        return eta, se

    def predict(
        self,
        newdata: Table | None = None,
        reference: Table | str | None = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """Each row's hazard ratio against a reference subject.

        Args:
            newdata: The rows to predict for. By default they are the fitted ones.
            reference: A table of one row, or "mean" for the fitted subjects' mean. By default its
                covariates are all 0.
            level: The intervals' confidence level.
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            For each ``row``, the ``linear_predictor`` with its ``se``, and its exponential, the
            ``risk``, with the ``lower`` and ``upper`` ends of that one's interval.
        """
        self._require_estimates("predictions")
        eta, se = self._log_hazard_ratios(newdata, reference, cov)
        half = normal_quantile(level) * se
        with np.errstate(over="ignore"):
            risk, lower, upper = np.exp([eta, eta - half, eta + half])
        columns = {"linear_predictor": eta, "se": se, "risk": risk, "lower": lower, "upper": upper}
        return pd.DataFrame({"row": range(len(eta)), **columns})

    def baseline_hazard(self) -> pd.DataFrame:
        """The ``cumulative_hazard`` at each ``time`` of death, with covariates and offset at 0."""
        return cox_curves.baseline_table(self._frame, self._numbers, self._details)

    def fitted(self) -> pd.Series:
        """Each fitted row's linear predictor, not centred."""
        self._require_estimates("fitted values")
        return pd.Series(
            self._linear(self._design.names), self._frame.table.index.copy(), copy=True
        )

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """The residuals, as R defines them.

        Args:
            kind: "martingale", "deviance", "score", "dfbeta", "schoenfeld" or "scaled_schoenfeld".
                Only "dfbeta" includes the weights.

        Returns:
            For the first two, a value for each fitted row. For the rest, a column for each
            coefficient; the last two have one row for each death, by time.
        """
        return cox_residuals.residuals(
            self._frame, self._details, self._numbers, self._names(), kind
        )
