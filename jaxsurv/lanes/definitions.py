"""Primitives that have no rule of their own, because they can be written in plain JAX.

JAX itself writes many that way, the gamma sampler among them. Lanes trace the same definition that
XLA is given, so the two make the same draws. The rest are written here.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive

from jaxsurv.lanes import matrices
from jaxsurv.lanes.graph import Unsupported
from jaxsurv.lanes.lengths import shaped

_Outputs = Array | Sequence[Array]
Definition = Callable[..., _Outputs]
_DEFINITIONS: dict[str, Definition] = {}
_LARGEST_MATRIX = 64  # rows and columns; LAPACK is much the faster beyond this

# JAX's definitions of these iterate on a whole array until its slowest element has converged. One
# element at a time, the state stays in registers and each takes only the turns that it needs.
_ITERATIVE = ("igamma", "igammac", "igamma_grad_a", "regularized_incomplete_beta")


def define(name: str, expand: Definition) -> None:
    """Teach lanes a primitive by writing it in terms of others.

    Args:
        name: The primitive's name.
        expand: A function in plain JAX, which is called as ``expand(*args, **parameters)`` with
            the primitive's arguments and parameters, and returns its results.
    """
    _DEFINITIONS[name] = expand


def _one_at_a_time(function: Definition, rank: int, *args: Array) -> _Outputs:
    """Apply a function of arrays with ``rank`` axes to arrays that have more axes in front."""
    batch = jnp.broadcast_shapes(*(a.shape[: a.ndim - rank] for a in args))
    if not batch:
        return function(*args)

    def in_one_row(a: Array) -> Array:
        item_shape = a.shape[a.ndim - rank :]
        return jnp.broadcast_to(a, (*batch, *item_shape)).reshape(math.prod(batch), *item_shape)

    results = lax.map(lambda items: function(*items), [in_one_row(a) for a in args])
    return jax.tree.map(lambda a: a.reshape((*batch, *a.shape[1:])), results)


def _for_small_matrices(function: Definition) -> Definition:
    """Extend a function of one matrix to a stack of them, and refuse any that are large."""

    def checked(*args: Array, **parameters: object) -> _Outputs:
        size = jax.core.min_dim(*args[0].shape[-2:])
        if not isinstance(size, int) or not 0 < size <= _LARGEST_MATRIX:
            raise Unsupported(f"lanes factor matrices of 1 to {_LARGEST_MATRIX} columns only")
        return _one_at_a_time(partial(function, **parameters), 2, *args)

    return checked


def _svd(
    matrix: Array, *, compute_uv: bool, full_matrices: bool, **options: object
) -> Sequence[Array]:
    if (compute_uv and full_matrices) or options.get("subset_by_index") is not None:
        raise Unsupported("lanes do not know this form of svd")
    factors = matrices.thin_svd(matrix)
    return factors if compute_uv else factors[:1]


def _top_k(x: Array, *, k: int, axis: int = -1, is_stable: bool = True) -> list[Array]:
    """Return the k largest elements and their positions. Ties keep their order."""
    axis %= x.ndim
    key = x
    if jnp.issubdtype(x.dtype, jnp.floating):
        # XLA orders floats by their bits here, so 0.0 is above -0.0.
        bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
        key = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    positions = lax.broadcasted_iota("int32", x.shape, axis)
    # ~ reverses the order of whole numbers, and unlike a minus sign it cannot overflow.
    _, *in_order = lax.sort((~key, x, positions), axis, is_stable=True, num_keys=1)
    return [lax.slice_in_dim(array, 0, k, axis=axis) for array in in_order]


def _cumulative_log_sum_exp(x: Array, *, axis: int, reverse: bool) -> Array:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        total = jnp.logaddexp(total, term)
        return total, total

    terms = jnp.moveaxis(x, axis, 0)
    log_of_zero = jnp.full(terms.shape[1:], -jnp.inf, x.dtype)
    _, running_totals = lax.scan(add, log_of_zero, terms, reverse=reverse)
    return jnp.moveaxis(running_totals, 0, axis)


def _gamma_draws(key: Array, shape: Array, *, log_space: bool, out_sharding: None = None) -> Array:
    """Run JAX's own sampler, in its form that takes one draw at a time."""
    # It is private, and both its name and its module vary by version.
    namespace = inspect.unwrap(jax.random.gamma).__globals__
    sampler = namespace.get("_gamma_impl_local") or namespace.get("_gamma_impl")
    if sampler is None:
        raise Unsupported("lanes cannot find the gamma sampler of this version of JAX")
    return jnp.asarray(sampler(key, shape, log_space=log_space, use_vmap=False))


