"""A formula's outcome, weights, strata and clusters as checked arrays."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.causes import Causes
from jaxsurv.formulas.columns import columns_meant, select, warn_of_near_twins
from jaxsurv.formulas.evaluation import SOFT_NAMES, Evaluator
from jaxsurv.formulas.factors import extended
from jaxsurv.formulas.first_meaning import FirstEvaluator
from jaxsurv.formulas.learning import learned_by_subject, term_that_counts_rows
from jaxsurv.formulas.operators import as_text
from jaxsurv.formulas.outcome import outcome_of
from jaxsurv.formulas.parsing import Formula, parse
from jaxsurv.formulas.subjects import (
    Subjects,
    look_like_pieces,
    subjects_of,
    subjects_without_times,
)
from jaxsurv.formulas.syntax import tree
from jaxsurv.formulas.tokens import in_python
from jaxsurv.formulas.types import is_factor, is_text

MOST_GROUPS = 1000
MEANING = 2  # of formulas. In 1, Python evaluated them


@dataclass(frozen=True, eq=False)
class Frame:
    """One array entry per row of ``table``. A censored lifetime lies in (time, upper]."""

    rows: Evaluator
    dropped: int
    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None
    upper: np.ndarray | None
    offset: np.ndarray | None
    weights: np.ndarray | None
    counts: np.ndarray | None
    cluster: np.ndarray | None
    strata: np.ndarray | None
    strata_labels: list[str]
    causes: Causes | None = None
    pieces: pd.DataFrame | None = None  # the table as given, if its rows were joined by subject
    # These are for a plain response, with which ``time`` is 0 and ``event`` is False throughout.
    response: np.ndarray | None = None  # for cbind(successes, failures), the successes
    trials: np.ndarray | None = None  # for cbind, the successes plus the failures
    success: str | None = None  # for a categorical response, the level that counts as 1

    @property
    def formula(self) -> Formula:
        """The parsed formula."""
        return self.rows.formula

    @property
    def table(self) -> pd.DataFrame:
        """The columns in use. Weights and the like are called "(weights)"."""
        return self.rows.table

    def __len__(self) -> int:
        return len(self.table)

    def ended(self) -> np.ndarray:
        """Which rows end in an event, at a known time or within an interval."""
        return self.event if self.upper is None else self.upper < np.inf

    @cached_property
    def subjects(self) -> Subjects | None:
        """Whose each row is, if ``id=`` was given."""
        if "(id)" not in self.table:
            return None
        if self.response is not None:
            return subjects_without_times(self.table["(id)"])
        stop = self.time if self.upper is None else np.where(self.ended(), self.upper, self.time)
        advice = (
            "A subject's rows are pieces of one follow-up, written Surv(start, stop, event). For "
            "rows that are related but at risk together, give cluster= in place of id=."
        )
        return subjects_of(self.table["(id)"], self.entry, stop, advice)

    @cached_property
    def in_pieces(self) -> bool:
        """Whether the rows look like pieces of follow-up, and no ``id=`` says whose they are."""
        if self.entry is None or "(id)" in self.table or self.counts is not None:
            return False
        return look_like_pieces(self.entry, self.time, self.ended())

    def warn_of_pieces(self, answer: str) -> None:
        """For an ``answer`` that depends on who the subjects are."""
        if self.in_pieces:
            notices.warn(notices.about_pieces(answer))

    @property
    def units(self) -> np.ndarray | None:
        """What robust errors take as independent: clusters or subjects. None stands for rows."""
        if self.cluster is not None or self.subjects is None:
            return self.cluster
        return self.subjects.code if len(self.subjects) < len(self) else None

    def warn_of_unknown_units(self, answer: str) -> None:
        """For an ``answer`` that takes the ``units`` as independent."""
        if self.cluster is None:
            self.warn_of_pieces(answer)

    def why_robust(self) -> str | None:
        """What makes robust errors the default, in words, if anything does."""
        if self.cluster is not None:
            return "clusters"
        if self.fractional_weights():
            return "fractional weights"
        if self.response is not None and self.units is not None:
            return "repeated subjects"
        if self.subjects is not None and self.ended()[self.subjects.earlier].any():
            return "recurrent events"
        return None

    def require_one_event(self, advice: str) -> None:
        """Raise, with that advice, if a subject goes on after an event."""
        if self.subjects is not None:
            self.subjects.refuse_rows_after(self.ended(), advice)

    def first_rows(self) -> np.ndarray:
        """The position of each subject's first row."""
        return np.arange(len(self)) if self.subjects is None else self.subjects.first_rows()

    def _to_stored(self) -> dict[str, Any]:
        meaning = 1 if isinstance(self.rows, FirstEvaluator) else MEANING
        table = self.table if self.pieces is None else self.pieces
        own = {"table": table, "dropped": self.dropped, "meaning": meaning}
        if self.response is not None:
            own["coding"] = {"response": True}
        return {"formula": self.formula.text, **own}

    @staticmethod
    def _from_stored(
        formula: str, table: pd.DataFrame, dropped: int, meaning: int = 1, coding: Any = None
    ) -> "Frame":
        """Under ``meaning`` 1 the columns keep the types in which Python computed on them."""
        table = table if meaning == 1 else select(table, table.columns, {})
        rows = (FirstEvaluator if meaning == 1 else Evaluator)(
            parse(formula, _has_response(coding)), table
        )
        return _frame(rows, dropped, {}, coding)

    def new_rows(self, data: Any) -> Evaluator:
        """For the columns of ``data`` that the right side uses, in the fitted columns' types."""
        formula, fitted = self.formula, self.table
        wanted = [*formula.factors(), *formula.offset, *formula.strata]
        table = select(data, [name for name in formula.used_by(*wanted) if name in fitted], {})
        for name in table:
            table[name] = _like(table[name], fitted[name], isinstance(self.rows, FirstEvaluator))
        rows = self.rows.on(table)
        for expression in wanted:
            refuse_missing(rows, expression, "")
            if self.rows.uses_python and type(rows) is Evaluator:
                self._require_row_by_row(expression)
        return rows

    def _require_row_by_row(self, expression: str) -> None:
        some = np.arange(len(self) - 1, 0, -2)[:100]
        alone = self.rows.on(self.table.iloc[some]).value(expression)
        among = self.rows.value(expression)
        alone, among = (np.asarray(getattr(value, "column", value)) for value in (alone, among))
        numeric = alone.dtype.kind == among.dtype.kind == "f"
        if len(some) and not (
            np.allclose(alone, among[some], 1e-9, 0) if numeric else np.all(alone == among[some])
        ):
            raise InputError(
                f"{self.formula.shown(expression)} depends on the other rows, so it has no value "
                "for new ones. Make it a column first."
            )

    def columns(self, *names: str, **more: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the named arrays that exist, with ``more``, and always with weights.

        "cluster" stands for the ``units``.
        """
        named = {name: self.units if name == "cluster" else getattr(self, name) for name in names}
        present = {name: values for name, values in named.items() if values is not None}
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return {**present, **more, "weights": weights}

    def groups(self, more: tuple[str, ...] = ()) -> tuple[np.ndarray, list[str]]:
        """Each row's combination of the terms on the right side, and the labels."""
        terms = [term for term in (*self.formula.terms, *more) if term != "1"]
        for term in terms:
            if tree(term).kind in ("-", "*", ":", "/"):
                raise InputError(f"Join groups with +, not as in {self.formula.shown(term)}.")
        named = [self.formula.shown(in_python(term)) for term in terms[: len(terms) - len(more)]]
        codes, labels = combinations(self.rows, terms, [*named, *map(self.formula.name_of, more)])
        if len(labels) > MOST_GROUPS:
            names = ", ".join(map(self.formula.shown, terms))
            raise InputError(f"{names} makes {len(labels):,} groups; {MOST_GROUPS:,} is the limit.")
        return codes, labels

    def refuse(self, method: str, *features: str) -> None:
        """Raise if the data use a feature that ``method`` does not have."""
        words = {"upper": "left or interval censoring", "entry": "delayed entry"}
        for feature in features:
            if getattr(self, feature) is not None:
                raise InputError(f"{method} does not take {words.get(feature, feature)}.")

    def require_support(self, support: str, model: str = "") -> None:
        """Raise unless every time is "positive", "nonnegative" or "real", as asked."""
        if support == "real":
            return
        outcome, index = self.formula.outcome, self.table.index
        time, upper = (self.formula.shown(a or outcome.time) for a in (outcome.time, outcome.upper))
        used = self.counted()
        checks.not_negative(np.where((self.time == -np.inf) | ~used, 0.0, self.time), time, index)
        if self.entry is not None:
            checks.not_negative(self.entry * used, self.formula.shown(outcome.entry or ""), index)
        if self.upper is not None:
            bad = used & ~self.event & (self.upper <= 0)
            checks.refuse_rows(bad, upper, self.upper, index, "an upper limit must be above 0.")
        if support == "positive":
            why = (
                f"{model} needs times above 0. Replace a 0 by half the unit of measurement, as in "
                f"Surv(pmax({time}, 0.5), ...), or use a model that allows 0, such as exponential."
            )
            zero = used & (self.time == 0) & self.event
            checks.refuse_rows(zero, time, self.time, index, why)

    def counted(self) -> np.ndarray:
        """Which rows have a weight and a count above 0."""
        masses = [mass > 0 for mass in (self.weights, self.counts) if mass is not None]
        return np.all([np.ones(len(self), bool), *masses], axis=0)  # type: ignore[no-any-return]

    def fractional_weights(self) -> bool:
        """Such weights are sampling weights: ``core.weighting`` has the rule."""
        return self.weights is not None and bool(np.any(self.weights != np.round(self.weights)))


def _has_response(coding: Any) -> bool:
    return coding is not None and bool(coding.get("response"))


def _like(column: pd.Series, fitted: pd.Series, narrow: bool) -> Any:
    """New values in the type of the fitted ones. ``narrow`` keeps an integer's width too."""
    name = str(column.name)
    if is_factor(fitted):
        try:
            return extended(column, fitted.cat.categories, fitted.cat.ordered).array
        except InputError as error:
            raise InputError(f"In {name!r}, {error}.") from None
    if is_text(fitted):
        return as_text(column).array
    if fitted.dtype.kind == "M":
        try:
            dates = pd.to_datetime(column, format="ISO8601") if is_text(column) else column
            return dates.dt.tz_convert(fitted.dt.tz) if dates.dt.tz or fitted.dt.tz else dates
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"{name!r} must hold dates like the fitted {fitted.iloc[0]}."
            ) from None
    if is_text(column):
        return checks.numbers(column, name, column.index, open_ends=True)
    kinds = column.dtype.kind + fitted.dtype.kind
    if kinds in ("bi", "bf") or (kinds in ("ib", "fb") and column.isin([0, 1]).all()):
        return column.astype(fitted.dtype)
    return column.astype(fitted.dtype) if narrow and kinds in ("ii", "iu") else column


