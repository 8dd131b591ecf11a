"""Running moments, in constant memory."""

from typing import Any

import numpy as np


class Moments:
    """Sums of the first four powers, taken about the first batch's mean to avoid cancellation."""

    def __init__(self) -> None:
        self.count, self._shift, self._sums = 0, 0.0, np.zeros(4)

    def add(self, values: np.ndarray) -> None:
        if values.size == 0:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            if self.count == 0:
                self._shift = float(np.mean(values, dtype=float))
            first = values.astype(float) - self._shift
            second = first * first
            self._sums += [first.sum(), second.sum(), (first * second).sum(), (second**2).sum()]
        self.count += values.size

    def measures(self) -> dict[str, Any]:
        """The mean, the variance with divisor n, the SD with divisor n - 1, and their errors."""
        n = np.float64(self.count)
        with np.errstate(all="ignore"):
            a, b, c, d = self._sums / n
            variance = np.maximum(b - a * a, 0.0)
            fourth = d - 4 * a * c + 6 * a * a * b - 3 * a**4
            variance_mcse = np.sqrt(np.maximum(fourth - variance**2 * (n - 3) / (n - 1), 0.0) / n)
            sd = np.sqrt(variance * n / (n - 1))
            return {
                "mean": self._shift + a,
                "mean_mcse": sd / np.sqrt(n),
                "variance": variance,
                "variance_mcse": variance_mcse,
                "sd": sd,
                "sd_mcse": variance_mcse / (2 * sd) if sd != 0 else 0.0,
            }


class VarianceRatio:
    """One series' variance, or its mean if it holds variances, over the variance of another.

    Both come from the same replicates, and the Monte Carlo error allows for that: it is the delta
    method's, on the means of the values and their squares.
    """

    def __init__(self, top_is_variance: bool) -> None:
        self._plain, self._count = top_is_variance, 0
        self._shift, self._sums, self._products = np.zeros((2, 1)), np.zeros(4), np.zeros((4, 4))

    def add(self, top: np.ndarray, bottom: np.ndarray) -> None:
        if top.size == 0:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            if self._count == 0:
                self._shift = np.array([[top.mean()], [bottom.mean()]])
            centred = np.array([top, bottom]) - self._shift
            terms = np.concatenate([centred, centred**2])
            self._sums += terms.sum(axis=1)
            self._products += np.einsum("ik,jk->ij", terms, terms)
        self._count += top.size

    def measure(self) -> tuple[float, float]:
        """The ratio and its error."""
        n = np.float64(self._count)
        with np.errstate(all="ignore"):
            a, b, aa, bb = means = self._sums / n
            top, bottom = aa - a * a, bb - b * b
            slopes = [-2 * a / top, 2 * b / bottom, 1 / top, -1 / bottom]
            if self._plain:
                mean = self._shift[0, 0] + a
                top, slopes[0], slopes[2] = mean * (n - 1) / n, 1 / mean, 0.0
            spread = slopes @ (self._products / n - np.outer(means, means)) @ slopes
            return top / bottom, top / bottom * np.sqrt(np.maximum(spread, 0.0) / (n - 1))
