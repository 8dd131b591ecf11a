"""Which outputs a summary is of: those of one method, or of each that the trial returns.

The user may name few outputs or none. ``Target.resolved`` fills in the rest from the names that
the trial used, and checks them. A method's outputs are called "method.estimate" and so on.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxsurv.core.options import normal_quantile
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.simulation.mistakes import warn

_USUAL_INTERVAL = ("lower", "upper")


def _can_give_numbers(truth: object, cells: int) -> bool:
    """Whether a truth is a function, one number, or a number for each of the cells."""
    if callable(truth):
        return True
    if isinstance(truth, Mapping):
        return False
    try:
        return np.asarray(truth, float).shape in ((), (cells,))
    except (TypeError, ValueError):
        return False


def _called_on_cell(function: Callable[..., object], values: Mapping[str, object]) -> float:
    """Call a function of the grid's values: those that it names, or else the whole cell."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # as for some of NumPy's functions
        parameters = inspect.Signature().parameters
    takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    named = {name: value for name, value in values.items() if takes_all or name in parameters}
    try:
        with computing_in():
            if len(parameters) == 1 and not named and not takes_all:
                truth = function(pd.Series(values, dtype=object))
            else:
                truth = function(**named)
            if np.asarray(truth).ndim > 0:
                raise TypeError("its result is not one number")
            return float(np.asarray(truth).item())
    except (TypeError, AttributeError, KeyError) as error:
        raise InputError(
            f"truth must give one number from arguments among the grid's {list(values)}, but for "
            f"{dict(values)} it failed: {error}."
        ) from error


def truth_in_cell(truth: object, cell: int, values: Mapping[str, object]) -> float | str | None:
    """A checked truth in one cell: a number, the name of a column that holds it, or None.

    Args:
        truth: That of a resolved ``Target``.
        cell: The cell's position in the grid.
        values: The cell's values.
    """
    if truth is None or isinstance(truth, str):
        return truth
    if callable(truth):
        return _called_on_cell(truth, values)
    numbers = np.asarray(truth, float)
    return float(numbers[cell] if numbers.ndim == 1 else numbers)


def _warn_of_arrays(outputs: Sequence[str], methods: Sequence[str]) -> None:
    """A method with several estimates has no row, as nothing says which one the truth is for."""
    for output in outputs:
        method = output.removesuffix(".estimate[0]")
        if method != output and method not in methods:
            warn(
                f"{method!r} is left out, as it has several estimates. Ask for one, as in "
                'summary("estimate[1]"), or return {"estimate": fit.params[1], "se": ...}.'
            )


