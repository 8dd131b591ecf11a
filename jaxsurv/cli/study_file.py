"""Read a study from TOML. The file holds names and numbers only, and nothing in it is run."""

import tomllib
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from jaxsurv.cli.study_estimators import all_words, study_estimator
from jaxsurv.cli.study_keys import Labels, TomlTable, checked_table, kind_of, levels, within
from jaxsurv.cli.study_looks import ending_with, read_looks
from jaxsurv.cli.study_plan import Cell, Covariate, Randomisation, Study, Tests
from jaxsurv.cli.study_populations import NO_CENSORING, ListedDesign, read_arms, read_designs
from jaxsurv.core.options import known_number, whole_number
from jaxsurv.core.spellings import ALIASES, both_spellings
from jaxsurv.data.delimited import decode
from jaxsurv.errors import InputError, one_of
from jaxsurv.theory.directions import OF_LIFE

_DESIGN_ALIASES = [alias for alias, word in ALIASES.items() if word == "design"]
_KEYS = [
    *("n", "estimators", "replicates", "seed", "frailty", "visits"),
    *("truth", "control", "treated", "randomisation", "design", "covariates", "tests", "looks"),
    *_DESIGN_ALIASES,
]
# Each distribution's settings, with their defaults.
_COVARIATES = {"normal": {"mean": 0.0, "sd": 1.0}, "bernoulli": {"p": 0.5}}


def _read_covariate(entry: object) -> tuple[Covariate, list[float]]:
    """One of the [[covariates]], and the effects that it has in the grid."""
    kind = kind_of(entry, "distribution", _COVARIATES)
    keys = ["name", "distribution", "effect", *_COVARIATES[kind]]
    table = checked_table(entry, keys, required=["name", "effect"])
    settings = {
        key: known_number(key, table.get(key, default), positive=key != "mean")
        for key, default in _COVARIATES[kind].items()
    }
    if settings.get("p", 0) >= 1:
        raise InputError("p must lie between 0 and 1.")
    effects = [known_number("effect", effect) for effect in levels(table["effect"])]
    return Covariate(str(table["name"]), kind, settings), effects


def _read_tests(entry: object) -> Tests:
    table = checked_table(entry, Tests._fields)
    direction = table.pop("direction", None)
    numbers = {
        key: known_number(key, value, positive=True, zero=key in ("rho", "gamma"))
        for key, value in table.items()
    }
    tests = Tests(**numbers, direction=direction)
    if direction is not None:
        one_of("direction", direction, OF_LIFE)
        if tests.sides != 1:
            raise InputError("a direction is for one-sided tests. Give sides = 1 as well.")
    if tests.sides not in (1, 2) or not tests.alpha < 1:
        raise InputError("sides must be 1 or 2, and alpha must lie between 0 and 1.")
    return tests


def _read_randomisation(file: TomlTable, covariates: list[Covariate]) -> Randomisation | None:
    """None if the study has no arms."""
    if "truth" in file:
        if "randomisation" in file:
            raise InputError("it needs the arms [control] and [treated] in place of [truth].")
        return None
    table = checked_table(file.get("randomisation", {}), ["ratio", "block", "strata"])
    if "strata" in table:
        binary = [covariate.name for covariate in covariates if covariate.is_binary()]
        one_of("bernoulli covariate for strata", table["strata"], binary)
    return Randomisation(**table)  # type: ignore[typeddict-item]


def _read_design_table(file: TomlTable) -> list[ListedDesign]:
    """The designs under [design], or under another spelling of it."""
    spellings = [key for key in (*_DESIGN_ALIASES, "design") if key in file]
    if not spellings:
        return [NO_CENSORING]
    key = spellings[0]
    with within(f"[{key}]"):
        if len(spellings) > 1:
            raise both_spellings(key)
        return read_designs(file[key])


def _read_estimators(entry: object) -> list[str]:
    """The words, checked, and each only once."""
    words = levels(entry)
    for word in words:
        study_estimator(word)
    return list(dict.fromkeys(words))


def _read_frailties(file: TomlTable) -> Sequence[float | None]:
    if "frailty" not in file:
        return [None]
    variances = levels(file["frailty"])
    return [known_number("frailty", value, positive=True, zero=True) for value in variances]


