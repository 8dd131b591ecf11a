"""A formula and a table as checked arrays: the outcome, weights, strata and clusters.

``model_frame`` is where every analysis of a table begins. The name is R's. The covariates are not
here, since curves and rank tests have none: ``design`` builds them from the ``Frame``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks, learning, notices
from jaxsurv.formulas.causes import Causes
from jaxsurv.formulas.columns import Column, Table, columns_meant, select, warn_of_near_twins
from jaxsurv.formulas.evaluation import SOFT_NAMES, Evaluator
from jaxsurv.formulas.first_meaning import FirstEvaluator
from jaxsurv.formulas.missing import complete_rows, refuse_missing
from jaxsurv.formulas.new_columns import like_fitted
from jaxsurv.formulas.outcome import Coding, Lifetimes, lifetimes_of
from jaxsurv.formulas.parsing import Formula, parse
from jaxsurv.formulas.response import Response, response_of
from jaxsurv.formulas.subjects import Subjects, look_like_pieces, paired_rows, subjects_of
from jaxsurv.formulas.syntax import tree
from jaxsurv.formulas.tokens import in_python

MOST_GROUPS = 1000
# A stored formula comes with the version of its meaning. In the first, Python evaluated it.
_FIRST_MEANING = 1
MEANING = 2


@dataclass(frozen=True, eq=False)
class Frame:
    """The checked data of one analysis. Each array has an entry for each row of ``table``.

    Attributes:
        rows: The evaluator of the formula's expressions on those rows.
        dropped: How many rows were left out for a missing value.
        time: When the event happened, or when it was last known not to have.
        event: Whether it happened exactly at ``time``.
        entry: When the row came to be at risk, if there is delayed entry.
        upper: With left or interval censoring, a censored lifetime lies in (time, upper].
        offset: The sum of the formula's offsets.
        weights: Case weights.
        counts: How many identical subjects each row stands for.
        cluster: Each row's cluster, numbered from 0.
        strata: Each row's stratum, as a position in ``strata_labels``.
        strata_labels: Such as "site=a".
        causes: For competing risks, each row's cause.
        pieces: The table as it was given, if its rows have been joined by subject.
        response: A plain left side, as in ``y ~ x``; for cbind(successes, failures), the
            successes. ``time`` is then 0 and ``event`` is False throughout.
        trials: For cbind, the successes plus the failures.
        success: For a categorical response, the level that counts as 1.
    """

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
    pieces: pd.DataFrame | None = None
    response: np.ndarray | None = None
    trials: np.ndarray | None = None
    success: str | None = None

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

    def counted(self) -> np.ndarray:
        """Which rows have a weight and a count above 0."""
        counted = np.ones(len(self), bool)
        for mass in (self.weights, self.counts):
            if mass is not None:
                counted &= mass > 0
        return counted

    def fractional_weights(self) -> bool:
        """Whether any weight is not whole. They are then sampling weights: see core.weighting."""
        return self.weights is not None and bool(np.any(self.weights != np.round(self.weights)))

    def columns(self, *names: str, **more: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays for a core function: those of the named fields that exist, and ``more``.

        "weights" is always among them, as ones if there are none. "cluster" gives the ``units``.
        """
        named = {name: self.units if name == "cluster" else getattr(self, name) for name in names}
        present = {name: values for name, values in named.items() if values is not None}
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return {**present, **more, "weights": weights}

    def groups(self, more: tuple[str, ...] = ()) -> tuple[np.ndarray, list[str]]:
        """Each row's group, and the groups' labels, for curves and rank tests.

        A group is a combination of the terms on the right side, and of any ``more`` expressions.
        """
        formula = self.formula
        terms = [term for term in formula.terms if term != "1"]
        expressions = [*terms, *more]
        for expression in expressions:
            if tree(expression).kind in ("-", "*", ":", "/"):
                raise InputError(f"Join groups with +, not as in {formula.shown(expression)}.")
        names = [formula.shown(in_python(term)) for term in terms]
        names += [formula.name_of(expression) for expression in more]
        codes, labels = combinations(self.rows, expressions, names)
        if len(labels) > MOST_GROUPS:
            shown = ", ".join(map(formula.shown, expressions))
            raise InputError(f"{shown} makes {len(labels):,} groups; {MOST_GROUPS:,} is the limit.")
        return codes, labels

    # Subjects, and what is independent.

    @cached_property
    def subjects(self) -> Subjects | None:
        """Whose each row is, if ``id=`` was given."""
        if "(id)" not in self.table:
            return None
        if self.response is not None:  # repeated measurements have no times that could overlap
            return paired_rows(self.table["(id)"])
        stop = self.time if self.upper is None else np.where(self.ended(), self.upper, self.time)
        advice = (
            "A subject's rows are pieces of one follow-up, written Surv(start, stop, event). For "
            "rows that are related but at risk together, give cluster= in place of id=."
        )
        return subjects_of(self.table["(id)"], self.entry, stop, advice)

    def first_rows(self) -> np.ndarray:
        """The position of each subject's first row."""
        return np.arange(len(self)) if self.subjects is None else self.subjects.first_rows()

    @property
    def units(self) -> np.ndarray | None:
        """What robust errors take as independent: clusters or subjects. None stands for rows."""
        if self.cluster is not None:
            return self.cluster
        if self.subjects is not None and len(self.subjects) < len(self):
            return self.subjects.code
        return None

    def why_robust(self) -> str | None:
        """What makes robust errors the default, in words, if anything does."""
        if self.cluster is not None:
            return "clusters"
        if self.fractional_weights():
            return "fractional weights"
        if self.response is not None and self.units is not None:
            return "repeated subjects"
        # Pieces of one lifetime have the likelihood of the whole, so they alone are no reason.
        if self.subjects is not None and self.ended()[self.subjects.earlier].any():
            return "recurrent events"
        return None

    @cached_property
    def in_pieces(self) -> bool:
        """Whether the rows look like pieces of follow-up, and no ``id=`` says whose they are."""
        if self.entry is None or "(id)" in self.table or self.counts is not None:
            return False
        return look_like_pieces(self.entry, self.time, self.ended())

    def warn_of_pieces(self, answer: str) -> None:
        """Warn if the rows look like pieces, for an ``answer`` that depends on the subjects."""
        if self.in_pieces:
            notices.warn(notices.about_pieces(answer))

    def warn_of_unknown_units(self, answer: str) -> None:
        """The same, for an ``answer`` that needs only the ``units``, which clusters can give."""
        if self.cluster is None:
            self.warn_of_pieces(answer)

    # What a method can demand of the data.

    def refuse(self, method: str, *features: str) -> None:
        """Raise if the data have any of those fields, which ``method`` cannot use."""
        words = {"upper": "left or interval censoring", "entry": "delayed entry"}
        for feature in features:
            if getattr(self, feature) is not None:
                raise InputError(f"{method} does not take {words.get(feature, feature)}.")

    def require_one_event(self, advice: str) -> None:
        """Raise, with that advice, if a subject goes on after an event."""
        if self.subjects is not None:
            self.subjects.refuse_rows_after(self.ended(), advice)

    def require_support(self, support: str, model: str = "") -> None:
        """Raise unless every time is "positive", "nonnegative" or "real", as ``model`` needs.

        A row of weight 0 may hold any time, and a censoring at 0 is always allowed.
        """
        if support == "real":
            return
        formula, outcome, index = self.formula, self.formula.outcome, self.table.index
        name = formula.shown(outcome.time)
        counted = self.counted()
        open_on_left = self.time == -np.inf
        checks.not_negative(np.where(counted & ~open_on_left, self.time, 0.0), name, index)
        if self.entry is not None:
            entry_name = formula.shown(outcome.entry or "")
            checks.not_negative(np.where(counted, self.entry, 0.0), entry_name, index)
        if self.upper is not None:
            upper_name = formula.shown(outcome.upper or outcome.time)
            bad = counted & ~self.event & (self.upper <= 0)
            why = "an upper limit must be above 0."
            checks.refuse_rows(bad, upper_name, self.upper, index, why)
        if support == "positive":
            why = (
                f"{model} needs times above 0. Replace a 0 by half the unit of measurement, as in "
                f"Surv(pmax({name}, 0.5), ...), or use a model that allows 0, such as exponential."
            )
            event_at_zero = counted & (self.time == 0) & self.event
            checks.refuse_rows(event_at_zero, name, self.time, index, why)

    # New rows, and storage.

    def new_rows(self, data: Table, *more: str) -> Evaluator:
        """An evaluator of the right side on other data, with what the fitted rows have taught.

        New rows need not say their frailty's group, so that term counts only if it is in ``more``.
        """
        formula, fitted = self.formula, self.table
        first_meaning = isinstance(self.rows, FirstEvaluator)
        expressions = [*formula.factors(), *formula.offset, *formula.strata, *more]
        expressions += [term for term in formula.penalised if not term.startswith("frailty")]
        needed = [name for name in formula.used_by(*expressions) if name in fitted]
        try:
            table = select(data, needed, {})
        except InputError as error:
            listed = ", ".join(map(repr, needed))
            raise InputError(
                f"{error} The formula's right side, and so newdata, needs {listed}."
            ) from None
        for name in table:
            table[name] = like_fitted(table[name], fitted[name], keep_width=first_meaning)
        rows = self.rows.on(table)
        for expression in expressions:
            refuse_missing(rows, expression)
            if self.rows.uses_python and not first_meaning:
                learning.require_row_by_row(self.rows, expression)
        return rows

    def _to_stored(self) -> dict[str, Any]:
        """The arguments of ``_from_stored``. The arrays are not kept, but computed again."""
        stored = {
            "formula": self.formula.text,
            "table": self.table if self.pieces is None else self.pieces,
            "dropped": self.dropped,
            "meaning": _FIRST_MEANING if isinstance(self.rows, FirstEvaluator) else MEANING,
        }
        if self.response is not None:
            stored["coding"] = {"response": True}
        return stored

    @staticmethod
    def _from_stored(
        formula: str,
        table: pd.DataFrame,
        dropped: int,
        meaning: int = _FIRST_MEANING,
        coding: Coding | None = None,
    ) -> Frame:
        """The frame of a table whose rows are complete already."""
        parsed = parse(formula, _has_response(coding))
        if meaning == _FIRST_MEANING:  # the columns keep the types in which Python computed on them
            rows: Evaluator = FirstEvaluator(parsed, table)
        else:
            rows = Evaluator(parsed, select(table, table.columns, {}))
        return _frame(rows, dropped, {}, coding)


