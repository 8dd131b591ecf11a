"""Mend two habits of JAX that would give a user's model a wrong number, and no sign of it.

``stop_gradient`` hides part of an equation's slope, and the sandwich needs all of it. And an index
past the end of an array is moved back to the last element, so groups that are numbered from 1, as
they are in R, would be merged.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsurv.core import jaxprs


def with_whole_slopes(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, with no ``stop_gradient`` in it."""

    def mended(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name == "stop_gradient":
            return equation.replace(primitive=lax.copy_p)
        body = jaxprs.jit_body(equation)
        if body is None:
            return equation
        return equation.replace(params={**equation.params, "jaxpr": with_whole_slopes(body)})

    return program.replace(jaxpr=program.jaxpr.replace(eqns=list(map(mended, program.eqns))))


def _slice_or_nan(equation: JaxprEqn, array: Array, *starts: Array) -> Array:
    """What ``array[i]`` is traced as, where i is one number."""
    is_inside = jnp.array(True)
    for start, size, length in zip(
        starts, equation.params["slice_sizes"], array.shape, strict=True
    ):
        is_inside &= (start >= 0) & (start <= length - size)
    picked = equation.primitive.bind(array, *starts, **equation.params)
    return jnp.where(is_inside, picked, jnp.nan)


def _with_nan_outside(equation: JaxprEqn) -> JaxprEqn:
    """The equation, changed if it picks floats from an array and trusts the indices."""
    name, mode = equation.primitive.name, equation.params.get("mode")
    if name not in ("gather", "dynamic_slice"):
        return equation
    types = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jaxprs.type_of, equation.invars)]
    if types[0].dtype.kind != "f":
        return equation
    if name == "dynamic_slice":
        (call,) = jax.make_jaxpr(jax.jit(partial(_slice_or_nan, equation)))(*types).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if mode != lax.GatherScatterMode.PROMISE_IN_BOUNDS:  # the user has said what to do
        return equation
    filling = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": float("nan")}
    return equation.replace(params={**equation.params, **filling})


def with_checked_indices(program: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, but an integer column that indexes past an array's end gets a NaN."""
    indices = {v for v in program.jaxpr.invars if jaxprs.type_of(v).dtype.kind in "iu"}
    equations = []
    for equation in program.eqns:
        if indices.isdisjoint(jaxprs.variables(equation.invars)):
            equations.append(equation)
            continue
        body = jaxprs.jit_body(equation)
        if body is None:
            equations.append(_with_nan_outside(equation))
        else:
            params = {**equation.params, "jaxpr": with_checked_indices(body)}
            equations.append(equation.replace(params=params))
        indices.update(v for v in equation.outvars if jaxprs.type_of(v).dtype.kind in "iu")
    return program.replace(jaxpr=program.jaxpr.replace(eqns=equations))
