"""The truths and designs that a study file can name."""

import inspect
from itertools import product
from typing import Any, NamedTuple

import jaxsurv as js
from jaxsurv.cli.study_keys import as_labels, checked_table, combinations, kind_of, levels, within
from jaxsurv.errors import InputError


def _mixture(truths: Any, shares: Any = None) -> Any:
    parts = [read_truths(table) for table in levels(truths)]
    if any(len(part) > 1 for part in parts):
        raise InputError("the truths in a mixture take one value for each key.")
    return js.Mixture([part[0][1] for part in parts], shares)


def _accrual(dropout: Any = None, **calendar: Any) -> Any:
    if "duration" not in calendar:
        raise InputError("the key 'duration' is missing.")
    return js.Accrual(dropout=js.Exponential(dropout) if dropout else None, **calendar)


_TRUTHS: dict[str, Any] = {
    "exponential": js.Exponential,
    "weibull": js.Weibull,
    "weibull_ph": js.WeibullPH,
    "gompertz": js.Gompertz,
    "lognormal": js.LogNormal,
    "loglogistic": js.LogLogistic,
    "boxcox": js.BoxCoxNormal,
    "piecewise": js.PiecewiseExponential,
    "mixture": _mixture,
}
_DESIGNS: dict[str, Any] = {
    "none": (None, []),
    "exponential": (lambda rate=1.0: js.RandomCensoring(js.Exponential(rate)), ["rate"]),
    "uniform": (
        lambda low=0.0, high=1.0: js.RandomCensoring(js.Uniform(low, high)),
        ["low", "high"],
    ),
    "fixed": (lambda limit=1.0: js.FixedTime(limit), ["limit"]),
    "staggered": (js.StaggeredEntry, ["limits", "shares", "fixed_sizes"]),
    "accrual": (_accrual, ["duration", "end", "events", "ramp", "dropout"]),
}


class Design(NamedTuple):
    """``share`` is how many it must be stretched to censor."""

    labels: dict[str, Any]
    censoring: Any
    share: float | None


def read_truths(given: Any, prefix: str = "") -> list[tuple[dict[str, Any], Any]]:
    """Each truth that a table lists, with its labels."""
    law = _TRUTHS[kind_of(given, "distribution", _TRUTHS)]
    parameters = inspect.signature(law).parameters
    required = tuple(name for name, p in parameters.items() if p.default is p.empty)
    table = checked_table(given, ["distribution", *parameters, "cure"], required)
    del table["distribution"]
    truths = []
    for values in combinations(table):
        truth = law(**{key: value for key, value in values.items() if key != "cure"})
        truth = js.Mixture(truth, cure=values["cure"]) if "cure" in values else truth
        truths.append(
            (as_labels({k: v for k, v in values.items() if k != "truths"}, prefix), truth)
        )
    return truths


def read_arms(top: dict[str, Any]) -> list[tuple[dict[str, Any], Any]]:
    """Each truth under [truth], or each pair under [control] and [treated]."""
    tables = [name for name in ("truth", "control", "treated") if name in top]
    if tables not in (["truth"], ["control", "treated"]):
        raise InputError("A study needs the table [truth], or else both [control] and [treated].")
    arms = []
    for name in tables:
        with within(f"[{name}]"):
            arms.append(read_truths(top[name], f"{name}_" * (name != "truth")))
    if len(arms) == 1:
        return arms[0]
    return [(a | b, (control, treated)) for (a, control), (b, treated) in product(*arms)]


def read_designs(given: Any) -> list[Design]:
    """Each design that [censoring] lists."""
    make, keys = _DESIGNS[kind_of(given, "design", _DESIGNS)]
    table = checked_table(given, ["design", *keys, *["share"] * bool(make)])
    if make and len(table) == 1:
        raise InputError(f"give the censored 'share', or the design's own settings: {keys}.")
    own, designs = combinations({key: table[key] for key in keys if key in table}), []
    varying = [key for key in own[0] if any(values[key] != own[0][key] for values in own)]
    for values, share in product(own, levels(table.get("share"))):
        labels = as_labels({key: values[key] for key in varying})
        labels |= {} if share is None else {"censored": share}
        designs.append(Design(labels, make and make(**values), share))
    return designs