def refuse_missing(rows: Evaluator, expression: str, hint: str) -> None:
    """Raise if a result is missing, naming the column that is the cause if one is."""
    absent, table = rows.absent(expression), rows.table
    for name in rows.formula.used_by(expression) if absent.any() else ():
        if name in table:
            why = f"every column in use must be complete.{hint}"
            checks.refuse_rows(absent & table[name].isna(), name, table[name], table.index, why)
    why = f"it has no value there.{hint}"
    checks.refuse_rows(
        absent, rows.formula.shown(expression), np.where(absent, np.nan, 0), table.index, why
    )


def _complete(formula: Formula, table: pd.DataFrame, drop: bool) -> Evaluator:
    """An evaluator of the rows in which no result is missing. It learns from those rows alone."""
    outcome = formula.outcome
    hint = ' To leave such rows out, pass missing="drop" (--missing drop on the command line).'
    exits = [outcome.time] * (outcome.kind != "interval")  # there, missing means an open end
    parts = [*exits, outcome.event, outcome.entry, outcome.response, outcome.failures]
    parts += [*formula.factors(), *formula.strata]
    required = [part for part in (*parts, *formula.offset, *formula.cluster) if part]
    extras = [name for name in table if name not in formula.variables]
    rows = Evaluator(formula, table, lenient=any(column.hasnans for _, column in table.items()))
    while True:
        absent = np.any(
            [
                np.zeros(len(table), bool),
                *map(rows.absent, required),
                *(table[name].isna() for name in extras),
            ],
            axis=0,
        )
        if not absent.any() and not rows.lenient:
            return rows
        for expression in () if drop else required:
            refuse_missing(rows, expression, hint)
        for name in () if drop else extras:
            checks.refuse_rows(
                table[name].isna(),
                name,
                table[name],
                table.index,
                f"every column in use must be complete.{hint}",
            )
        if absent.all():
            raise InputError("Every row has a missing value in a column that is used.")
        if whole := int(table[absent].notna().all(axis=1).sum()):
            names = ", ".join(formula.shown(e) for e in required if rows.absent(e).any())
            warnings.warn(
                f"{whole:,} complete rows are dropped, where {names} has no value.", stacklevel=4
            )
        table = table[~absent]
        rows = Evaluator(formula, table)


