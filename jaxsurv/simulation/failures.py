"""Which replicates failed, and the count of them by reason.

Failures have one shape, as in a batch or a bootstrap: a ``reason`` and its ``count``. A study adds
which replicate was the first, and in which outputs. In its table the count is called ``failures``,
as it is in the study's other tables.

A worker sends back a unit, which is the arrays of a run of replicates. For each output NAME whose
failures have known causes, it has an array ``why/NAME``. That gives each replicate's position in
the unit's list of ``reasons``, or 0 if it did not fail.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

# Scalar outputs by name, each with one entry for each replicate.
Columns: TypeAlias = Mapping[str, np.ndarray]

# The columns of ``Results.failures()`` after the grid's. ``Failures.row`` fills them.
FAILURE_COLUMNS = ("reason", "failures", "first", "outputs")

_WHY = "why/"
_COMPARED = "it rests on a comparison with NaN"
# The reasons for a failure that has no known cause, by what became of the output.
_SYMPTOMS = ("converged is false", "it is infinite", "it is NaN")


class Cause(NamedTuple):
    """An estimator or a check in a trial, whose failure makes some outputs fail."""

    code: str  # the name of the extra output that is not 0 in a replicate where it failed
    reasons: dict[int, str]  # what each value of that output means


# For each output, the causes that it depends on, earliest first.
Causes: TypeAlias = Mapping[str, Sequence[Cause]]


@dataclass(frozen=True)
class Failures:
    """The replicates of one cell that failed for one reason."""

    reason: str
    count: int
    first: int  # the index of the earliest of them

    def row(self, outputs: Sequence[str]) -> dict[str, object]:
        """Their row in ``Results.failures()``, given the outputs in which they failed."""
        values = self.reason, self.count, self.first, ", ".join(outputs)
        return dict(zip(FAILURE_COLUMNS, values, strict=True))


def flags_of(name: str) -> list[str]:
    """The outputs that can mark this one as failed: the trial's ``converged``, and its method's.

    >>> flags_of("cox.estimate")
    ['converged', 'cox.converged']
    """
    parts = name.split(".")
    return [".".join([*parts[:depth], "converged"]) for depth in range(len(parts))]


def succeeded(columns: Columns, names: Sequence[str]) -> np.ndarray:
    """For each replicate, whether those outputs are all finite and no flag marks one as failed."""
    good = np.ones(len(columns[names[0]]), bool)
    for name in names:
        good &= np.isfinite(columns[name])
        for flag in flags_of(name):
            if flag in columns:
                good &= columns[flag] != 0
    return good


def counted(columns: Columns, name: str) -> np.ndarray:
    """The replicates that enter an output's mean.

    For a flag or a status the failed ones do too, or the mean of ``converged`` would always be 1.
    """
    if name.rpartition(".")[2] in ("converged", "status"):
        return np.isfinite(columns[name])
    return succeeded(columns, [name])


def _causes_of(column: str, causes: Causes) -> list[Cause]:
    """The causes of a column's output, and then those of the flags that can mark it as failed."""
    output = column if column in causes else column.rpartition("[")[0]  # an entry of an array
    return [cause for name in (output, *flags_of(column)) for cause in causes.get(name, ())]


def reasons_of(
    columns: Columns, unknown: Columns, causes: Causes, codes: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A unit's ``why/NAME`` and ``reasons``. A failure's reason is its earliest cause.

    Args:
        columns: The unit's scalar outputs.
        unknown: For some of those, where they rest on a comparison with NaN.
        causes: The failures that each output may suffer from.
        codes: Each cause's code in each replicate, among other arrays.
    """
    positions = {"": 0}  # of each reason in the unit's list
    arrays = {}
    for name in columns:
        unexplained = ~counted(columns, name)
        if not unexplained.any():
            continue
        candidates = [(codes[cause.code], cause.reasons) for cause in _causes_of(name, causes)]
        if name in unknown:
            candidates.append((unknown[name], {1: _COMPARED}))
        why = np.zeros(len(unexplained), np.uint16)
        for values, reasons in candidates:
            for code in np.unique(values[unexplained & (values != 0)]).tolist():
                position = positions.setdefault(reasons[code], len(positions))
                why[unexplained & (values == code)] = position
            unexplained &= values == 0
        if why.any():
            arrays[_WHY + name] = why
    if arrays:
        arrays["reasons"] = np.array(list(positions))
    return arrays


def _reasons_by_replicate(
    name: str, values: np.ndarray, unit: Mapping[str, np.ndarray]
) -> tuple[list[str], np.ndarray]:
    """A list of reasons, and the position in it of each replicate's reason, if that failed."""
    symptom = np.select([np.isinf(values), np.isnan(values)], [1, 2], default=0)
    if _WHY + name not in unit:
        return list(_SYMPTOMS), symptom
    why = unit[_WHY + name]
    reasons = [*_SYMPTOMS, *map(str, unit["reasons"])]
    return reasons, np.where(why > 0, len(_SYMPTOMS) + why, symptom)


class FailureCounts:
    """The failures in one cell, for each output and reason."""

    def __init__(self) -> None:
        self._failures: dict[tuple[str, str], Failures] = {}

    def add(
        self,
        name: str,
        values: np.ndarray,
        failed: np.ndarray,
        start: int,
        unit: Mapping[str, np.ndarray],
    ) -> None:
        """Count the replicates that ``failed`` in one output of a unit that begins at ``start``."""
        reasons, positions = _reasons_by_replicate(name, values, unit)
        for position in np.unique(positions[failed]):
            reason = reasons[position]
            indices = start + np.flatnonzero(failed & (positions == position))
            count, first = len(indices), int(indices[0])
            if earlier := self._failures.get((name, reason)):
                count += earlier.count
                first = min(first, earlier.first)  # units end in any order
            self._failures[name, reason] = Failures(reason, count, first)

    def rows(self, outputs: Sequence[str]) -> list[dict[str, object]]:
        """The commonest reason first. Outputs that fail alike share a row, in the order given."""
        failed_in: dict[Failures, list[str]] = {}
        for (name, _), failures in self._failures.items():
            failed_in.setdefault(failures, []).append(name)
        in_order = sorted(failed_in, key=lambda each: (-each.count, each.first, each.reason))
        return [each.row(sorted(failed_in[each], key=outputs.index)) for each in in_order]