class _HighLevelPrimitive(Protocol):
    """A primitive of JAX's that can write itself in terms of others."""

    in_tree: jax.tree_util.PyTreeDef
    expand: Definition


def _expanded(*args: Array, _prim: _HighLevelPrimitive) -> _Outputs:
    """Later versions of JAX write some functions, such as searchsorted, as their own primitives."""
    return _prim.expand(*jax.tree.unflatten(_prim.in_tree, args))


define("cholesky", _for_small_matrices(matrices.cholesky))
define("triangular_solve", _for_small_matrices(matrices.triangular_solve))
define("svd", _for_small_matrices(_svd))
define("random_gamma", _gamma_draws)
define("top_k", _top_k)
define("cumlogsumexp", _cumulative_log_sum_exp)
define("call_hi_primitive", _expanded)


def _function_behind(lowering: object) -> Definition | None:
    """Return the function in plain JAX that a rule for XLA traces, if it is that kind of rule."""
    rule = getattr(lowering, "rule", lowering)
    # JAX makes such a rule by `lower_fun(fun)`, so the function is in the rule's closure.
    if inspect.isfunction(rule) and rule.__qualname__.startswith("lower_fun."):
        return inspect.getclosurevars(rule).nonlocals.get("fun")
    return None


def _from_jax(primitive: Primitive) -> Definition | None:
    """Return JAX's own definition of a primitive, or None.

    JAX has no public way to ask. If its private tables change, none is found, and XLA is used.
    """
    from jax._src.interpreters import mlir

    portable = getattr(mlir, "_lowerings", {}).get(primitive)
    for_cpu = getattr(mlir, "_platform_specific_lowerings", {}).get("cpu", {}).get(primitive)
    # A CPU takes LU from LAPACK, but the portable definition chooses the same pivots.
    lowering = portable if for_cpu is None or primitive.name == "lu" else for_cpu
    function = _function_behind(lowering)
    if function is None:
        return None
    if primitive.name == "lu":
        return _for_small_matrices(function)
    if primitive.name in _ITERATIVE:
        return partial(_one_at_a_time, function, 0)
    return function


def _types(avals: Iterable[jax.core.AbstractValue]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in map(shaped, avals)]


def definition(equation: JaxprEqn, signs_cancel: bool) -> ClosedJaxpr:
    """Return an equation as a program of simpler ones. Raises ``Unsupported`` if there is none.

    ``signs_cancel`` says that the equation is inside a function of ``matrices.BLIND_TO_SIGNS``.
    """
    name = equation.primitive.name
    function = _DEFINITIONS.get(name) or _from_jax(equation.primitive)
    if function is None:
        raise Unsupported(f"lanes have no operation {name}")
    if name == "svd" and equation.params["compute_uv"] and not signs_cancel:
        raise Unsupported("lanes would give singular vectors other signs than XLA does")
    arguments = _types(v.aval for v in equation.invars)
    program = jax.make_jaxpr(partial(function, **equation.params))(*arguments)
    if _types(program.out_avals) != _types(v.aval for v in equation.outvars):
        raise Unsupported(f"lanes do not know this form of {name}")
    return program
