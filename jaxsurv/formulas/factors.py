"""The functions that make factors. ``learn(f)`` gives what ``f()`` gave on the fitted rows."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.operators import is_rows, number
from jaxsurv.formulas.types import is_factor, label, level_codes

Learn = Callable[[Callable[[], Any]], Any]
_MOST_INTERVALS = 100_000


class Coded(NamedTuple):
    """A factor, with the arguments of formulaic's ``C`` that say how to code it."""

    column: pd.Series
    options: dict[str, Any]


def _column(x: Any) -> pd.Series:
    if not isinstance(x, pd.Series):
        raise InputError("a factor needs one value for each row")
    return x


def _from_codes(codes: Any, levels: Any, ordered: bool = False) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, levels, bool(ordered)))


def levels_of(x: pd.Series) -> pd.Index:
    """Those that occur, in a factor's own order or else sorted."""
    if is_factor(x):
        return x.cat.remove_unused_categories().cat.categories
    return pd.Index(np.asarray(x.dropna().drop_duplicates().sort_values()).tolist())


def extended(x: pd.Series, levels: pd.Index, ordered: bool = False) -> pd.Series:
    """``x`` as a factor with those levels, followed by any others that it holds."""
    codes = level_codes(x, levels)
    if (new := (codes < 0) & x.notna().to_numpy()).any():
        if ordered:
            raise InputError(f"{x[new].iloc[0]!r} is not among the ordered {list(levels)[:20]}")
        codes[new], others = pd.factorize(x[new].astype(object))
        codes[new] += len(levels)
        levels = pd.Index([*levels, *others], object)
    return _from_codes(codes, levels, ordered)


def factor(
    learn: Learn, x: Any, levels: Any = None, labels: Any = None, ordered: Any = None
) -> Any:
    """A value that is not among the given ``levels`` is missing."""
    x = _column(x)
    ordered = is_factor(x) and x.cat.ordered if ordered is None else ordered
    if levels is None and labels is None:
        return extended(x, learn(lambda: levels_of(x)), ordered)
    levels = learn(lambda: levels_of(x) if levels is None else pd.Index(np.atleast_1d(levels)))
    labels = levels if labels is None else np.atleast_1d(labels)
    if len(labels) != len(levels) or levels.has_duplicates:
        raise InputError(f"there must be one label for each of the {len(levels)} distinct levels")
    merged, labels = pd.factorize(pd.Index(labels))
    return _from_codes(np.append(merged, -1)[level_codes(x, levels)], labels, ordered)


def coded(
    learn: Learn, x: Any, contrasts: Any = None, *, levels: Any = None, **options: Any
) -> Any:
    """formulaic's ``C``."""
    column = factor(learn, x, levels)
    plain = contrasts is None and not options
    return column if plain else Coded(column, {"contrasts": contrasts, **options})


def hashed(learn: Learn, x: Any, levels: int, **options: Any) -> Any:
    """formulaic's ``hashed``: a factor whose level is a hash of the value."""
    from formulaic.transforms import TRANSFORMS

    codes = np.asarray(TRANSFORMS["hashed"](_column(x), levels))
    column = factor(learn, pd.Series(codes, dtype="int64").where(x.notna()))
    return Coded(column, {"spans_intercept": False, **options})


def relevel(learn: Learn, x: Any, ref: Any) -> pd.Series:
    """``ref`` comes first. As in R, a number is a position among the levels."""
    x = _column(x)

    def reordered() -> pd.Index:
        levels = x.cat.categories if is_factor(x) else levels_of(x)
        names = [label(level) for level in levels]
        if isinstance(ref, str):
            one_of("level", ref, names)
        elif not is_factor(x) or ref not in range(1, len(levels) + 1):
            raise InputError(f"ref must be a level in quotes, such as {names[-1]!r}")
        first = names.index(ref) if isinstance(ref, str) else int(ref) - 1
        return levels[[first, *(k for k in range(len(levels)) if k != first)]]

    return extended(x, learn(reordered))


def _breaks(x: pd.Series, breaks: Any) -> np.ndarray:
    if np.size(breaks) > 1:
        edges = np.sort(number(breaks))
    elif 2 <= np.ravel(breaks)[0] <= _MOST_INTERVALS:
        edges = np.linspace(x.min(), x.max(), int(np.ravel(breaks)[0]) + 1)
        edges[[0, -1]] += np.array([-1, 1]) * (x.max() - x.min()) / 1000
    else:
        raise InputError("breaks must be the edges, or a number of intervals from 2")
    if not np.all(edges[1:] > edges[:-1]):
        raise InputError(f"the breaks {edges[:20].tolist()} are not all different")
    return edges  # type: ignore[no-any-return]


def _interval_names(edges: np.ndarray, right: bool, closed: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed:
        names[0 if right else -1] = "[" + names[0 if right else -1][1:-1] + "]"
    return names


def cut(
    learn: Learn,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    ordered_result: bool = False,
) -> pd.Series:
    """The interval that each number falls in; missing outside them all."""
    x = number(_column(x))
    edges = learn(lambda: _breaks(x, breaks.to_numpy() if is_rows(breaks) else breaks))
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    names = (
        _interval_names(edges, right, include_lowest) if labels is None else np.atleast_1d(labels)
    )
    if len(names) != len(edges) - 1:
        raise InputError(f"there must be one label for each of the {len(edges) - 1} intervals")
    return _from_codes(codes, names, ordered_result)


def crossed(columns: list[pd.Series], name: Callable[[list[Any]], str]) -> pd.Series:
    """The combinations that occur, named from their levels. The last column varies fastest."""
    codes, absent = np.zeros(len(columns[0]), np.int64), np.zeros(len(columns[0]), bool)
    combinations: list[list[Any]] = [[]]
    for column in columns:
        own, levels = pd.factorize(column, sort=True)
        absent |= own < 0
        codes, pairs = pd.factorize(codes * len(levels) + np.maximum(own, 0), sort=True)
        if len(levels):
            combinations = [
                [*combinations[k // len(levels)], levels[k % len(levels)]] for k in pairs
            ]
    if absent.all():
        return _from_codes(np.full(len(codes), -1), [])
    names = pd.Index([name(levels) for levels in combinations], object)
    if names.has_duplicates:
        raise InputError(
            f"two different groups would both be called {names[names.duplicated()][0]!r}"
        )
    return _from_codes(np.where(absent, -1, codes), names)


def interaction(learn: Learn, *columns: Any, sep: str = ".", drop: bool = True) -> pd.Series:
    """As in R, the first column varies fastest. Combinations that never occur are dropped."""
    found = crossed([*map(_column, columns[::-1])], lambda own: sep.join(map(label, own[::-1])))
    return factor(learn, found)
