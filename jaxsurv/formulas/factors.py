"""The functions of a formula that make factors: ``factor``, ``cut``, ``relevel`` and their kin.

Their arguments have R's names, since users write them. Each also takes ``learn`` first, by which
new rows get the same levels and breaks as the fitted ones.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.operators import Value, is_rows, number
from jaxsurv.formulas.types import is_factor, label, level_codes, recoded

Learned = TypeVar("Learned")
Levels: TypeAlias = pd.Index | ArrayLike

_MOST_INTERVALS = 100_000
_DIGITS_IN_A_BREAK = range(3, 18)  # from R's default to enough for any two floats


class Learn(Protocol):
    """``learn(find)`` calls ``find`` on the fitted rows, and gives that same answer ever after."""

    def __call__(self, find: Callable[[], Learned], /) -> Learned: ...


class Coded(NamedTuple):
    """A factor, with the arguments of formulaic's ``C`` that say how to code it."""

    column: pd.Series
    options: dict[str, object]


def _column(x: Value) -> pd.Series:
    if not isinstance(x, pd.Series):
        raise InputError("a factor needs one value for each row")
    return x


def _from_codes(codes: np.ndarray, levels: Levels, ordered: bool = False) -> pd.Series:
    """A factor, in which the code -1 is a missing value."""
    return pd.Series(pd.Categorical.from_codes(codes, levels, bool(ordered)))


def levels_of(x: pd.Series) -> pd.Index:
    """The values that occur, in a factor's own order or else sorted."""
    if is_factor(x):
        return x.cat.remove_unused_categories().cat.categories
    return pd.Index(np.asarray(x.dropna().drop_duplicates().sort_values()).tolist())


def extended(x: pd.Series, levels: pd.Index, ordered: bool = False) -> pd.Series:
    """``x`` as a factor with those levels, followed by any others that it holds.

    A new level is kept, and not made missing, so that whatever cannot use it can name it.
    """
    codes = level_codes(x, levels)
    is_new = (codes < 0) & x.notna().to_numpy()
    if is_new.any():
        if ordered:
            raise InputError(f"{x[is_new].iloc[0]!r} is not among the ordered {list(levels)[:20]}")
        new_codes, new_levels = pd.factorize(x[is_new].astype(object))
        codes[is_new] = len(levels) + new_codes
        levels = pd.Index([*levels, *new_levels], object)
    return _from_codes(codes, levels, ordered)


def factor(
    learn: Learn,
    x: Value,
    levels: Levels | None = None,
    labels: Levels | None = None,
    ordered: bool | None = None,
) -> pd.Series:
    """R's ``factor``. A value that is not among the given ``levels`` is missing."""
    column = _column(x)
    if ordered is None:
        ordered = is_factor(column) and column.cat.ordered
    if levels is None:
        known = learn(lambda: levels_of(column))
    else:
        known = learn(lambda: pd.Index(np.atleast_1d(levels)))
    if levels is None and labels is None:
        return extended(column, known, ordered)
    names = known if labels is None else np.atleast_1d(labels)
    if len(names) != len(known) or known.has_duplicates:
        raise InputError(f"there must be one label for each of the {len(known)} distinct levels")
    # As in R, levels that are given the same label are merged.
    label_codes, distinct = pd.factorize(pd.Index(names))
    return _from_codes(recoded(level_codes(column, known), label_codes), distinct, ordered)


def coded(
    learn: Learn,
    x: Value,
    contrasts: object = None,
    *,
    levels: Levels | None = None,
    **options: object,
) -> pd.Series | Coded:
    """formulaic's ``C``: a factor, perhaps with ``contrasts`` such as ``Sum``."""
    column = factor(learn, x, levels)
    if contrasts is None and not options:
        return column
    return Coded(column, {"contrasts": contrasts, **options})


def hashed(learn: Learn, x: Value, levels: int, **options: object) -> Coded:
    """formulaic's ``hashed``: a factor whose level is a hash of the value."""
    from formulaic.transforms import TRANSFORMS

    values = _column(x)
    hashes = pd.Series(np.asarray(TRANSFORMS["hashed"](values, levels)), dtype="int64")
    column = factor(learn, hashes.where(values.notna()))
    return Coded(column, {"spans_intercept": False, **options})


