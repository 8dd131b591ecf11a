"""Every table function, every member of its result and every option, found by introspection.

Nothing here lists what exists. The tables below only say what to pass for an argument of a given
name, and a test fails on an argument that they do not know, so a new one cannot be forgotten.
"""

import inspect
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import jaxsurv as js
from tests.support import close, regression_data

ANALYSES = {
    name: getattr(js, name)
    for name in js.__all__
    if inspect.isfunction(getattr(js, name))
    and getattr(js, name).__module__.startswith("jaxsurv.analysis")
}
BATCHED = [name for name in ANALYSES if name.endswith("_many")]
BY_FORMULA = [name for name, f in ANALYSES.items() if "formula" in inspect.signature(f).parameters]
OF_LIFETIMES = [name for name in BY_FORMULA if name != "glm"]
OTHERS = [name for name in ANALYSES if name not in BATCHED + BY_FORMULA]

TIMES = [0.0, 1.5, 3.2]
NEW_ROWS = {"x": [-0.5, 1.0], "z": [0, 1]}


def subjects(seed, n=90):
    """Tied times, two causes, whole and fractional weights, and clusters."""
    rng, d = np.random.default_rng([seed, 1]), regression_data(seed, n, ties=True)
    return d.assign(
        id=[f"P{k}" for k in rng.permutation(n)],
        cause=d["status"] * rng.choice([1, 1, 2], n),
        whole=rng.integers(1, 4, n),
        part=rng.uniform(0.3, 3, n),
        site=rng.integers(20, size=n),
    )


def cut_at_random(d, seed):
    """Each subject is cut up to three times, half of them at times when others have events.

    Its rows end up far apart, but the subjects first appear in the same order.
    """
    rng, pieces = np.random.default_rng([seed, 2]), []
    for row, subject in enumerate(d.to_dict("records")):
        cuts = rng.uniform(0, subject["time"], rng.integers(4))
        cuts = np.where(rng.random(len(cuts)) < 0.5, np.floor(2 * cuts) / 2, cuts)
        edges = np.unique([0, *cuts, subject["time"]])
        for k in range(len(edges) - 1):
            no_event = {} if k == len(edges) - 2 else {"status": 0, "cause": 0}
            place = {"start": edges[k], "time": edges[k + 1], "piece": k, "row": row}
            pieces.append(subject | place | no_event)
    return pd.DataFrame(pieces).sort_values(["piece", "row"], ignore_index=True)


def takes(name, argument):
    return argument in inspect.signature(ANALYSES[name]).parameters


def analyse(name, data, **options):
    """A regression on x and z, or else a comparison of the groups z."""
    if name == "glm":
        return js.glm("status ~ x + z", data, **{"family": "binomial"} | options)
    event = "cause" if takes(name, "censored") else "status"
    start = "start, " if "start" in data else ""
    terms = "x + z" if "Fit" in str(inspect.signature(ANALYSES[name]).return_annotation) else "z"
    quick = {"family": "lognormal", "replicates": 20}
    quick = {option: value for option, value in quick.items() if takes(name, option)}
    return ANALYSES[name](f"Surv({start}time, {event}) ~ {terms}", data, **quick | options)