def model_frame(
    text: str,
    data: Table,
    missing: str = "error",
    coding: Coding | None = None,
    **extras: Column | None,
) -> Frame:
    """Compute and check everything that a formula asks of a table, but for the covariates.

    Args:
        text: The formula.
        data: The table.
        missing: "error" to refuse a row in which a result is missing, or "drop" to leave it out.
        coding: How to read the left side. None is Surv(...) with a status of 0 or 1. For competing
            risks, "censored" gives the labels that mean censoring (None for the usual ones), and
            "cause" may give the one that counts as the event. With ``{"response": True}`` the left
            side is a plain response, as in R's ``glm``.
        extras: Any of ``weights``, ``counts``, ``cluster`` and ``id``, each as a column's name or
            as its values.
    """
    parse(text, _has_response(coding)).refuse_penalised()
    return penalised_frame(text, data, missing, coding, **extras)


def penalised_frame(
    text: str, data: Table, missing: str, coding: Coding | None = None, /, **extras: Column | None
) -> Frame:
    """``model_frame`` for the one model whose formula may have penalised terms."""
    formula = parse(text, _has_response(coding))
    one_of("rule for missing values", missing, ["error", "drop"])
    bracketed = {f"({name})": values for name, values in extras.items() if values is not None}
    table = select(data, columns_meant(formula.variables, SOFT_NAMES, data), bracketed)
    rows = complete_rows(formula, table, drop=missing == "drop")
    warn_of_near_twins(rows.table)
    headers = {name: values for name, values in extras.items() if isinstance(values, str)}
    frame = _frame(rows, len(table) - len(rows.table), headers, coding)
    _check_subjects(frame)
    return frame


