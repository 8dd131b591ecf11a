"""The truths and designs that a study file can name."""

import inspect
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

import jaxsurv as js
from jaxsurv.cli.study_keys import (
    Labels,
    TomlTable,
    as_labels,
    checked_table,
    combinations,
    kind_of,
    levels,
    within,
)
from jaxsurv.cli.study_plan import Cell, Covariate, Truths
from jaxsurv.errors import InputError
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law

_SOBOL_POINTS = 1024  # that stand for the covariates while a design is stretched


def _mixture(truths: object, shares: Sequence[float] | None = None) -> Law:
    """``truths`` holds a table for each part."""
    parts = []
    for table in levels(truths):
        (_, part), *others = _read_truths(table)
        if others:
            raise InputError("the truths in a mixture take one value for each key.")
        parts.append(part)
    return js.Mixture(parts, shares)


# A truth's keys are the arguments of its function here.
_TRUTHS: dict[str, Callable[..., Law]] = {
    "exponential": js.Exponential,
    "weibull": js.Weibull,
    "weibull_ph": js.WeibullPH,
    "gompertz": js.Gompertz,
    "lognormal": js.LogNormal,
    "loglogistic": js.LogLogistic,
    "boxcox": js.BoxCoxNormal,
    "piecewise": js.PiecewiseExponential,
    "mixture": _mixture,
}


def _read_truths(entry: object, prefix: str = "") -> list[tuple[Labels, Law]]:
    """Each truth that a table lists, with its labels, whose names begin with ``prefix``."""
    make = _TRUTHS[kind_of(entry, "distribution", _TRUTHS)]
    arguments = inspect.signature(make).parameters
    required = [name for name, argument in arguments.items() if argument.default is argument.empty]
    table = checked_table(entry, ["distribution", *arguments, "cure"], required)
    del table["distribution"]
    truths = []
    for values in combinations(table):
        truth = make(**{key: value for key, value in values.items() if key != "cure"})
        if "cure" in values:
            truth = js.Mixture(truth, cure=values["cure"])
        shown = {key: value for key, value in values.items() if key != "truths"}
        truths.append((as_labels(shown, prefix), truth))
    return truths


def read_arms(file: TomlTable) -> Sequence[tuple[Labels, Truths]]:
    """Each truth under [truth], or each pair under [control] and [treated], with its labels."""
    tables = [name for name in ("truth", "control", "treated") if name in file]
    if tables == ["truth"]:
        with within("[truth]"):
            return _read_truths(file["truth"])
    if tables != ["control", "treated"]:
        raise InputError("A study needs the table [truth], or else both [control] and [treated].")
    with within("[control]"):
        controls = _read_truths(file["control"], "control_")
    with within("[treated]"):
        treatments = _read_truths(file["treated"], "treated_")
    return [
        (control_labels | treated_labels, (control, treated))
        for (control_labels, control), (treated_labels, treated) in product(controls, treatments)
    ]


# The defaults of these three are there to be stretched, if only a share to censor is given.
def _exponential(rate: float = 1.0) -> Censoring:
    return js.RandomCensoring(js.Exponential(rate))


def _uniform(low: float = 0.0, high: float = 1.0) -> Censoring:
    return js.RandomCensoring(js.Uniform(low, high))


def _fixed(limit: float = 1.0) -> Censoring:
    return js.FixedTime(limit)


def _accrual(
    dropout: float | None = None, breaks: Sequence[float] | None = None, **calendar: float
) -> Censoring:
    """``dropout`` is a rate."""
    if "duration" not in calendar:
        raise InputError("the key 'duration' is missing.")
    return js.Accrual(
        dropout=js.Exponential(dropout) if dropout else None, breaks=breaks, **calendar
    )


# Each design's function, and the keys that it takes.
_DESIGNS: dict[str, tuple[Callable[..., Censoring], list[str]]] = {
    "exponential": (_exponential, ["rate"]),
    "uniform": (_uniform, ["low", "high"]),
    "fixed": (_fixed, ["limit"]),
    "staggered": (js.StaggeredEntry, ["limits", "shares", "fixed_sizes"]),
    "accrual": (_accrual, ["duration", "end", "events", "ramp", "breaks", "dropout"]),
}


class ListedDesign(NamedTuple):
    """A design as the file gives it."""

    labels: Labels
    design: Censoring | None
    share: float | None  # that it is to be stretched to censor


NO_CENSORING = ListedDesign({}, None, None)


def read_designs(entry: object) -> list[ListedDesign]:
    """Each design that the table [design] lists."""
    kind = kind_of(entry, "design", ["none", *_DESIGNS])
    if kind == "none":
        checked_table(entry, ["design"])
        return [NO_CENSORING]
    make, keys = _DESIGNS[kind]
    table = checked_table(entry, ["design", *keys, "share"])
    if list(table) == ["design"]:
        raise InputError(f"give the censored 'share', or the design's own settings: {keys}.")
    settings = combinations({key: table[key] for key in keys if key in table})
    first = settings[0]
    varying = [key for key in first if any(values[key] != first[key] for values in settings)]
    designs = []
    for values, share in product(settings, levels(table.get("share"))):
        labels = as_labels({key: values[key] for key in varying})
        if share is not None:
            labels["censored"] = share
        designs.append(ListedDesign(labels, make(**values), share))
    return designs


def design_of(cell: Cell, covariates: list[Covariate]) -> Censoring | None:
    """The cell's design, stretched if it must censor a given share."""
    if cell.share is None:
        return cell.design
    assert not isinstance(cell.truth, tuple), "a file with arms gives no share"
    if not covariates:
        return js.calibrate(cell.truth, cell.share, cell.design)
    from scipy.special import ndtri
    from scipy.stats import qmc

    # The points are not random, so neither is the design. Half a step keeps them off 0.
    points = qmc.Sobol(len(covariates), scramble=False).random(_SOBOL_POINTS)
    uniforms = points.T + 0.5 / _SOBOL_POINTS
    columns = [
        covariate.from_uniform(uniform, ndtri)
        for covariate, uniform in zip(covariates, uniforms, strict=True)
    ]
    return js.calibrate(
        cell.truth, cell.share, cell.design, x=np.transpose(columns), beta=cell.effects
    )
