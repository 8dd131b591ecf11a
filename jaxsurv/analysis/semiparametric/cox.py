"""Fit Cox's proportional hazards model by formula."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.analysis.fitted import Numbers
from jaxsurv.analysis.inference import LikelihoodFit, Test, as_numbers, chi_square, quadratic_test
from jaxsurv.analysis.ordering import deaths_first_order, time_order
from jaxsurv.analysis.semiparametric import cox_curves, cox_residuals
from jaxsurv.core.derived_curves import Fit, Influence, NewRows
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.core.options import checked_values, normal_quantile
from jaxsurv.core.semiparametric import cox_diagnostics
from jaxsurv.core.semiparametric.cox import CoxData, solve
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.pieces import shares_of_follow_up
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad_rows, padded_rows

F = TypeVar("F", bound="CoxFit")


def solve_rows(
    rows: Numbers, fixed: Any, efron: bool, tied: bool = True, firth: bool = False
) -> dict[str, Any]:
    """``core.cox`` for a dict of columns whose covariates are (p, n), without the sandwich."""
    numbers = as_numbers(solve(CoxData.of(rows), None, fixed, efron, tied, firth))
    return {name: values for name, values in numbers.items() if "sandwich" not in name}


class CoxFit(LikelihoodFit):
    """What ``cox`` returns."""

    _model = "cox"

    @staticmethod
    def _design_of(frame: Frame, options: dict[str, Any]) -> Design:
        return make_design(frame, always_intercept=True)

    def _has_likelihood(self) -> bool:
        return not self._options.get("firth")

    def _risk_scores(self) -> np.ndarray:
        return self._linear(self._design.names)

    def _for_predictions(self, cov: str | None) -> tuple[Any, Fit]:
        steps, numbers = cox_curves.steps(self._frame, self._details), self._numbers
        units, matrix = Units._make(numbers[k] for k in Units._fields), self._working_cov(cov)
        return None, Fit(numbers["working_params"], matrix, units, steps)  # type: ignore[arg-type]

    def _has_robust_baseline(self, cov: str | None) -> bool:
        """The model's variance of the baseline would count sampling weights as subjects."""
        return self._cov_kind(cov) != "model" and self._frame.fractional_weights()

    def _influence(self, cov: str) -> Influence:
        scores, sets = self._diagnostic(cox_diagnostics.scores_and_risk_sets)
        n, size = len(self._frame), scores.shape[1]
        places = np.zeros(size, np.int32)  # the padding has no deaths, so any place will do
        places[time_order(self._frame.time)] = np.arange(n)
        return Influence(
            wanted=np.array(True),  # type: ignore[arg-type]
            effects=self._numbers["working_cov_model"] @ scores,
            cluster=pad_rows(self._frame.units, size),
            sets=sets,
            step=places[sets.order % size],
            widening=None if cov == "sandwich" else self._working_cov(cov) - self._sandwich,
        )

    def _hazards(
        self, times: np.ndarray, newdata: Any, cov: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative hazard of each row at each time, and its error."""
        frame, parts, matrix = self._frame, self._details, self._working_cov(cov)
        given = self._design.new_rows(frame, newdata)
        new = cox_curves.new_rows(frame, self._numbers, *given, len(times))
        if not self._has_robust_baseline(cov):
            return cox_curves.hazards(frame, parts, matrix, times, new)
        sums = partial(self._diagnostic, cox_diagnostics.hazard_influence, frame.units)
        bread = self._numbers["working_cov_model"]
        return cox_curves.robust_hazards(frame, parts, bread, matrix, times, new, sums)

    def _mean_subject(self) -> tuple[np.ndarray, float]:
        """The mean covariates and offset. Any that change are first averaged over time at risk."""
        frame = self._frame
        frame.warn_of_pieces('the reference "mean"')
        if frame.subjects is None:
            return self._numbers["center"], float(self._numbers["log_time"])
        share = frame.columns()["weights"] * shares_of_follow_up(frame)
        share /= share.sum()
        return self._design.x @ share, 0.0 if frame.offset is None else frame.offset @ share

    def _rows_to_predict(self, newdata: Any) -> NewRows:
        strata = cox_curves.strata_of(self._frame, self._design.new_rows(self._frame, newdata)[1])
        return super()._rows_to_predict(newdata)._replace(stratum=strata)  # type: ignore[arg-type]

    def _names(self) -> list[str]:
        return self._design.names

    def _title(self) -> str:
        penalty = ", Firth's penalty" * bool(self._options.get("firth"))
        return f"Cox model ({self._options['ties'].capitalize()} ties{penalty})"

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
        bread = self._numbers["working_cov_model"]
        meat = self._diagnostic(cox_diagnostics.meat, self._frame.units)
        return bread @ meat @ bread  # type: ignore[no-any-return]

    def _bic_size(self) -> int:
        return int(np.sum(self._frame.event & self._frame.counted()))

    def _kernel(self) -> tuple[Callable[..., Any], dict[str, Any], Numbers]:
        names = ("time", "event", "offset", "entry", "strata")
        rows = self._frame.columns(*names, x=self._design.x)
        firth = {"firth": True} if self._options.get("firth") and self._design.names else {}
        return solve_rows, {"efron": self._options["ties"] == "efron", **firth}, rows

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
        return run(
            function,
            self._numbers["working_params"],
            CoxData.of(rows),
            *padded,
            efron=static["efron"],
        )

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

    def _score_test(self, restricted: Self, cov: str) -> Test:
        if not self._has_likelihood():
            raise InputError("A penalised fit has no score test. Use method='lr'.")
        one_of("covariance for a score test", cov, self._covariances)
        at, free = restricted._diagnostic(cox_diagnostics.expansion), np.isnan(self._fixed())
        nuisance = np.isnan(restricted._fixed())
        tested, information = free & ~nuisance, at.information
        if cov == "model":
            step = np.linalg.solve(information[np.ix_(free, free)], at.score[free])
            return chi_square(at.score[free] @ step, int(tested.sum()))
        # The efficient score is what is left after regression on the other coefficients' scores.
        efficient = np.eye(len(free))[tested]
        efficient[:, nuisance] = -np.linalg.solve(
            information[np.ix_(nuisance, nuisance)], information[np.ix_(nuisance, tested)]
        ).T
        self._frame.warn_of_unknown_units("the robust score test")
        meat = restricted._diagnostic(cox_diagnostics.meat, self._frame.units)
        return quadratic_test(efficient @ at.score, efficient @ meat @ efficient.T)

    def _profiles(self) -> bool:
        return (
            bool(self._options.get("firth")) and self.converged and self._default_cov() == "model"
        )

    def _about_errors(self) -> str:
        profiled = "95% intervals and tests use the penalised profile likelihood."
        return profiled if self._profiles() else super()._about_errors()

    def summary(self, cov: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Log hazard ratios with Wald intervals and tests, and ``hazard_ratio`` itself.

        As in R, clusters, fractional weights or recurrent events make the sandwich the default
        covariance. Unless ``cov`` is given, a penalised fit has profile intervals and
        likelihood-ratio tests.
        """
        table = super().summary(cov, level)
        for name in self._free() if self._profiles() and cov is None else ():
            found = *self.profile(name).interval(level), self.test(name).p_value
            table.loc[name, ["lower", "upper", "p_value"]] = found
        with np.errstate(over="ignore"):
            table.insert(6, "hazard_ratio", np.exp(table["estimate"]))
        return table

    def survival(
        self, times: Any, newdata: Any = None, *, level: float = 0.95, cov: str | None = None
    ) -> pd.DataFrame:
        """S(t) for each row of ``newdata`` (by default, each fitted row), with R's log band."""
        times = checks.requested(times, "times")
        return cox_curves.survival(*self._hazards(times, newdata, cov), times, level)

    def predict(
        self,
        newdata: Any = None,
        reference: Any = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """Each row's ``linear_predictor`` with its error, and its exponential, the ``risk``.

        They are against a subject whose covariates are all 0; or with ``reference``, against one
        row, or the fitted subjects' "mean". The interval is the risk's.
        """
        self._require_estimates("predictions")
        x, offset, _ = LikelihoodFit._rows_to_predict(self, newdata)
        if isinstance(reference, str):
            one_of("reference", reference, ["mean"])
            mean_x, mean_offset = self._mean_subject()
            x, offset = x - mean_x[:, None], offset - mean_offset
        elif reference is not None:
            base = LikelihoodFit._rows_to_predict(self, reference)
            if len(base.offset) != 1:
                raise InputError(f"reference must be one row, not {len(base.offset)}.")
            x, offset = x - base.x, offset - base.offset
        eta = self._numbers["params"] @ x + offset
        se = np.sqrt(np.sum(self.cov(cov).to_numpy() @ x * x, axis=0))
        with np.errstate(over="ignore"):
            risk, lower, upper = np.exp(eta + np.outer([0, -1, 1], normal_quantile(level) * se))
        columns = {"linear_predictor": eta, "se": se, "risk": risk, "lower": lower, "upper": upper}
        return pd.DataFrame({"row": range(len(eta)), **columns})

    def baseline_hazard(self) -> pd.DataFrame:
        """The cumulative hazard at each death time, with every covariate and offset at 0."""
        return cox_curves.baseline(self._frame, self._numbers, self._details)

    def fitted(self) -> pd.Series:
        """Each fitted row's linear predictor, not centred."""
        self._require_estimates("fitted values")
        eta, offset = self._numbers["params"] @ self._design.x, self._frame.offset
        return pd.Series(eta if offset is None else eta + offset, self._frame.table.index.copy())

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """R's "martingale", "deviance", "score", "dfbeta", "schoenfeld" or "scaled_schoenfeld".

        Only "dfbeta" includes the weights. The last two have one row for each death, by time.
        """
        return cox_residuals.residuals(
            self._frame, self._details, self._numbers, self._names(), kind
        )

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Score tests that each term's effect, and all together, is constant: R's ``cox.zph``.

        The alternative is an effect linear in the "km", "rank", "log" or "identity" of time.
        """
        self._require_estimates("test of proportional hazards")
        advice = "Look at js.plots.schoenfeld(fit), or test a term that changes with time."
        self._warn_if_not_robust("The test of proportional hazards", advice)
        g, free = cox_residuals.centred_times(self._frame, transform), np.isnan(self._fixed())
        score, information = self._diagnostic(cox_diagnostics.time_varying, g)
        return cox_residuals.score_tests(score, information, self._design.terms, free)

    def _notes(self) -> list[str]:
        fit = (
            super()._notes()
            if self._has_likelihood()
            else [f"Penalised log-likelihood = {self.loglik:.3f}"]
        )
        return [*fit, "A positive coefficient means a higher hazard: shorter life."]


def fitted_by(kind: type[F], frame: Frame, fixed: Any, **options: Any) -> F:
    """Fit a checked frame."""
    one_of("rule for ties", options["ties"], ["efron", "breslow"])
    frame.require_support("nonnegative")
    design = kind._design_of(frame, options)
    fixed = checked_values(fixed, design.names, (), "fixed")
    model = kind(frame, design, {**options, "fixed": fixed}, {})
    model = replace(model, _numbers=model._solve(fixed))
    if not model.converged:
        model._refuse_collinear()
    if model.status == Status.NO_EVENTS:
        model._numbers.update(params=model._fixed(), loglik=np.array(np.nan))
    return model


def cox(
    formula: str,
    data: Any,
    ties: str = "efron",
    *,
    fixed: Mapping[str, float] | None = None,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "error",
    firth: bool = False,
    id: Column | None = None,
) -> CoxFit:
    """Fit Cox's proportional hazards model, with R's conventions.

    The formula may hold ``strata(...)``, ``offset(...)`` and ``cluster(...)``, and its outcome may
    be ``Surv(start, stop, event)``. ``ties`` is "efron" or "breslow". ``firth`` adds Firth's
    penalty, which gives finite estimates under separation. With ``id``, a subject may go on after
    an event; such recurrent events make the sandwich the default. The rest is as for ``fit``.

    >>> import jaxsurv as js
    >>> model = js.cox("Surv(time, status) ~ age", js.datasets.stanford_heart())
    >>> round(model.test(method="wald").p_value, 4)
    0.0061
    """
    frame = model_frame(formula, data, missing, weights=weights, cluster=cluster, id=id)
    frame.refuse("Cox's model", "upper")
    model = fitted_by(CoxFit, frame, fixed, ties=ties, **({"firth": True} if firth else {}))
    model._warn_if_failed()
    return model
