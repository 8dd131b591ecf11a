"""Fit Cox's proportional hazards model by formula."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.analysis.fitted import Numbers
from jaxsurv.analysis.inference import LikelihoodFit, as_numbers, chi_square
from jaxsurv.analysis.nonparametric.kaplan_meier import product_limit
from jaxsurv.analysis.ordering import deaths_first_order, mid_ranks, steps_until
from jaxsurv.analysis.semiparametric import cox_curves
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.core.semiparametric import cox_diagnostics
from jaxsurv.core.semiparametric.cox import CoxData, solve
from jaxsurv.errors import one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.design import make_design
from jaxsurv.formulas.model_frame import model_frame
from jaxsurv.formulas.options import checked_values
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad_rows, padded_rows
from jaxsurv.storage.pickles import pickled


def solve_rows(rows: Numbers, fixed: Any, efron: bool, tied: bool = True) -> dict[str, Any]:
    """``core.cox`` for a dict of columns whose covariates are (p, n), without the sandwich."""
    numbers = as_numbers(solve(CoxData.of(rows), None, fixed, efron, tied))
    return {name: values for name, values in numbers.items() if "sandwich" not in name}


@pickled
class CoxFit(LikelihoodFit):
    """What ``cox`` returns."""

    _model = "cox"

    def _names(self) -> list[str]:
        return self._design.names

    def _title(self) -> str:
        return f"Cox model ({self._options['ties'].capitalize()} ties)"

    def _default_cov(self) -> str:
        return "sandwich" if self._frame.fractional_weights() else super()._default_cov()

    def _shown_covariances(self, chosen: str) -> tuple[str, ...]:
        return self._covariances if chosen == "sandwich" else (chosen,)

    def _matrix(self, name: str) -> np.ndarray:
        """The sandwich waits until it is wanted, which for a large table it often is not."""
        if "jackknife" in name:
            return super()._matrix(name)
        if "sandwich" not in name or not self.converged:
            return self._numbers[name.replace("sandwich", "model")]  # NaN after a failure
        spread = 1.0 if name.startswith("working") else self._numbers["spread"]
        return self._sandwich / np.outer(spread, spread)

    def _to_working(self, params: np.ndarray) -> np.ndarray:
        return params * self._numbers["spread"]  # type: ignore[no-any-return]

    @cached_property
    def _sandwich(self) -> np.ndarray:
        bread, meat = (
            self._numbers["working_cov_model"],
            self._diagnostic(cox_diagnostics.meat, self._frame.cluster),
        )
        return bread @ meat @ bread  # type: ignore[no-any-return]

    def _bic_size(self) -> int:
        return int(np.sum(self._frame.event & self._frame.counted()))

    def _kernel(self) -> tuple[Callable[..., Any], dict[str, Any], Numbers]:
        names = ("time", "event", "offset", "entry", "strata")
        rows = self._frame.columns(*names, x=self._design.x)
        return solve_rows, {"efron": self._options["ties"] == "efron"}, rows

    def _sorted_rows(self) -> tuple[Numbers, dict[str, Any], bool]:
        """Padded rows with their order, the static arguments, and whether there may be ties."""
        _, static, rows = self._kernel()
        if "entry" in rows:
            return padded_rows(rows, x=self._design.padded), static, True
        died, n = rows["event"] & (rows["weights"] > 0), len(self._frame)
        order, tied = deaths_first_order(rows["time"], died, rows.get("strata"))
        rows = padded_rows(rows, x=self._design.padded)
        size = len(rows["time"])
        for name in {"time", "strata"} & set(rows):  # the padding sorts last
            rows[name][n:] = rows[name][order[-1]]
        rows["order"] = np.concatenate([order, np.arange(n, size, dtype=np.int32)])
        return rows, static, tied or size <= PACKED_ROWS  # small data share one compiled program

    def _solve(self, fixed: Mapping[str, float]) -> Numbers:
        rows, static, tied = self._sorted_rows()
        held = np.array([fixed.get(name, np.nan) for name in self._names()]) if fixed else None
        return run(solve_rows, rows, held, **static, tied=tied)

    def _diagnostic(self, function: Callable[..., Any], *more: np.ndarray | None) -> Any:
        rows, static, _ = self._sorted_rows()
        padded = pad_rows(more, len(rows["time"]))
        return run(function, self._numbers["working_params"], CoxData.of(rows), *padded, **static)

    @cached_property
    def _details(self) -> Any:
        """``cox_diagnostics.Details`` as NumPy arrays."""
        self._require_estimates("residuals or curves")
        parts = self._diagnostic(cox_diagnostics.details)
        return cox_diagnostics.Details(*(part[..., : len(self._frame)] for part in parts))

    def _failure(self) -> str:
        if self.status != Status.SINGULAR:
            return super()._failure()
        flat = np.diag(self._diagnostic(cox_diagnostics.expansion).information) == 0
        names = ", ".join(repr(name) for name in np.array(self._names(), object)[flat])
        return self.status.message + f"; no risk set tells anything about {names}" * bool(names)

    def _score_test(self, restricted: Self) -> float:
        at, free = restricted._diagnostic(cox_diagnostics.expansion), np.isnan(self._fixed())
        return at.score[free] @ np.linalg.solve(at.information[np.ix_(free, free)], at.score[free])

    def summary(self, cov: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Log hazard ratios with Wald intervals and tests, and ``hazard_ratio`` itself.

        As in R, clusters or fractional weights make the sandwich the default covariance.
        """
        table = super().summary(cov, level)
        with np.errstate(over="ignore"):
            table.insert(6, "hazard_ratio", np.exp(table["estimate"]))
        return table

    def survival(
        self, times: Any, newdata: Any = None, *, level: float = 0.95, cov: str | None = None
    ) -> pd.DataFrame:
        """S(t) for each row of ``newdata`` (by default, each fitted row), with R's log band."""
        times, parts = checks.requested(times, "times"), self._details
        new = self._design.new_rows(self._frame, newdata)
        matrix = self._matrix(f"working_cov_{self._cov_kind(cov)}")
        return cox_curves.survival(self._frame, self._numbers, parts, matrix, times, *new, level)

    def baseline_hazard(self) -> pd.DataFrame:
        """The cumulative hazard at each death time, with every covariate and offset at 0."""
        return cox_curves.baseline(self._frame, self._numbers, self._details)

    def fitted(self) -> pd.Series:
        """Each fitted row's linear predictor, not centred."""
        self._require_estimates("fitted values")
        eta, offset = self._numbers["params"] @ self._design.x, self._frame.offset
        return pd.Series(eta if offset is None else eta + offset, self._frame.table.index)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """ "martingale", "deviance", "score", "dfbeta" or "schoenfeld" residuals, as R gives them.

        Only "dfbeta" includes the weights. "schoenfeld" has one row for each death, by time.
        """
        one_of(
            "kind of residual", kind, ["martingale", "deviance", "score", "dfbeta", "schoenfeld"]
        )
        parts, frame = self._details, self._frame
        index, spread = frame.table.index, self._numbers["spread"]
        if kind in ("martingale", "deviance"):
            m, died = parts.martingale, parts.hazard > 0
            if kind == "deviance":
                loss = m + np.log(np.where(died, 1 - m, 1.0))
                m = np.sign(m) * np.sqrt(np.maximum(-2 * loss, 0.0))
            return pd.Series(m, index, name=kind)
        if kind == "schoenfeld":
            deaths = np.flatnonzero(parts.hazard > 0)
            keys = [frame.time] if frame.strata is None else [frame.time, frame.strata]
            deaths = deaths[np.lexsort([key[deaths] for key in keys])]
            times = pd.Index(frame.time[deaths], name="time")
            return pd.DataFrame(parts.schoenfeld.T[deaths] * spread, times, self._names())
        score = parts.score.T * spread
        if kind == "dfbeta":
            score = score @ self._numbers["cov_model"] * frame.columns()["weights"][:, None]
        return pd.DataFrame(score, index, self._names())

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Score tests that each term's effect, and all together, is constant: R's ``cox.zph``.

        The alternative is an effect linear in the "km", "rank", "log" or "identity" of time.
        """
        one_of("transform", transform, ["km", "rank", "log", "identity"])
        self._require_estimates("test of proportional hazards")
        frame, counted = self._frame, self._frame.counted()
        time, died, g = frame.time[counted], frame.event[counted], np.zeros(len(frame))
        if transform == "km":
            curve = product_limit(
                time, died, None, None if frame.entry is None else frame.entry[counted]
            )
            g[counted] = -np.append(1.0, curve.survival)[steps_until(curve.time, time) - 1]
        elif transform == "log":
            checks.refuse_rows(
                counted & (frame.time == 0),
                frame.formula.shown(frame.formula.outcome.time),
                frame.time,
                frame.table.index,
                "the log transform needs times above 0.",
            )
            g[counted] = np.log(time)
        else:
            g[counted] = mid_ranks(time) if transform == "rank" else time
        g = (g - g[counted][died].mean()) / (np.ptp(g[counted][died]) or np.nan)
        score, information = self._diagnostic(cox_diagnostics.time_varying, g)
        p, free, rows = len(score), np.flatnonzero(np.isnan(self._fixed())), {}
        for term, own in {**self._design.terms, "GLOBAL": list(range(p))}.items():
            used = np.concatenate([free, p + np.array(own, int)])
            u = np.concatenate([np.zeros(len(free)), score[own]])
            block = information[np.ix_(used, used)]
            regular = np.isfinite(block).all() and np.linalg.matrix_rank(block) == len(u)
            rows[term] = chi_square(u @ np.linalg.solve(block, u) if regular else np.nan, len(own))
        return pd.DataFrame(list(rows.values()), list(rows))

    def _notes(self) -> list[str]:
        return [*super()._notes(), "A positive coefficient means a higher hazard: shorter life."]


def cox(
    formula: str,
    data: Any,
    ties: str = "efron",
    *,
    fixed: Mapping[str, float] | None = None,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "error",
) -> CoxFit:
    """Fit Cox's proportional hazards model, with R's conventions.

    The formula may hold ``strata(...)``, ``offset(...)`` and ``cluster(...)``, and its outcome may
    be ``Surv(start, stop, event)``. ``ties`` is "efron" or "breslow". The other arguments are those
    of ``fit``.

    >>> import jaxsurv as js
    >>> model = js.cox("Surv(time, status) ~ age", js.datasets.stanford_heart())
    >>> round(model.test(method="wald").p_value, 4)
    0.0061
    """
    one_of("rule for ties", ties, ["efron", "breslow"])
    frame = model_frame(formula, data, missing, weights=weights, cluster=cluster)
    frame.refuse("Cox's model", "upper")
    frame.require_support("nonnegative")
    design = make_design(frame, always_intercept=True)
    fixed = checked_values(fixed, design.names, (), "fixed")
    model = CoxFit(frame, design, {"ties": ties, "fixed": fixed}, {})
    model = replace(model, _numbers=model._solve(fixed))
    if not model.converged:
        model._refuse_collinear()
    if model.status == Status.NO_EVENTS:
        model._numbers.update(params=model._fixed(), loglik=np.array(np.nan))
    model._warn_if_failed()
    return model