def _has_response(coding: Coding | None) -> bool:
    return coding is not None and bool(coding.get("response"))


def _frame(
    rows: Evaluator, dropped: int, headers: Mapping[str, str], coding: Coding | None
) -> Frame:
    """``headers`` has the column's name for each extra that was given by one, for messages."""
    rows = learning.learned_by_subject(rows)
    formula, n = rows.formula, len(rows.table)
    weights = _masses(rows.table, "weights", headers)
    counts = _masses(rows.table, "counts", headers)
    cluster = _clusters(rows)
    strata, strata_labels = combinations(rows, formula.strata) if formula.strata else (None, [])
    if formula.outcome.response is None:
        lifetimes = lifetimes_of(rows, coding)
        response = Response()
    else:
        lifetimes = Lifetimes(time=np.zeros(n), event=np.zeros(n, bool))
        response = response_of(rows, formula.outcome.response, formula.outcome.failures)
    return Frame(
        rows,
        dropped,
        offset=offset_of(rows),
        weights=weights,
        counts=counts,
        cluster=cluster,
        strata=strata,
        strata_labels=strata_labels,
        **lifetimes._asdict(),
        **response._asdict(),
    )


def _masses(table: pd.DataFrame, extra: str, headers: Mapping[str, str]) -> np.ndarray | None:
    """The checked "weights" or "counts", if there are any."""
    if f"({extra})" not in table:
        return None
    name = headers.get(extra, extra)
    return checks.weights(table[f"({extra})"], name, table.index, whole=extra == "counts")


