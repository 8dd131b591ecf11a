"""A user's model as an estimator of the data that a truth and a design give."""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.estimator import Estimator
from jaxsurv.core.large_sample import LargeSample
from jaxsurv.core.models.model import Model
from jaxsurv.core.models.row_function import Argument, RowFunction, each_row, outside_values
from jaxsurv.core.models.solve import model_estimator
from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError


def _describe(
    row: RowFunction, covariates: tuple[str, ...], breaks: tuple[float, ...], **_: Hashable
) -> LargeSample:
    def columns_of(time: Array, event: Array, x: Array) -> dict[str, Array]:
        offered = {name: x[:, place] for place, name in enumerate(covariates)}
        offered.update(time=time, event=event, x=x.T)
        return {argument.key: offered[argument.name] for argument in row.arguments}

    def of_each_row(params: Array, time: Array, event: Array, x: Array) -> Array:
        program, columns = row.traced(params.dtype), columns_of(time, event, x)
        return each_row(program, params, list(columns.values()), outside_values(program))

    return LargeSample(
        title="given",
        effect_on_survival=jnp.zeros_like,  # nothing says which way a parameter acts on life
        kinks=breaks,
        real_times=True,
        row_logliks=of_each_row if row.has_likelihood else None,
        row_equations=None if row.has_likelihood else of_each_row,
        columns_of=columns_of,
    )


def for_a_population(model: Model, covariates: Sequence[str]) -> Estimator:
    """The model's function may ask for ``time``, ``event``, ``x``, and each covariate by name."""
    offered = {name: Argument(name, (), "f") for name in [*covariates, "time"]}
    offered.update(event=Argument("event", (), "b"), x=Argument("x", (len(covariates),), "f"))
    for name, is_needed in model._arguments().items():
        if is_needed and name not in offered:
            raise InputError(
                f"{model._call()} asks for {name}, but here it can have only "
                f"{', '.join(offered)}. Rename the argument, or give that covariate in x."
            )
    arguments = [offered[name] for name in model._arguments() if name in offered]
    if not arguments:
        raise InputError(f"{model._call()} must ask for one of {', '.join(offered)}.")
    if not is_known(model.start):
        raise InputError("JAX is tracing the model's start. Write it with NumPy or plain numbers.")
    start = np.concatenate([np.ravel(value) for value in model.start.values()])
    estimator = model_estimator(model, arguments)._replace(describe_large_sample=_describe)
    return estimator.using(
        default_start=tuple(start.tolist()),
        covariates=tuple(covariates),
        breaks=tuple(model.breaks),
    )