def combinations(
    rows: Evaluator, expressions: Sequence[str], names: Any = None
) -> tuple[np.ndarray, list[str]]:
    """Each row's code among the combinations that occur, and their labels, such as "arm=a"."""
    if not expressions:
        return np.zeros(len(rows.table), np.int32), [""]
    for expression in expressions:
        refuse_missing(rows, expression, "")
    groups = rows.groups(expressions, names or [*map(rows.formula.name_of, expressions)])
    return groups.cat.codes.to_numpy(np.int32), list(groups.cat.categories)


def offset_of(rows: Evaluator) -> np.ndarray | None:
    """The sum of the formula's offsets."""
    formula, index = rows.formula, rows.table.index
    parts = [
        checks.numbers(rows.column(term), formula.shown(term), index) for term in formula.offset
    ]
    return np.sum(parts, axis=0) if parts else None


def model_frame(
    text: str, data: Any, missing: str = "error", coding: Any = None, **extras: Any
) -> Frame:
    """``extras`` are ``weights``, ``counts``, ``cluster`` and ``id``: columns' names, or arrays.

    For competing risks, ``coding`` gives what means "censored", and perhaps the "cause" that is the
    event. With ``{"response": True}`` the left side is a plain response, as in R's ``glm``.
    """
    formula = parse(text, _has_response(coding))
    one_of("rule for missing values", missing, ["error", "drop"])
    given = {f"({name})": values for name, values in extras.items() if values is not None}
    whole = select(data, columns_meant(formula.variables, SOFT_NAMES, data), given)
    rows = _complete(formula, whole, missing == "drop")
    warn_of_near_twins(rows.table)
    titles = {name: values for name, values in extras.items() if isinstance(values, str)}
    frame = _frame(rows, len(whole) - len(rows.table), titles, coding)
    _check_subjects(frame)
    return frame


