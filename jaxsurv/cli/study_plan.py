"""A study file once it has been read and checked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypedDict, TypeVar

import numpy as np
from jax import Array

from jaxsurv.cli.study_keys import Labels
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law

Values = TypeVar("Values", np.ndarray, Array)
Truths: TypeAlias = Law | tuple[Law, Law]  # one for everyone, or the control's and the treated's


class Covariate(NamedTuple):
    """A "normal" covariate, whose settings are mean and sd, or a "bernoulli" one, with p."""

    name: str
    distribution: str
    settings: dict[str, float]

    def is_binary(self) -> bool:
        return self.distribution == "bernoulli"

    def from_uniform(self, uniform: Values, normal_quantile: Callable[[Values], Values]) -> Values:
        """Its values for those uniform numbers, which may be NumPy's or JAX's."""
        if self.is_binary():
            return (uniform < self.settings["p"]) * 1.0
        return self.settings["mean"] + self.settings["sd"] * normal_quantile(uniform)


class Cell(NamedTuple):
    """One combination of the values that the file lists."""

    labels: Labels  # for the table
    n: int
    truth: Truths
    design: Censoring | None
    share: float | None  # If given, the design has yet to be stretched to censor this share.
    effects: tuple[float, ...]  # of the covariates
    frailty: float | None  # its variance


class Tests(NamedTuple):
    """The table [tests]."""

    alpha: float = 0.05
    sides: float = 2
    rho: float | None = None
    gamma: float | None = None
    tau: float | None = None
    at: float | None = None
    direction: str | None = None  # of one-sided tests, which then include the coefficients'


class Looks(NamedTuple):
    """The table [looks]. The fields after the first two are arguments of ``js.boundaries``."""

    kind: str  # the key that places them: "fractions", "events" or "dates"
    values: list[float]
    spending: str | list[float] = "obrien_fleming"
    futility: str | float | list[float] | None = None
    binding: bool = False
    power: float | None = None

    def spends_beta(self) -> bool:
        return isinstance(self.futility, str)


class Randomisation(TypedDict, total=False):
    """The table [randomisation]. ``js.recruit`` checks the ratio and the block."""

    ratio: Sequence[float]
    block: int | Sequence[int]
    strata: str  # a binary covariate's name


class Study(NamedTuple):
    """All that a study file says."""

    cells: list[Cell]
    covariates: list[Covariate]
    estimators: list[str]  # as the file words them
    randomisation: Randomisation | None  # None if there are no arms
    visits: float | Sequence[float] | None
    tests: Tests
    replicates: int
    seed: int
    looks: Looks | None = None

    def has_arms(self) -> bool:
        return self.randomisation is not None

    def has_groups(self) -> bool:
        """Whether the first covariate that the estimators see is 0 or 1."""
        return self.has_arms() or (bool(self.covariates) and self.covariates[0].is_binary())

    def names(self) -> list[str]:
        """The covariates as the estimators see them, with any arm first."""
        names = [covariate.name for covariate in self.covariates]
        return ["arm", *names] if self.has_arms() else names
