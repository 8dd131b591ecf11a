"""Read a study from TOML. The file holds names and numbers only, and nothing in it is run."""

import tomllib
import warnings
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from jaxsurv.cli.study_keys import checked_table, kind_of, levels, within
from jaxsurv.cli.study_populations import read_arms, read_designs
from jaxsurv.core.options import known_number, whole_number
from jaxsurv.core.parametric.family import BUILT_IN, Family, as_family
from jaxsurv.data.delimited import decode
from jaxsurv.errors import InputError, one_of

_COVARIATES = {"normal": {"mean": 0.0, "sd": 1.0}, "bernoulli": {"p": 0.5}}
TESTS = ["logrank", "maxcombo", "likelihood_ratio"]
DIFFERENCES = {"restricted_mean_difference": "tau", "survival_difference": "at"}
ESTIMATORS = [*BUILT_IN, "cox", "kaplan_meier", *TESTS, *DIFFERENCES]
_KEYS = ["n", "estimators", "truth", "control", "treated", "censoring", "covariates", "frailty"]
_KEYS += ["randomisation", "visits", "tests", "replicates", "seed"]


class Covariate(NamedTuple):
    """A normal (mean, sd) or Bernoulli (p) covariate."""

    name: str
    distribution: str
    settings: dict[str, float]


class StudyCell(NamedTuple):
    """``labels`` holds the settings that vary, for the table."""

    labels: dict[str, Any]
    n: int
    truth: Any  # or a pair, for the two arms
    design: Any
    share: float | None
    effects: tuple[float, ...]
    frailty: float | None


class Tests(NamedTuple):
    """The settings of the two-sample tests."""

    alpha: float = 0.05
    sides: float = 2
    rho: float | None = None
    gamma: float | None = None
    tau: float | None = None
    at: float | None = None
    direction: str | None = None  # of one-sided tests, which then include the coefficients'


class Study(NamedTuple):
    """A checked study file."""

    cells: list[StudyCell]
    covariates: list[Covariate]
    estimators: list[str]
    randomisation: dict[str, Any] | None  # None without arms
    visits: Any
    tests: Tests
    replicates: int
    seed: int

    def names(self) -> list[str]:
        """The columns of x, as the estimators see them."""
        return ["arm"] * (self.randomisation is not None) + [c.name for c in self.covariates]


def _covariate(given: Any) -> tuple[Covariate, list[float]]:
    kind = kind_of(given, "distribution", _COVARIATES)
    table = checked_table(
        given, ["name", "distribution", "effect", *_COVARIATES[kind]], ("name", "effect")
    )
    settings = {
        key: known_number(key, table.get(key, default), positive=key != "mean")
        for key, default in _COVARIATES[kind].items()
    }
    if settings.get("p", 0) >= 1:
        raise InputError("p must lie between 0 and 1.")
    effects = [known_number("effect", effect) for effect in levels(table["effect"])]
    return Covariate(str(table["name"]), kind, settings), effects


def _tests(given: Any) -> Tests:
    table = checked_table(given, list(Tests._fields))
    direction = table.pop("direction", None)
    numbers = {
        k: known_number(k, v, positive=True, zero=k in ("rho", "gamma")) for k, v in table.items()
    }
    tests = Tests(**numbers, direction=direction)
    if direction is not None:
        one_of("direction", direction, ["longer", "shorter"])
        if tests.sides != 1:
            raise InputError("a direction is for one-sided tests. Give sides = 1 as well.")
    if tests.sides not in (1, 2) or not tests.alpha < 1:
        raise InputError("sides must be 1 or 2, and alpha must lie between 0 and 1.")
    return tests


def _randomisation(top: dict[str, Any], covariates: list[Covariate]) -> dict[str, Any] | None:
    if "truth" in top:
        if "randomisation" in top:
            raise InputError("it needs the arms [control] and [treated] in place of [truth].")
        return None
    table = checked_table(top.get("randomisation", {}), ["ratio", "block", "strata"])
    if "strata" in table:
        names = [c.name for c in covariates if c.distribution == "bernoulli"]
        one_of("bernoulli covariate for strata", table["strata"], names)
    return table


