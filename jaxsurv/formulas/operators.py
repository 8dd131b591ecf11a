"""R's arithmetic, comparisons and logic, on columns (Series) and on single values.

A missing value propagates. A condition is a boolean column, or pandas' nullable one.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas.types import is_factor, label, level_codes

_DAY = pd.Timedelta(days=1)
_LONGEST_RANGE = 100_000
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"**": np.power, "%%": np.mod, "%": np.mod, "%/%": np.floor_divide, "//": np.floor_divide},
}
_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


def is_rows(value: Any) -> bool:
    """Whether it has a value for each row."""
    return isinstance(value, pd.Series | pd.DataFrame)


def kind_of(value: Any) -> str:
    """NumPy's letter for its type, which is "O" for text and factors."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return "M" if isinstance(value, pd.Timestamp) else "m"
    kind = value.dtype.kind if isinstance(value, pd.Series) else np.asarray(value).dtype.kind
    return kind if kind in "biufmM" else "O"


def number(value: Any) -> Any:
    """As floats. A condition is 0 or 1, and a duration is in days."""
    kind = kind_of(value)
    if kind == "m":
        return value / _DAY
    if kind in "OM":
        wrong = "dates must be subtracted first" if kind == "M" else "text is not a number"
        raise InputError(
            "a factor is not a number; use as.numeric()" if is_factor(value) else wrong
        )
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(float, na_value=np.nan), copy=False)
    return value.astype(float) if is_rows(value) else np.asarray(value, float)[()]


def condition(value: Any) -> Any:
    """As true, false or missing. Any number but 0 is true."""
    if kind_of(value) == "b":
        return value
    value = number(value)
    return masked(value != 0, pd.isna(value))


def masked(flags: Any, absent: Any) -> Any:
    """Conditions that are missing where ``absent`` is true."""
    if not np.any(absent):
        return flags
    if not is_rows(flags):
        return pd.NA if np.ndim(flags) == 0 else np.where(absent, np.nan, flags)
    return flags.astype("boolean").mask(np.broadcast_to(absent, flags.shape))


def alongside(*values: Any) -> list[Any]:
    """Values that combine row by row. R would recycle a shorter vector, usually by mistake."""
    if not any(map(is_rows, values)):
        return list(values)
    if any(not is_rows(value) and np.size(value) != 1 for value in values):
        raise InputError("a column meets several values; to test for any of them, use %in%")
    if len({type(value) for value in values if is_rows(value)}) > 1:
        raise InputError("a column cannot be combined with the several columns of a basis")
    return [value if is_rows(value) or np.ndim(value) == 0 else value[0] for value in values]


def _with_dates(op: str, a: Any, b: Any) -> Any:
    if op not in "+-":
        raise InputError("dates must be subtracted first")
    a, b = (v if kind_of(v) in "mM" else pd.to_timedelta(number(v), "D") for v in (a, b))
    return a + b if op == "+" else a - b


def arithmetic(op: str, a: Any, b: Any) -> Any:
    """In float64, so that nothing wraps round. A whole result of whole numbers stays whole."""
    kinds = kind_of(a) + kind_of(b)
    if "M" in kinds or (kinds == "mm" and op in "+-"):
        return _with_dates(op, a, b)
    if kinds == "OO" and op == "+" and not (is_factor(a) or is_factor(b)):
        return a + b
    value = _ARITHMETIC[op](number(a), number(b))
    whole = set(kinds) <= set("biu") and op != "/" and not isinstance(value, pd.DataFrame)
    if whole and np.all((np.abs(value) < 2**53) & (value == np.round(value))):
        return value.astype(np.int64)
    return value


def as_text(value: Any) -> Any:
    """Each value's label."""
    if isinstance(value, pd.Series):
        codes, levels = pd.factorize(value)
        return pd.Series(np.array([*map(label, levels), None], object)[codes], dtype=object)
    return np.array([*map(label, value)], object) if np.ndim(value) else label(value)


def _ranks(value: Any, levels: Any) -> Any:
    column = value if is_rows(value) else pd.Series([value])
    codes = level_codes(column, levels)
    if np.any((codes < 0) & column.notna()):
        raise InputError(f"the ordered factor has only the levels {list(levels)[:20]}")
    return pd.Series(codes) if is_rows(value) else codes[0]


def compare(op: str, a: Any, b: Any) -> Any:
    """Text is compared with the other side's label, and an ordered factor by its order."""
    absent, kinds = pd.isna(a) | pd.isna(b), kind_of(a) + kind_of(b)
    factor = next(filter(is_factor, (a, b)), None)
    if factor is not None and op not in ("==", "!="):
        if not factor.cat.ordered:
            raise InputError(f"{op} needs numbers or an ordered factor")
        a, b = (_ranks(value, factor.cat.categories) for value in (a, b))
    elif "M" in kinds:
        a, b = (pd.to_datetime(v) if kind_of(v) == "O" else v for v in (a, b))
    elif "O" in kinds:
        if op not in ("==", "!=") and kinds != "OO":
            raise InputError("text is not a number")
        a, b = (v.fillna("") if is_rows(v) else v for v in map(as_text, (a, b)))
    elif set(kinds) != {"i"}:
        a, b = number(a), number(b)
    return masked(getattr(operator, _COMPARISONS[op])(a, b), absent)


def among(a: Any, choices: Any) -> Any:
    """R's %in%, which is never missing."""
    choices, column = pd.Series(np.atleast_1d(choices)), a if is_rows(a) else pd.Series([a])
    found = level_codes(column, choices.dropna()) >= 0
    found |= column.isna().to_numpy() & choices.hasnans
    return pd.Series(found) if is_rows(a) else found[0]


def sequence(start: Any, stop: Any, by: Any = None) -> np.ndarray:
    """From ``start`` to ``stop``, by steps of 1 unless told."""
    if any(np.ndim(value) for value in (start, stop, by)):
        raise InputError("a range needs single numbers; an interaction goes outside any call")
    by = (1 if stop >= start else -1) if by is None else by
    count = np.floor(np.divide(stop - start, by) + 1e-10) + 1
    if not 0 < count <= _LONGEST_RANGE:
        raise InputError(f"a range must hold from 1 to {_LONGEST_RANGE:,} numbers")
    return start + by * np.arange(int(count))  # type: ignore[no-any-return]


def _settled(value: Any) -> Any:
    return np.nan if value is pd.NA else value


def binary(op: str, a: Any, b: Any) -> Any:
    """Any operator between two values but %in%."""
    a, b = alongside(a, b)
    if op == ":":
        return sequence(a, b)
    if op[0] in "&|":
        a, b = (condition(v) for v in (a, b))
        a, b = (
            v.astype("boolean") if is_rows(v) and (a is pd.NA or b is pd.NA) else v for v in (a, b)
        )
        return _settled(a & b if op[0] == "&" else a | b)
    return _settled(compare(op, a, b)) if op in _COMPARISONS else arithmetic(op, a, b)


def unary(op: str, a: Any) -> Any:
    """! or ~ for "not", and the signs."""
    if op in ("!", "~", "not"):
        a = condition(a)
        return _settled(~a if is_rows(a) or a is pd.NA else np.logical_not(a))
    return arithmetic("*", -1 if op == "-" else 1, a)