# What a method is called with, by the name of its argument.
USUAL = {
    "times": TIMES,
    "probabilities": [0.3],
    "newdata": NEW_ROWS,
    "parameter": "x",
    "replicates": 8,
    "values": [0.1],
    "over": "z",
    "tau": 4.0,
}
# Other values of each option. A key may begin with the method's name, or the class's too.
OTHER_VALUES = {
    "times": [[0.4, 2.5]],
    "probabilities": [[0.2]],
    "newdata": [{"x": [0.3], "z": [1]}],
    "standardised_survival.newdata": [NEW_ROWS],
    "parameter": ["z"],
    "replicates": [9],
    "qq_test.replicates": [400],
    "values": [[0.2]],
    "over": [{"x": [0, 1]}],
    "tau": [3.0, None],
    "level": [0.8],
    "cov": ["sandwich", "jackknife"],
    "cov.kind": ["sandwich", "jackknife"],
    "CoxFit.residuals.kind": ["deviance", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld"],
    "FineGrayFit.residuals.kind": ["score", "dfbeta", "schoenfeld"],
    "GlmFit.residuals.kind": ["pearson", "response"],
    "ParametricFit.residuals.kind": ["cox_snell", "martingale", "dfbeta"],
    "FineGrayFit.cov": ["model", "jackknife"],
    "FineGrayFit.cov.kind": ["model", "jackknife"],
    "FineGrayFit.test.method": ["lr"],
    "seed": [5],
    "hypothesis": ["z"],
    "method": ["wald", "score"],
    "difference": [True],
    "reference": ["mean", {"x": [1.0], "z": [1]}],
    "transform": ["rank", "log", "identity"],
    "cause": [2],
    "state": [2],
    "kernel": ["gaussian"],
    "bandwidth": ["cv", 0.7],
    "reflect": [True],
}


def members(result):
    """The public names of a result, less those that it has for being a tuple."""
    return [name for name in dir(result) if name[0] != "_" and not hasattr(tuple, name)]


def arguments(result, member):
    """Those that take a value, if it is a method. ``ax`` and ``path`` only say where to put it."""
    method = getattr(type(result), member, None)
    if not inspect.isfunction(method):
        return []
    given = list(inspect.signature(method).parameters.values())[1:]
    return [p.name for p in given if "VAR" not in p.kind.name and p.name not in ("ax", "path")]


def other_values(result, member, option):
    owner = type(result).__name__
    for key in (f"{owner}.{member}.{option}", f"{member}.{option}", f"{owner}.{option}", option):
        if key in OTHER_VALUES:
            return OTHER_VALUES[key]
    raise AssertionError(f"OTHER_VALUES has nothing to try for {owner}.{member}({option}=).")


def ask(result, member, **options):
    """The value of an attribute, or what a method gives."""
    if not inspect.isfunction(getattr(type(result), member, None)):
        return getattr(result, member)
    if member == "save":
        with tempfile.TemporaryDirectory() as folder:
            result.save(Path(folder) / "fit")
            return js.load(Path(folder) / "fit")
    usual = {name: USUAL[name] for name in arguments(result, member) if name in USUAL}
    if member == "standardised_survival":
        usual.pop("newdata", None)  # so that the mean is over the fitted subjects
    if member == "qq_test":
        usual["replicates"] = 300  # enough that two seeds do not give one p-value
    return getattr(result, member)(*["z"] * (member == "given"), **usual | options)


def questions(result):
    """Each member with no option changed, and with each other value of each option."""
    for member in members(result):
        yield member, {}
        for option in arguments(result, member):
            for value in other_values(result, member, option):
                yield member, {option: value}


def is_result(value):
    return type(value).__module__.startswith("jaxsurv") and not isinstance(value, int | tuple)


def contents(value):
    """What a value holds, as a list of arrays. A further result gives its tables."""
    if isinstance(value, Axes):
        drawn = [line.get_xydata() for line in value.lines]
        drawn += [path.vertices for band in value.collections for path in band.get_paths()]
        plt.close(value.figure)
        return drawn
    if isinstance(value, pd.DataFrame | pd.Series):
        table = pd.DataFrame(value)
        return [np.asarray(table.columns), *(column.to_numpy() for _, column in table.items())]
    if is_result(value):
        tables = [name for name in ("summary", "interval", "table") if hasattr(value, name)]
        return [part for name in tables for part in contents(ask(value, name))] or [
            np.array(repr(value))
        ]
    return [np.asarray(value)]


class Outcome(NamedTuple):
    """What came of a call: its contents or the words of its refusal, and its warnings."""

    contents: list | None
    refusal: str
    warnings: list


def outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            found, refusal = contents(call()), ""
        except js.InputError as error:
            found, refusal = None, str(error)
    return Outcome(found, refusal, [str(warning.message) for warning in caught])


def agree(first, second):
    """Whether two outcomes are the same. A NaN, such as a positive parameter's z, matches a NaN."""
    if first.contents is None or second.contents is None:
        return first.contents is second.contents
    if [a.shape for a in first.contents] != [b.shape for b in second.contents]:
        return False
    try:
        for a, b in zip(first.contents, second.contents, strict=True):
            if a.dtype.kind == "f":
                close(a, b, 2e-6, 1e-9, nan=True)
            else:
                np.testing.assert_array_equal(a, b)
    except AssertionError:
        return False
    return True