@dataclass(frozen=True)
class Target:
    """The arguments of ``Results.summary``, which explains them."""

    estimate: str | None = None
    truth: object = None
    se: str | None = None
    interval: Sequence[str] | None = None
    p_value: str | None = None
    level: float = 0.95
    null: float = 0.0
    reference: str | None = None
    full: bool = False

    def has_truth_of(self, other: "Target") -> bool:
        """Whether two methods aim at the same thing, so that their precisions can be compared."""
        return np.array_equal(np.asarray(self.truth), np.asarray(other.truth))

    def _named_outputs(self) -> list[str]:
        names = self.estimate, self.se, self.p_value, *(self.interval or ())
        return [name for name in names if name]

    def _with_defaults(self, outputs: Sequence[str]) -> Self:
        """With the outputs that have the usual names, unless the user has named other ones."""
        if self.estimate and "estimate[" in self.estimate:
            # One parameter of a fit, whose error is at the same place in another array.
            method, _, entry = self.estimate.rpartition("estimate[")
            errors = self.se or f"{method}se"
            se = f"{errors}[{entry}"
            return replace(self, se=se) if se in outputs else self
        is_another_estimate = self.estimate not in (None, "estimate")
        is_only_a_test = self.p_value and not self.estimate
        if is_another_estimate or is_only_a_test:
            return self

        def or_usual(name: str | None, usual: str) -> str | None:
            return usual if not name and usual in outputs else name

        return replace(
            self,
            estimate=or_usual(self.estimate, "estimate"),
            se=or_usual(self.se, "se"),
            p_value=or_usual(self.p_value, "p_value"),
        )

    def _checked(self, outputs: Sequence[str], grid: Sequence[str], cells: int) -> Self:
        if self.estimate is None and self.p_value is None:
            raise InputError(f"Say which output is the estimate. There are: {list(outputs)}.")
        for name in self._named_outputs():
            one_of("output", name, outputs)
        if isinstance(self.truth, str):
            one_of("column for truth", self.truth, [*grid, *outputs])
        elif self.truth is not None and not _can_give_numbers(self.truth, cells):
            raise InputError(
                f"truth must be a number, a column's name, a function of the grid's values, or "
                f"{cells} numbers."
            )
        normal_quantile(self.level)  # which refuses a level that is not between 0 and 1
        if self.null != 0 and self.p_value:
            warn(
                f"null is not used for the power, which comes from the output {self.p_value!r}. To "
                "test that value, name the estimate and its se, or return a p-value for it."
            )
        return self

    def methods(self, outputs: Sequence[str]) -> list[str]:
        """The trial's dicts that hold the outputs asked for, unless it returned those directly."""
        asked = self.estimate or self.p_value
        sought = [asked] if asked else ["estimate", "p_value"]
        if any(name in outputs for name in sought):
            return []
        methods = [
            output.removesuffix(f".{name}")
            for output in outputs
            for name in sought
            if output.endswith(f".{name}")
        ]
        return list(dict.fromkeys(methods))

    def _of_lone_method(self, outputs: Sequence[str]) -> Self:
        """The target of a trial that returns its outputs directly."""
        if self.reference is not None:
            raise InputError("reference= needs a trial that returns a dict for each method.")
        target = self._with_defaults(outputs)
        needs_interval = target.estimate == "estimate" and not target.se and not target.interval
        if needs_interval and all(end in outputs for end in _USUAL_INTERVAL):
            return replace(target, interval=_USUAL_INTERVAL)
        return target

    def _of_method(self, method: str, outputs: Sequence[str]) -> Self:
        """With the full names of that method's outputs, and without those that it lacks."""
        prefix = f"{method}."
        available = [name.removeprefix(prefix) for name in outputs if name.startswith(prefix)]

        def in_full(name: str | None) -> str | None:
            return f"{prefix}{name}" if name in available else None

        target = self._with_defaults(available)
        ends = target.interval or ()
        if not ends and target.estimate == "estimate":
            ends = _USUAL_INTERVAL
        has_interval = all(end in available for end in ends)
        truth = self.truth.get(method) if isinstance(self.truth, Mapping) else self.truth
        if isinstance(truth, str) and truth in available:
            truth = prefix + truth
        return replace(
            target,
            estimate=in_full(target.estimate),
            se=in_full(target.se),
            p_value=in_full(target.p_value),
            interval=[prefix + end for end in ends] if has_interval else None,
            truth=truth,
            full=True,
        )

    def _check_methods(
        self, methods: Sequence[str], outputs: Sequence[str], grid: Sequence[str]
    ) -> None:
        """Refuse a method that the trial lacks, or an output that none of its methods has."""
        if "method" in grid:
            raise InputError("The grid's 'method' is also a column of the summary. Rename it.")
        if isinstance(self.truth, Mapping):
            for method in self.truth:
                one_of("method", method, methods)
        if self.reference:
            one_of("method", self.reference, methods)
        for name in self._named_outputs():
            if not any(f"{method}.{name}" in outputs for method in methods):
                one_of("output", f"{methods[0]}.{name}", outputs)  # which raises, with the choices
        if not self.estimate and not self.p_value:
            _warn_of_arrays(outputs, methods)

    def resolved(self, outputs: Sequence[str], grid: Sequence[str], cells: int) -> dict[str, Self]:
        """Each method's target, with its names filled in and checked. A lone method is called "".

        Args:
            outputs: The names of the trial's scalar outputs.
            grid: The names of the grid's columns.
            cells: How many cells the grid has.
        """
        methods = self.methods(outputs)
        if not methods:
            return {"": self._of_lone_method(outputs)._checked(outputs, grid, cells)}
        self._check_methods(methods, outputs, grid)
        reference = self.reference or methods[0]
        target = replace(self, reference=reference if len(methods) > 1 else None)
        return {
            method: target._of_method(method, outputs)._checked(outputs, grid, cells)
            for method in methods
        }
