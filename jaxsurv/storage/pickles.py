"""A pickled result is a call of ``restore`` with its kind, a version and its stored fields.

So a class may move or change, as long as the table here follows it. This module must not move.
"""

import dataclasses
import enum
import importlib
from collections.abc import Callable
from typing import Any

from jaxsurv.errors import InputError

VERSION = 2  # from 2 on, tables are held as plain arrays
_TABLE = "jaxsurv: table"  # the key of a dict that stands for one
_TRUTHS = "Exponential Gompertz Weibull WeibullPH LogLogistic LogNormal BoxCoxNormal Uniform"
_DESIGNS = "FixedTime StaggeredEntry RandomCensoring"

# Each kind, and where its class is now.
HOMES = {
    "parametric fit": "analysis.parametric.fit.ParametricFit",
    "glm fit": "analysis.glm.GlmFit",
    "cox fit": "analysis.semiparametric.cox.CoxFit",
    "fine-gray fit": "analysis.semiparametric.fine_gray.FineGrayFit",
    "cumulative incidence": "analysis.nonparametric.incidence_curves.CumulativeIncidence",
    "many incidences": "analysis.nonparametric.cumulative_incidence_many.Incidences",
    "core incidence": "core.nonparametric.cumulative_incidence.Incidence",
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
    "cheapest": "theory.cheapest.Cheapest",
    "core jackknife": "core.leave_one_out.Jackknife",
    "family": "core.parametric.family.Family",
    "status": "core.numerics.newton.Status",
    "core units": "core.numerics.scaling.Units",
    "core estimate": "core.estimate.Estimate",
    "core working estimate": "core.estimate.Working",
    "core line": "core.semiparametric.linear_regression.Line",
    "core curve": "core.nonparametric.kaplan_meier.ProductLimit",
    "core robust curve": "core.nonparametric.kaplan_meier.RobustCurve",
    "core log-rank": "core.nonparametric.logrank.RankTest",
    "core concordance": "core.nonparametric.concordance.Concordance",
    "core smooth": "core.nonparametric.smoothing.Smoothed",
    "core wald": "core.delta.Wald",
    "core difference": "core.nonparametric.differences.Difference",
    "core max-combo": "core.nonparametric.maxcombo.MaxCombo",
    "core test": "core.profiles.Test",
    "core bootstrap": "core.resampling.Resamples",
    "max-combo": "analysis.nonparametric.maxcombo.MaxCombo",
    "Distribution": "populations.distributions.Distribution",
    "PiecewiseExponential": "populations.piecewise.PiecewiseExponential",
    "Hazard": "populations.hazard.Hazard",
    "Mixture": "populations.mixture.Mixture",
    "Accrual": "populations.accrual.Accrual",
    "subjects": "populations.subjects.Subjects",
    **{name: f"populations.distributions.{name}" for name in _TRUTHS.split()},
    **{name: f"populations.censoring.{name}" for name in _DESIGNS.split()},
}
# Subclasses of ours that are stored as their parent's kind.
_SUBCLASSES = {"core.parametric.family.Made": "family"}


def classes_by_module() -> dict[str, dict[str, str]]:
    """For each module that has a class which can be stored: the kind of each, by its name."""
    modules: dict[str, dict[str, str]] = {}
    for home, kind in ({home: kind for kind, home in HOMES.items()} | _SUBCLASSES).items():
        module, _, name = home.rpartition(".")
        modules.setdefault(f"jaxsurv.{module}", {})[name] = kind
    return modules


def class_of(kind: str) -> Any:
    """The class of that kind."""
    module, _, name = HOMES[kind].rpartition(".")
    return getattr(importlib.import_module(f"jaxsurv.{module}"), name)


def _fields(value: Any) -> dict[str, Any]:
    if hasattr(value, "_to_stored"):
        return value._to_stored()  # type: ignore[no-any-return]
    if dataclasses.is_dataclass(value):
        return {f.name.lstrip("_"): getattr(value, f.name) for f in dataclasses.fields(value)}
    return {"value": value.value} if isinstance(value, enum.Enum) else value._asdict()


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """The value, with ``change`` made to each item of it if it is a list, a dict or a tuple."""
    if type(value) is dict:
        return {key: change(item) for key, item in value.items()}
    return type(value)(map(change, value)) if type(value) in (list, tuple) else value


def _plain_tables() -> Any:
    """That module is imported only when a table is met, as the core must not need pandas."""
    return importlib.import_module("jaxsurv.storage.plain_tables")


def _without_pandas(value: Any) -> Any:
    """pandas' own pickles differ by its version, and need pyarrow if that was installed."""
    if type(value).__module__.partition(".")[0] != "pandas":
        return _mapped(value, _without_pandas)
    plain = _plain_tables().to_plain(value)
    return value if plain is None else {_TABLE: plain}


def _with_pandas(value: Any) -> Any:
    if type(value) is dict and _TABLE in value:
        return _plain_tables().from_plain(value[_TABLE])
    return _mapped(value, _with_pandas)


def restore(kind: str, version: int, fields: dict[str, Any]) -> Any:
    """Build a result from what its pickle holds."""
    if version > VERSION or kind not in HOMES:
        raise InputError(f"This pickle holds a {kind!r} from a later jaxsurv. Upgrade jaxsurv.")
    cls, fields = class_of(kind), _with_pandas(fields)
    if hasattr(cls, "_from_stored"):
        return cls._from_stored(**fields)
    if not dataclasses.is_dataclass(cls):
        return cls(**fields)
    value = object.__new__(cls)  # type: ignore[arg-type]
    for f in dataclasses.fields(cls):  # a field that was added later has a default
        name = f.name.lstrip("_")
        vars(value)[f.name] = (
            fields[name] if f.default is dataclasses.MISSING else fields.get(name, f.default)
        )
    return value


def reduced(kind: str, value: object) -> tuple[Callable[..., object], tuple[object, ...]]:
    """What a pickle holds of a result: its fields, or what its ``_to_stored`` gives."""
    return restore, (kind, VERSION, _without_pandas(_fields(value)))
