"""Covariates, given as rows, a table or distributions, as rows with shares."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError, one_of
from jaxsurv.theory.covariate_rules import distribution_rows, is_distribution


class Covariates(NamedTuple):
    """``x`` acts through ``beta``. The model sees ``seen``, whose columns are ``names``."""

    x: Any
    beta: Any
    shares: Any
    seen: Any
    names: list[str]


def numbers(name: str, values: Any) -> Any:
    """A float array: NumPy's, checked, unless it is traced."""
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


def matrix(name: str, given: Any) -> tuple[Any, list[str] | None]:
    """Rows by columns, and the columns' names if it has any."""
    given = given.to_frame() if isinstance(given, pd.Series) and given.name else given
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        rows = numbers(name, given)
        if rows.ndim not in (1, 2) or len(rows) == 0:
            raise InputError(f"{name} must have shape (rows, covariates), not {rows.shape}.")
        return rows[:, None] if rows.ndim == 1 else rows, None
    names = list(getattr(given, "columns", given))
    columns = [numbers(f"The column {k!r} of {name}", given[k]).reshape(-1) for k in names]
    if len({len(column) for column in columns}) != 1:
        raise InputError(f"{name} needs at least one column, and all of one length.")
    return numbers(name, columns).T, [str(k) for k in names]


def _effects(beta: Any, names: list[str]) -> Any:
    if isinstance(beta, Mapping | pd.Series):
        for name in beta.keys():  # noqa: SIM118
            one_of("covariate in beta", name, names)
        beta = [beta.get(name, 0.0) for name in names]
    beta = numbers("beta", beta).reshape(-1)
    if len(beta) != len(names):
        raise InputError(f"x has {len(names)} columns, but beta has {len(beta)} numbers.")
    return beta


def _seen(model_x: Any, x: Any, given_names: list[str] | None) -> tuple[Any, list[str]]:
    names = given_names or [f"x{j}" for j in range(x.shape[1])]
    model_x = [model_x] if isinstance(model_x, str) else model_x
    if model_x is None:
        return x, names
    if isinstance(model_x, list | tuple) and all(isinstance(name, str) for name in model_x):
        for name in model_x:
            one_of("covariate in model_x", name, names)
        return x[:, [names.index(name) for name in model_x]], list(model_x)
    if callable(model_x):
        table = dict(zip(names, x.T, strict=True))
        model_x = model_x((pd.DataFrame(table) if is_known(x) else table) if given_names else x)
    seen, own = matrix("model_x", model_x)
    if len(seen) != len(x):
        raise InputError(f"x has {len(x)} rows, but model_x has {len(seen)}.")
    return seen, own or [f"x{j}" for j in range(seen.shape[1])]


def _with_shares(rows: Any, shares: Any) -> Any:
    shares = np.ones(len(rows)) if shares is None else numbers("shares", shares)
    if shares.shape != (len(rows),):
        raise InputError(f"x has {len(rows)} rows, but shares has shape {shares.shape}.")
    if is_known(shares) and (shares.min() < 0 or not shares.any()):
        raise InputError("shares must be 0 or more, and not all 0.")
    return shares


def covariates(x: Any, shares: Any, beta: Any, model_x: Any) -> tuple[Covariates, Covariates]:
    """The rows, and others to check them by, which differ only if they stand for distributions."""
    if x is None:
        if any(given is not None for given in (shares, beta, model_x)):
            raise InputError("shares, beta and model_x need the covariates x.")
        none = Covariates(np.zeros((1, 0)), np.zeros(0), np.ones(1), np.zeros((1, 0)), [])
        return none, none
    x = [x] if is_distribution(x) else x
    laws = list(x.values()) if isinstance(x, Mapping) else x if isinstance(x, list | tuple) else []
    if any(map(is_distribution, laws)):
        if shares is not None or not all(map(is_distribution, laws)):
            raise InputError("x must be all distributions, with no shares, or all rows.")
        names = [str(name) for name in x] if isinstance(x, Mapping) else None
        view = (lambda rows: _seen(model_x, rows, names)[0]) if callable(model_x) else None
        versions = distribution_rows(list(laws), view)
    else:
        rows, names = matrix("x", x)
        versions = [(rows, _with_shares(rows, shares))]
    p = versions[0][0].shape[1]
    beta = np.zeros(p) if beta is None else _effects(beta, names or [f"x{j}" for j in range(p)])
    found = [Covariates(rows, beta, own, *_seen(model_x, rows, names)) for rows, own in versions]
    return found[0], found[-1]