def _require_distinct_names(study: Study) -> None:
    """A regression reports its coefficients and its other parameters side by side."""
    taken = {"Intercept"}
    for estimator in map(study_estimator, study.estimators):
        if estimator.is_regression:
            taken.update(estimator.parameters([]))
    names = study.names()
    if len(set(names)) < len(names) or taken.intersection(names):
        raise InputError(
            f"The covariates {names} need names that differ, from the parameters' too."
        )


def _require_what_it_needs(word: str, study: Study) -> None:
    estimator = study_estimator(word)
    if estimator.compares_groups and not study.has_groups():
        raise InputError(f"{word!r} compares the groups of the first covariate: make it bernoulli.")
    if not estimator.parameters(study.names()):
        raise InputError(f"The estimator {word!r} needs a covariate.")
    for key in estimator.settings:
        if estimator.needs_settings and getattr(study.tests, key) is None:
            raise InputError(f"{word!r} needs a time: give {key} under [tests].")
    if study.visits is not None and not estimator.takes_intervals:
        raise InputError(f"visits give intervals, which a family can fit and {word!r} cannot.")


def _check(study: Study) -> None:
    """Refuse parts of a file that are each sound, but do not go together."""
    _require_distinct_names(study)
    for word in study.estimators:
        _require_what_it_needs(word, study)
    has_test = any(study_estimator(word).takes_looks for word in study.estimators)
    if study.looks is not None and not has_test:
        raise InputError('[looks] are for the log-rank test. List "logrank" among the estimators.')
    for cell in study.cells:
        if cell.share is not None and study.looks is not None:
            raise InputError("With [looks], give the design's own settings, not a share.")
        if cell.share is not None and (study.has_arms() or cell.frailty is not None):
            raise InputError("With arms or a frailty, give the design's own settings, not a share.")


def _warn_of_unused_settings(study: Study) -> None:
    for word in all_words():
        for key in study_estimator(word).settings:
            if getattr(study.tests, key) is not None and word not in study.estimators:
                message = f"{key} under [tests] is not used, as {word!r} is not an estimator here."
                warnings.warn(message, stacklevel=1)
    regressions = [word for word in study.estimators if study_estimator(word).is_regression]
    if regressions and study.names() and study.tests.sides == 1 and study.tests.direction is None:
        warnings.warn(
            f"The tests of the coefficients in {', '.join(regressions)} stay two-sided. To make "
            'them one-sided too, give direction = "longer" or "shorter" under [tests].',
            stacklevel=1,
        )


def read_study(path: Path, required: Sequence[str] = ("n", "estimators")) -> Study:
    """The study in that file, which must have the ``required`` keys.

    Any list of values makes a dimension of the grid, and there is a cell for each combination.
    """
    try:
        content = tomllib.loads(decode(path.read_bytes(), None))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    with within(str(path)):
        file = checked_table(content, _KEYS, required)
        sizes = [whole_number("n", n) for n in levels(file.get("n", 1))]
        estimators = _read_estimators(file.get("estimators", "logrank"))
        frailties = _read_frailties(file)
    truths = read_arms(file)
    designs = _read_design_table(file)
    with within("[[covariates]]"):
        tables = levels(file["covariates"]) if "covariates" in file else []
        with_effects = [_read_covariate(table) for table in tables]
    covariates = [covariate for covariate, _ in with_effects]
    sets_of_effects = list(product(*(effects for _, effects in with_effects)))
    with within("[randomisation]"):
        randomisation = _read_randomisation(file, covariates)
    with within("[tests]"):
        tests = _read_tests(file.get("tests", {}))
    looks = None
    if "looks" in file:
        with within("[looks]"):
            looks = read_looks(file["looks"], tests)
            designs = [item._replace(design=ending_with(looks, item.design)) for item in designs]

    cells = []
    grid = product(sizes, truths, designs, sets_of_effects, frailties)
    for n, (truth_labels, truth), (design_labels, design, share), effects, frailty in grid:
        labels: Labels = {"n": n, **truth_labels, **design_labels}
        if frailty is not None:
            labels["frailty"] = frailty
        for covariate, effect in zip(covariates, effects, strict=True):
            labels[f"effect_{covariate.name}"] = effect
        cells.append(Cell(labels, n, truth, design, share, effects, frailty))
    study = Study(
        cells=cells,
        covariates=covariates,
        estimators=estimators,
        randomisation=randomisation,
        visits=file.get("visits"),
        tests=tests,
        replicates=file.get("replicates", 1000),
        seed=file.get("seed", 0),
        looks=looks,
    )
    _check(study)
    _warn_of_unused_settings(study)
    return study
