"""Fit a parametric family by formula."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.analysis.fitted import Numbers
from jaxsurv.analysis.inference import LikelihoodFit, Test, as_numbers, chi_square, quadratic_test
from jaxsurv.analysis.parametric import (
    diagnostics,
    prediction,
)
from jaxsurv.analysis.parametric.qq_test import QQTest, qq_test
from jaxsurv.core.derived_curves import Fit, Influence
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.core.options import checked_values, normal_quantile
from jaxsurv.core.parametric.family import Family, as_family, is_built_in, varied
from jaxsurv.core.parametric.fit import warn_of_binary_outcome
from jaxsurv.core.parametric.likelihood import Rows
from jaxsurv.core.parametric.problem import knots_of
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import Column
from jaxsurv.formulas.design import Design
from jaxsurv.formulas.model_frame import Frame, offset_of
from jaxsurv.formulas.pieces import joined
from jaxsurv.formulas.varying import checked_terms, design_for, frame_for
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad, pad_rows, padded_rows, padded_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANY_PARAMETERS = 300  # beyond this, L-BFGS steps are much cheaper than Newton's


def solve_rows(rows: Any, fixed: Any, start: Any = None, **static: Any) -> dict[str, Any]:
    """``core.fit`` for a dict of columns whose covariates are (p, n)."""
    return as_numbers(core.fit(**{**rows, "x": rows["x"].T}, fixed=fixed, start=start, **static))


def _knots(rows: Any, family: Family) -> Any:
    return knots_of(family, Rows(design=None, **rows))


class ParametricFit(LikelihoodFit):
    """What ``fit`` returns. Predictions use ``newdata``, or by default the fitted rows."""

    _model = "parametric"

    def __init__(
        self, _frame: Frame, _design: Design, _options: dict[str, Any], _numbers: Numbers
    ) -> None:
        super().__init__(_frame, _design, _options, _numbers)
        # A user's family reads its globals afresh, and they may be edited after the fit.
        self._fitted_code = self.family._own_code() if _numbers else None

    @property
    def family(self) -> Family:
        """The fitted family."""
        return self._options["family"]

    @staticmethod
    def _design_of(frame: Frame, options: dict[str, Any]) -> Design:
        return design_for(frame, options.get("varying", {}), list(options["family"].parameters))

    def _varied(self) -> Family:
        """The family, told which of the covariates act on its own parameters."""
        if self._fitted_code and self.family._own_code() != self._fitted_code:
            message = f"The functions of the family {self.family.name!r} have changed since this "
            warnings.warn(
                message + "fit was made, so its answers are not sound. Fit it again.", stacklevel=2
            )
        return varied(self.family, tuple(map(self._design.owners().count, self.family.parameters)))

    def _coefficients(self) -> list[str]:
        return self._design.names[: self._design.owners().count("")]

    def _risk_scores(self) -> np.ndarray:
        eta = self._linear(self._coefficients())
        time, x = np.median(self._frame.time[self._frame.event]), self._design.x[:, [0, 0]]
        hazards = prediction.on_log_scale(
            self._estimated("concordance"), "survival", np.full(2, time), x, np.array([0.0, 1e-3])
        )[0]
        return eta * np.sign(hazards[1] - hazards[0])  # type: ignore[no-any-return]

    def _for_predictions(self, cov: str | None) -> tuple[Any, Fit]:
        family, intercept, theta, units = self._estimated("predictions")
        return (family, intercept), Fit(theta, self._working_cov(cov), units)  # type: ignore[arg-type]

    def _influence(self, cov: str) -> Influence:
        frame, model = self._frame, self._estimated("predictions")
        bread = self._numbers["working_cov_model"]
        effects = diagnostics.working_effects(model, bread, self._kernel()[2])[0]
        if frame.counts is not None:  # copies add up within a cluster, and else their squares do
            effects = effects * (np.sqrt(frame.counts) if frame.units is None else frame.counts)
        size = padded_size(len(frame))
        return Influence(np.array(True), pad(effects, size, 0.0), pad_rows(frame.units, size))  # type: ignore[arg-type]

    def _names(self) -> list[str]:
        return self.family.names(["Intercept"] * self._design.intercept + self._design.names)

    def _positive(self) -> Sequence[str]:
        return self.family.positive

    def _title(self) -> str:
        name = re.sub(r"\d+\.\d+", lambda found: f"{float(found[0]):.4g}", self.family.name)
        return f"{name if self.family.kinks else self.family.name} model"

    def _kernel(self) -> tuple[Callable[..., Any], dict[str, Any], Numbers]:
        names = ("time", "event", "counts", "offset", "entry", "upper", "cluster")
        rows = self._frame.columns(*names, x=self._design.x)
        if (entry := diagnostics.entry_times(self._frame, self.family)) is not None:
            rows["entry"] = entry
        return solve_rows, {"family": self._varied(), "intercept": self._design.intercept}, rows

    def _refit_arguments(self) -> tuple[Any, ...]:
        return *super()._refit_arguments(), self._numbers["params"]

    def _to_working(self, params: np.ndarray) -> np.ndarray:
        return prediction.on_working_scale(self._estimated("predictions"), params)

    def _run(self, fixed: Mapping[str, float], start: Mapping[str, float], solver: Any) -> Numbers:
        solve, static, rows = self._kernel()
        given = [
            np.array([values.get(name, np.nan) for name in self._names()]) if values else None
            for values in (fixed, start)
        ]
        return run(solve, padded_rows(rows, x=self._design.padded), *given, **static, solver=solver)

    def _solve(self, fixed: Mapping[str, float]) -> Numbers:
        numbers = self._run(fixed, {}, None)
        if numbers["status"] != Status.CONVERGED:
            again = self._run(fixed, self.params.to_dict(), None)
            return again if again["status"] == Status.CONVERGED else numbers
        return numbers

    def _failure(self) -> str:
        why, last = super()._failure(), self._frame.time.max()
        if is_built_in(self.family) and self.params.get("logit_cure", 0.0) < -12:
            return f"{why}. The cured share tends to 0, so leave it out"
        if self.status == Status.SINGULAR and any(knot >= last for knot in self.family.kinks):
            return f"{why}. No time lies past {self.family.kinks[-1]:g}, so leave that out"
        return why

    def _against_a_constant(self, method: str, cov: str | None) -> Test | None:
        """Without an intercept, columns such as a factor's may add up to one."""
        design, names = self._design, self._design.names
        if (
            design.intercept
            or method == "score"
            or any(design.owners())
            or set(names) & set(self._options["fixed"])
        ):
            return None
        level = np.linalg.lstsq(design.x.T, np.ones(design.n))[0]
        if not np.allclose(level @ design.x, 1, 0, 1e-9):
            return None
        if len(names) == 1:
            raise InputError("There is no covariate to test. Name a parameter and its value.")
        if method == "wald":
            contrasts = np.linalg.svd(level[None])[2][1:]
            gap, matrix = contrasts @ self.params[names], self.cov(cov).loc[names, names].to_numpy()
            return quadratic_test(gap, contrasts @ matrix @ contrasts.T)
        constant = replace(self, _design=design.without_covariates())
        constant = replace(constant, _numbers=constant._run(self._options["fixed"], {}, None))
        if np.isnan(constant._maximum()):
            raise InputError(f"The fit under that hypothesis failed: {constant._failure()}.")
        return chi_square(2 * (self.loglik - constant.loglik), len(names) - 1)

    def _estimated(self, wanted: str) -> prediction.Estimated:
        self._require_estimates(wanted)
        units = Units._make(self._numbers[name] for name in Units._fields)
        theta = self._numbers["working_params"]
        return prediction.Estimated(self._varied(), self._design.intercept, theta, units)

    def _new_rows(self, newdata: Any) -> tuple[np.ndarray, np.ndarray | None]:
        x, rows = self._design.new_rows(self._frame, newdata)
        return x, offset_of(rows)

    def _predict(self, kind: str, at: Any, newdata: Any, level: float, cov: Any) -> pd.DataFrame:
        model = self._estimated("predictions")
        matrix = self._working_cov(cov)
        return prediction.table(model, kind, at, *self._new_rows(newdata), matrix, level)

    def summary(self, cov: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Estimates with Wald intervals and tests of 0, and both kinds of standard error.

        A positive parameter's interval is formed on the log scale, and it has no test.
        """
        table, positive = super().summary(cov, level), list(self.family.positive)
        estimate = table.loc[positive, "estimate"]
        with np.errstate(all="ignore"):
            factor = np.exp(normal_quantile(level) * table.loc[positive, "se"] / estimate)
        table.loc[positive, "lower"] = estimate / factor
        table.loc[positive, "upper"] = estimate * factor
        table.loc[positive, ["z", "p_value"]] = np.nan
        return table

    def survival(
        self, times: Any, newdata: Any = None, *, level: float = 0.95, cov: str | None = None
    ) -> pd.DataFrame:
        """S(t) for each row and time, with a pointwise band formed on the scale ln(-ln S)."""
        times = checks.requested(times, "times")
        return self._predict("survival", times, newdata, level, cov)

    def hazard(
        self, times: Any, newdata: Any = None, *, level: float = 0.95, cov: str | None = None
    ) -> pd.DataFrame:
        """The hazard for each row and time, with a pointwise band formed on the log scale."""
        times = checks.numbers(checks.requested(times, "times"), "times")
        return self._predict("hazard", times, newdata, level, cov)

    def quantile(
        self,
        probabilities: Any = 0.5,
        newdata: Any = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """The times by which those shares have died: 0 or infinity inside ``outside_mass``."""
        shares = checks.probabilities(probabilities)
        return self._predict("quantile", shares, newdata, level, cov)

    def mean(self, newdata: Any = None) -> pd.DataFrame:
        """Each row's expected lifetime: infinite if some never die, NaN if it cannot be found."""
        return prediction.means(self._estimated("predictions"), *self._new_rows(newdata))

    def outside_mass(self, newdata: Any = None) -> pd.DataFrame:
        """Each row's probability ``at_zero`` (or below) and ``at_infinity``.

        Box-Cox has one or the other unless lambda is 0, and Gompertz the second if alpha < 0.
        """
        s = self.survival([0.0, np.inf], newdata)["estimate"].to_numpy().reshape(-1, 2)
        return pd.DataFrame({"row": range(len(s)), "at_zero": 1 - s[:, 0], "at_infinity": s[:, 1]})

    def derived(self, cov: str | None = None) -> pd.DataFrame:
        """Customary parameters, such as Weibull's shape and scale, with all covariates at 0."""
        model = self._estimated("derived parameters")
        return prediction.derived(model, self.params.to_numpy(), self.cov(cov).to_numpy())

    def residuals(self, kind: str = "normal") -> pd.Series | pd.DataFrame:
        """One residual for each fitted row.

        - "normal": the normal score of the time, or its expected value if censored. For Box-Cox
          this is Johnson's (11).
        - "cox_snell": the cumulative hazard. "martingale": the event flag less that.
        - "dfbeta": the change in each estimate that the row causes, to first order.
        """
        one_of("kind of residual", kind, ["normal", "cox_snell", "martingale", "dfbeta"])
        model, frame = self._estimated("residuals"), self._frame
        index = frame.table.index.copy()
        if kind == "dfbeta":
            change = diagnostics.dfbeta(
                model, self._numbers["working_cov_model"], self._kernel()[2]
            )
            return pd.DataFrame(change, index, self._names())
        if kind == "normal":
            return pd.Series(
                diagnostics.normal_residuals(model, frame, self._design.x), index, name=kind
            )
        hazard, died = diagnostics.cox_snell(model, frame, self._design.x)
        return pd.Series(hazard if kind == "cox_snell" else died - hazard, index, name=kind)

    def fitted(self) -> pd.Series:
        """Each fitted row's linear predictor."""
        self._require_estimates("fitted values")
        eta = self._linear(self._coefficients()) + self.params.get("Intercept", 0.0)
        return pd.Series(eta, self._frame.table.index.copy())

    def imputed(self) -> pd.Series:
        """Transformed times, each censored one replaced by its mean: Johnson's (8) and (10)."""
        if self.family not in map(as_family, ("boxcox", "lognormal", "normal")) or any(
            self._design.owners()
        ):
            raise InputError(
                "imputed() needs the boxcox, lognormal or normal family, with one sigma."
            )
        model = self._estimated("predictions")
        z = diagnostics.normal_residuals(model, self._frame, self._design.x, since_entry=False)
        fitted, sigma = self.fitted(), self.params["sigma"]
        if sigma < 1e-10 * fitted.abs().max():
            message = "In this unit of time the transformed times are all but equal, and rounding "
            warnings.warn(
                message + "spoils them. Divide the times by a typical time.", stacklevel=2
            )
        return fitted + sigma * z

    def qq_test(self, replicates: int = 1000, seed: int = 0) -> QQTest:
        """The Q-Q correlation of the deaths, with a simulated p-value that honours censoring."""
        model = self._estimated("Q-Q test")
        self._frame.refuse("qq_test", "upper", "weights", "counts", "cluster")
        frame, x = joined(self._frame, "qq_test"), self._design.x
        if self._frame.subjects is not None:
            x = x[:, self._frame.subjects.last_rows()]
        fixed = self._fixed() if self._options["fixed"] else None
        columns = frame.columns("time", "event", "offset", x=x)
        return qq_test(model, columns, fixed, replicates, seed)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The fitted survival curve over the Kaplan-Meier estimate."""
        from jaxsurv import plots

        return plots.fitted_survival(self, ax=ax)

    def _notes(self) -> list[str]:
        meaning = self.family.meaning
        if meaning and any(self._design.owners()):
            meaning = f"Through the linear predictor, {meaning[0].lower()}{meaning[1:]}"
        notes = super()._notes() + [meaning] * bool(self._coefficients())
        if self._varied() is as_family("boxcox") and self.converged and self.params["lambda"] != 0:
            lam, ends = self.params["lambda"], self.outside_mass()
            mass = ends["at_zero" if lam > 0 else "at_infinity"].max()
            if mass > 5e-4:
                where = "time 0" if lam > 0 else "infinite time"
                notes.append(f"The model puts probability up to {mass:.2g} at {where}.")
        for name in filter(None, dict.fromkeys(self._design.owners())):
            scale = "ln " * (name in self.family.positive)
            notes.append(f"The coefficients that begin with {name}: add to {scale}{name}.")
        return [note for note in notes if note]


def fit(
    formula: str,
    data: Any,
    family: str | Family = "boxcox",
    *,
    fixed: Mapping[str, float] | None = None,
    weights: Any = None,
    counts: Any = None,
    cluster: Any = None,
    missing: str = "error",
    start: Mapping[str, float] | None = None,
    solver: Any = None,
    varying: Mapping[str, str] | None = None,
    id: Column | None = None,
) -> ParametricFit:
    """Fit a parametric model by maximum likelihood.

    Args:
        formula: Such as ``"Surv(time, status) ~ age + arm"``. A formula is code: never take one
            from a source that you do not trust.
        data: A pandas or Polars frame, a dict of arrays, or a structured array.
        family: "boxcox", "exponential", "gompertz", "weibull", "weibull_ph", "lognormal",
            "loglogistic", "normal", "logistic", "gamma", "gengamma", one from ``js.families``, or
            your own ``Family``.
        fixed: Parameters to hold, such as ``{"lambda": 0}``.
        weights: Case weights, as a column's name or an array. Whole ones count repeated rows. If
            any is fractional, errors are the sandwich's, which takes each row as one subject.
        counts: How many identical subjects each row stands for, as in a life table.
        cluster: Rows with the same label may be dependent. Errors are then sandwich errors.
        missing: "error", or "drop" to leave out and count rows with a missing value in use.
        start: Starting values by name.
        solver: "lbfgs" or an optax optimiser to run first. Newton's method always finishes.
        varying: Terms for the family's other parameters, such as ``{"sigma": "arm"}``. As in R,
            ``strata(g)`` in the formula gives each stratum its own sigma.
        id: Whose each (start, stop] row is. ``n``, BIC, robust errors and means over subjects then
            do not depend on where follow-up was cut. A subject's rows must not overlap, or go on
            after its event.

    A fit with no finite optimum returns with ``converged`` false, and warns once.

    >>> import jaxsurv as js
    >>> model = js.fit("Surv(time, status) ~ age", js.datasets.stanford_heart())
    >>> model.params.round(3).to_dict()
    {'lambda': 0.021, 'Intercept': 8.445, 'age': -0.041, 'sigma': 2.684}
    """
    family = as_family(family)
    terms = checked_terms(varying, formula, list(family.parameters))
    frame = frame_for(
        formula, terms, data, missing, weights=weights, counts=counts, cluster=cluster, id=id
    )
    frame.require_one_event(
        "A lifetime ends at its event. For recurrent events use js.cox, or give cluster= for id=."
    )
    frame.require_support(family.support, f"the {family.name} family")
    if frame.upper is None:
        warn_of_binary_outcome(family, frame.time)
    if family.support == "real" and frame.entry is not None and np.any(frame.entry == 0):
        frame.warn_of_pieces(f"the {family.name} family, to which a start of 0 is a delayed entry,")
    if family.learn is not None:
        if not np.any(frame.event | (frame.upper is not None and frame.upper < np.inf)):
            raise InputError(f"There are no events from which {family.name} could take its knots.")
        rows = padded_rows(frame.columns("time", "event", "counts", "upper"))
        family = family.learn([float(knot) for knot in run(_knots, rows, family=family)])
    options: dict[str, Any] = {"family": family, **({"varying": terms} if terms else {})}
    model = ParametricFit(frame, ParametricFit._design_of(frame, options), options, {})
    names = model._names()
    if not model._design.intercept and not model._coefficients():
        raise InputError("The formula needs an intercept or a covariate.")
    fixed = checked_values(fixed, names, family.positive, "fixed")
    start = checked_values(start, names, family.positive, "start")
    if solver is None and len(names) > _MANY_PARAMETERS:
        solver = "lbfgs"
    model = replace(
        model, _options={**options, "fixed": fixed}, _numbers=model._run(fixed, start, solver)
    )
    if not model.converged:
        model._refuse_collinear()
    if model.status == Status.NO_EVENTS:
        model._numbers.update(params=model._fixed(), loglik=np.array(np.nan))
    model._warn_if_failed()
    return model
