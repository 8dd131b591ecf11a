"""What every fitted regression offers, whatever its model."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv.analysis.bootstrap import Bootstrap, resample
from jaxsurv.analysis.display import as_html
from jaxsurv.analysis.jackknife import Refits, leave_out
from jaxsurv.analysis.nonparametric.concordance import Concordance, concordance_of
from jaxsurv.analysis.normal_theory import two_sided_p
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import normal_quantile
from jaxsurv.core.parametric.family import is_built_in
from jaxsurv.errors import ConvergenceWarning, InputError, one_of
from jaxsurv.formulas import notices
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.model_frame import MEANING, Frame
from jaxsurv.storage.fits import StoredFit, with_dates, write_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Numbers = dict[str, np.ndarray]


def _brought_forward(old: Any, today: Callable[[], Any]) -> Any:
    """The fit under today's meaning of its formula, if that gives the numbers that were fitted."""

    def inputs(fit: Any) -> list[np.ndarray]:
        columns = fit._frame.columns(
            "time", "event", "entry", "upper", "offset", "strata", "cluster"
        )
        return [*fit._design.x, *(np.asarray(column, float) for column in columns.values())]

    with suppress(InputError):
        new = today()
        if new._names() == old._names() and all(
            np.allclose(a, b, 0, 1e-5 * np.abs(b[np.isfinite(b)]).max(initial=0))  # as in float32
            for a, b in zip(inputs(new), inputs(old), strict=True)
        ):
            return new
    message = (
        f"This fit was made by jaxsurv 0.1.0, which did not read {old.formula!r} as R does. "
        "It keeps that reading, and its estimates are probably not what was meant. Fit it again."
    )
    warnings.warn(message, stacklevel=2)
    return old


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """An immutable fit. It holds the columns that it used, so it can refit and resample itself."""

    _frame: Frame
    _design: Design
    _options: dict[str, Any]
    _numbers: Numbers

    _model: ClassVar[str]
    _covariances: ClassVar[tuple[str, ...]] = ("model", "sandwich")

    @staticmethod
    def _design_of(frame: Frame, options: dict[str, Any]) -> Design:
        return make_design(frame)

    @staticmethod
    def _rows_of(frame: Frame) -> Frame:
        """The rows that the model is fitted to, from those that were given."""
        return frame

    def _risk_scores(self) -> np.ndarray:
        """For each fitted row, a number that is higher if it is expected to die sooner."""
        return -self._linear(self._design.names)

    def _linear(self, names: list[str]) -> np.ndarray:
        """Those first columns times their coefficients. Equal rows get equal sums, to the bit."""
        pairs = zip(self.params[names], self._design.x, strict=False)
        offset = np.zeros(len(self._frame)) if self._frame.offset is None else self._frame.offset
        return sum((value * column for value, column in pairs), offset)

    def _names(self) -> list[str]:
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def _kernel(self) -> tuple[Callable[..., Any], dict[str, Any], Numbers]:
        """``solve(rows, fixed, **static)``, its static arguments, and the columns."""
        raise NotImplementedError

    def _matrix(self, name: str) -> np.ndarray:
        """A covariance, by its name among the fit's numbers."""
        if name == "working_cov_jackknife":
            return self._refits._replace(params=self._to_working(self._refits.params)).cov()
        return self._refits.cov() if name == "cov_jackknife" else self._numbers[name]

    def _covariance(self, kind: str, scale: str = "") -> np.ndarray:
        """In the data's units, or with the ``scale`` "working_" on that."""
        if kind != "model":
            self._frame.warn_of_unknown_units(f"the {kind} covariance")
        return self._matrix(f"{scale}cov_{kind}")

    def _to_working(self, params: np.ndarray) -> np.ndarray:
        """Rows of estimates, on this fit's working scale."""
        raise NotImplementedError

    def _refit_arguments(self) -> tuple[Any, ...]:
        """What follows the columns in a call of the kernel."""
        return (self._fixed() if self._options.get("fixed") else None,)

    @cached_property
    def _refits(self) -> Refits:
        self._require_estimates("jackknife")
        return leave_out(*self._kernel(), self._refit_arguments(), self._frame)

    def _shown_covariances(self, chosen: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self._covariances, chosen]))

    def _default_cov(self) -> str:
        return self._covariances[-1] if self._frame.why_robust() else self._covariances[0]

    def _fixed(self) -> np.ndarray:
        """Each parameter's fixed value, or NaN."""
        return np.array(
            [self._options.get("fixed", {}).get(n, np.nan) for n in self._names()], float
        )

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
    def events(self) -> int:
        """How many events there were, at a known time or within an interval."""
        frame, died = self._frame, self._frame.ended()
        return int(died.sum() if frame.counts is None else frame.counts[died].sum())

    @property
    def dropped(self) -> int:
        """The rows left out by ``missing="drop"``."""
        return self._frame.dropped

    def _cov_kind(self, kind: str | None) -> str:
        kind = self._default_cov() if kind is None else kind
        one_of("covariance", kind, [*self._covariances, "jackknife"])
        return kind

    def _working_cov(self, kind: str | None) -> np.ndarray:
        return self._covariance(self._cov_kind(kind), "working_")

    def cov(self, kind: str | None = None) -> pd.DataFrame:
        """The "model", "sandwich" or "jackknife" covariance.

        The default is "model", or "sandwich" with clusters, fractional weights or recurrent events.
        The sandwich has no small-sample factor. The jackknife refits without each row, subject or
        cluster in turn.
        """
        matrix = self._covariance(self._cov_kind(kind))
        return pd.DataFrame(matrix, self._names(), self._names(), copy=True)

    def summary(self, cov: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Estimates with Wald intervals and tests of 0, and every kind of standard error."""
        estimate = self._numbers["params"]
        kinds = self._shown_covariances(self._cov_kind(cov))
        errors = {f"se_{kind}": np.sqrt(np.diag(self._covariance(kind))) for kind in kinds}
        se = errors[f"se_{self._cov_kind(cov)}"]
        half = normal_quantile(level) * se
        with np.errstate(all="ignore"):
            z = np.where(se > 0, estimate / se, np.nan)
            ends = {"lower": estimate - half, "upper": estimate + half}
        table = {"estimate": estimate, "se": se, **ends, "z": z, "p_value": two_sided_p(z)}
        return pd.DataFrame({**table, **(errors if len(errors) > 1 else {})}, self._names())

    def _require_estimates(self, what: str) -> None:
        if self.status not in (Status.CONVERGED, Status.OVERFLOW):
            raise InputError(f"The fit failed, so it has no {what}: {self.status.message}.")

    def bootstrap(self, replicates: int = 1000, seed: int = 0, **running: Any) -> Bootstrap:
        """Refit on resampled rows, or whole subjects or clusters if it has them, in one batch.

        ``running`` may give ``chunk_size`` and ``progress``, as for ``fit_many``.
        """
        self._require_estimates("bootstrap")
        fixed = self._refit_arguments()[0]
        return resample(*self._kernel(), fixed, self._frame, self.params, replicates, seed, running)

    def concordance(self) -> Concordance:
        """Harrell's concordance of the linear predictor, within strata, as in R."""
        self._require_estimates("concordance")
        self._frame.refuse("Concordance", "upper", "counts")
        self._frame.warn_of_unknown_units("the concordance's error")
        names = ("time", "event", "entry", "strata", "cluster")
        return concordance_of(
            self._frame.columns(*names, risk=self._risk_scores()), None, "harrell"
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of the coefficients."""
        from jaxsurv import plots

        return plots.forest(self, ax=ax)

    def save(self, path: str | Path) -> None:
        """Write one file that ``jaxsurv.load`` opens. It includes the columns that were used."""
        built_in = is_built_in(self._options.get("family"))
        write_fit(Path(path), self._model, built_in, StoredFit(**self._to_stored()))

    def _to_stored(self) -> dict[str, Any]:
        own = {"options": self._options, "numbers": self._numbers, "names": self._names()}
        return {**self._frame._to_stored(), **own}

    @classmethod
    def _from_stored(cls, **fields: Any) -> Self:
        """The estimates are read, never refitted. The terms are built from the stored columns."""
        stored = StoredFit(**fields)

        def built(meaning: int) -> Any:
            coding = stored.options.get("coding")
            frame = Frame._from_stored(
                stored.formula, stored.table, stored.dropped, meaning, coding
            )
            frame = cls._rows_of(frame)
            return cls(frame, cls._design_of(frame, stored.options), stored.options, stored.numbers)

        try:
            fit: Self = built(stored.meaning)
        except InputError:
            stored = stored._replace(table=with_dates(stored.table))
            fit = built(stored.meaning)
        if stored.meaning != MEANING:
            fit = _brought_forward(fit, lambda: built(MEANING))
        if stored.names not in (None, fit._names()):
            raise InputError(f"The fit was saved with {stored.names}, not {fit._names()}.")
        return fit

    def _failure(self) -> str:
        """Why the fit failed, naming the parameters at fault."""
        status, names = self.status, np.array(self._names())
        if status == Status.OVERFLOW:
            return f"{status.message}. Divide the times by a typical time; predictions still work"
        step = np.abs(self._numbers.get("step", np.zeros(0)))
        if status in (Status.UNBOUNDED, Status.ITERATION_LIMIT, Status.STALLED) and step.any():
            moving = [str(name) for name in names[step >= 0.05 * step.max()]]
            moving = [name for name in moving if name != "Intercept"] or moving
            verb = "running off to a limit" if status == Status.UNBOUNDED else "still moving"
            return f"{status.message}; {verb}: {', '.join(map(repr, moving))}"
        return status.message

    def _refuse_collinear(self) -> None:
        """Called only after a failure, so that sound fits never pay for the diagnosis."""
        frame, fixed = self._frame, self._options.get("fixed", {})
        free = np.array([name not in fixed for name in self._design.names], bool)
        if problem := self._design.dependent_column(free, frame.counted(), frame.strata):
            raise InputError(f"The column {problem}, so its coefficient is not defined. Remove it.")

    def _warn_if_failed(self) -> None:
        if not self.converged:
            message = f"The fit did not converge: {self._failure()}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _about_errors(self) -> str:
        by = "" if self._frame.cluster is None else ", by cluster"
        if not by and self._frame.units is not None and self._default_cov() != "model":
            by = ", by subject"
        return f"Errors, 95% intervals and tests use the {self._default_cov()} covariance{by}."

    def _text(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        kind = self._default_cov()
        with notices.silent_about_pieces():
            table = self.summary().drop(columns=f"se_{kind}", errors="ignore")
            n, notes = self.n, self._notes()
        counts = f"n = {n:,}"
        if self._frame.subjects is not None and n < len(self._frame):
            counts += f" subjects in {len(self._frame):,} rows"
        counts += f", events = {self.events:,}"
        counts += f", dropped for missing values = {self.dropped:,}" if self.dropped else ""
        head = [f"{self._title()}: {self.formula}", counts]
        if not self.converged:
            head.append(f"NOT CONVERGED: {self._failure()}.")
        if held := self._options.get("fixed"):
            notes.append(f"Fixed: {', '.join(held)}.")
        notes += [self._about_errors(), *notices.note_on_pieces(self._frame.in_pieces)]
        return head, table, notes

    def __repr__(self) -> str:
        head, table, notes = self._text()
        body = (
            table.to_string(float_format="{:.4g}".format, na_rep="") if len(table) else "No terms."
        )
        return "\n".join([*head, "", body, "", *notes])

    def _repr_html_(self) -> str:
        return as_html(*self._text())
