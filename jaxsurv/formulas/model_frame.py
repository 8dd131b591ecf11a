"""A formula's outcome, weights, strata and clusters as checked arrays."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.nonparametric.risk_sets import tie_width
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks
from jaxsurv.formulas.columns import combinations, evaluate, select, warn_of_near_twins
from jaxsurv.formulas.parsing import Formula, parse
from jaxsurv.storage.pickles import pickled

MOST_GROUPS = 1000


@pickled
@dataclass(frozen=True, eq=False)
class Frame:
    """One array entry per row of ``table``. A censored lifetime lies in (time, upper]."""

    formula: Formula
    table: pd.DataFrame  # the columns in use; weights and the like are "(weights)"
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

    def __len__(self) -> int:
        return len(self.table)

    def _to_stored(self) -> dict[str, Any]:
        return {"formula": self.formula.text, "table": self.table, "dropped": self.dropped}

    @staticmethod
    def _from_stored(formula: str, table: pd.DataFrame, dropped: int) -> "Frame":
        extras = {n: f"({n})" for n in ("weights", "counts", "cluster") if f"({n})" in table}
        return replace(model_frame(formula, table, **extras), dropped=dropped)

    def columns(self, *names: str, **more: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the named arrays that exist, with ``more``, and always with weights."""
        present = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return {**present, **more, "weights": weights}

    def groups(self, more: tuple[str, ...] = ()) -> tuple[np.ndarray, list[str]]:
        """Each row's combination of the terms on the right side, and the labels."""
        terms = [term for term in (*self.formula.terms, *more) if term != "1"]
        for term in terms:
            if re.search(r"[-*:/]", re.sub(r"\(.*\)", "", term)):
                raise InputError(f"Join groups with +, not as in {self.formula.shown(term)}.")
        codes, labels = combinations(self.formula, terms, self.table)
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
        checks.not_negative(np.where(self.time == -np.inf, 0.0, self.time), time, index)
        if self.entry is not None:
            checks.not_negative(self.entry, self.formula.shown(outcome.entry or ""), index)
        if self.upper is not None:
            bad = ~self.event & (self.upper <= 0)
            checks.refuse_rows(bad, upper, self.upper, index, "an upper limit must be above 0.")
        if support == "positive":
            why = (
                f"{model} needs times above 0. Replace a 0 by half the unit of measurement, as in "
                f"Surv(pmax({time}, 0.5), ...), or use a model that allows 0, such as exponential."
            )
            zero = (self.time == 0) & (self.event | (self.upper is None))
            checks.refuse_rows(zero, time, self.time, index, why)

    def fractional_weights(self) -> bool:
        """R takes such weights as sampling weights, and switches to robust errors."""
        return self.weights is not None and bool(np.any(self.weights != np.round(self.weights)))


def without_missing(table: pd.DataFrame, names: list[str], drop: bool, hint: str = "") -> Any:
    """The table with no missing value in those columns."""
    keep = np.ones(len(table), bool)
    for name in names:
        absent = table[name].isna().to_numpy()
        if not drop:
            why = f"every column in use must be complete.{hint}"
            checks.refuse_rows(absent, name, table[name], table.index, why)
        keep &= ~absent
    if not keep.any():
        raise InputError("Every row has a missing value in a column that is used.")
    return table if keep.all() else table[keep]


def offset_of(formula: Formula, table: pd.DataFrame) -> np.ndarray | None:
    """The sum of the formula's offsets."""
    parts = [
        checks.numbers(evaluate(formula, term, table), formula.shown(term), table.index)
        for term in formula.offset
    ]
    return np.sum(parts, axis=0) if parts else None


def _outcome(formula: Formula, table: pd.DataFrame) -> dict[str, Any]:
    outcome, index = formula.outcome, table.index

    def column(expression: str, open_ends: bool = False) -> np.ndarray:
        values = evaluate(formula, expression, table)
        return checks.numbers(values, formula.shown(expression), index, open_ends)

    name, upper = formula.shown(outcome.time), None
    time = column(outcome.time, open_ends=outcome.kind == "interval")
    if outcome.upper is not None:
        upper = column(outcome.upper, open_ends=True)
        unknown = ~np.isfinite(time) & ~np.isfinite(upper)
        checks.refuse_rows(unknown, name, time, index, "an interval needs one finite end.")
        time, upper = (
            np.where(np.isnan(time), -np.inf, time),
            np.where(np.isnan(upper), np.inf, upper),
        )
        event = np.isfinite(time) & (np.abs(upper - time) <= tie_width(time))
        checks.refuse_rows(~event & (time > upper), name, time, index, "it is past the right end.")
    elif outcome.event is None:
        event = np.ones(len(table), bool)
    else:
        flags = evaluate(formula, outcome.event, table)
        event = checks.events(flags, formula.shown(outcome.event), index, name)
    if outcome.kind == "left":
        time, upper = np.where(event, time, -np.inf), time

    entry = None
    if outcome.entry is not None:
        entry = column(outcome.entry)
        if upper is None:
            late = time - entry <= tie_width(entry)
        else:  # a death before the first visit came after the entry
            time = np.where(time == -np.inf, entry, time)
            late = (entry > time) | (entry >= upper)
        why = f"it must come before {name!r}."
        checks.refuse_rows(late, formula.shown(outcome.entry), entry, index, why)
    return {"time": time, "event": event, "entry": entry, "upper": upper}


def model_frame(text: str, data: Any, missing: str = "error", **extras: Any) -> Frame:
    """``extras`` are ``weights``, ``counts`` and ``cluster``, each a column's name or an array."""
    formula = parse(text)
    one_of("rule for missing values", missing, ["error", "drop"])
    given = {f"({name})": values for name, values in extras.items() if values is not None}
    whole = select(data, formula.variables, given)
    outcome = formula.outcome
    required = [outcome.event, outcome.entry, *formula.terms]
    required += [*formula.strata, *formula.offset, *formula.cluster]
    required += [outcome.time] * (outcome.kind != "interval")  # there, missing means an open end
    hint = ' To leave such rows out, pass missing="drop" (--missing drop on the command line).'
    table = without_missing(whole, [*formula.used_by(*required), *given], missing == "drop", hint)
    warn_of_near_twins(table)

    masses = {}
    for name in ("weights", "counts"):
        if f"({name})" in table:
            title = extras[name] if isinstance(extras[name], str) else name
            masses[name] = checks.weights(table[f"({name})"], title, table.index, name == "counts")
    if formula.cluster and "(cluster)" in table:
        raise InputError("Give the clusters once: in the formula, or as cluster=.")
    cluster = combinations(formula, formula.cluster, table)[0] if formula.cluster else None
    if "(cluster)" in table:
        cluster = pd.factorize(table["(cluster)"])[0].astype(np.int32)
    if cluster is not None and cluster.max() == 0:
        raise InputError("There is only one cluster, and a clustered covariance needs several.")
    strata, labels = combinations(formula, formula.strata, table) if formula.strata else (None, [])
    return Frame(
        formula,
        table,
        len(whole) - len(table),
        **_outcome(formula, table),
        offset=offset_of(formula, table),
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
