"""Running moments, in constant memory.

Sums of powers lose their digits if the mean is large beside the spread. So the values are first
shifted by the mean of the first batch, which is close enough to the final mean.
"""

from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    """An estimate from a study, with its Monte Carlo standard error."""

    value: float
    mcse: float

    def columns(self, name: str) -> dict[str, float]:
        """The two columns that hold it in a table."""
        return {name: self.value, f"{name}_mcse": self.mcse}


class Measures(NamedTuple):
    """What the moments of a series say about it. With too few values, each is NaN."""

    mean: Measure
    variance: Measure  # with divisor n
    sd: Measure  # with divisor n - 1


class Moments:
    """The sums of the first four powers of a series that arrives in batches."""

    def __init__(self) -> None:
        self.count = 0
        self._shift = 0.0
        self._sums = np.zeros(4)

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, values: np.ndarray) -> None:
        """Take in a batch of the series."""
        if values.size == 0:
            return
        if self.count == 0:
            self._shift = float(np.mean(values, dtype=float))
        shifted = values.astype(float) - self._shift
        squares = shifted * shifted
        self._sums += [shifted.sum(), squares.sum(), (shifted * squares).sum(), (squares**2).sum()]
        self.count += values.size

    @np.errstate(all="ignore")
    def measures(self) -> Measures:
        """The mean, variance and standard deviation so far.

        The variance's error is sqrt((m4 - m2^2 (n - 3) / (n - 1)) / n), where m2 and m4 are central
        moments, so it does not assume normality. The delta method gives that of the SD.
        """
        n = np.float64(self.count)  # so that dividing by 0 gives NaN
        # The moments about the shift, and from them those about the mean.
        first, second, third, fourth = self._sums / n
        m2 = np.maximum(second - first * first, 0.0)
        m4 = fourth - 4 * first * third + 6 * first * first * second - 3 * first**4
        variance_mcse = np.sqrt(np.maximum(m4 - m2**2 * (n - 3) / (n - 1), 0.0) / n)
        sd = np.sqrt(m2 * n / (n - 1))
        return Measures(
            mean=Measure(self._shift + first, sd / np.sqrt(n)),
            variance=Measure(m2, variance_mcse),
            sd=Measure(sd, variance_mcse / (2 * sd) if sd != 0 else 0.0),
        )


class VarianceRatio:
    """One series' variance, or its mean if it holds variances, over the variance of another.

    Both come from the same replicates, and the Monte Carlo error allows for that: it is the delta
    method's, on the means of the four terms x, y, x^2 and y^2, for x on top and y below.
    """

    def __init__(self, top_is_variance: bool) -> None:
        self._top_is_variance = top_is_variance
        self._count = 0
        self._shifts = np.zeros(2)
        self._sums = np.zeros(4)  # of the terms
        self._products = np.zeros((4, 4))  # of each pair of terms

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, top: np.ndarray, bottom: np.ndarray) -> None:
        """Take in a batch of both series."""
        if top.size == 0:
            return
        if self._count == 0:
            self._shifts = np.array([top.mean(), bottom.mean()])
        shifted = np.array([top, bottom]) - self._shifts[:, None]
        terms = np.concatenate([shifted, shifted**2])
        self._sums += terms.sum(axis=1)
        self._products += np.einsum("ik,jk->ij", terms, terms)
        self._count += top.size

    @np.errstate(all="ignore")
    def measure(self) -> Measure:
        """The ratio so far."""
        n = np.float64(self._count)
        means = self._sums / n
        x, y, x_squared, y_squared = means
        bottom = y_squared - y * y
        # The slopes are those of the ratio's logarithm in the four means.
        if self._top_is_variance:
            mean_variance = self._shifts[0] + x
            top = mean_variance * (n - 1) / n  # as the variance below has the divisor n
            slopes = np.array([1 / mean_variance, 2 * y / bottom, 0.0, -1 / bottom])
        else:
            top = x_squared - x * x
            slopes = np.array([-2 * x / top, 2 * y / bottom, 1 / top, -1 / bottom])
        covariance = self._products / n - np.outer(means, means)
        variance_of_log = np.maximum(slopes @ covariance @ slopes, 0.0) / (n - 1)
        return Measure(top / bottom, top / bottom * np.sqrt(variance_of_log))