def _clusters(rows: Evaluator) -> np.ndarray | None:
    """Each row's cluster, from cluster(...) in the formula or from ``cluster=``."""
    in_formula, as_argument = bool(rows.formula.cluster), "(cluster)" in rows.table
    if in_formula and as_argument:
        raise InputError("Give the clusters once: in the formula, or as cluster=.")
    if in_formula:
        cluster, _ = combinations(rows, rows.formula.cluster)
    elif as_argument:
        cluster = pd.factorize(rows.table["(cluster)"])[0].astype(np.int32)
    else:
        return None
    if cluster.max() == 0:
        raise InputError("There is only one cluster, and a clustered covariance needs several.")
    return cluster


def _check_subjects(frame: Frame) -> None:
    """Raise if the ids do not fit the other columns. With no ids, warn if a term needs them."""
    subjects = frame.subjects
    if subjects is None:
        if frame.rows.learned and frame.in_pieces:
            term = learning.term_that_counts_rows(frame.rows)
            if term is not None:
                frame.warn_of_pieces(f"what {frame.formula.shown(term)} learns from the data")
        return
    if frame.counts is not None:
        raise InputError("With counts= a row stands for several subjects, so it can have no id=.")
    if frame.cluster is not None:
        fault = "is in one cluster in {earlier}, and another in {later}"
        advice = "A cluster must hold whole subjects."
        subjects.refuse(subjects.changes(frame.cluster), fault, advice)
    elif len(subjects) == 1 and len(frame) > 1:
        raise InputError("Every row has the same id, so there is only one subject.")


def combinations(
    rows: Evaluator, expressions: Sequence[str], names: Sequence[str] | None = None
) -> tuple[np.ndarray, list[str]]:
    """Each row's code among the combinations that occur, and their labels, such as "arm=a".

    ``names`` are what the labels call the expressions. With no expressions there is one group.
    """
    if not expressions:
        return np.zeros(len(rows.table), np.int32), [""]
    for expression in expressions:
        refuse_missing(rows, expression)
    if names is None:
        names = [rows.formula.name_of(expression) for expression in expressions]
    groups = rows.groups(expressions, names)
    return groups.cat.codes.to_numpy(np.int32), list(groups.cat.categories)


def offset_of(rows: Evaluator) -> np.ndarray | None:
    """The sum of the formula's offsets, or None if it has none."""
    formula, index = rows.formula, rows.table.index
    offsets = [
        checks.numbers(rows.column(expression), formula.shown(expression), index)
        for expression in formula.offset
    ]
    return np.sum(offsets, axis=0) if offsets else None


def plain_outcome(**columns: checks.Values | None) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """For columns that come without a formula: the checked time and event, and a table of all."""
    present = {name: values for name, values in columns.items() if values is not None}
    table = select(present, list(present), {})
    time = checks.numbers(table["time"], "time", table.index)
    checks.not_negative(time, "time", table.index)
    return {"time": time, "event": checks.events(table["event"], "event", table.index)}, table
