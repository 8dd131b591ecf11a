"""What every fitted regression offers, whatever its model.

A model's class says which estimator it is, which columns that takes, and how it is described.
Fitting, covariances, the summary, resampling, saving and printing are all here.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd

from jaxsurv.analysis.batches import Running
from jaxsurv.analysis.bootstrap import Bootstrap, resample
from jaxsurv.analysis.display import as_html
from jaxsurv.analysis.jackknife import Refits, leave_out
from jaxsurv.analysis.normal_theory import wald_columns
from jaxsurv.analysis.solving import Numbers, fitted_numbers, in_order
from jaxsurv.core.estimator import NOT_BY_ROW, Estimator
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import checked_values
from jaxsurv.errors import ConvergenceWarning, InputError, one_of
from jaxsurv.formulas import notices
from jaxsurv.formulas.columns import Table
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.model_frame import MEANING, Frame, offset_of
from jaxsurv.runtime.compiling import run
from jaxsurv.runtime.padding import pad, padded_rows
from jaxsurv.storage.fits import StoredFit, with_dates, write_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Ratio(NamedTuple):
    """What the exponential of a coefficient is called: in a summary, and on a plot's axis."""

    column: str
    title: str


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """An immutable fit. It holds the columns that it used, so it can refit and resample itself."""

    _frame: Frame
    _design: Design
    _options: dict[str, Any]  # as the user gave them, and as they are saved
    _numbers: Numbers

    # What each model says of itself.

    _stored_as: ClassVar[str]  # in a saved file; ``storage.pickles.HOMES`` has it, with " fit"
    _covariances: ClassVar[tuple[str, ...]] = (
        "model",
        "sandwich",
    )  # the plain one, then the robust

    def _estimator(self) -> Estimator:
        """The core's estimator, with this fit's options."""
        raise NotImplementedError

    def _columns(self) -> Numbers:
        """The columns that the estimator takes, without clusters.

        They always have weights, which it must heed: padding and refits set some to 0.
        """
        raise NotImplementedError

    def _title(self) -> str:
        """The model in a few words."""
        raise NotImplementedError

    # What a model may change.

    @staticmethod
    def _rows_of(frame: Frame) -> Frame:
        """The rows that the model is fitted to, from those that were given."""
        return frame

    @staticmethod
    def _design_of(frame: Frame, options: Mapping[str, object]) -> Design:
        """The covariates, from the formula's right side."""
        return make_design(frame)

    def _names(self) -> list[str]:
        """Every parameter's name, in order."""
        return self._estimator().names(self._design.names)

    def _positive(self) -> Sequence[str]:
        """The parameters that must be above 0."""
        return ()

    def _ratio(self) -> Ratio | None:
        """What the exponential of a coefficient is, if it has a name."""
        return None

    def _residual_df(self) -> float | None:
        """The degrees of freedom, if the model's errors call for Student's t."""
        return None

    def _notes(self) -> list[str]:
        """The lines under the printed table."""
        return []

    def _counts(self) -> list[str]:
        """What is counted above the printed table, after the rows."""
        return []

    def _start_of_resamples(self) -> np.ndarray | None:
        """Where the bootstrap's refits start, if the estimator finds no start of its own."""
        return None

    def _is_built_in(self) -> bool:
        """Whether it has a ``Family`` that loading can make again from its name alone."""
        return False

    # Fitting.

    @classmethod
    def _fit(
        cls,
        frame: Frame,
        options: Mapping[str, object],
        fixed: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        **solving: Hashable,
    ) -> Self:
        """Fit a checked frame, and warn if that fails. ``solving`` goes to ``_solve``."""
        model = cls(frame, cls._design_of(frame, options), dict(options), {})
        names, positive = model._names(), model._positive()
        has_covariate = "" in model._design.owners()  # "" stands for the linear predictor
        if not (model._design.intercept or has_covariate):
            raise InputError("The formula needs an intercept or a covariate.")
        fixed = checked_values(fixed, names, positive, "fixed")
        start = checked_values(start, names, positive, "start")
        model = replace(model, _options={**options, "fixed": fixed})
        numbers = model._solve(fixed, start, **solving)
        if numbers["status"] == Status.NO_EVENTS:  # no search was made, so its start is no estimate
            numbers.update(params=model._fixed(), loglik=np.array(np.nan))

        model = replace(model, _numbers=numbers)
        if not model.converged:
            model._refuse_collinear()
        model._warn_if_failed(stacklevel=4)
        return model

    def _padded_columns(self, with_clusters: bool = True) -> Numbers:
        """The columns, with rows of weight 0 added so that similar sizes share compiled code."""
        given = self._columns()
        by_row = {name: values for name, values in given.items() if name not in NOT_BY_ROW}
        columns = given | padded_rows(by_row, x=self._design.padded)
        if with_clusters and self._frame.units is not None:
            columns["cluster"] = pad(self._frame.units, len(columns["weights"]))
        return columns

    def _solve(
        self, fixed: Mapping[str, float], start: Mapping[str, float], **solving: Hashable
    ) -> Numbers:
        """The numbers of a fit to these columns. ``solving`` adds to the estimator's options."""
        names, estimator = self._names(), self._estimator().using(**solving)
        given = in_order(fixed, names), in_order(start, names)
        columns = self._padded_columns()
        return run(fitted_numbers, columns, *given, estimator=estimator, with_sandwich=True)

    def _held(self) -> dict[str, float]:
        """The fixed parameters' values, by name."""
        return self._options.get("fixed", {})

    def _fixed(self) -> np.ndarray:
        """Each parameter's fixed value, or NaN."""
        return np.array([self._held().get(name, np.nan) for name in self._names()], float)

    # The estimates.

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._frame.formula.text

    @property
    def params(self) -> pd.Series:
        """The estimates in the data's own units; after a failure, where the search stopped."""
        return pd.Series(self._numbers["params"], self._names(), name="estimate", copy=True)

    @property
    def status(self) -> Status:
        """How the fit ended. ``status.message`` gives it in words."""
        return Status(int(self._numbers["status"]))

    @property
    def converged(self) -> bool:
        """Whether the estimates can be used."""
        return self.status == Status.CONVERGED

    @property
    def n(self) -> int:
        """The number of rows used; or of subjects, if ``id`` or ``counts`` says who they are."""
        frame = self._frame
        if frame.subjects is not None:
            return len(frame.subjects)
        frame.warn_of_pieces("n")
        return len(frame) if frame.counts is None else int(frame.counts.sum())

    @property
    def dropped(self) -> int:
        """The number of rows that ``missing="drop"`` left out."""
        return self._frame.dropped

    def _linear(self, names: list[str]) -> np.ndarray:
        """The offset, plus each named covariate times its coefficient. They lead the design.

        It adds column by column, so that equal rows get equal sums to the last bit.
        """
        offset = np.zeros(len(self._frame)) if self._frame.offset is None else self._frame.offset
        pairs = zip(self.params[names], self._design.x[: len(names)], strict=True)
        return sum((coefficient * column for coefficient, column in pairs), offset)

    def _new_covariates(self, newdata: Table | None) -> tuple[np.ndarray, np.ndarray]:
        """The covariates (p, rows) and the offsets of ``newdata``, or of the fitted rows."""
        x, rows = self._design.new_rows(self._frame, newdata)
        offset = offset_of(rows)
        return x, np.zeros(x.shape[1]) if offset is None else offset

    # Their covariances.

    def _default_cov(self) -> str:
        return self._covariances[-1] if self._frame.why_robust() else self._covariances[0]

    def _cov_kind(self, kind: str | None) -> str:
        """The user's ``cov`` argument, checked, or the default."""
        kind = self._default_cov() if kind is None else kind
        one_of("covariance", kind, [*self._covariances, "jackknife"])
        return kind

    @cached_property
    def _refits(self) -> Refits:
        """The jackknife's refits, which start from the estimate."""
        self._require_estimates("jackknife")
        fixed, start = in_order(self._held(), self._names()), self._numbers["params"]
        return leave_out(self._estimator(), self._columns(), fixed, start, self._frame)

    def _matrix(self, kind: str) -> np.ndarray:
        """The covariance of that kind, in the data's units."""
        return self._refits.cov() if kind == "jackknife" else self._numbers[f"cov_{kind}"]

    def _warn_of_unknown_units(self, kind: str) -> None:
        if kind != "model":
            self._frame.warn_of_unknown_units(f"the {kind} covariance")

    def _warn_of_few_units(self, kind: str) -> None:
        """Errors from the spread among rows or clusters need more of those than parameters."""
        frame = self._frame
        if kind == "model" or (frame.counts is not None and frame.units is None):
            return
        units = len(frame) if frame.units is None else int(frame.units.max()) + 1
        parameters = len(self._names()) - len(self._held())
        if units <= parameters:
            notices.warn(
                f"The {kind} errors take each row, subject or cluster as one unit. There are only "
                f"{units}, for {parameters} parameters, so they cannot be trusted."
            )

    def cov(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates.

        Args:
            kind: "model", the inverse information; "sandwich", which has no small-sample factor;
                or "jackknife", from refits without each row, subject or cluster in turn. The
                default is "model", or "sandwich" with clusters, fractional weights or several
                outcomes for a subject.

        Returns:
            A table with a row and a column for each parameter. A fixed parameter's are 0.
        """
        kind = self._cov_kind(kind)
        self._warn_of_unknown_units(kind)
        self._warn_of_few_units(kind)
        return pd.DataFrame(self._matrix(kind), self._names(), self._names(), copy=True)

    def _shown_covariances(self, chosen: str) -> tuple[str, ...]:
        """Those whose errors a summary sets side by side."""
        return tuple(dict.fromkeys([*self._covariances, chosen]))

    def summary(self, cov: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The estimates with their standard errors, Wald intervals, and tests of 0.

        Args:
            cov: "model", "sandwich" or "jackknife", for the errors, intervals and tests. The
                default is "model", or "sandwich" with clusters, fractional weights or several
                outcomes for a subject.
            level: The intervals' confidence level.

        Returns:
            A row for each parameter, with ``estimate``, ``se``, ``lower``, ``upper``, ``z`` and
            ``p_value``. Then come the estimate's exponential, if that is a ratio with a name, and
            the other kinds of standard error. A positive parameter's interval is formed on the log
            scale, and it has no test.
        """
        chosen, estimate, errors = self._cov_kind(cov), self._numbers["params"], {}
        self._warn_of_few_units(chosen)
        for kind in self._shown_covariances(chosen):
            self._warn_of_unknown_units(kind)
            errors[f"se_{kind}"] = np.sqrt(np.diag(self._matrix(kind)))
        df = self._residual_df() if chosen == "model" else None
        is_positive = np.array([name in self._positive() for name in self._names()], bool)
        columns = wald_columns(estimate, errors[f"se_{chosen}"], level, df, is_positive)
        if ratio := self._ratio():
            with np.errstate(over="ignore"):
                columns[ratio.column] = np.exp(estimate)
        if len(errors) > 1:
            columns.update(errors)
        return pd.DataFrame(columns, self._names())

    def bootstrap(
        self, replicates: int = 1000, seed: int = 0, **running: Unpack[Running]
    ) -> Bootstrap:
        """Refit on resampled rows, or whole subjects or clusters if it has them, in one batch.

        Args:
            replicates: How many resamples to draw.
            seed: Resample r depends only on this and r.
            running: Any of ``precision``, ``chunk_size``, ``executor`` and ``progress``, which
                ``js.fit_many`` explains.

        Returns:
            The ``replicates``, with their ``summary`` and ``cov``, and a count of ``failures``.
        """
        self._require_estimates("bootstrap")
        self._warn_of_few_units("bootstrap")
        fixed = in_order(self._held(), self._names())
        data = self._estimator(), self._columns(), fixed, self._start_of_resamples(), self._frame
        return resample(*data, self.params, replicates, seed, running)

    # Failures.

    def _has_estimates(self) -> bool:
        """After an overflow the estimates are still sound on the working scale."""
        return self.status in (Status.CONVERGED, Status.OVERFLOW)

    def _require_estimates(self, what: str) -> None:
        if not self._has_estimates():
            raise InputError(f"The fit failed, so it has no {what}: {self.status.message}.")

    def _failure(self) -> str:
        """Why the fit failed, naming the parameters at fault."""
        status, step = self.status, np.abs(self._numbers.get("step", np.zeros(0)))
        was_moving = status in (Status.UNBOUNDED, Status.ITERATION_LIMIT, Status.STALLED)
        if not (was_moving and step.any()):
            return status.message
        steps = zip(self._names(), step, strict=True)
        moving = [name for name, size in steps if size >= 0.05 * step.max()]
        moving = [name for name in moving if name != "Intercept"] or moving  # it follows any slope
        verb = "running off to a limit" if status == Status.UNBOUNDED else "still moving"
        return f"{status.message}; {verb}: {', '.join(map(repr, moving))}"

    def _refuse_collinear(self) -> None:
        """Called only after a failure, so that sound fits never pay for the diagnosis."""
        frame = self._frame
        free = np.array([name not in self._held() for name in self._design.names], bool)
        if problem := self._design.dependent_column(free, frame.counted(), frame.strata):
            raise InputError(f"The column {problem}, so its coefficient is not defined. Remove it.")

    def _warn_if_failed(self, stacklevel: int = 3) -> None:
        if not self.converged:
            message = f"The fit did not converge: {self._failure()}."
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)

    # Saving.

    def save(self, path: str | Path) -> None:
        """Write the fit to one file, which ``js.load`` opens.

        Args:
            path: The file to write or replace. It holds the columns of the data that were used.
        """
        write_fit(Path(path), self._stored_as, self._is_built_in(), StoredFit(**self._to_stored()))

    def _to_stored(self) -> dict[str, Any]:
        rows = self._frame._to_stored()
        rows.pop("coding", None)  # the options have it
        return {**rows, "options": self._options, "numbers": self._numbers, "names": self._names()}

    @classmethod
    def _options_from_file(
        cls, options: dict[str, Any], built_in: bool, family: object
    ) -> dict[str, Any]:
        """The options as a fit holds them. ``family`` is what the user gave to ``js.load``."""
        if family is not None:
            notices.warn("This is not a parametric fit, so family= has no effect.")
        return options

    @classmethod
    def _rebuilt(cls, stored: StoredFit, meaning: int) -> Self:
        """The estimates are read, never refitted. The terms are built from the stored columns."""
        coding = stored.options.get("coding")
        frame = Frame._from_stored(stored.formula, stored.table, stored.dropped, meaning, coding)
        frame = cls._rows_of(frame)
        return cls(frame, cls._design_of(frame, stored.options), stored.options, stored.numbers)

    @classmethod
    def _from_stored(cls, **fields: Any) -> Self:
        stored = StoredFit(**fields)
        try:
            fit = cls._rebuilt(stored, stored.meaning)
        except InputError:  # the first version of the format wrote dates as text
            stored = stored._replace(table=with_dates(stored.table))
            fit = cls._rebuilt(stored, stored.meaning)
        if stored.meaning != MEANING:
            fit = fit._brought_forward(stored)
        if stored.names not in (None, fit._names()):
            raise InputError(f"The fit was saved with {stored.names}, not {fit._names()}.")
        return fit

    def _has_same_inputs(self, other: Self) -> bool:
        """Whether two readings of a formula give the same numbers, as nearly as float32 would."""

        def inputs(fit: Fitted) -> list[np.ndarray]:
            names = "time", "event", "entry", "upper", "offset", "strata", "cluster"
            columns = fit._frame.columns(*names).values()
            return [*fit._design.x, *(np.asarray(column, float) for column in columns)]

        return self._names() == other._names() and all(
            np.allclose(theirs, ours, 0, 1e-5 * np.abs(ours[np.isfinite(ours)]).max(initial=0))
            for ours, theirs in zip(inputs(self), inputs(other), strict=True)
        )

    def _brought_forward(self, stored: StoredFit) -> Self:
        """The fit under today's meaning of its formula, if that gives the fitted numbers."""
        with suppress(InputError):
            today = self._rebuilt(stored, MEANING)
            if self._has_same_inputs(today):
                return today
        message = (
            f"This fit was made by jaxsurv 0.1.0, which did not read {self.formula!r} as R does. "
            "It keeps that reading, and its estimates are probably not what was meant. "
            "Fit it again."
        )
        warnings.warn(message, stacklevel=2)
        return self

    # Showing.

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot of the coefficients.

        Args:
            ax: The axes to draw on. By default there is a new figure.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        return plots.forest(self, ax=ax)

    def _about_errors(self) -> str:
        kind, detail = self._default_cov(), ""
        if self._frame.cluster is not None:
            detail = ", by cluster"
        elif self._frame.units is not None and kind != "model":
            detail = ", by subject"
        elif kind == "model" and (df := self._residual_df()) is not None:
            detail = f", with Student's t on {df:,.0f} degrees of freedom"
        return f"Errors, 95% intervals and tests use the {kind} covariance{detail}."

    def _printed_table(self) -> pd.DataFrame:
        return self.summary().drop(columns=f"se_{self._default_cov()}", errors="ignore")

    def _shown_coefficients(self) -> list[str]:
        """Those that a forest plot draws."""
        return self._design.names

    def _record(self) -> dict[str, object]:
        """What the command's JSON holds of this model alone."""
        return {}

    def _text(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        """The lines above the table, the table, and the lines below it."""
        with notices.silent_about_pieces():  # one note at the end says it for all of these
            table, n, notes = self._printed_table(), self.n, self._notes()
        counts = [f"n = {n:,}", *self._counts()]
        if self._frame.subjects is not None and n < len(self._frame):
            counts[0] += f" subjects in {len(self._frame):,} rows"
        if self.dropped:
            counts.append(f"dropped for missing values = {self.dropped:,}")
        head = [f"{self._title()}: {self.formula}", ", ".join(counts)]
        if not self.converged:
            head.append(f"NOT CONVERGED: {self._failure()}.")
        if self._held():
            notes.append(f"Fixed: {', '.join(self._held())}.")
        notes += [self._about_errors(), *notices.note_on_pieces(self._frame.in_pieces)]
        return head, table, notes

    def __repr__(self) -> str:
        head, table, notes = self._text()
        body = "No terms."
        if len(table):
            body = table.to_string(float_format="{:.4g}".format, na_rep="")
        return "\n".join([*head, "", body, "", *notes])

    def _repr_html_(self) -> str:
        return as_html(*self._text())
