"""R's arithmetic, comparisons and logic, on columns and on single values.

A missing value propagates, as in R. A *condition* is true, false or missing: a column of them is
boolean, or pandas' nullable "boolean" if some are missing. The errors raised here are half
sentences, which the evaluator puts after "Cannot compute ...:".
"""

import operator
from collections.abc import Callable
from typing import TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError
from jaxsurv.formulas.types import is_factor, label, level_codes

# One value for each row of the table: a column, or the several columns of a basis.
Rows: TypeAlias = pd.Series | pd.DataFrame
# What an expression computes on. An array is a short vector, such as c(1, 3), and never a column.
Value: TypeAlias = Rows | np.ndarray | np.generic | float | str | pd.Timestamp | pd.Timedelta
Numbers: TypeAlias = Rows | np.ndarray | np.float64
Condition: TypeAlias = Rows | np.ndarray | np.bool_ | pd.api.typing.NAType

_DAY = pd.Timedelta(days=1)
_LONGEST_RANGE = 100_000
_EXACT_INTEGERS = 2**53  # float64 holds every whole number below this
_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    # R's spelling, and then Python's.
    "^": np.power,
    "**": np.power,
    "%%": np.mod,
    "%": np.mod,
    "%/%": np.floor_divide,
    "//": np.floor_divide,
}
_COMPARISONS: dict[str, Callable[..., Condition]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LOGIC = {"&": operator.and_, "&&": operator.and_, "|": operator.or_, "||": operator.or_}


def is_rows(value: object) -> TypeGuard[Rows]:
    """Whether it has a value for each row."""
    return isinstance(value, pd.Series | pd.DataFrame)


def is_vector(value: Value) -> TypeGuard[np.ndarray]:
    """Whether it has an axis, and is not a single value. A column has one too."""
    return np.ndim(value) > 0


def kind_of(value: Value) -> str:
    """NumPy's letter for its type (see ``types``), which is "O" for text and factors."""
    if isinstance(value, pd.Timestamp):
        return "M"
    if isinstance(value, pd.Timedelta):
        return "m"
    kind = value.dtype.kind if isinstance(value, pd.Series) else np.asarray(value).dtype.kind
    return kind if kind in "biufmM" else "O"


def number(value: Value) -> Numbers:
    """As floats. A condition is 0 or 1, and a duration is in days."""
    kind = kind_of(value)
    if kind == "m":
        return value / _DAY
    if kind == "M":
        raise InputError("dates must be subtracted first")
    if is_factor(value):
        raise InputError("a factor is not a number; use as.numeric()")
    if kind == "O":
        raise InputError("text is not a number")
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(float, na_value=np.nan), copy=False)
    if is_rows(value):
        return value.astype(float)
    return np.asarray(value, float)[()]  # the empty index makes a single value a scalar


def condition(value: Value) -> Condition:
    """As true, false or missing. Any number but 0 is true."""
    if kind_of(value) == "b":
        return value
    numbers = number(value)
    return _masked(numbers != 0, pd.isna(numbers))


def _masked(flags: Condition, absent: Condition) -> Condition:
    """Conditions that are missing where ``absent`` is true."""
    if not np.any(absent):
        return flags
    if is_rows(flags):
        return flags.astype("boolean").mask(np.broadcast_to(absent, flags.shape))
    return pd.NA if np.ndim(flags) == 0 else np.where(absent, np.nan, flags)


def as_text(value: Value) -> pd.Series | np.ndarray | str:
    """Each value's label. In a column, a missing value is None."""
    if isinstance(value, pd.Series):
        codes, levels = pd.factorize(value)
        labels = np.array([*map(label, levels), None], object)  # the code -1 picks the None
        return pd.Series(labels[codes], dtype=object)
    if is_vector(value):
        return np.array([label(item) for item in value], object)
    return label(value)


def alongside(*values: Value) -> list[Value]:
    """Values that combine row by row. R would recycle a shorter vector, usually by mistake."""
    if not any(map(is_rows, values)):
        return list(values)
    if any(not is_rows(value) and np.size(value) != 1 for value in values):
        raise InputError("a column meets several values; to test for any of them, use %in%")
    if len({type(value) for value in values if is_rows(value)}) > 1:
        raise InputError("a column cannot be combined with the several columns of a basis")
    # A vector of one value, such as quantile(x, c(0.5)), stands for that value.
    return [value[0] if not is_rows(value) and is_vector(value) else value for value in values]


def arithmetic(op: str, a: Value, b: Value) -> Value:
    """In float64, so that nothing wraps round. A whole result of whole numbers stays whole."""
    kinds = kind_of(a) + kind_of(b)
    if "M" in kinds or (kinds == "mm" and op in ("+", "-")):
        return _date_arithmetic(op, a, b)
    if kinds == "OO" and op == "+" and not (is_factor(a) or is_factor(b)):
        return operator.add(a, b)  # text is joined, as in Python
    result = _ARITHMETIC[op](number(a), number(b))
    # The type shows in labels: the levels of factor(stage + 1) are 2 and 3, and not 2.0 and 3.0.
    may_be_whole = set(kinds) <= set("biu") and op != "/" and not isinstance(result, pd.DataFrame)
    if may_be_whole and np.all((np.abs(result) < _EXACT_INTEGERS) & (result == np.round(result))):
        return result.astype(np.int64)
    return result


