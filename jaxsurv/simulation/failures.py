"""Which replicates failed, and the count of them by reason.

A unit holds ``why/NAME`` for an output whose failures have known causes: for each replicate, a
place in the unit's ``reasons``, where 0 is none.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_COMPARED = "it rests on a comparison with NaN"


def flags_of(name: str) -> list[str]:
    """The outputs that can mark this one as failed: the trial's ``converged``, and its method's."""
    parts = name.split(".")
    return [".".join([*parts[:depth], "converged"]) for depth in range(len(parts))]


def succeeded(columns: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    """A replicate fails if the trial says so, or if one of those outputs is not finite."""
    good = np.ones(len(columns[names[0]]), bool)
    for name in names:
        good &= np.isfinite(columns[name])
        for flag in flags_of(name):
            good &= columns.get(flag, 1) != 0
    return good


def counted(columns: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    """The replicates that enter an output's mean. Every one counts for a flag or a status."""
    if name.rpartition(".")[2] in ("converged", "status"):
        return np.isfinite(columns[name])  # type: ignore[no-any-return]
    return succeeded(columns, [name])


def reasons_of(
    columns: Mapping[str, np.ndarray], unknown: Mapping[str, Any], causes: Any, codes: Any
) -> dict[str, np.ndarray]:
    """A unit's ``why/NAME`` and ``reasons``. A failure's reason is its earliest cause."""
    reasons, arrays = {"": 0}, {}
    for name in columns:
        open_ = ~counted(columns, name)
        if not open_.any():
            continue
        why = np.zeros(len(open_), np.uint16)
        outputs = [name if name in causes else name.rpartition("[")[0], *flags_of(name)]
        found = [(codes[code], text) for own in outputs for code, text in causes.get(own, ())]
        for values, meanings in [*found, (unknown.get(name, 0 * why), {1: _COMPARED})]:
            for code in np.unique(values[open_ & (values != 0)]).tolist():
                why[open_ & (values == code)] = reasons.setdefault(meanings[code], len(reasons))
            open_ &= values == 0
        if why.any():
            arrays[f"why/{name}"] = why
    return {**arrays, "reasons": np.array(list(reasons))} if arrays else {}


class FailureCounts:
    """For each output and reason in one cell, how many replicates failed and which was first."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], tuple[int, int]] = {}

    def add(self, name: str, values: Any, failed: Any, start: int, unit: Mapping[str, Any]) -> None:
        """Count the ``failed`` replicates of one output in a unit."""
        reasons = [
            "converged is false",
            "it is infinite",
            "it is NaN",
            *unit.get("reasons", [])[1:],
        ]
        why = unit.get(f"why/{name}", 0)
        why = np.where(why > 0, why + 2, np.isinf(values) + 2 * np.isnan(values))
        for code in np.unique(why[failed]):
            places, key = np.flatnonzero(failed & (why == code)), (name, str(reasons[code]))
            count, first = self._found.get(key, (0, start + places[0]))
            self._found[key] = count + len(places), int(min(first, start + places[0]))

    def rows(self, outputs: Sequence[str]) -> list[dict[str, Any]]:
        """The commonest reason first. Outputs that fail alike share a row."""
        alike: dict[tuple[int, int, str], list[str]] = {}
        for (name, reason), (count, first) in self._found.items():
            alike.setdefault((-count, first, reason), []).append(name)
        return [
            {
                "reason": reason,
                "failures": -count,
                "first": first,
                "outputs": ", ".join(sorted(names, key=list(outputs).index)),
            }
            for (count, first, reason), names in sorted(alike.items())
        ]
