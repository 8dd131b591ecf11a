"""The functions that a formula can call. In an argument's name, R's dot is an underscore here."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import bases, factors
from jaxsurv.formulas.operators import (
    alongside,
    as_text,
    binary,
    condition,
    is_rows,
    kind_of,
    number,
    sequence,
)
from jaxsurv.formulas.types import is_factor, plain

_IN_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


def _combine(*values: Any, **named: Any) -> np.ndarray:
    parts = [*values, *named.values()]
    if any(map(is_rows, parts)):
        raise InputError("c() takes single values, not columns")
    flat = [item for part in parts for item in (part if np.ndim(part) else [part])]
    return np.asarray(plain(pd.Series(flat, dtype=object)))


def _common(values: list[Any]) -> list[Any]:
    """In one type, apart from any that are a plain NA."""
    kinds = {kind_of(value) for value in values if is_rows(value) or not np.all(pd.isna(value))}
    if "O" in kinds:
        return [as_text(v) if is_rows(v) or not pd.isna(v) else None for v in values]
    whole = len(kinds) == 1 and not any(np.any(pd.isna(value)) for value in values)
    return values if whole or kinds == {"M"} else [number(value) for value in values]


def _if_else(test: Any, yes: Any, no: Any) -> Any:
    test, *options = alongside(condition(test), yes, no)
    size = max((len(value) for value in (test, *options) if is_rows(value)), default=None)
    if size is None:
        return np.nan if pd.isna(test) else yes if test else no
    index = pd.RangeIndex(size)
    test, (yes, no) = pd.Series(test, index), (pd.Series(v, index) for v in _common(options))
    chosen = yes.where(test.fillna(False).astype(bool), no)
    return chosen.where(test.notna()) if test.hasnans else chosen


def _extreme(op: str, *values: Any, na_rm: bool = False) -> Any:
    def better(a: Any, b: Any) -> Any:
        chosen = _if_else(binary(op, a, b), a, b)
        return _if_else(pd.isna(a), b, _if_else(pd.isna(b), a, chosen)) if na_rm else chosen

    if not values or any(kind_of(value) == "O" for value in values):
        raise InputError("it needs numbers or dates")
    return reduce(better, values)


def _as_numeric(x: Any, units: str = "days") -> Any:
    """As in R, a factor gives the position of its level, and a date the days since 1970."""
    one_of("units", units, _IN_DAYS)
    if is_factor(x):
        return (x.cat.codes + 1.0).where(x.notna())
    if kind_of(x) == "O":
        return pd.to_numeric(x, errors="coerce") * 1.0
    if kind_of(x) == "M":
        return number(pd.to_datetime(x, utc=True) - pd.Timestamp(0, tz="UTC"))
    return number(x) / (_IN_DAYS[units] if kind_of(x) == "m" else 1)


def _as_date(x: Any, format: str = "ISO8601") -> Any:
    if kind_of(x) not in "OM":
        raise InputError("it needs text or dates")
    dates = pd.to_datetime(as_text(x) if is_factor(x) else x, format=format)
    return dates.dt.normalize() if is_rows(dates) else dates.normalize()


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) if base is None else binary("/", _log(x), _log(base))


def _round(x: Any, digits: Any = 0) -> Any:
    """To the nearer of the two candidates, as doubles; if they are as near, to the even one."""
    if kind_of(x) == "i" and digits >= 0:
        return x
    x, scale = number(x), 10.0 ** int(digits)
    steps = np.floor(x * scale)
    below, above = x - steps / scale, (steps + 1) / scale - x
    return (steps + ((above < below) | ((above == below) & (steps % 2 == 1)))) / scale


def _seq(*args: Any, **named: Any) -> np.ndarray:
    given = (
        dict(zip([k for k in ("from", "to", "by") if k not in named], args, strict=False)) | named
    )
    for name in given:
        one_of("argument", name, ["from", "to", "by", "length_out"])
    if "length_out" in given:
        given["by"] = (given["to"] - given["from"]) / (given["length_out"] - 1)
    return sequence(given["from"], given["to"], given.get("by"))


def _on_numbers(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(number(x))


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    def summarise(x: Any, *args: Any, na_rm: bool = False, **options: Any) -> Any:
        x = pd.Series(x if kind_of(x) == "M" else number(x))
        value = function(x.dropna(), *args, **options)
        return value * np.nan if x.hasnans and not na_rm else value

    return summarise


def _quantile(x: pd.Series, probs: Any = (0, 0.25, 0.5, 0.75, 1), names: bool = True) -> Any:
    return np.quantile(x, probs)


def _overall(pick: Callable[..., Any]) -> Callable[..., Any]:
    summarise = _summary(pick)
    return lambda *all, **na: summarise(pd.Series([summarise(x, **na) for x in all]), **na)


_MATHS = "log2 log10 log1p exp expm1 exp2 sqrt sign floor trunc sin cos tan tanh"
# These give one answer for all the rows, which is kept for new rows.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": _summary(lambda x: x.mean()),
    "median": _summary(lambda x: x.median()),
    "sd": _summary(lambda x: x.std()),
    "var": _summary(lambda x: x.var()),
    "IQR": _summary(lambda x: np.diff(np.quantile(x, [0.25, 0.75]))[0]),
    "quantile": _summary(_quantile),
    **{name: _overall(getattr(pd.Series, name)) for name in ("min", "max", "sum")},
    **{name: lambda x, **_: np.size(x) for name in ("length", "len")},
}
# These learn levels or knots, and take ``learn`` first.
LEARNERS: dict[str, Callable[..., Any]] = {
    "factor": factors.factor,
    "as.factor": factors.factor,
    "ordered": partial(factors.factor, ordered=True),
    "C": factors.coded,
    "hashed": factors.hashed,
    "relevel": factors.relevel,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "ns": bases.natural_splines,
    "bs": bases.b_splines,
    "poly": bases.from_formulaic("poly", "degree"),
    **{name: bases.from_formulaic(name, "df", "knots") for name in ("cr", "cs", "cc")},
    **{name: bases.from_formulaic(name) for name in ("center", "scale", "standardize")},
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **SUMMARIES,
    **LEARNERS,
    **{name: _on_numbers(getattr(np, name)) for name in _MATHS.split()},
    "ceiling": _on_numbers(np.ceil),
    "exp10": partial(binary, "^", 10.0),
    "pow": partial(binary, "^"),
    "abs": lambda x: np.abs(x if kind_of(x) == "i" else number(x)),
    "log": _log,
    "round": _round,
    "I": lambda x: x,
    "c": _combine,
    "seq": _seq,
    "is.na": lambda x: pd.isna(x),
    "ifelse": _if_else,
    "np.where": _if_else,
    "xor": lambda x, y: binary("!=", condition(x), condition(y)),
    "pmin": partial(_extreme, "<="),
    "pmax": partial(_extreme, ">="),
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": condition,
    "as.character": as_text,
    "as.Date": _as_date,
    "difftime": lambda time1, time2, units="days": _as_numeric(binary("-", time1, time2), units),
}
