"""Gauss's rules for independent covariates, split where the model's view of one jumps or bends.

A rule turns distributions of covariates into a few rows with shares, over which a weighted sum is
nearly the expectation. A covariate's value is placed by its *normal score*: the z at which the
standard normal has the same share below it.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law
from jaxsurv.populations.quadrature import evaluate

# The nodes for each continuous covariate, by how many there are. The rows are all combinations.
_NODES_BY_COVARIATES = {1: 32, 2: 16, 3: 10}
_NODES_FOR_MANY = 6
_MOST_ROWS = 8000
_FINE_NODES = 96  # of the rule from which each of Gauss's is made
_LARGEST_SCORE = 8.0  # beyond this lies a share of about 1e-15
_DISCRETE_TAIL = 1e-13  # the share that is left out at each end of a discrete distribution


class ScipyDistribution(Protocol):
    """A frozen distribution such as ``stats.norm(60, 10)``. A discrete one also has ``pmf``."""

    def ppf(self, q: ArrayLike) -> np.ndarray: ...
    def isf(self, q: ArrayLike) -> np.ndarray: ...


CovariateLaw: TypeAlias = Law | ScipyDistribution
# A function from rows of the true covariates to the rows that the model sees.
View: TypeAlias = Callable[[np.ndarray], ArrayLike]


class CovariateRule(NamedTuple):
    """Values, of shape (rows,) or (rows, covariates), and the share (rows,) that each carries."""

    values: np.ndarray
    shares: np.ndarray


def is_distribution(value: object) -> TypeGuard[CovariateLaw]:
    """Whether it is one of ours, or one of SciPy's."""
    return isinstance(value, Law) or hasattr(value, "ppf")


def _at_scores(law: CovariateLaw, scores: np.ndarray) -> np.ndarray:
    """The quantiles that match those normal scores, with all their digits in either tail."""
    from scipy.special import log_ndtr, ndtr

    if isinstance(law, Law):
        return evaluate(law, "inverse_hazard", -log_ndtr(-scores))
    return np.where(scores < 0, law.ppf(ndtr(scores)), law.isf(ndtr(-scores)))


def _gauss_rule(points: np.ndarray, weights: np.ndarray, count: int) -> CovariateRule:
    """The rule of ``count`` nodes that has the first 2 count - 1 moments of a finer one.

    Lanczos's method gives the polynomials that are orthogonal under the finer rule. In that basis,
    multiplying by x is a matrix whose eigenvalues are the nodes, as Golub and Welsch showed.
    """
    centre = np.average(points, weights=weights)
    centred = points - centre
    basis = np.sqrt(weights / weights.sum())[None, :]
    for _ in range(count - 1):
        vector = centred * basis[-1]
        for _ in range(2):  # the second pass removes what rounding left in the first
            vector = vector - basis.T @ (basis @ vector)
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, eigenvectors = np.linalg.eigh((basis * centred) @ basis.T)
    return CovariateRule(centre + nodes, weights.sum() * eigenvectors[0] ** 2)


