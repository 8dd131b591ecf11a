"""Censored survival data on JAX. ``import jaxsurv as js``; docs/reference.md lists every name."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers
    from jaxsurv import core as core, plots as plots
    from jaxsurv.analysis.comparison import compare as compare
    from jaxsurv.analysis.nonparametric.concordance import concordance as concordance
    from jaxsurv.analysis.nonparametric.imputation import impute as impute
    from jaxsurv.analysis.nonparametric.kaplan_meier import kaplan_meier as kaplan_meier
    from jaxsurv.analysis.nonparametric.kaplan_meier_many import (
        kaplan_meier_many as kaplan_meier_many,
    )
    from jaxsurv.analysis.nonparametric.logrank import logrank as logrank
    from jaxsurv.analysis.nonparametric.logrank_many import logrank_many as logrank_many
    from jaxsurv.analysis.parametric.fit import fit as fit
    from jaxsurv.analysis.parametric.fit_many import fit_many as fit_many
    from jaxsurv.analysis.parametric.life_tables import life_table as life_table
    from jaxsurv.analysis.semiparametric.cox import cox as cox
    from jaxsurv.analysis.semiparametric.cox_many import cox_many as cox_many
    from jaxsurv.analysis.semiparametric.linear_regression import (
        linear_regression as linear_regression,
    )
    from jaxsurv.core.parametric.family import Family as Family
    from jaxsurv.data import datasets as datasets
    from jaxsurv.data.tables import read_table as read_table
    from jaxsurv.errors import ConvergenceWarning as ConvergenceWarning, InputError as InputError
    from jaxsurv.loading import load as load
    from jaxsurv.populations.censoring import (
        FixedTime as FixedTime,
        RandomCensoring as RandomCensoring,
        StaggeredEntry as StaggeredEntry,
    )
    from jaxsurv.populations.distributions import (
        BoxCoxNormal as BoxCoxNormal,
        Distribution as Distribution,
        Exponential as Exponential,
        Gompertz as Gompertz,
        LogLogistic as LogLogistic,
        LogNormal as LogNormal,
        Uniform as Uniform,
        Weibull as Weibull,
    )
    from jaxsurv.populations.quadrature import calibrate as calibrate
    from jaxsurv.populations.sampling import sample as sample
    from jaxsurv.simulation.outputs import Curve as Curve
    from jaxsurv.simulation.study import simulate as simulate
    from jaxsurv.theory.asymptotics import asymptotics as asymptotics

__version__ = "0.1.0"

# Each name is imported on first use, so that `jaxsurv --help` does not wait for JAX.
_HOMES = {
    "analysis.batches": ["cox_many", "fit_many", "kaplan_meier_many", "logrank_many"],
    "analysis.comparison": ["compare"],
    "analysis.nonparametric.imputation": ["concordance", "impute"],
    "analysis.nonparametric.kaplan_meier": ["kaplan_meier"],
    "analysis.nonparametric.logrank": ["logrank"],
    "analysis.parametric.life_tables": ["life_table"],
    "analysis.semiparametric.linear_regression": ["linear_regression"],
    "analysis.parametric.fit": ["fit"],
    "analysis.semiparametric.cox": ["cox"],
    "core.parametric.family": ["Family"],
    "data.tables": ["read_table"],
    "errors": ["ConvergenceWarning", "InputError"],
    "loading": ["load"],
    "populations.censoring": ["FixedTime", "RandomCensoring", "StaggeredEntry"],
    "populations.distributions": [
        "BoxCoxNormal",
        "Distribution",
        "Exponential",
        "Gompertz",
        "LogLogistic",
        "LogNormal",
        "Uniform",
        "Weibull",
    ],
    "theory.asymptotics": ["asymptotics"],
    "simulation.outputs": ["Curve"],
    "populations.quadrature": ["calibrate"],
    "populations.sampling": ["sample"],
    "simulation.study": ["simulate"],
}
_MODULES = {"core": "core", "datasets": "data.datasets", "plots": "plots"}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted([*_HOME_OF, *_MODULES])


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxsurv.{_MODULES[name]}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"jaxsurv.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")
