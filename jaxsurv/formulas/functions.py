"""The functions that a formula can call, by name, in ``FUNCTIONS`` at the end of this file.

Each has the meaning and the argument names of R's function. The dot in a name such as ``na.rm`` is
an underscore here. To add a function, put it in one of the three tables.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import bases, factors
from jaxsurv.formulas.operators import (
    Numbers,
    Value,
    alongside,
    as_text,
    binary,
    condition,
    is_rows,
    is_vector,
    kind_of,
    number,
    sequence,
)
from jaxsurv.formulas.penalised import PENALISED_FUNCTIONS
from jaxsurv.formulas.types import is_factor, plain

_IN_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
_SAME_IN_NUMPY = (
    *("log2", "log10", "log1p", "exp", "expm1", "exp2", "sqrt"),
    *("sign", "floor", "trunc", "sin", "cos", "tan", "tanh"),
)


def _combine(*values: Value, **named: Value) -> np.ndarray:
    """R's ``c``: one vector of single values and other vectors. Their names are dropped."""
    items: list[Value] = []
    for value in (*values, *named.values()):
        if is_rows(value):
            raise InputError("c() takes single values, not columns")
        items += list(value) if is_vector(value) else [value]
    return np.asarray(plain(pd.Series(items, dtype=object)))


def _in_one_type(values: list[Value]) -> list[Value]:
    """As text if any is text, and as floats if they differ otherwise. A bare NA has no type."""
    kinds = {kind_of(value) for value in values if is_rows(value) or not np.all(pd.isna(value))}
    if "O" in kinds:
        return [
            as_text(value) if is_rows(value) or not pd.isna(value) else None for value in values
        ]
    if kinds == {"M"}:
        return values
    # Whole numbers and conditions cannot hold a missing value.
    if len(kinds) == 1 and not any(np.any(pd.isna(value)) for value in values):
        return values
    return [number(value) for value in values]


def _if_else(test: Value, yes: Value, no: Value) -> Value:
    """R's ``ifelse``, which is missing where the test is."""
    test, yes, no = alongside(condition(test), yes, no)
    lengths = [len(value) for value in (test, yes, no) if is_rows(value)]
    if not lengths:
        if pd.isna(test):
            return np.nan
        return yes if test else no
    index = pd.RangeIndex(max(lengths))
    flags = pd.Series(test, index)
    if_true, if_false = (pd.Series(value, index) for value in _in_one_type([yes, no]))
    chosen = if_true.where(flags.fillna(False).astype(bool), if_false)
    return chosen.where(flags.notna()) if flags.hasnans else chosen


def _row_extreme(op: str, *values: Value, na_rm: bool = False) -> Value:
    """R's ``pmin`` if ``op`` is <=, and ``pmax`` if it is >=."""

    def more_extreme(a: Value, b: Value) -> Value:
        chosen = _if_else(binary(op, a, b), a, b)
        if na_rm:
            chosen = _if_else(pd.isna(b), a, chosen)
            chosen = _if_else(pd.isna(a), b, chosen)
        return chosen

    if not values or any(kind_of(value) == "O" for value in values):
        raise InputError("it needs numbers or dates")
    return reduce(more_extreme, values)


def _as_numeric(x: Value, units: str = "days") -> Numbers:
    """As in R, a factor gives the position of its level, and a date the days since 1970."""
    one_of("units", units, _IN_DAYS)
    if is_factor(x):
        return (x.cat.codes + 1.0).where(x.notna())
    kind = kind_of(x)
    if kind == "O":
        return pd.to_numeric(x, errors="coerce") * 1.0  # floats, though all be whole
    if kind == "M":
        return number(pd.to_datetime(x, utc=True) - pd.Timestamp(0, tz="UTC"))
    if kind == "m":
        return number(x) / _IN_DAYS[units]
    return number(x)


def _as_date(x: Value, format: str = "ISO8601") -> Value:
    """R's ``as.Date``, which drops the time of day."""
    if kind_of(x) not in "OM":
        raise InputError("it needs text or dates")
    dates = pd.to_datetime(as_text(x) if is_factor(x) else x, format=format)
    return dates.dt.normalize() if is_rows(dates) else dates.normalize()


def _difftime(time1: Value, time2: Value, units: str = "days") -> Numbers:
    return _as_numeric(binary("-", time1, time2), units)


def _abs(x: Value) -> Numbers:
    return np.abs(x if kind_of(x) == "i" else number(x))


def _log(x: Value, base: Value | None = None) -> Value:
    if base is None:
        return np.log(number(x))
    return binary("/", _log(x), _log(base))


