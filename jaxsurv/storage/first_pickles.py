"""Open the pickles of version 0.1.0, which name each class's module and hold its attributes."""

import sys
from importlib.machinery import ModuleSpec
from typing import Any

from jaxsurv.storage.pickles import HOMES, class_of, restore


class _Unused:
    """Something that is built again from the formula."""

    def __init__(self, *fields: Any) -> None:
        pass

    def __new__(cls, *fields: Any) -> Any:
        return fields if fields else object.__new__(cls)


def _stand_in(kind: str) -> type:
    """A class whose instance becomes a result of that kind when it is given the old attributes."""

    def become(self: Any, old: dict[str, Any]) -> None:
        fields = {name.lstrip("_"): value for name, value in old.items()}
        if kind == "frame":
            fields = {
                "formula": old["formula"][0],
                "table": old["table"],
                "dropped": old["dropped"],
            }
        elif kind.endswith(" fit"):
            own = {name: fields[name] for name in ("options", "numbers")}
            fields = {**old["_frame"]._to_stored(), **own, "names": None}
        new = restore(kind, 1, fields)
        self.__class__ = type(new)
        vars(self).update(vars(new))

    return type(kind, (), {"__setstate__": become})


def _populations(module: str) -> dict[str, str]:
    return {kind: kind for kind, home in HOMES.items() if home == f"populations.{module}.{kind}"}


# For each module of that version: the kind of each name that a pickle may hold, or its stand-in.
_NAMES: dict[str, dict[str, Any]] = {
    "analysis.adequacy": {"QQTest": "q-q test"},
    "analysis.batches": {"Curves": "many curves", "Tests": "many tests"},
    "analysis.completion": {"Concordance": "concordance"},
    "analysis.curves": {"KaplanMeier": "kaplan-meier"},
    "analysis.design": {"Design": _Unused},
    "analysis.formula": {"Formula": _Unused, "Outcome": _Unused},
    "analysis.frames": {"Frame": "frame"},
    "analysis.group_tests": {"LogRank": "log-rank"},
    "analysis.linear": {"LinearFit": "linear fit"},
    "analysis.parametric": {"ParametricFit": "parametric fit"},
    "analysis.proportional": {"CoxFit": "cox fit"},
    "analysis.resampling": {"Bootstrap": "bootstrap"},
    "core.cox_diagnostics": {"Details": _Unused},
    "core.family": {
        "as_family": lambda name: restore("family", 1, {"name": name}),
        "_unpickle": lambda payload: restore("family", 1, {"payload": payload}),
    },
    "core.least_squares": {"Line": "core line"},
    "core.mle": {"Estimate": "core estimate", "Working": "core working estimate"},
    "core.newton": {"Status": "status"},
    "core.product_limit": {"ProductLimit": "core curve"},
    "core.rank_tests": {"RankTest": "core log-rank"},
    "core.ranking": {"Concordance": "core concordance"},
    "core.smoothing": {"Smoothed": "core smooth"},
    "core.units": {"Units": "core units"},
    "simulation.censoring": _populations("censoring"),
    "simulation.distributions": _populations("distributions"),
    "simulation.limits": {"Limit": "limit"},
}


def former_names(module: str) -> Any:
    """The ``__getattr__`` that gives a module what it held in that version."""

    def find(name: str) -> Any:
        kind = _NAMES[module.removeprefix("jaxsurv.")].get(name)
        if kind is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        if not isinstance(kind, str):
            return kind
        return class_of(kind) if issubclass(class_of(kind), tuple | int) else _stand_in(kind)

    return find


class _FormerModules:
    """Imports those of the modules that no longer exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        known = name.startswith("jaxsurv.") and name.removeprefix("jaxsurv.") in _NAMES
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = former_names(module.__name__)


sys.meta_path.append(_FormerModules())