def _check_subjects(frame: Frame) -> None:
    """Raise if the ids do not fit the other columns. With no ids, warn if a term needs them."""
    subjects = frame.subjects
    if subjects is None:
        if frame.rows.learned and frame.in_pieces and (term := term_that_counts_rows(frame.rows)):
            frame.warn_of_pieces(f"what {frame.formula.shown(term)} learns from the data")
        return
    if frame.counts is not None:
        raise InputError("With counts= a row stands for several subjects, so it can have no id=.")
    if frame.cluster is not None:
        fault = "is in one cluster in {earlier}, and another in {later}"
        advice = "A cluster must hold whole subjects."
        subjects.refuse(subjects.changes(frame.cluster), fault, advice)
    elif len(subjects) == 1 < len(frame):
        raise InputError("Every row has the same id, so there is only one subject.")


def _frame(rows: Evaluator, dropped: int, titles: dict[str, str], coding: Any) -> Frame:
    rows = learned_by_subject(rows)
    formula, table = rows.formula, rows.table
    masses = {}
    for name in ("weights", "counts"):
        if f"({name})" in table:
            title = titles.get(name, name)
            masses[name] = checks.weights(table[f"({name})"], title, table.index, name == "counts")
    if formula.cluster and "(cluster)" in table:
        raise InputError("Give the clusters once: in the formula, or as cluster=.")
    cluster = combinations(rows, formula.cluster)[0] if formula.cluster else None
    if "(cluster)" in table:
        cluster = pd.factorize(table["(cluster)"])[0].astype(np.int32)
    if cluster is not None and cluster.max() == 0:
        raise InputError("There is only one cluster, and a clustered covariance needs several.")
    strata, labels = combinations(rows, formula.strata) if formula.strata else (None, [])
    return Frame(
        rows,
        dropped,
        **outcome_of(rows, coding),
        offset=offset_of(rows),
        weights=masses.get("weights"),
        counts=masses.get("counts"),
        cluster=cluster,
        strata=strata,
        strata_labels=labels,
    )


def plain_outcome(**columns: Any) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """The checked ``time`` and ``event`` among columns that come without a formula."""
    given = {name: values for name, values in columns.items() if values is not None}
    table = select(given, given, {})
    time = checks.numbers(table["time"], "time", table.index)
    checks.not_negative(time, "time", table.index)
    return {"time": time, "event": checks.events(table["event"], "event", table.index)}, table
