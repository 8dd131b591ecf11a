"""Censored survival data on JAX. ``import jaxsurv as js``; docs/reference.md lists every name."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that `jaxsurv --help` does not wait for JAX.
_HOMES = {
    "analysis.batches": ["cox_many", "fit_many", "kaplan_meier_many", "logrank_many"],
    "analysis.comparison": ["compare"],
    "analysis.completion": ["concordance", "impute"],
    "analysis.curves": ["kaplan_meier"],
    "analysis.group_tests": ["logrank"],
    "analysis.life_tables": ["life_table"],
    "analysis.linear": ["linear_regression"],
    "analysis.parametric": ["fit"],
    "analysis.proportional": ["cox"],
    "core.family": ["Family"],
    "data.tables": ["read_table"],
    "errors": ["ConvergenceWarning", "InputError"],
    "loading": ["load"],
    "simulation.censoring": ["FixedTime", "RandomCensoring", "StaggeredEntry"],
    "simulation.distributions": [
        "BoxCoxNormal",
        "Distribution",
        "Exponential",
        "Gompertz",
        "LogLogistic",
        "LogNormal",
        "Uniform",
        "Weibull",
    ],
    "simulation.limits": ["asymptotics"],
    "simulation.outputs": ["Curve"],
    "simulation.quadrature": ["calibrate"],
    "simulation.sampling": ["sample"],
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
