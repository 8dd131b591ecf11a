"""A pickled result is a call of ``restore`` with its kind, a version and its stored fields.

So a class may move or change, as long as the table here follows it. This module must not move.

A class is stored as its fields, by name and without any leading underscore. A class that needs
something else defines ``_to_stored``, which gives a dict, and the class method ``_from_stored``,
which takes that dict as keywords. ``registering`` is what makes pickle come here.
"""

import dataclasses
import enum
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

from jaxsurv.errors import InputError

VERSION = 2  # From 2 on, tables are held as plain arrays.
_TABLE = "jaxsurv: table"  # A dict with this key stands for one of pandas' objects.
_TRUTHS = "Exponential Gompertz Weibull WeibullPH LogLogistic LogNormal BoxCoxNormal Uniform"
_DESIGNS = "FixedTime StaggeredEntry RandomCensoring"

# Each kind, and where its class is. Pickles hold the kinds, so none may be renamed or removed.
HOMES = {
    "parametric fit": "analysis.parametric.fit.ParametricFit",
    "glm fit": "analysis.glm.GlmFit",
    "likelihood fit": "analysis.models.fits.LikelihoodFit",
    "equations fit": "analysis.models.fits.EquationsFit",
    "cox fit": "analysis.semiparametric.cox_fit.CoxFit",
    "penalised-cox fit": "analysis.semiparametric.cox_penalised.PenalisedCoxFit",
    "frailty-cox fit": "analysis.semiparametric.cox_frailty.FrailtyFit",
    "core penalised estimate": "core.semiparametric.penalised_estimate.PenalisedEstimate",
    "fine-gray fit": "analysis.semiparametric.fine_gray.FineGrayFit",
    "cumulative incidence": "analysis.nonparametric.incidence_curves.CumulativeIncidence",
    "many incidences": "analysis.nonparametric.cumulative_incidence_many.Incidences",
    "core incidence": "core.nonparametric.cumulative_incidence.Incidence",
    "occupancy": "analysis.nonparametric.occupancy_curves.OccupancyCurves",
    "core occupancy": "core.nonparametric.multistate.Occupancy",
    "core stays": "core.nonparametric.multistate.Stays",
    "core standardised": "core.fitted_hazards.Standardised",
    "CompetingRisks": "populations.competing.CompetingRisks",
    "linear fit": "analysis.semiparametric.linear_regression.LinearFit",
    "kaplan-meier": "analysis.nonparametric.survival_curves.KaplanMeier",
    "log-rank": "analysis.nonparametric.logrank.LogRank",
    "concordance": "analysis.nonparametric.concordance.Concordance",
    "q-q test": "analysis.parametric.qq_test.QQTest",
    "test": "analysis.inference.Test",
    "profile": "analysis.profiles.Profile",
    "bootstrap": "analysis.bootstrap.Bootstrap",
    "many fits": "analysis.batches.Fits",
    "many curves": "analysis.nonparametric.kaplan_meier_many.Curves",
    "many tests": "analysis.nonparametric.logrank_many.Tests",
    "frame": "formulas.model_frame.Frame",
    "results": "simulation.results.Results",
    "curve": "simulation.outputs.Curve",
    "limit": "theory.limit.Limit",
    "power": "theory.plan.Power",
    "boundaries": "theory.stopping.Boundaries",
    "decision": "theory.stopping.Decision",
    "cheapest": "theory.cheapest.Cheapest",
    "core influence": "core.influence_function.Influence",
    "core jackknife": "core.leave_one_out.Jackknife",
    "family": "core.parametric.family.Family",
    "model": "core.models.model.Model",
    "status": "core.numerics.newton.Status",
    "core units": "core.numerics.scaling.Units",
    "core estimate": "core.estimate.Estimate",
    "core working estimate": "core.estimate.Working",
    "core defaults": "core.estimate.Defaults",
    "core line": "core.semiparametric.linear_regression.Line",
    "core curve": "core.nonparametric.kaplan_meier.ProductLimit",
    "core robust curve": "core.nonparametric.kaplan_meier.RobustCurve",
    "core log-rank": "core.nonparametric.logrank.RankTest",
    "core concordance": "core.nonparametric.concordance.Concordance",
    "core accuracy": "core.nonparametric.accuracy.Accuracy",
    "core smooth": "core.nonparametric.smoothing.Smoothed",
    "core wald": "core.delta.Wald",
    "core difference": "core.nonparametric.differences.Difference",
    "core max-combo": "core.nonparametric.maxcombo.MaxCombo",
    "core test": "core.delta.Test",
    "core bootstrap": "core.resampling.Resamples",
    "max-combo": "analysis.nonparametric.maxcombo.MaxCombo",
    "Distribution": "populations.distributions.Distribution",
    "PiecewiseExponential": "populations.piecewise.PiecewiseExponential",
    "Hazard": "populations.hazard.Hazard",
    "Mixture": "populations.mixture.Mixture",
    "Accrual": "populations.accrual.Accrual",
    "subjects": "populations.subjects.Subjects",
    "MultiState": "populations.multistate.MultiState",
    "Changing": "populations.changing.Changing",
    "history": "populations.history.History",
    "history rows": "populations.history.Rows",
    **{name: f"populations.distributions.{name}" for name in _TRUTHS.split()},
    **{name: f"populations.censoring.{name}" for name in _DESIGNS.split()},
}
# Subclasses of ours that are stored as their parent's kind.
_SUBCLASSES = {"core.parametric.family.Made": "family"}


