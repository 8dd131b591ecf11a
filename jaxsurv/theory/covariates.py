"""Covariates, given as rows, a table or distributions, as rows with shares.

The truth depends on the covariates ``x``. The model that is fitted may see only some of them, or
some function of them, which ``model_x`` says.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.changing import refuse_changing
from jaxsurv.theory.covariate_rules import CovariateLaw, distribution_rows, is_distribution

# Floats that are NumPy's and have been checked, or that JAX is tracing.
Numbers: TypeAlias = np.ndarray | Array


class Covariates(NamedTuple):
    """The population's covariates, as rows that each stand for a share of it."""

    x: Numbers  # (rows, p), as they act in the truth
    beta: Numbers  # (p,), their effects there
    shares: Numbers  # (rows,), which need not add up to 1
    seen: Numbers  # (rows, q), as the model sees them
    names: list[str]  # of the q columns of ``seen``


def numbers(name: str, values: object) -> Numbers:
    """The argument of that name as floats. Unless JAX is tracing them, all must be finite."""
    if not is_known(values):
        return jnp.asarray(values, float)
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold numbers. Code a category as columns of 0 and 1."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a missing or infinite value.")
    return array


def matrix(name: str, values: object) -> tuple[Numbers, list[str] | None]:
    """An array, a dict of columns or a table as (rows, columns), and its columns' names if any."""
    if isinstance(values, pd.Series) and values.name:
        values = values.to_frame()
    if not isinstance(values, Mapping) and not hasattr(values, "columns"):
        rows = numbers(name, values)
        if rows.ndim not in (1, 2) or len(rows) == 0:
            raise InputError(f"{name} must have shape (rows, covariates), not {rows.shape}.")
        return rows[:, None] if rows.ndim == 1 else rows, None
    table: Any = values  # a dict, or a table from any library that finds its columns by name
    labels = list(getattr(table, "columns", table))
    columns = [
        numbers(f"The column {label!r} of {name}", table[label]).reshape(-1) for label in labels
    ]
    if len({len(column) for column in columns}) != 1:
        raise InputError(f"{name} needs at least one column, and all of one length.")
    return numbers(name, columns).T, [str(label) for label in labels]


def _names_of(rows: Numbers, names: list[str] | None) -> list[str]:
    """The columns' names, which are x0, x1, ... if they came without any."""
    return names or [f"x{j}" for j in range(rows.shape[1])]


def _effects(beta: object, names: list[str]) -> Numbers:
    """An effect for each covariate, in order. One that is not given is 0."""
    if beta is None:
        return np.zeros(len(names))
    if isinstance(beta, Mapping | pd.Series):
        by_name = dict(beta)
        for name in by_name:
            one_of("covariate in beta", name, names)
        beta = [by_name.get(name, 0.0) for name in names]
    effects = numbers("beta", beta).reshape(-1)
    if len(effects) != len(names):
        raise InputError(f"x has {len(names)} columns, but beta has {len(effects)} numbers.")
    return effects


def _model_view(
    model_x: object, x: Numbers, given_names: list[str] | None
) -> tuple[Numbers, list[str]]:
    """The rows that the model sees, and their columns' names.

    ``model_x`` is None for all of ``x``, one or more names, other rows, or a function of ``x``.
    """
    names = _names_of(x, given_names)
    if model_x is None:
        return x, names
    if isinstance(model_x, str):
        model_x = [model_x]
    if isinstance(model_x, list | tuple) and all(isinstance(name, str) for name in model_x):
        for name in model_x:
            one_of("covariate in model_x", name, names)
        return x[:, [names.index(name) for name in model_x]], list(model_x)
    if callable(model_x):
        # The function gets columns by name if the user gave them so. pandas cannot hold a tracer.
        columns = dict(zip(names, x.T, strict=True))
        if not given_names:
            model_x = model_x(x)
        elif is_known(x):
            model_x = model_x(pd.DataFrame(columns))
        else:
            model_x = model_x(columns)
    seen, seen_names = matrix("model_x", model_x)
    if len(seen) != len(x):
        raise InputError(f"x has {len(x)} rows, but model_x has {len(seen)}.")
    return seen, _names_of(seen, seen_names)


def _checked_shares(shares: object, rows: int) -> Numbers:
    """A share for each row. They are equal by default."""
    checked = np.ones(rows) if shares is None else numbers("shares", shares)
    if checked.shape != (rows,):
        raise InputError(f"x has {rows} rows, but shares has shape {checked.shape}.")
    if is_known(checked) and (checked.min() < 0 or not checked.any()):
        raise InputError("shares must be 0 or more, and not all 0.")
    return checked


def _distributions_in(x: object, shares: object) -> list[CovariateLaw]:
    """The distributions that ``x`` gives, alone or in a list or a dict. Rows give none."""
    if isinstance(x, Mapping):
        items = list(x.values())
    elif isinstance(x, list | tuple):
        items = list(x)
    else:
        items = [x]
    laws = [item for item in items if is_distribution(item)]
    if laws and (shares is not None or len(laws) < len(items)):
        raise InputError("x must be all distributions, with no shares, or all rows.")
    return laws


def covariates(
    x: object, shares: object, beta: object, model_x: object
) -> tuple[Covariates, Covariates]:
    """Check the arguments of these names to ``asymptotics`` or ``power``, and make rows of them.

    Returns:
        The rows, and rougher ones to check them by. The two are the same object, unless they stand
        for continuous distributions.
    """
    refuse_changing(x)
    if x is None:
        if shares is not None or beta is not None or model_x is not None:
            raise InputError("shares, beta and model_x need the covariates x.")
        one_row = Covariates(np.zeros((1, 0)), np.zeros(0), np.ones(1), np.zeros((1, 0)), [])
        return one_row, one_row

    def view(rows: np.ndarray) -> Numbers:
        seen, _ = _model_view(model_x, rows, names)
        return seen

    def from_rows(rows: Numbers, row_shares: Numbers) -> Covariates:
        effects = _effects(beta, _names_of(rows, names))
        return Covariates(rows, effects, row_shares, *_model_view(model_x, rows, names))

    laws = _distributions_in(x, shares)
    if laws:
        names = [str(name) for name in x] if isinstance(x, Mapping) else None
        rules = distribution_rows(laws, view if callable(model_x) else None)
        versions = [from_rows(rule.values, rule.shares) for rule in rules]
        return versions[0], versions[-1]
    rows, names = matrix("x", x)
    as_given = from_rows(rows, _checked_shares(shares, len(rows)))
    return as_given, as_given
