"""What a table's penalised Cox fit reports of its terms, and the error of a frailty fit's curves.

These take NumPy arrays, so that reading a result compiles nothing more.
"""

from typing import NamedTuple

import numpy as np

from jaxsurv.core.semiparametric.cox_hazard import Baseline, predicted_hazards

# As in R, a chi-square test is given at least so many degrees of freedom. With none, any statistic
# at all would be significant.
LEAST_DF = 0.5


def term_df(cov: np.ndarray, cov_sampling: np.ndarray) -> float:
    """The degrees of freedom of Gray (1992), from a term's own blocks of V and V I V."""
    return float(np.trace(np.linalg.solve(cov, cov_sampling)))


def wald_statistic(coefficients: np.ndarray, cov: np.ndarray) -> float:
    """b' V^-1 b, for the hypothesis that a term's coefficients are all 0."""
    return float(coefficients @ np.linalg.solve(cov, coefficients))


def slope_weights(cov: np.ndarray, spacing: float) -> np.ndarray:
    """The combination of a spline's coefficients that is the slope of its linear part.

    It is their generalised least squares regression on the centres of the B-splines, which lie
    that far apart (Therneau and Grambsch 2000).
    """
    line = np.column_stack([np.ones(len(cov)), spacing * np.arange(len(cov))])
    weighted = np.linalg.solve(cov, line)
    return np.linalg.solve(line.T @ weighted, weighted.T)[1]


class FrailtyErrors(NamedTuple):
    """``frailty.Conditional``, for G groups. The group -1 stands for a frailty of exactly 0."""

    cov: np.ndarray  # (G, G), or its diagonal
    slopes: np.ndarray  # (p, G)
    curvature: np.ndarray  # of the penalty, (G,)

    def slopes_of(self, groups: np.ndarray) -> np.ndarray:
        """The slopes of each row's frailty, as (rows, p)."""
        return np.where(groups[:, None] >= 0, self.slopes.T[groups], 0.0)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance of each pair of groups' frailties, for known coefficients."""
        entries = self.cov[first] * (first == second) if self.is_sparse else self.cov[first, second]
        return np.where((first >= 0) & (second >= 0), entries, 0.0)

    @property
    def is_sparse(self) -> bool:
        """Whether only the diagonal is held."""
        return self.cov.ndim == 1

    def contrast_errors(
        self, x: np.ndarray, groups: np.ndarray, reference: np.ndarray, cov: np.ndarray
    ) -> np.ndarray:
        """The error of x'beta + b - b_reference, for working covariates ``x`` (rows, p)."""
        x = x - self.slopes_of(groups) + self.slopes_of(reference)
        own = self.between(groups, groups) + self.between(reference, reference)
        own -= 2 * self.between(groups, reference)
        return np.sqrt(np.maximum(np.sum((x @ cov) * x, axis=1) + own, 0.0))

    def hazards(
        self,
        baseline: Baseline,
        falls: np.ndarray,
        x: np.ndarray,
        risk: np.ndarray,
        groups: np.ndarray,
        cov: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """``predicted_hazards``, whose error allows for the estimation of the frailties too.

        ``falls`` (times, G) is minus the baseline's derivative in them. The frailties follow the
        coefficients by their ``slopes``, and what is left of their error is independent of those.
        """
        if np.all(groups < 0):
            # Only the penalty says where the frailties' common level is, which a diagonal cannot
            # show. So that level is set apart, with its exact variance.
            total = self.curvature.sum()
            falls = falls - np.outer(baseline.hazard, self.curvature / total)
            baseline = baseline._replace(variance=baseline.variance + baseline.hazard**2 / total)
        following = baseline._replace(slope=baseline.slope - falls @ self.slopes.T)
        hazard, se = predicted_hazards(following, x - self.slopes_of(groups), risk, cov)
        with_baseline = falls * self.cov if self.is_sparse else falls @ self.cov
        with_own = np.where(groups[:, None] >= 0, with_baseline.T[groups], 0.0)
        variance = (
            self.between(groups, groups)[:, None] * baseline.hazard**2
            - 2 * baseline.hazard * with_own
            + np.sum(with_baseline * falls, axis=1)
        )
        return hazard, np.hypot(se, risk[:, None] * np.sqrt(np.maximum(variance, 0.0)))
