"""Fit a parametric family by formula."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.inference import HasTests
from jaxsurv.analysis.lifetimes import HasConcordance
from jaxsurv.analysis.parametric import diagnostics, prediction
from jaxsurv.analysis.parametric.nesting import holds_family
from jaxsurv.analysis.parametric.qq_test import QQTest, qq_test
from jaxsurv.analysis.profiles import HasProfiles
from jaxsurv.analysis.solving import Numbers, fitted_numbers, in_order
from jaxsurv.analysis.standardising import HasSurvival
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.hazards import Influence
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.parametric.family import Family, Made, as_family, is_built_in, varied
from jaxsurv.core.parametric.fit import parametric, warn_of_binary_outcome
from jaxsurv.core.parametric.problem import Solver, knots_of
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.design import Design
from jaxsurv.formulas.model_frame import Frame, offset_of
from jaxsurv.formulas.pieces import joined
from jaxsurv.formulas.varying import Varying, checked_terms, design_for, frame_for
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad, pad_rows, padded_rows, padded_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANY_PARAMETERS = 300  # beyond this, L-BFGS steps are much cheaper than Newton's
_NO_CURE = -12  # a logit of the cured share below which it is on its way to 0
_NOTABLE_MASS = 5e-4  # of a Box-Cox model at time 0 or infinity


class ParametricFit(HasTests, HasProfiles, HasSurvival, HasConcordance):
    """What ``fit`` returns."""

    _stored_as = "parametric"
    _test_methods = ("lr", "wald")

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
    def _design_of(frame: Frame, options: Mapping[str, Any]) -> Design:
        return design_for(frame, options.get("varying", {}), list(options["family"].parameters))

    def _varied(self) -> Family:
        """The family, told which of the covariates act on its own parameters."""
        if self._fitted_code and self.family._own_code() != self._fitted_code:
            message = (
                f"The functions of the family {self.family.name!r} have changed since this fit was "
                "made, so its answers are not sound. Fit it again."
            )
            warnings.warn(message, stacklevel=2)
        owners = self._design.owners()
        return varied(self.family, tuple(owners.count(name) for name in self.family.parameters))

    def _estimator(self) -> Estimator:
        return parametric(self._varied(), self._design.intercept)

    def _names(self) -> list[str]:
        """These are asked for often, so they skip the look at the family's code."""
        return parametric(self.family, self._design.intercept).names(self._design.names)

    def _columns(self) -> Numbers:
        names = "time", "event", "counts", "offset", "upper"
        columns = self._frame.columns(*names, x=self._design.x)
        if (entry := diagnostics.entry_times(self._frame, self.family)) is not None:
            columns["entry"] = entry
        return columns

    def _solve(
        self, fixed: Mapping[str, float], start: Mapping[str, float], **solving: Hashable
    ) -> Numbers:
        is_first_fit = not self._numbers
        if is_first_fit and solving.get("solver") is None and len(self._names()) > _MANY_PARAMETERS:
            solving["solver"] = "lbfgs"
        family = self.family
        if not (isinstance(family, Made) and family.general and is_built_in(family)):
            return super()._solve(fixed, start, **solving)

        # The knots go in as data, so that a fit with other knots finds its code compiled.
        knots = np.log(family.kinks) if family.log_time else np.array(family.kinks)
        columns = self._padded_columns() | {"(knots)": knots[None, :]}
        general = varied(family.general, self._varied().varying)
        estimator = self._estimator().using(family=general, **solving)
        given = in_order(fixed, self._names()), in_order(start, self._names())
        return run(fitted_numbers, columns, *given, estimator=estimator, with_sandwich=True)

    def _positive(self) -> Sequence[str]:
        return self.family.positive

    def _title(self) -> str:
        name = self.family.name
        if self.family.kinks:  # its knots are spelled out in full, so that the name can remake it
            name = re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.4g}", name)
        return f"{name} model"

    def _notes(self) -> list[str]:
        notes, meaning, owners = super()._notes(), self.family.meaning, self._design.owners()
        if meaning and self._coefficients():
            through = f"Through the linear predictor, {meaning[0].lower()}{meaning[1:]}"
            notes.append(through if any(owners) else meaning)
        if self._varied() is as_family("boxcox") and self.converged and self.params["lambda"] != 0:
            at_zero = self.params["lambda"] > 0
            mass = self.outside_mass()["at_zero" if at_zero else "at_infinity"].max()
            if mass > _NOTABLE_MASS:
                where = "time 0" if at_zero else "infinite time"
                notes.append(f"The model puts probability up to {mass:.2g} at {where}.")
        for name in filter(None, dict.fromkeys(owners)):
            target = f"ln {name}" if name in self.family.positive else name
            notes.append(f"The coefficients that begin with {name}: add to {target}.")
        return notes

    def _failure(self) -> str:
        why, last_time = super()._failure(), self._frame.time.max()
        if self.status == Status.OVERFLOW:
            return f"{why}. Divide the times by a typical time; predictions still work"
        if is_built_in(self.family) and self.params.get("logit_cure", 0.0) < _NO_CURE:
            return f"{why}. The cured share tends to 0, so leave it out"
        if self.status == Status.SINGULAR and any(knot >= last_time for knot in self.family.kinks):
            return f"{why}. No time lies past {self.family.kinks[-1]:g}, so leave that out"
        return why

    def _why_not_a_case_of(self, larger: Self) -> str | None:
        if holds_family(larger.family, self.family):
            return None
        return f"{self.family.name} is not an interior case of {larger.family.name}"

    def _is_built_in(self) -> bool:
        return is_built_in(self.family)

    @classmethod
    def _options_from_file(
        cls, options: dict[str, Any], built_in: bool, family: object
    ) -> dict[str, Any]:
        name = options["family"]
        if family is None and built_in:
            family = as_family(name)
        if not isinstance(family, Family) or family.name != name:
            raise InputError(f"This fit uses your own family {name!r}. Pass it as family=.")
        return {**options, "family": family}

    def _coefficients(self) -> list[str]:
        """The names of the covariates in the linear predictor, which come first."""
        return self._design.names[: self._design.owners().count("")]

    def _frames(self) -> list[Frame]:
        if not isinstance(self._design, Varying):
            return [self._frame]
        return [self._frame, *(frame for frame, _ in self._design.parts.values())]

    def _estimated(self, wanted: str) -> prediction.Estimated:
        """The family with its estimates, or an error that says there are no ``wanted``."""
        self._require_estimates(wanted)
        theta = self._numbers["working_params"]
        return prediction.Estimated(self._varied(), self._design.intercept, theta, self._units())

    def _risk_scores(self) -> np.ndarray:
        # A family's eta may lengthen life or shorten it, so see what a little more of it does.
        time = np.full(2, np.median(self._frame.time[self._frame.event]))
        same_row, nudge = self._design.x[:, [0, 0]], np.array([0.0, 1e-3])
        model = self._estimated("concordance")
        (before, after), _ = prediction.on_log_scale(model, "survival", time, same_row, nudge)
        return self._linear(self._coefficients()) * np.sign(after - before)

    def _to_working(self, params: np.ndarray) -> np.ndarray:
        return prediction.on_working_scale(self._estimated("predictions"), params)

    def _influence(self, cov: str) -> Influence:
        frame, model = self._frame, self._estimated("predictions")
        bread = self._numbers["working_cov_model"]
        effects, _ = diagnostics.working_effects(model, bread, self._columns())
        if frame.counts is not None:  # copies add up within a cluster, and else their squares do
            effects = effects * (np.sqrt(frame.counts) if frame.units is None else frame.counts)
        size = padded_size(len(frame))
        return Influence(np.array(True), pad(effects, size, 0.0), pad_rows(frame.units, size))  # type: ignore[arg-type]

    def _new_rows(self, newdata: Table | None) -> tuple[np.ndarray, np.ndarray | None]:
        x, rows = self._design.new_rows(self._frame, newdata)
        return x, offset_of(rows)

    def _predict(
        self, kind: str, at: np.ndarray, newdata: Table | None, level: float, cov: str | None
    ) -> pd.DataFrame:
        model, matrix = self._estimated("predictions"), self._working_cov(cov)
        return prediction.table(model, kind, at, *self._new_rows(newdata), matrix, level)

    def survival(
        self,
        times: ArrayLike,
        newdata: Table | None = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """Predict the chance of surviving, S(t).

        Args:
            times: The times at which it is wanted.
            newdata: The rows to predict for. By default they are the fitted ones.
            level: The confidence level of the pointwise band, formed on the scale ln(-ln S).
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            A line for each ``row`` and ``time``, with ``estimate``, ``lower`` and ``upper``.
        """
        return self._predict("survival", checks.requested(times, "times"), newdata, level, cov)

    def hazard(
        self,
        times: ArrayLike,
        newdata: Table | None = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """Predict the hazard.

        Args:
            times: The times at which it is wanted.
            newdata: The rows to predict for. By default they are the fitted ones.
            level: The confidence level of the pointwise band, formed on the log scale.
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            A line for each ``row`` and ``time``, with ``estimate``, ``lower`` and ``upper``.
        """
        times = checks.numbers(checks.requested(times, "times"), "times")
        return self._predict("hazard", times, newdata, level, cov)

    def quantile(
        self,
        probabilities: ArrayLike = 0.5,
        newdata: Table | None = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """Predict the times by which given shares have died.

        Args:
            probabilities: The shares, between 0 and 1. The default gives the median.
            newdata: The rows to predict for. By default they are the fitted ones.
            level: The intervals' confidence level.
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            A line for each ``row`` and ``probability``, with ``estimate``, ``lower`` and ``upper``.
            A share that falls within the ``outside_mass`` gives 0 or infinity.
        """
        return self._predict("quantile", checks.probabilities(probabilities), newdata, level, cov)

    def mean(self, newdata: Table | None = None) -> pd.DataFrame:
        """Predict the expected lifetime.

        Args:
            newdata: The rows to predict for. By default they are the fitted ones.

        Returns:
            The ``estimate`` for each ``row``. It is infinite if some never die, and NaN if its
            integral cannot be found.
        """
        return prediction.means(self._estimated("predictions"), *self._new_rows(newdata))

    def outside_mass(self, newdata: Table | None = None) -> pd.DataFrame:
        """The probability that the model puts on lifetimes that are not positive and finite.

        Box-Cox has one or the other unless lambda is 0, and Gompertz the second if alpha < 0.

        Args:
            newdata: The rows to predict for. By default they are the fitted ones.

        Returns:
            For each ``row``, the probability ``at_zero`` (or below), and that ``at_infinity``.
        """
        ends = self.survival([0.0, np.inf], newdata)["estimate"].to_numpy().reshape(-1, 2)
        columns = {"row": range(len(ends)), "at_zero": 1 - ends[:, 0], "at_infinity": ends[:, 1]}
        return pd.DataFrame(columns)

    def derived(self, cov: str | None = None) -> pd.DataFrame:
        """Customary parameters, such as Weibull's shape and scale, with all covariates at 0.

        Args:
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            A row for each, with its ``estimate``, and its ``se`` by the delta method.
        """
        model = self._estimated("derived parameters")
        return prediction.derived(model, self.params.to_numpy(), self.cov(cov).to_numpy())

    def residuals(self, kind: str = "normal") -> pd.Series | pd.DataFrame:
        """One residual for each fitted row.

        Args:
            kind: "normal" is the normal score of the time, or its expected value if censored; for
                Box-Cox this is Johnson's (11). "cox_snell" is the cumulative hazard, and
                "martingale" is the event flag less that. "dfbeta" is the change in each estimate
                that the row causes, to first order.

        Returns:
            A value for each row or, for "dfbeta", a column for each parameter.
        """
        one_of("kind of residual", kind, ["normal", "cox_snell", "martingale", "dfbeta"])
        model, frame, x = self._estimated("residuals"), self._frame, self._design.x
        index = frame.table.index.copy()
        if kind == "dfbeta":
            changes = diagnostics.dfbeta(model, self._numbers["working_cov_model"], self._columns())
            return pd.DataFrame(changes, index, self._names())
        if kind == "normal":
            return pd.Series(diagnostics.normal_residuals(model, frame, x), index, name=kind)
        hazard, died = diagnostics.cox_snell(model, frame, x)
        return pd.Series(hazard if kind == "cox_snell" else died - hazard, index, name=kind)

    def fitted(self) -> pd.Series:
        """Each fitted row's linear predictor."""
        self._require_estimates("fitted values")
        eta = self._linear(self._coefficients()) + self.params.get("Intercept", 0.0)
        return pd.Series(eta, self._frame.table.index.copy())

    def imputed(self) -> pd.Series:
        """Transformed times, each censored one replaced by its mean: Johnson's (8) and (10)."""
        has_normal_errors = self.family in map(as_family, ("boxcox", "lognormal", "normal"))
        if not has_normal_errors or any(self._design.owners()):
            raise InputError(
                "imputed() needs the boxcox, lognormal or normal family, with one sigma."
            )
        model = self._estimated("predictions")
        z = diagnostics.normal_residuals(model, self._frame, self._design.x, since_entry=False)
        fitted, sigma = self.fitted(), self.params["sigma"]
        if sigma < 1e-10 * fitted.abs().max():
            message = (
                "In this unit of time the transformed times are all but equal, and rounding spoils "
                "them. Divide the times by a typical time."
            )
            warnings.warn(message, stacklevel=2)
        return fitted + sigma * z

    def qq_test(self, replicates: int = 1000, seed: int = 0) -> QQTest:
        """Test the family by the straightness of its Q-Q plot, allowing for censoring.

        Args:
            replicates: How many data sets are drawn from the fitted model, and refitted.
            seed: For those draws.

        Returns:
            The deaths' Q-Q ``correlation``, its ``p_value``, and how many ``replicates`` there
            were, with the ``failures`` among them.
        """
        model = self._estimated("Q-Q test")
        self._frame.refuse("qq_test", "upper", "weights", "counts", "cluster")
        frame, x = joined(self._frame, "qq_test"), self._design.x
        if self._frame.subjects is not None:
            x = x[:, self._frame.subjects.last_rows()]
        columns = frame.columns("time", "event", "offset", x=x)
        return qq_test(model, columns, in_order(self._held(), self._names()), replicates, seed)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fitted survival curve over the Kaplan-Meier estimate.

        Args:
            ax: The axes to draw on. By default there is a new figure.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        return plots.fitted_survival(self, ax=ax)


def _with_knots(family: Family, frame: Frame) -> Family:
    """The family that is fitted, if this one takes its knots from the data."""
    if family.learn is None:
        return family
    if not np.any(frame.event | frame.ended()):
        raise InputError(f"There are no events from which {family.name} could take its knots.")
    columns = padded_rows(frame.columns("time", "event", "counts", "upper"))
    return family.learn([float(knot) for knot in run(knots_of, columns, family=family)])


def fit(
    formula: str,
    data: Table,
    family: str | Family = "boxcox",
    *,
    fixed: Mapping[str, float] | None = None,
    weights: Column | None = None,
    counts: Column | None = None,
    cluster: Column | None = None,
    missing: str = "error",
    start: Mapping[str, float] | None = None,
    solver: Solver = None,
    varying: Mapping[str, str] | None = None,
    id: Column | None = None,
) -> ParametricFit:
    """Fit a parametric model by maximum likelihood.

    A death adds ln f(t) to the log-likelihood and a censored time ln S(t), where the family's f and
    S depend on the linear predictor a + x'beta. ``js.core.fit`` gives it in full. In the default
    family, which is Johnson's, (T^lambda - 1)/lambda is normal with that mean. A fit with no finite
    optimum returns with ``converged`` false, and warns once.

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

    Returns:
        A fit, with ``params``, ``summary``, ``test``, ``survival``, ``quantile`` and more.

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
    if isinstance(solver, str):
        one_of("solver", solver, ["lbfgs"])
    options: dict[str, object] = {"family": _with_knots(family, frame)}
    if terms:
        options["varying"] = terms
    return ParametricFit._fit(frame, options, fixed, start, solver=solver)
