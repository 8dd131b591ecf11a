"""Fit a user's model to a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv.analysis.models.fits import EquationsFit, LikelihoodFit
from jaxsurv.core.models.model import Model, require_model
from jaxsurv.core.models.row_function import Argument
from jaxsurv.core.models.solve import match_columns, require_every_column
from jaxsurv.errors import warn
from jaxsurv.formulas.columns import Column, Table, columns_meant
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.row_arguments import CODING, Source, arrays_of, frame_for


def _warn_of_events_coded_1_and_2(frame: Frame, arguments: Sequence[Argument]) -> None:
    """R reads 1 and 2 as censored and dead. A model gets them as they are."""
    named = [argument for argument in arguments if argument.name in ("event", "status")]
    for argument, values in zip(named, arrays_of(frame, named).values(), strict=True):
        if np.array_equal(np.unique(values), [1, 2]):
            warn(
                f"{argument.name} holds only 1 and 2, and the model gets them as they are. "
                "If 1 means censored, subtract 1. If they are two causes, call the argument cause."
            )


def solve(
    model: Model,
    data: Table,
    /,
    *,
    weights: Column | None = None,
    counts: Column | None = None,
    cluster: Column | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    missing: str = "error",
    **columns: Source,
) -> LikelihoodFit | EquationsFit:
    """Fit a ``js.Model`` to a table, whose columns are named by the arguments of its function.

    Args:
        model: The log-likelihood or the equations of one row.
        data: A pandas or Polars table, or a dict of arrays, which may have more axes than one.
        weights: Case weights, as a column's name or as values. If any is fractional, the errors are
            the sandwich's, which takes each row as one subject.
        counts: How many identical subjects each row stands for, given in the same way.
        cluster: Labels of rows that may be dependent. The errors are then the sandwich's.
        fixed: Parameters to hold, by name, such as ``{"shape": 1}`` or ``{"beta[0]": 0}``. Holding
            one drops the equation that is in its place.
        start: Starting values in place of the model's, given in the same way.
        missing: "error", or "drop" to leave out the rows that have a missing value.
        columns: Where an argument is not a column's name, what it is to get: another name, as in
            ``event="status"``; a list of names, as in ``x=["age", "sex"]``, for a vector; an array
            with one entry for each row; or one number. If an argument is called ``start``,
            ``counts`` or the like, that keyword gives its column.

    Returns:
        A fit with ``params``, ``summary``, ``cov``, ``test``, ``derived``, ``bootstrap``, ``plot``
        and ``save``. That of a likelihood also has ``loglik``, ``aic``, ``bic``, ``profile`` and
        ``given``. If the search fails there is a warning, and ``converged`` is false.

    >>> import jax.numpy as jnp
    >>> import jaxsurv as js
    >>> def row(params, time, event, age):
    ...     log_hazard = params["level"] + params["slope"] * age
    ...     return event * log_hazard - time * jnp.exp(log_hazard)
    >>> model = js.Model(loglik=row, start={"level": 0.0, "slope": 0.0})
    >>> fit = js.solve(model, js.datasets.stanford_heart(), event="status")
    >>> fit.test("slope").df
    1
    """
    options: dict[str, object] = {
        "weights": weights,
        "counts": counts,
        "cluster": cluster,
        "fixed": fixed,
        "start": start,
    }
    given = match_columns(require_model(model), (), columns, options)
    # An argument that has a default takes a column if the table has one. A value that was bound by
    # functools.partial is the user's choice, and stays.
    arguments, bound = model._arguments(), getattr(model._function(), "keywords", {})
    optional = [name for name, is_needed in arguments.items() if not is_needed]
    found = columns_meant([name for name in arguments if name not in bound], optional, data)
    sources = {name: given.get(name, name) for name in arguments if name in given or name in found}
    require_every_column(model, sources)

    masses = {name: options[name] for name in ("weights", "counts", "cluster")}
    frame, checked = frame_for(data, sources, missing, **masses)  # type: ignore[arg-type]
    _warn_of_events_coded_1_and_2(frame, checked)
    held, first = (
        None if options[name] is None else model._layout().by_element(options[name], name)  # type: ignore[arg-type]
        for name in ("fixed", "start")
    )
    stored = [[name, list(shape), kind] for name, shape, kind in checked]
    fit_class = EquationsFit if model.loglik is None else LikelihoodFit
    fit_options = {"model": model, "arguments": stored, "coding": CODING}
    return fit_class._fit(frame, fit_options, held, first)  # type: ignore[arg-type]
