"""Which outputs a summary is of: those of one method, or of each that the trial returns."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.simulation.mistakes import warn

_ROLES = ("estimate", "se", "p_value")


def _are_numbers(truth: Any, cells: int) -> bool:
    """Whether it can give each of the cells a number, or is None."""
    if truth is None or callable(truth):
        return True
    try:
        return np.asarray(truth, float).shape in ((), (cells,))
    except (TypeError, ValueError):
        return False


def _warn_of_arrays(first_entries: Sequence[str], methods: Sequence[str]) -> None:
    """A method with several estimates has no row, as nothing says which one the truth is for."""
    for method in (name.removesuffix(".estimate[0]") for name in first_entries):
        if method not in methods:
            warn(
                f"{method!r} is left out, as it has several estimates. Ask for one, as in "
                'summary("estimate[1]"), or return {"estimate": fit.params[1], "se": ...}.'
            )


def truth_in_cell(function: Callable[..., Any], values: Mapping[str, Any]) -> float:
    """Call a function of the grid's values: those that it names, or else the whole cell."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # as for some of NumPy's functions
        parameters = []
    takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)
    names = [parameter.name for parameter in parameters]
    named = {name: value for name, value in values.items() if takes_all or name in names}
    try:
        with computing_in():
            if len(parameters) == 1 and not named and not takes_all:
                truth = function(pd.Series(values, dtype=object))
            else:
                truth = function(**named)
            if np.ndim(truth) > 0:
                raise TypeError("its result is not one number")
            return float(truth)
    except (TypeError, AttributeError, KeyError) as error:
        raise InputError(
            f"truth must give one number from arguments among the grid's {list(values)}, but for "
            f"{dict(values)} it failed: {error}."
        ) from error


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
        method, is_entry, entry = (self.estimate or "").rpartition("estimate[")
        if is_entry:  # one parameter of a fit, whose error is at the same place in its array
            se = f"{self.se or method + 'se'}[{entry}"
            return replace(self, se=se) if se in outputs else self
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
        elif isinstance(self.truth, Mapping) or not _are_numbers(self.truth, cells):
            raise InputError(
                f"truth must be a number, a column's name, a function of the grid's values, or "
                f"{cells} numbers."
            )
        if not 0 < self.level < 1:
            raise InputError(f"level must lie between 0 and 1, not {self.level}.")
        if self.null != 0 and self.p_value:
            warn(
                f"null is not used for the power, which comes from the output {self.p_value!r}. To "
                "test that value, name the estimate and its se, or return a p-value for it."
            )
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
        if not (self.estimate or self.p_value):
            _warn_of_arrays([name for name in outputs if name.endswith(".estimate[0]")], methods)
        target = replace(self, reference=(self.reference or methods[0]) if methods[1:] else None)
        return {m: target._of_method(m, outputs)._checked(outputs, grid, cells) for m in methods}
