"""The curves of a Cox fit's penalised splines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.analysis.normal_theory import wald_columns
from jaxsurv.analysis.semiparametric.cox_fit import CoxFit
from jaxsurv.core.semiparametric.penalties import spline_basis
from jaxsurv.errors import InputError, unknown
from jaxsurv.formulas import checks
from jaxsurv.formulas.penalised_design import Part, PenalisedDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_ON_A_CURVE = 101


class HasSplines(CoxFit):
    """A Cox fit whose formula may have ``pspline``."""

    _design: PenalisedDesign

    def _splines(self) -> list[Part]:
        return [part for part in self._design.parts if part.recipe.term.kind == "pspline"]

    def _variable_name(self, part: Part) -> str:
        return self._frame.formula.name_of(part.variables[0])

    def _spline(self, term: str | None) -> Part:
        """The spline that is named by its term or its variable; by default, the only one."""
        splines = self._splines()
        if not splines:
            raise InputError("This fit has no pspline() term.")
        if term is None and len(splines) == 1:
            return splines[0]
        by_name = {self._variable_name(part): part for part in splines}
        if term is None:
            raise InputError(f"Say which spline is meant: {', '.join(map(repr, by_name))}.")
        if not isinstance(term, str):
            raise InputError(
                f"term must name a spline, such as {next(iter(by_name))!r}. Give the values at "
                "which its curve is wanted as values=."
            )
        by_name |= {part.name: part for part in splines}
        for typed in (term, f"pspline({term})"):  # whatever spaces it was typed with
            if (name := self._design.find_term(typed)) in by_name:
                return by_name[name]
        raise unknown("spline", term, by_name)

    def _spline_values(self, part: Part) -> np.ndarray:
        """The spline's variable in the fitted rows."""
        return self._frame.rows.column(part.variables[0]).to_numpy(float)

    def smooth(
        self,
        term: str | None = None,
        values: ArrayLike | None = None,
        *,
        level: float = 0.95,
        cov: str | None = None,
    ) -> pd.DataFrame:
        """A spline's curve: the log hazard ratio against its mean over the fitted rows.

        Args:
            term: The spline, or its variable, such as "age". It may be left out if there is one.
            values: The values of that variable. By default there are 101 across its range.
            level: The confidence level of the pointwise band.
            cov: "model", "sandwich" or "jackknife", with the default of ``summary``.

        Returns:
            A row for each ``value``, with ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        self._require_estimates("curves")
        part = self._spline(term)
        assert part.recipe.ends is not None
        if values is None:
            fitted = self._spline_values(part)
            values = np.linspace(fitted.min(), fitted.max(), _POINTS_ON_A_CURVE)
        at = checks.numbers(checks.requested(values, "values"), "values")
        columns = self._design.terms[part.name]
        basis = (
            spline_basis(at, *part.recipe.ends, part.recipe).T - self._numbers["center"][columns]
        )
        matrix = self.cov(cov).to_numpy()[np.ix_(columns, columns)]
        se = np.sqrt(np.maximum(np.sum((basis @ matrix) * basis, axis=1), 0.0))
        table = pd.DataFrame(wald_columns(basis @ self._numbers["params"][columns], se, level))
        table.insert(0, "value", at)
        return table.drop(columns=["z", "p_value"])

    def _shown_coefficients(self) -> list[str]:
        hidden = [j for part in self._splines() for j in self._design.terms[part.name]]
        return [name for j, name in enumerate(self._design.names) if j not in hidden]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the first spline's curve, or without a spline a forest plot of the coefficients.

        Args:
            ax: The axes to draw on. By default there is a new figure.

        Returns:
            The axes.
        """
        from jaxsurv import plots

        splines = self._splines()
        return plots.smooth(self, splines[0].name, ax=ax) if splines else super().plot(ax)
