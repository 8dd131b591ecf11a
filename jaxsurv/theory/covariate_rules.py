"""Gauss's rules for independent covariates, split where the model's view of one jumps or bends."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.populations.law import Law
from jaxsurv.populations.quadrature import evaluate

_NODES = {1: 32, 2: 16, 3: 10}  # for each of so many continuous covariates; 6 for more
_MOST_ROWS, _REACH = 8000, 8.0
Rule = tuple[np.ndarray, np.ndarray]


def is_distribution(value: Any) -> bool:
    """Whether it is one of ours, or one of SciPy's such as ``stats.norm(60, 10)``."""
    return isinstance(value, Law) or hasattr(value, "ppf")


def _at_scores(law: Any, z: np.ndarray) -> np.ndarray:
    """The quantiles that match those normal scores."""
    from scipy.special import log_ndtr, ndtr

    if isinstance(law, Law):
        return evaluate(law, "inverse_hazard", -log_ndtr(-z))
    return np.where(z < 0, law.ppf(ndtr(z)), law.isf(ndtr(-z)))


def _gauss(points: np.ndarray, weights: np.ndarray, count: int) -> Rule:
    """The rule of ``count`` nodes for a finer one, by Lanczos's and Golub and Welsch's method."""
    centre, basis = np.average(points, weights=weights), [np.sqrt(weights / weights.sum())]
    for _ in range(count - 1):
        vector = (points - centre) * basis[-1]
        for _ in range(2):
            vector = vector - np.array(basis).T @ (np.array(basis) @ vector)
        basis.append(vector / np.linalg.norm(vector))
    nodes, vectors = np.linalg.eigh(np.array(basis) * (points - centre) @ np.array(basis).T)
    return centre + nodes, weights.sum() * vectors[0] ** 2


def _continuous(law: Any, cuts: list[float], count: int) -> Rule:
    """Exact for polynomials in a bounded covariate, and otherwise in its normal score."""
    unit, sizes = np.polynomial.legendre.leggauss(96)
    bounded, parts = np.isfinite(_at_scores(law, np.array([-np.inf, np.inf]))).all(), []
    count = max(count // (len(cuts) + 1) + 2, count // 3) if cuts else count
    for a, b in pairwise([-_REACH, *cuts, _REACH]):
        z = (a + b) / 2 + (b - a) / 2 * unit
        weights = (b - a) * sizes * np.exp(-z * z / 2)
        nodes, weights = _gauss(_at_scores(law, z) if bounded else z, weights, count)
        parts.append((nodes if bounded else _at_scores(law, nodes), weights))
    nodes, weights = map(np.concatenate, zip(*parts, strict=True))
    return nodes, weights / weights.sum()


def _discrete(law: Any) -> Rule:
    values = getattr(law, "xk", None)
    values = np.arange(law.ppf(1e-13), law.isf(1e-13) + 1) if values is None else values
    return 1.0 * values, law.pmf(values)


def _cuts(view: Callable[[np.ndarray], np.ndarray], laws: list[Any], j: int) -> list[float]:
    """Covariate j's normal scores at which ``view`` is not smooth, the rest at their medians."""
    medians = np.concatenate([_at_scores(law, np.zeros(1)) for law in laws])

    def bends(z: np.ndarray) -> np.ndarray:
        rows = np.tile(medians, (len(z), 1))
        rows[:, j] = _at_scores(laws[j], z)
        return np.abs(np.diff(view(rows), 2, axis=0)).sum(axis=1)  # type: ignore[no-any-return]

    scores, cuts = np.linspace(-5, 5, 2000), list[float]()
    bend = bends(scores)
    for i in 3 + np.flatnonzero(
        bend[3:-3] > 20 * np.maximum(bend[:-6], bend[6:]) + 1e-6 * bend.max()
    ):
        z, k = scores, int(i)
        for _ in range(6):
            z = np.linspace(z[k], z[k + 2], 40)
            k = int(np.argmax(bends(z)))
        if bend[i] > 1e-9 and (not cuts or z[k + 1] > cuts[-1] + 0.02):
            cuts.append(z[k + 1])
    return cuts


def _product(rules: list[Rule], size: int) -> Rule:
    """Every combination, and after them rows with no share, to make that size."""
    if (count := math.prod(len(nodes) for nodes, _ in rules)) > _MOST_ROWS:
        raise InputError(f"These distributions need {count:,} rows. Give x as a sample from them.")
    values, shares = (
        np.array(np.meshgrid(*parts, indexing="ij")).reshape(len(rules), -1).T
        for parts in zip(*rules, strict=True)
    )
    more = max(0, size - count)
    return np.pad(values, ((0, more), (0, 0)), "edge"), np.pad(shares.prod(axis=1), (0, more))


def distribution_rows(laws: list[Any], view: Any) -> list[Rule]:
    """Rows and shares for independent covariates, and if any is continuous, a rougher set too."""
    smooth = [j for j, law in enumerate(laws) if not hasattr(law, "pmf")]
    cuts = {j: _cuts(view, laws, j) if view else [] for j in smooth}
    count, found = _NODES.get(len(smooth), 6), list[Rule]()
    for nodes in (count, count - count // 5)[: 1 + bool(smooth)]:
        rules = [
            _continuous(law, cuts[j], nodes) if j in cuts else _discrete(law)
            for j, law in enumerate(laws)
        ]
        found.append(_product(rules, len(found[0][1]) if found else 0))
    return found