def family_of(estimator: Any) -> Family | None:
    """The family that an estimator names, such as "gamma" or "spline(2)"."""
    is_family = isinstance(estimator, str) and (estimator in BUILT_IN or "(" in estimator)
    return as_family(estimator) if is_family else None


def _check(study: Study) -> None:
    names, families = study.names(), filter(None, map(family_of, study.estimators))
    taken = {"Intercept", *(name for family in families for name in family.parameters)}
    if len({*names, *taken}) < len(names) + len(taken):
        raise InputError(
            f"The covariates {names} need names that differ, from the parameters' too."
        )
    groups = study.randomisation is not None or [c.distribution for c in study.covariates[:1]] == [
        "bernoulli"
    ]
    for name in study.estimators:
        if name in ("cox", "likelihood_ratio") and not names:
            raise InputError(f"The estimator {name!r} needs a covariate.")
        if name in ("logrank", "maxcombo", *DIFFERENCES) and not groups:
            raise InputError(
                f"{name!r} compares the groups of the first covariate: make it bernoulli."
            )
        if name in DIFFERENCES and getattr(study.tests, DIFFERENCES[name]) is None:
            raise InputError(f"{name!r} needs a time: give {DIFFERENCES[name]} under [tests].")
        if study.visits is not None and not family_of(name):
            raise InputError(f"visits give intervals, which a family can fit and {name!r} cannot.")
    for cell in study.cells:
        if cell.share is not None and (study.randomisation is not None or cell.frailty is not None):
            raise InputError("With arms or a frailty, give the design's own settings, not a share.")


def _warn_of_unused_settings(study: Study) -> None:
    users = {"rho": "logrank", "gamma": "logrank"} | {
        key: name for name, key in DIFFERENCES.items()
    }
    for key, estimator in users.items():
        if getattr(study.tests, key) is not None and estimator not in study.estimators:
            message = f"{key} under [tests] is not used, as {estimator!r} is not an estimator here."
            warnings.warn(message, stacklevel=1)
    fits = [name for name in study.estimators if name == "cox" or family_of(name)]
    if fits and study.names() and study.tests.sides == 1 and study.tests.direction is None:
        warnings.warn(
            f"The tests of the coefficients in {', '.join(fits)} stay two-sided. To make them "
            'one-sided too, give direction = "longer" or "shorter" under [tests].',
            stacklevel=1,
        )


def read_study(path: Path, required: tuple[str, ...] = ("n", "estimators")) -> Study:
    """Any list of values makes a dimension of the grid."""
    try:
        given = tomllib.loads(decode(path.read_bytes(), None))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    with within(str(path)):
        top = checked_table(given, _KEYS, required)
        sizes = [whole_number("n", n) for n in levels(top.get("n", 1))]
        for name in levels(top.get("estimators", "logrank")):
            if not family_of(name):
                one_of("estimator", name, ESTIMATORS)
        estimators = list(dict.fromkeys(levels(top.get("estimators", "logrank"))))
        frailties = [
            v if v is None else known_number("frailty", v, positive=True, zero=True)
            for v in levels(top.get("frailty"))
        ]
    truths = read_arms(top)
    with within("[censoring]"):
        designs = read_designs(top.get("censoring", {"design": "none"}))
    with within("[[covariates]]"):
        pairs = (
            [_covariate(table) for table in levels(top["covariates"])]
            if "covariates" in top
            else []
        )
    covariates = [covariate for covariate, _ in pairs]
    with within("[randomisation]"):
        randomisation = _randomisation(top, covariates)
    with within("[tests]"):
        tests = _tests(top.get("tests", {}))

    cells = []
    for n, (own, truth), design, effects, frailty in product(
        sizes, truths, designs, product(*(e for _, e in pairs)), frailties
    ):
        labels = {
            "n": n,
            **own,
            **design.labels,
            **({} if frailty is None else {"frailty": frailty}),
        }
        labels.update({f"effect_{c.name}": e for c, e in zip(covariates, effects, strict=True)})
        cells.append(StudyCell(labels, n, truth, design.censoring, design.share, effects, frailty))
    running = top.get("replicates", 1000), top.get("seed", 0)
    study = Study(cells, covariates, estimators, randomisation, top.get("visits"), tests, *running)
    _check(study)
    _warn_of_unused_settings(study)
    return study