def _round(x: Value, digits: int = 0) -> Value:
    """R's ``round``: the nearer of two candidates, as doubles; if they are as near, the even one.

    NumPy multiplies by a power of ten first, which can make a tie where there is none.
    """
    if kind_of(x) == "i" and digits >= 0:
        return x
    values = number(x)
    scale = 10.0 ** int(digits)
    steps = np.floor(values * scale)
    to_lower = values - steps / scale
    to_upper = (steps + 1) / scale - values
    goes_up = (to_upper < to_lower) | ((to_upper == to_lower) & (steps % 2 == 1))
    return (steps + goes_up) / scale


def _seq(*args: float, **named: float) -> np.ndarray:
    """R's ``seq``. Its arguments are matched by hand, as Python allows none to be called "from"."""
    free = [name for name in ("from", "to", "by") if name not in named]
    settings = dict(zip(free, args, strict=False)) | named
    for name in settings:
        one_of("argument", name, ["from", "to", "by", "length_out"])
    if {"by", "length_out"} <= set(settings):  # then the length and one end give the other
        if {"from", "to"} <= set(settings):
            raise InputError("seq takes only three of from, to, by and length.out")
        span = settings["by"] * (settings["length_out"] - 1)
        settings.setdefault("from", settings["to"] - span if "to" in settings else 1)
        settings.setdefault("to", settings["from"] + span)
    elif "length_out" in settings:
        settings["by"] = (settings["to"] - settings["from"]) / (settings["length_out"] - 1)
    return sequence(settings["from"], settings["to"], settings.get("by"))


def _on_numbers(function: np.ufunc) -> Callable[[Value], Numbers]:
    return lambda x: function(number(x))


def _summary(statistic: Callable[..., Numbers]) -> Callable[..., Value]:
    """A ``statistic`` of a Series, under R's rule: one missing value makes it missing."""

    def summarise(x: Value, *args: Value, na_rm: bool = False, **options: Value) -> Value:
        column = pd.Series(x if kind_of(x) == "M" else number(x))
        value = statistic(column.dropna(), *args, **options)
        if column.hasnans and not na_rm:
            return value * np.nan  # which keeps the shape of several quantiles
        return value

    return summarise


def _summary_of_several(statistic: Callable[[pd.Series], Numbers]) -> Callable[..., Value]:
    """For ``min``, ``max`` and ``sum``, which in R run over all of their arguments."""
    summarise = _summary(statistic)

    def overall(*values: Value, **options: bool) -> Value:
        each = pd.Series([summarise(value, **options) for value in values])
        return summarise(each, **options)

    return overall


def _quantile(
    x: pd.Series, probs: ArrayLike = (0, 0.25, 0.5, 0.75, 1), names: bool = True
) -> Numbers:
    """NumPy's default is R's. A vector has no names here, so ``names`` changes nothing."""
    return np.quantile(x, np.asarray(probs))


def _interquartile_range(x: pd.Series) -> np.float64:
    lower, upper = np.quantile(x, [0.25, 0.75])
    return upper - lower


def _length(x: Value, **_: bool) -> int:
    """Missing values count, even when the evaluator passes ``na_rm``."""
    return np.size(x)


# These give one answer for all the rows, which is kept for new rows.
SUMMARIES: dict[str, Callable[..., Value]] = {
    "mean": _summary(lambda x: x.mean()),
    "median": _summary(lambda x: x.median()),
    "sd": _summary(lambda x: x.std()),
    "var": _summary(lambda x: x.var()),
    "IQR": _summary(_interquartile_range),
    "quantile": _summary(_quantile),
    "min": _summary_of_several(pd.Series.min),
    "max": _summary_of_several(pd.Series.max),
    "sum": _summary_of_several(pd.Series.sum),
    "length": _length,
    "len": _length,
}
# These learn levels or knots, and take ``learn`` first.
LEARNERS: dict[str, Callable[..., Value | factors.Coded]] = {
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
    **PENALISED_FUNCTIONS,
}
# The rest work on each row by itself.
FUNCTIONS: dict[str, Callable[..., Value | factors.Coded]] = {
    **SUMMARIES,
    **LEARNERS,
    **{name: _on_numbers(getattr(np, name)) for name in _SAME_IN_NUMPY},
    "ceiling": _on_numbers(np.ceil),
    "exp10": partial(binary, "^", 10.0),
    "pow": partial(binary, "^"),
    "abs": _abs,
    "log": _log,
    "round": _round,
    "I": lambda x: x,
    "c": _combine,
    "seq": _seq,
    "is.na": lambda x: pd.isna(x),
    "ifelse": _if_else,
    "np.where": _if_else,
    "xor": lambda x, y: binary("!=", condition(x), condition(y)),
    "pmin": partial(_row_extreme, "<="),
    "pmax": partial(_row_extreme, ">="),
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": condition,
    "as.character": as_text,
    "as.Date": _as_date,
    "difftime": _difftime,
}
