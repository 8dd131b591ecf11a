"""Read a study from TOML. The file holds names and numbers only, and nothing in it is run."""

import difflib
import inspect
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import jaxsurv as js
from jaxsurv.core.parametric.family import BUILT_IN
from jaxsurv.data.delimited import decode
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.distributions import number
from jaxsurv.runtime.batching import positive_integer

TRUTHS = {
    "exponential": js.Exponential,
    "weibull": js.Weibull,
    "gompertz": js.Gompertz,
    "lognormal": js.LogNormal,
    "loglogistic": js.LogLogistic,
    "boxcox": js.BoxCoxNormal,
}
_DESIGNS = {
    "none": (None, []),
    "exponential": (lambda rate=1.0: js.RandomCensoring(js.Exponential(rate)), ["rate"]),
    "uniform": (
        lambda low=0.0, high=1.0: js.RandomCensoring(js.Uniform(low, high)),
        ["low", "high"],
    ),
    "fixed": (lambda limit=1.0: js.FixedTime(limit), ["limit"]),
    "staggered": (js.StaggeredEntry, ["limits", "shares", "fixed_sizes"]),
}
_COVARIATES = {"normal": {"mean": 0.0, "sd": 1.0}, "bernoulli": {"p": 0.5}}
ESTIMATORS = [*BUILT_IN, "cox", "logrank", "kaplan_meier"]


class Covariate(NamedTuple):
    """A normal (mean, sd) or Bernoulli (p) covariate."""

    name: str
    distribution: str
    settings: dict[str, float]


class StudyCell(NamedTuple):
    """``labels`` holds the settings that vary, for the table."""

    labels: dict[str, Any]
    n: int
    truth: Any
    design: Any
    share: float | None
    effects: tuple[float, ...]


class Study(NamedTuple):
    """A checked study file."""

    cells: list[StudyCell]
    covariates: list[Covariate]
    estimators: list[str]
    replicates: int
    seed: int


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, TypeError) as error:
        raise InputError(f"In {place}: {error}") from error


def _table(given: Any, keys: list[str], required: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError(f"expected a table of keys, not {given!r}.")
    for key in given:
        one_of("key", key, keys)
    for key in required:
        if key not in given:
            raise InputError(f"the key {key!r} is missing.")
    return dict(given)


def _kind(given: Any, key: str, kinds: dict[str, Any]) -> str:
    """The value of the key that decides which other keys a table may have."""
    if not isinstance(given, dict) or key not in given:
        near = difflib.get_close_matches(key, given if isinstance(given, dict) else [], 1)
        hint = f" Did you mean it by {near[0]!r}?" if near else ""
        raise InputError(f"the key {key!r} is missing.{hint} Choose from: {', '.join(kinds)}.")
    one_of(key, given[key], kinds)
    return str(given[key])


def _listed(value: Any) -> list[Any]:
    if value == []:
        raise InputError("a list of values is empty.")
    return value if isinstance(value, list) else [value]


def _truths(given: Any) -> list[tuple[dict[str, Any], Any]]:
    law = TRUTHS[_kind(given, "distribution", TRUTHS)]
    parameters = inspect.signature(law).parameters
    required = tuple(name for name, p in parameters.items() if p.default is p.empty)
    table = _table(given, ["distribution", *parameters], required)
    del table["distribution"]
    settings = [
        dict(zip(table, row, strict=True)) for row in product(*map(_listed, table.values()))
    ]
    return [(labels, law(**labels)) for labels in settings]


def _censoring(given: Any) -> tuple[Any, list[Any]]:
    make, keys = _DESIGNS[_kind(given, "design", _DESIGNS)]
    table = _table(given, ["design", *keys, *["share"] * bool(make)])
    if make and len(table) == 1:
        raise InputError(f"give the censored 'share', or the design's own settings: {keys}.")
    shares = _listed(table.get("share"))
    return make and make(**{key: table[key] for key in keys if key in table}), shares


def _covariate(given: Any) -> tuple[Covariate, list[float]]:
    kind = _kind(given, "distribution", _COVARIATES)
    table = _table(
        given, ["name", "distribution", "effect", *_COVARIATES[kind]], ("name", "effect")
    )
    settings = {
        key: number(key, table.get(key, default), positive=key != "mean")
        for key, default in _COVARIATES[kind].items()
    }
    if settings.get("p", 0) >= 1:
        raise InputError("p must lie between 0 and 1.")
    effects = [number("effect", effect) for effect in _listed(table["effect"])]
    return Covariate(str(table["name"]), kind, settings), effects


def read_study(path: Path) -> Study:
    """Any list of values makes a dimension of the grid."""
    try:
        given = tomllib.loads(decode(path.read_bytes(), None))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    with _within(str(path)):
        keys = ["n", "truth", "estimators", "censoring", "covariates", "replicates", "seed"]
        top = _table(given, keys, ("n", "truth", "estimators"))
        sizes = [positive_integer("n", n) for n in _listed(top["n"])]
        for name in _listed(top["estimators"]):
            one_of("estimator", name, ESTIMATORS)
        estimators = list(dict.fromkeys(_listed(top["estimators"])))
    with _within("[truth]"):
        truths = _truths(top["truth"])
    with _within("[censoring]"):
        design, shares = _censoring(top.get("censoring", {"design": "none"}))
    with _within("[[covariates]]"):
        pairs = (
            [_covariate(table) for table in _listed(top["covariates"])]
            if "covariates" in top
            else []
        )
    covariates = [covariate for covariate, _ in pairs]
    names = [covariate.name for covariate in covariates]
    if len({*names, "Intercept", "lambda", "sigma", "alpha"}) < len(names) + 4:
        raise InputError(
            f"The covariates {names} need names that differ, from the parameters' too."
        )
    if "cox" in estimators and not covariates:
        raise InputError("The estimator 'cox' needs a covariate.")
    if "logrank" in estimators and [c.distribution for c in covariates[:1]] != ["bernoulli"]:
        raise InputError("'logrank' compares the groups of the first covariate: make it bernoulli.")

    cells = []
    for n, (own, truth), share, effects in product(
        sizes, truths, shares, product(*(e for _, e in pairs))
    ):
        labels = {"n": n, **own, **({} if share is None else {"censored": share})}
        labels.update({f"effect_{name}": e for name, e in zip(names, effects, strict=True)})
        cells.append(StudyCell(labels, n, truth, design, share, effects))
    return Study(cells, covariates, estimators, top.get("replicates", 1000), top.get("seed", 0))