def _date_arithmetic(op: str, a: Value, b: Value) -> Value:
    """Add or subtract dates and durations. A plain number counts as so many days."""
    if op not in ("+", "-"):
        raise InputError("dates must be subtracted first")
    a, b = (
        side if kind_of(side) in "mM" else pd.to_timedelta(number(side), "D") for side in (a, b)
    )
    return operator.add(a, b) if op == "+" else operator.sub(a, b)


def compare(op: str, a: Value, b: Value) -> Condition:
    """Text is compared with the other side's label, and an ordered factor by its order."""
    absent = pd.isna(a) | pd.isna(b)
    kinds = kind_of(a) + kind_of(b)
    needs_order = op not in ("==", "!=")
    factor = next(filter(is_factor, (a, b)), None)
    if factor is not None and needs_order:
        if not factor.cat.ordered:
            raise InputError(f"{op} needs numbers or an ordered factor")
        a, b = (_ranks(side, factor.cat.categories) for side in (a, b))
    elif "M" in kinds:  # as in start > "2010-06-01"
        a, b = (pd.to_datetime(side) if kind_of(side) == "O" else side for side in (a, b))
    elif "O" in kinds:
        if needs_order and kinds != "OO":
            raise InputError("text is not a number")
        # None cannot be ordered. Any text will do in its place, since those rows are masked.
        a, b = (side.fillna("") if is_rows(side) else side for side in (as_text(a), as_text(b)))
    elif kinds != "ii":  # long whole numbers, such as identifiers, would be rounded as floats
        a, b = number(a), number(b)
    return _masked(_COMPARISONS[op](a, b), absent)


def _ranks(value: Value, levels: pd.Index) -> Value:
    """The place of each value among an ordered factor's levels."""
    column = value if is_rows(value) else pd.Series([value])
    codes = level_codes(column, levels)
    if np.any((codes < 0) & column.notna()):
        raise InputError(f"the ordered factor has only the levels {list(levels)[:20]}")
    return pd.Series(codes) if is_rows(value) else codes[0]


def among(value: Value, choices: Value) -> Condition:
    """R's %in%. It is never missing: a missing value is among the choices only if NA is."""
    allowed = pd.Series(np.atleast_1d(choices))
    column = value if is_rows(value) else pd.Series([value])
    is_among = level_codes(column, allowed.dropna()) >= 0
    if allowed.hasnans:
        is_among |= column.isna().to_numpy()
    return pd.Series(is_among) if is_rows(value) else is_among[0]


def sequence(start: Numbers, stop: Numbers, by: Numbers | None = None) -> np.ndarray:
    """From ``start`` to ``stop``, which is included, by steps of 1 or -1 unless told."""
    if any(map(is_vector, (start, stop, by))):
        raise InputError("a range needs single numbers; an interaction goes outside any call")
    if by is None:
        by = 1 if stop >= start else -1
    # The allowance keeps the end of seq(0, 0.3, 0.1), where 0.3 / 0.1 falls just short of 3.
    count = np.floor(np.divide(stop - start, by) + 1e-10) + 1
    if not 0 < count <= _LONGEST_RANGE:
        raise InputError(f"a range must hold from 1 to {_LONGEST_RANGE:,} numbers")
    return start + by * np.arange(int(count))


def _logic(op: str, a: Value, b: Value) -> Condition:
    """And or or, with three values: FALSE & NA is FALSE, and TRUE | NA is TRUE."""
    a, b = condition(a), condition(b)
    if a is pd.NA or b is pd.NA:  # only the nullable type knows those rules
        a, b = (side.astype("boolean") if is_rows(side) else side for side in (a, b))
    return _LOGIC[op](a, b)


def _nan_for_na(value: Condition) -> Value:
    """A single missing value is always passed on as NaN, which counts as a number."""
    return np.nan if value is pd.NA else value


def binary(op: str, a: Value, b: Value) -> Value:
    """Apply any operator that stands between two values, except %in%."""
    a, b = alongside(a, b)
    if op == ":":
        return sequence(a, b)
    if op in _LOGIC:
        return _nan_for_na(_logic(op, a, b))
    if op in _COMPARISONS:
        return _nan_for_na(compare(op, a, b))
    return arithmetic(op, a, b)


def unary(op: str, value: Value) -> Value:
    """Apply a sign, or one of the spellings of "not"."""
    if op in ("+", "-"):
        return arithmetic("*", -1 if op == "-" else 1, value)
    flags = condition(value)
    if flags is pd.NA:
        return np.nan
    return ~flags if is_rows(flags) else np.logical_not(flags)