def _continuous_rule(law: CovariateLaw, cuts: list[float], count: int) -> CovariateRule:
    """A rule of about ``count`` nodes, in pieces between the normal scores ``cuts``.

    It is exact for polynomials in a bounded covariate. For any other it is exact for polynomials in
    the normal score, as the covariate's own moments may be infinite.
    """
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(_FINE_NODES)
    is_bounded = np.isfinite(_at_scores(law, np.array([-np.inf, np.inf]))).all()
    if cuts:  # the pieces share the nodes, but each keeps enough to be accurate
        count = max(count // (len(cuts) + 1) + 2, count // 3)
    pieces = []
    for low, high in pairwise([-_LARGEST_SCORE, *cuts, _LARGEST_SCORE]):
        scores = (low + high) / 2 + (high - low) / 2 * unit_nodes
        weights = (high - low) * unit_weights * np.exp(-scores * scores / 2)
        if is_bounded:
            pieces.append(_gauss_rule(_at_scores(law, scores), weights, count))
        else:
            in_scores = _gauss_rule(scores, weights, count)
            pieces.append(CovariateRule(_at_scores(law, in_scores.values), in_scores.shares))
    values = np.concatenate([piece.values for piece in pieces])
    shares = np.concatenate([piece.shares for piece in pieces])
    return CovariateRule(values, shares / shares.sum())


def _discrete_rule(
    law: ScipyDistribution, pmf: Callable[[np.ndarray], np.ndarray]
) -> CovariateRule:
    """Every value of a discrete distribution that has more than a negligible share."""
    values = getattr(law, "xk", None)  # SciPy's name for values that the user has listed
    if values is None:
        values = np.arange(float(law.ppf(_DISCRETE_TAIL)), float(law.isf(_DISCRETE_TAIL)) + 1)
    return CovariateRule(1.0 * values, pmf(values))


def _cuts(view: View, laws: Sequence[CovariateLaw], column: int) -> list[float]:
    """One covariate's normal scores at which ``view`` is not smooth, the rest at their medians."""
    medians = np.concatenate([_at_scores(law, np.zeros(1)) for law in laws])

    def bends(scores: np.ndarray) -> np.ndarray:
        """The size of the view's second differences. Item i spans the scores i to i + 2."""
        rows = np.tile(medians, (len(scores), 1))
        rows[:, column] = _at_scores(laws[column], scores)
        return np.abs(np.diff(view(rows), 2, axis=0)).sum(axis=1)

    def located(low: float, high: float) -> float:
        """The score of the sharpest bend between two others. Each round narrows it 20-fold."""
        for _ in range(6):
            scores = np.linspace(low, high, 40)
            sharpest = int(np.argmax(bends(scores)))
            low, middle, high = scores[sharpest : sharpest + 3]
        return middle

    # A smooth curve bends about as much three steps away. A jump or a corner stands far out.
    scores = np.linspace(-5, 5, 2000)
    bend = bends(scores)
    nearby = np.maximum(bend[:-6], bend[6:])
    stands_out = bend[3:-3] > 20 * nearby + 1e-6 * bend.max()
    cuts: list[float] = []
    for i in 3 + np.flatnonzero(stands_out):
        if bend[i] <= 1e-9:  # mere rounding, in a view that is a straight line
            continue
        cut = located(scores[i], scores[i + 2])
        if not cuts or cut > cuts[-1] + 0.02:  # one jump shows in neighbouring differences
            cuts.append(cut)
    return cuts


def _product(rules: list[CovariateRule], least_rows: int = 0) -> CovariateRule:
    """Every combination of the rules' values, and then rows with no share up to ``least_rows``."""
    count = math.prod(len(rule.values) for rule in rules)
    if count > _MOST_ROWS:
        raise InputError(f"These distributions need {count:,} rows. Give x as a sample from them.")

    def combinations(columns: list[np.ndarray]) -> np.ndarray:
        return np.array(np.meshgrid(*columns, indexing="ij")).reshape(len(columns), -1).T

    rows = combinations([rule.values for rule in rules])
    shares = combinations([rule.shares for rule in rules]).prod(axis=1)
    spare = max(0, least_rows - count)
    return CovariateRule(np.pad(rows, ((0, spare), (0, 0)), "edge"), np.pad(shares, (0, spare)))


def distribution_rows(laws: Sequence[CovariateLaw], view: View | None) -> list[CovariateRule]:
    """Rows and shares for independent covariates, and if any is continuous, a rougher set too.

    The rougher set shows whether the rule is fine enough. It is padded to the same number of rows,
    so that the same compiled code serves both.
    """
    continuous = [j for j, law in enumerate(laws) if not hasattr(law, "pmf")]
    cuts = {j: [] if view is None else _cuts(view, laws, j) for j in continuous}

    def rules_with(nodes: int) -> list[CovariateRule]:
        rules = []
        for j, law in enumerate(laws):
            if not isinstance(law, Law) and hasattr(law, "pmf"):
                rules.append(_discrete_rule(law, law.pmf))
            else:
                rules.append(_continuous_rule(law, cuts[j], nodes))
        return rules

    nodes = _NODES_BY_COVARIATES.get(len(continuous), _NODES_FOR_MANY)
    fine = _product(rules_with(nodes))
    if not continuous:
        return [fine]
    return [fine, _product(rules_with(nodes - nodes // 5), least_rows=len(fine.shares))]
