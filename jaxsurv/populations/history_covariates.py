"""The covariates of a history, some of which may change, and their effects on each transition."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.errors import InputError, unknown
from jaxsurv.populations.changing import Changing, has_changing
from jaxsurv.populations.columns import Covariates, Effects, as_numbers, as_rows, in_order
from jaxsurv.populations.multistate import Transition, final_states, require_entered

# As other covariates, but any column may change.
HistoryCovariates: TypeAlias = (
    Covariates | Changing | Sequence[ArrayLike | Changing] | Mapping[str, ArrayLike | Changing]
)
# The same effects on every transition, or those on each.
HistoryEffects: TypeAlias = Effects | Mapping[Transition, Effects]


class Column(NamedTuple):
    """One covariate, or a block of several that never change."""

    values: list[Array]  # the first, and that after each change; each is (n,), or (n, q)
    breaks: list[Array]  # the times of the changes, each (n,)
    after: str | None = None  # the state from which they are counted
    splits: int = 0  # the most rows that they add to a history


def _given_columns(x: HistoryCovariates, n: int) -> tuple[list[object], list[Hashable] | None]:
    """The columns as the user gave them, and their names if they have any."""
    if isinstance(x, Mapping) or hasattr(x, "columns"):
        table = cast(Mapping[Hashable, object], x)  # a table too finds its columns by name
        names = list(getattr(table, "columns", table))
        return [table[name] for name in names], names
    if has_changing(x):
        return list(x) if isinstance(x, list | tuple) else [x], None
    matrix, _ = as_rows(x, None, n)  # type: ignore[arg-type]
    return [matrix], None


def _fixed_column(what: str, given: object, n: int) -> Column:
    values = as_numbers(what, given)
    if values.ndim not in (1, 2) or len(values) != n:
        raise InputError(f"{what} must have n = {n} rows, not shape {values.shape}.")
    return Column([values], [])


def _changing_column(
    key: Array, what: str, given: Changing, n: int, transitions: Sequence[Transition]
) -> Column:
    for shape in map(jnp.shape, jax.tree.leaves(given)):
        if shape not in ((), (1,), (n,)):
            raise InputError(f"{what} has values or breaks of shape {shape}, for {n} subjects.")
    if given.after is not None:
        require_entered("after=", given.after, transitions)
        if given.after in final_states(transitions):
            raise InputError(f"{what} cannot change after {given.after!r}, which ends a history.")
    values = [jnp.full(n, value, float) for value in given.values]
    return Column(values, given._times(key, n), given.after, given._splits())


def columns_of(
    key: Array, x: HistoryCovariates | None, n: int, transitions: Sequence[Transition]
) -> tuple[list[Column], list[Hashable] | None]:
    """The checked covariates, with any random breaks drawn, and their names if they have any."""
    if x is None:
        return [], None
    items, names = _given_columns(x, n)
    columns = []
    for j, item in enumerate(items):
        what = f"The column {j if names is None else names[j]!r} of x"
        if isinstance(item, Changing):
            columns.append(_changing_column(jax.random.fold_in(key, j), what, item, n, transitions))
        else:
            columns.append(_fixed_column(what if names or len(items) > 1 else "x", item, n))
    return columns, names


def _by_transition(
    beta: HistoryEffects, transitions: Sequence[Transition]
) -> Mapping[Transition, Effects]:
    if not isinstance(beta, Mapping) or not any(isinstance(key, tuple) for key in beta):
        return dict.fromkeys(transitions, beta)  # type: ignore[arg-type]
    for transition in beta:
        if transition not in transitions:
            raise unknown("transition in beta", str(transition), transitions)
    return beta  # type: ignore[return-value]


def effects_of(
    beta: HistoryEffects | None,
    columns: Sequence[Column],
    names: Sequence[Hashable] | None,
    transitions: Sequence[Transition],
) -> dict[Transition, Array]:
    """The effects (p,) on each transition that has any."""
    if (beta is None) != (not columns):
        raise InputError("Give both x and beta, or neither.")
    if beta is None:
        return {}
    p = sum(column.values[0].size // len(column.values[0]) for column in columns)
    effects = {}
    for transition, given in _by_transition(beta, transitions).items():
        if names is not None:
            given = in_order(given, names)
        elif isinstance(given, Mapping):
            raise InputError("beta can name covariates only if x is a dict of columns, or a table.")
        effects[transition] = jnp.atleast_1d(as_numbers("beta", given))
        if effects[transition].shape != (p,):
            raise InputError(
                f"x has {p} columns, but beta has shape {effects[transition].shape} for "
                f"{transition}. Effects that differ by transition go in a dict, by pairs of states."
            )
    return effects