def classes_by_module() -> dict[str, dict[str, str]]:
    """For each module that has a class which can be stored: the kind of each, by its name."""
    kinds = {home: kind for kind, home in HOMES.items()} | _SUBCLASSES
    modules: dict[str, dict[str, str]] = {}
    for home, kind in kinds.items():
        module, _, name = home.rpartition(".")
        modules.setdefault(f"jaxsurv.{module}", {})[name] = kind
    return modules


def class_of(kind: str) -> type[Any]:
    """The class of that kind. Its module is imported if need be."""
    module, _, name = HOMES[kind].rpartition(".")
    return getattr(importlib.import_module(f"jaxsurv.{module}"), name)


def _fields(value: Any) -> dict[str, object]:
    """What is stored of a dataclass, an enumeration's member or a named tuple."""
    if hasattr(value, "_to_stored"):
        return value._to_stored()
    if dataclasses.is_dataclass(value):
        return {f.name.lstrip("_"): getattr(value, f.name) for f in dataclasses.fields(value)}
    if isinstance(value, enum.Enum):
        return {"value": value.value}
    return value._asdict()


def _mapped(value: object, change: Callable[[object], object]) -> object:
    """The value, with ``change`` made to each item of it if it is a list, a dict or a tuple.

    Subclasses of those, such as named tuples, are left to pickle themselves.
    """
    if type(value) is dict:
        return {key: change(item) for key, item in value.items()}
    if type(value) is list:
        return [change(item) for item in value]
    if type(value) is tuple:
        return tuple(change(item) for item in value)
    return value


def _plain_tables() -> ModuleType:
    """That module is imported only when a table is met, as the core must not need pandas."""
    return importlib.import_module("jaxsurv.storage.plain_tables")


def _without_pandas(value: object) -> object:
    """The value, with each of pandas' tables in it as plain arrays.

    pandas' own pickles differ by its version, and need pyarrow if that was installed.
    """
    package, _, _ = type(value).__module__.partition(".")
    if package != "pandas":
        return _mapped(value, _without_pandas)
    plain = _plain_tables().to_plain(value)
    return value if plain is None else {_TABLE: plain}


def _with_pandas(value: object) -> object:
    """The inverse of ``_without_pandas``."""
    if type(value) is dict and _TABLE in value:
        return _plain_tables().from_plain(value[_TABLE])
    return _mapped(value, _with_pandas)


def _dataclass_from(cls: type[Any], fields: dict[str, object]) -> object:
    """An instance with those fields. ``__init__`` is not run, since it has made them already."""
    instance = object.__new__(cls)
    for field in dataclasses.fields(cls):
        stored_name = field.name.lstrip("_")
        if stored_name not in fields and field.default is not dataclasses.MISSING:
            value = field.default  # The field is newer than the pickle.
        else:
            value = fields[stored_name]
        vars(instance)[field.name] = value  # A frozen dataclass would refuse setattr.
    return instance


def restore(kind: str, version: int, fields: dict[str, object]) -> object:
    """Build a result from what its pickle holds. Every pickle names this function."""
    if version > VERSION or kind not in HOMES:
        raise InputError(f"This pickle holds a {kind!r} from a later jaxsurv. Upgrade jaxsurv.")
    cls = class_of(kind)
    fields = {name: _with_pandas(value) for name, value in fields.items()}
    if hasattr(cls, "_from_stored"):
        return cls._from_stored(**fields)
    if dataclasses.is_dataclass(cls):
        return _dataclass_from(cls, fields)
    return cls(**fields)


def reduced(kind: str, value: object) -> tuple[Callable[..., object], tuple[object, ...]]:
    """What a pickle holds of a result: the function that builds it again, and its arguments."""
    return restore, (kind, VERSION, _without_pandas(_fields(value)))
