"""What a fit's predictions of the hazard are made from, in the form that the core takes."""

from __future__ import annotations

import numpy as np

from jaxsurv.analysis.lifetimes import OfLifetimes
from jaxsurv.core.hazards import FittedHazard, Influence, NewRows
from jaxsurv.core.numerics.scaling import Units
from jaxsurv.formulas.columns import Table


class HasHazard(OfLifetimes):
    """A fit whose estimator has a ``hazard``. Its predictions are made on the working scale."""

    def _to_working(self, params: np.ndarray) -> np.ndarray:
        """Rows of estimates in the data's units, on this fit's working scale."""
        raise NotImplementedError

    def _influence(self, cov: str) -> Influence:
        """What a prediction's robust error needs, for the padded rows."""
        raise NotImplementedError

    def _has_robust_baseline(self, cov: str | None) -> bool:
        """Whether errors under that covariance need each row's ``_influence`` as well."""
        return False

    def _units(self) -> Units:
        return Units._make(self._numbers[name] for name in Units._fields)

    def _working_matrix(self, kind: str) -> np.ndarray:
        if kind == "jackknife":
            return self._refits._replace(params=self._to_working(self._refits.params)).cov()
        return self._numbers[f"working_cov_{kind}"]

    def _working_cov(self, cov: str | None) -> np.ndarray:
        """The covariance that the user's ``cov`` asks for, on the working scale."""
        kind = self._cov_kind(cov)
        self._warn_of_unknown_units(kind)
        return self._working_matrix(kind)

    def _fitted_hazard(self, cov: str | None) -> FittedHazard:
        """The fit's numbers, as ``core.derived_curves`` takes them."""
        self._require_estimates("predictions")
        theta = self._numbers["working_params"]
        return FittedHazard(theta, self._working_cov(cov), self._units())  # type: ignore[arg-type]

    def _rows_to_predict(self, newdata: Table | None) -> NewRows:
        """The rows of ``newdata``, or the fitted ones, all in one stratum."""
        x, offset = self._new_covariates(newdata)
        return NewRows(x, offset, np.zeros(len(offset), np.int32))  # type: ignore[arg-type]
