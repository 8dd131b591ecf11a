"""Which outputs a summary is of: those of one method, or of each that the trial returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurv.errors import InputError, one_of

_ROLES = ("estimate", "se", "p_value")


@dataclass(frozen=True)
class Target:
    """The arguments of ``Results.summary``."""

    estimate: str | None = None
    truth: Any = None
    se: str | None = None
    interval: Sequence[str] | None = None
    p_value: str | None = None
    level: float = 0.95
    null: float = 0.0
    reference: str | None = None
    full: bool = False

    def _named(self) -> list[str]:
        return [
            name for name in (self.estimate, self.se, self.p_value, *(self.interval or ())) if name
        ]

    def _with_defaults(self, outputs: Sequence[str]) -> "Target":
        if self.estimate not in (None, "estimate") or (self.p_value and not self.estimate):
            return self
        return replace(self, **{k: getattr(self, k) or k for k in _ROLES if k in outputs})  # type: ignore[arg-type]

    def _checked(self, outputs: Sequence[str], grid: Sequence[str], cells: int) -> "Target":
        if self.estimate is None and self.p_value is None:
            raise InputError(f"Say which output is the estimate. There are: {list(outputs)}.")
        for name in self._named():
            one_of("output", name, outputs)
        if isinstance(self.truth, str):
            one_of("column for truth", self.truth, [*grid, *outputs])
        elif isinstance(self.truth, Mapping) or np.shape(self.truth) not in ((), (cells,)):
            raise InputError(f"truth must be a number, a column's name, or {cells} numbers.")
        if not 0 < self.level < 1:
            raise InputError(f"level must lie between 0 and 1, not {self.level}.")
        return self

    def methods(self, outputs: Sequence[str]) -> list[str]:
        """The trial's dicts that hold the outputs asked for, unless it returned those directly."""
        asked = self.estimate or self.p_value
        leads = [asked] if asked else ["estimate", "p_value"]
        if set(leads) & set(outputs):
            return []
        found = (o.removesuffix(f".{a}") for o in outputs for a in leads if o.endswith(f".{a}"))
        return list(dict.fromkeys(found))

    def _of_method(self, method: str, outputs: Sequence[str]) -> "Target":
        """With that method's outputs, and without those that it lacks."""
        own = [name.removeprefix(f"{method}.") for name in outputs if name.startswith(f"{method}.")]
        target, truth = self._with_defaults(own), self.truth
        interval = target.interval or (("lower", "upper") if target.estimate == "estimate" else ())
        truth = truth.get(method) if isinstance(truth, Mapping) else truth
        return replace(
            target,
            **{k: f"{method}.{a}" if (a := getattr(target, k)) in own else None for k in _ROLES},  # type: ignore[arg-type]
            interval=[f"{method}.{end}" for end in interval] if {*interval} <= {*own} else None,
            truth=f"{method}.{truth}" if isinstance(truth, str) and truth in own else truth,
            full=True,
        )

    def resolved(
        self, outputs: Sequence[str], grid: Sequence[str], cells: int
    ) -> dict[str, "Target"]:
        """Each method's target, with its names filled in and checked. A lone method has no name."""
        methods = self.methods(outputs)
        if not methods:
            if self.reference is not None:
                raise InputError("reference= needs a trial that returns a dict for each method.")
            lone = self._with_defaults(outputs)
            if lone.estimate == "estimate" and not lone.se and {"lower", "upper"} <= {*outputs}:
                lone = replace(lone, interval=lone.interval or ("lower", "upper"))
            return {"": lone._checked(outputs, grid, cells)}
        if "method" in grid:
            raise InputError("The grid's 'method' is also a column of the summary. Rename it.")
        named = [*self.truth] if isinstance(self.truth, Mapping) else []
        for method in [*named, self.reference or methods[0]]:
            one_of("method", method, methods)
        for name in self._named():
            if not any(f"{method}.{name}" in outputs for method in methods):
                one_of("output", f"{methods[0]}.{name}", outputs)
        target = replace(self, reference=(self.reference or methods[0]) if methods[1:] else None)
        return {m: target._of_method(m, outputs)._checked(outputs, grid, cells) for m in methods}
