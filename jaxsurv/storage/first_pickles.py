"""Open the pickles of version 0.1.0, which name each class's module and hold its attributes.

Those modules have moved or gone, and the classes have other attributes. So when pickle asks for an
old module it gets an empty one, which answers each old name with a stand-in. When pickle hands the
stand-in its old attributes, it turns itself into the present class, by way of ``pickles.restore``.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxsurv.storage.pickles import HOMES, class_of, restore


class _Unused:
    """Stands in for a class whose content is built again from the formula.

    Where the class was a named tuple, pickle passes its fields, and gets a plain tuple of them.
    """

    def __new__(cls, *fields: object) -> Any:
        return fields if fields else object.__new__(cls)


def _stored_fields(kind: str, old: dict[str, Any]) -> dict[str, Any]:
    """The fields that ``restore`` takes, from an object's ``old`` attributes."""
    if kind == "frame":
        formula_text = old["formula"][0]  # It is the first field of what was a named tuple.
        return {"formula": formula_text, "table": old["table"], "dropped": old["dropped"]}
    fields = {name.lstrip("_"): value for name, value in old.items()}
    if kind.endswith(" fit"):
        # Pickle builds the innermost objects first, so the frame is a present one by this time.
        of_frame = old["_frame"]._to_stored()
        return {
            **of_frame,
            "options": fields["options"],
            "numbers": fields["numbers"],
            "names": None,
        }
    return fields


def _stand_in(kind: str) -> type:
    """A class whose instance becomes a result of that kind when it is given the old attributes."""

    def become(self: object, old: dict[str, Any]) -> None:
        # Pickle holds on to this very object, so it must change in place.
        present = restore(kind, 1, _stored_fields(kind, old))
        self.__class__ = type(present)
        vars(self).update(vars(present))

    return type(kind, (), {"__setstate__": become})


def _populations(module: str) -> dict[str, str]:
    """The truths or the censoring designs, whose kinds are their classes' names."""
    return {kind: kind for kind, home in HOMES.items() if home == f"populations.{module}.{kind}"}


# For each module of that version: the kind of each name that a pickle may hold, or its stand-in.
_NAMES: dict[str, Mapping[str, str | Callable[..., object]]] = {
    "analysis.adequacy": {"QQTest": "q-q test"},
    "analysis.batches": {"Curves": "many curves", "Tests": "many tests"},
    "analysis.completion": {"Concordance": "concordance"},
    "analysis.curves": {"KaplanMeier": "kaplan-meier"},
    "analysis.design": {"Design": _Unused},
    "analysis.formula": {"Formula": _Unused, "Outcome": _Unused},
    "analysis.frames": {"Frame": "frame"},
    "analysis.group_tests": {"LogRank": "log-rank"},
    "analysis.inference": {"Profile": "profile"},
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


def former_names(module: str) -> Callable[[str], object]:
    """The ``__getattr__`` that gives a module what it held in that version.

    A module that still exists under its old name must set this itself.
    """

    def find(name: str) -> object:
        entry = _NAMES[module.removeprefix("jaxsurv.")].get(name)
        if entry is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        if not isinstance(entry, str):
            return entry
        # Pickle makes a named tuple or a status by calling its class, so that needs no stand-in.
        present_class = class_of(entry)
        return present_class if issubclass(present_class, tuple | int) else _stand_in(entry)

    return find


class _FormerModules(MetaPathFinder, Loader):
    """Imports the modules of that version that are gone. Python asks it after all other finders."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname.startswith("jaxsurv.") and fullname.removeprefix("jaxsurv.") in _NAMES:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


sys.meta_path.append(_FormerModules())