def relevel(learn: Learn, x: Value, ref: str | int) -> pd.Series:
    """R's ``relevel``: ``ref`` comes first. A number is a position among the levels, from 1."""
    column = _column(x)

    def reordered() -> pd.Index:
        levels = column.cat.categories if is_factor(column) else levels_of(column)
        names = [label(level) for level in levels]
        if isinstance(ref, str):
            one_of("level", ref, names)
            first = names.index(ref)
        elif is_factor(column) and ref in range(1, len(levels) + 1):
            first = int(ref) - 1
        else:
            raise InputError(f"ref must be a level in quotes, such as {names[-1]!r}")
        others = [k for k in range(len(levels)) if k != first]
        return levels[[first, *others]]

    return extended(column, learn(reordered))


def cut(
    learn: Learn,
    x: Value,
    breaks: Value,
    labels: Levels | bool | None = None,
    include_lowest: bool = False,
    right: bool = True,
    ordered_result: bool = False,
) -> pd.Series:
    """R's ``cut``: the interval that each number falls in, which is missing outside them all.

    The intervals are (a, b] if ``right``, and otherwise [a, b). ``include_lowest`` closes the one
    outer end that is open. With ``labels=FALSE`` the result is the interval's number, from 1.
    """
    values = number(_column(x))
    edges = learn(lambda: _edges(values, breaks.to_numpy() if is_rows(breaks) else breaks))
    intervals = len(edges) - 1
    codes = np.searchsorted(edges, np.asarray(values), "left" if right else "right") - 1
    if include_lowest and right:
        codes[values == edges[0]] = 0
    elif include_lowest:
        codes[values == edges[-1]] = intervals - 1
    codes[codes >= intervals] = -1  # above the last edge, where NaN is sorted too
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    if labels is None:
        return _from_codes(codes, _interval_names(edges, right, include_lowest), ordered_result)
    names = np.atleast_1d(labels)
    if len(names) != intervals:
        raise InputError(f"there must be one label for each of the {intervals} intervals")
    return _from_codes(codes, names, ordered_result)


def _edges(x: pd.Series, breaks: Value) -> np.ndarray:
    """``breaks`` are the edges themselves, or one number, of intervals of equal width."""
    if np.size(breaks) > 1:
        edges = np.sort(number(breaks))
    else:
        intervals = np.ravel(breaks)[0]
        if not 2 <= intervals <= _MOST_INTERVALS:
            raise InputError("breaks must be the edges, or a number of intervals from 2")
        edges = np.linspace(x.min(), x.max(), int(intervals) + 1)
        margin = (x.max() - x.min()) / 1000  # R's, so that the extremes fall inside
        edges[0] -= margin
        edges[-1] += margin
    if not np.all(edges[1:] > edges[:-1]):
        raise InputError(f"the breaks {edges[:20].tolist()} are not all different")
    return edges


def _interval_names(edges: np.ndarray, right: bool, include_lowest: bool) -> list[str]:
    """R's labels, such as "(40,60]", with as many digits as it takes to tell the edges apart."""
    for digits in _DIGITS_IN_A_BREAK:
        ends = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if include_lowest:
        outer = 0 if right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names


def crossed(columns: list[pd.Series], name: Callable[[list[object]], str]) -> pd.Series:
    """A factor of the combinations that occur, in which the last column varies fastest.

    ``name`` makes a combination's label from its level in each column.
    """
    n = len(columns[0])
    codes = np.zeros(n, np.int64)
    absent = np.zeros(n, bool)
    combinations: list[list[object]] = [[]]  # for each code, its levels in the columns so far
    for column in columns:
        column_codes, levels = pd.factorize(column, sort=True)
        absent |= column_codes < 0
        if len(levels) == 0:
            break
        # Numbering the pairs afresh after each column keeps the codes below n.
        codes, pairs = pd.factorize(codes * len(levels) + np.maximum(column_codes, 0), sort=True)
        combinations = [
            [*combinations[pair // len(levels)], levels[pair % len(levels)]] for pair in pairs
        ]
    if absent.all():
        return _from_codes(np.full(n, -1), [])
    names = pd.Index([name(combination) for combination in combinations], object)
    if names.has_duplicates:
        repeated = names[names.duplicated()][0]
        raise InputError(f"two different groups would both be called {repeated!r}")
    return _from_codes(np.where(absent, -1, codes), names)


def interaction(learn: Learn, *columns: Value, sep: str = ".", drop: bool = True) -> pd.Series:
    """R's ``interaction``, in which the first column varies fastest.

    Combinations that never occur could have no coefficient, so they go whatever ``drop`` says.
    """

    def name(levels: list[object]) -> str:
        return sep.join(map(label, reversed(levels)))

    return factor(learn, crossed([_column(column) for column in reversed(columns)], name))
