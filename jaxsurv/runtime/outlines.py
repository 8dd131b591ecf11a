"""Trace a trial without tracing the estimators that it calls.

Outlining is the opposite of inlining. Each call becomes one equation of the primitive
``routine_call``, so an estimator is traced and compiled once, for every trial and every n. Under
``vmap`` the equation notes the new axis. Under ``grad``, and wherever a compiler meets the
equation, as in a loop, the estimator is put back.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv import lanes
from jaxsurv.core.routines import outliner, unless
from jaxsurv.runtime.templates import Call, ClosesOverTracer, call_of

routine_call = Primitive("routine_call")
routine_call.multiple_results = True


class Vmap(NamedTuple):
    """A ``vmap`` around a call. It maps over the first axis."""

    size: int
    mapped: tuple[bool, ...]  # for each of the call's arguments


@dataclass(frozen=True)
class Site:
    """A call of an estimator in a trial. It is the one parameter of ``routine_call``."""

    call: Call
    vmaps: tuple[Vmap, ...] = ()  # outermost first

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that the vmaps add to each result."""
        return tuple(vmap.size for vmap in self.vmaps)

    @property
    def can_fail(self) -> bool:
        """Whether the estimator's result can say that it failed, by a method ``_failure``."""
        return hasattr(self.call.template.outputs, "_failure")

    def failure(self, results: Sequence[Array]) -> tuple[Array, dict[int, str]]:
        """A code that is 0 unless those results say that it failed, and each other's reason."""
        code, reasons = self.call.unflatten(results)._failure()
        estimator = self.call.template.estimator
        return code, {
            int(value): f"{estimator}: {text}" for value, text in reasons.items() if value
        }

    def __str__(self) -> str:
        """What the trial's digest knows the call by."""
        return f"{self.call.template.identity()} {self.call.symbols} {self.vmaps}"


def calls_estimator(equation: JaxprEqn) -> bool:
    """Whether the equation is an outlined call."""
    return equation.primitive is routine_call


def site_of(call: JaxprEqn) -> Site:
    """What an outlined call calls."""
    return call.params["site"]


def _inlined(*args: Array, site: Site) -> list[Array]:
    """The call as plain JAX."""

    def estimator(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(site.call.template.inline(*leaves))

    function: Callable[..., list[Array]] = estimator
    for vmap in reversed(site.vmaps):
        function = jax.vmap(function, tuple(0 if is_mapped else None for is_mapped in vmap.mapped))
    return function(*args)


def _result_types(*_: ShapedArray, site: Site) -> list[ShapedArray]:
    return [
        ShapedArray((*site.shape, *result.shape), result.dtype, result.weak_type)
        for result in site.call.results()
    ]


def _under_vmap(
    args: Sequence[Array], axes: Sequence[int | None], site: Site
) -> tuple[list[Array], list[int]]:
    """The same call with one more vmap around it, and the axis that is mapped in each result."""
    with_axes = list(zip(args, axes, strict=True))
    size = next(arg.shape[axis] for arg, axis in with_axes if axis is not None)
    mapped_first = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in with_axes]
    vmap = Vmap(size, mapped=tuple(axis is not None for axis in axes))
    results = routine_call.bind(*mapped_first, site=Site(site.call, (vmap, *site.vmaps)))
    return results, [0] * len(results)


def _nan_if_failed(site: Site, results: Sequence[Array]) -> Array:
    """1, or NaN if the estimator failed, with the marks from which a study learns the reason."""
    code, reasons = site.failure(results)
    factor = jnp.ones(())
    for value, reason in reasons.items():
        factor = unless((code == value).any(), reason, factor)
    return factor


def _differentiated(
    primals: Sequence[Array], tangents: Sequence[Array], site: Site
) -> tuple[list[Array], list[Array]]:
    """The call's results and their changes, for the given changes in its arguments."""
    moving = [k for k, change in enumerate(tangents) if not isinstance(change, ad.Zero)]

    def of_the_moving(*values: Array) -> list[Array]:
        args = list(primals)
        for k, value in zip(moving, values, strict=True):
            args[k] = value
        return _inlined(*args, site=site)

    values = [primals[k] for k in moving]
    changes = [tangents[k] for k in moving]
    if not site.can_fail:
        return jax.jvp(of_the_moving, values, changes)

    # A failed fit is a constant NaN, whose derivative of 0 would pass for a result. So it is made
    # NaN on the way in, for the reverse mode, and on the way out, for the forward mode.
    results, linear = jax.linearize(of_the_moving, *values)
    factor = _nan_if_failed(site, results)

    def marked(change: Array) -> Array:
        if change.dtype == jax.dtypes.float0:  # the change in an integer, which holds nothing
            return change
        return change * factor.astype(change.dtype)

    return results, [marked(change) for change in linear(*map(marked, changes))]


routine_call.def_impl(_inlined)
routine_call.def_abstract_eval(_result_types)
mlir.register_lowering(routine_call, mlir.lower_fun(_inlined))
batching.primitive_batchers[routine_call] = _under_vmap
ad.primitive_jvps[routine_call] = _differentiated
lanes.define(routine_call.name, _inlined)


def _outline(
    function: Callable[..., object],
    static_names: tuple[str, ...],
    args: Sequence[object],
    kwargs: Mapping[str, object],
) -> object:
    """Record a call of a ``routine`` as one equation, and return placeholders for its results."""
    # Every argument goes by its name, by which a study can later tell the times from the events.
    arguments = inspect.signature(function).bind(*args, **kwargs).arguments
    static = {name: arguments.pop(name) for name in static_names if name in arguments}
    leaves, tree = jax.tree.flatten(((), arguments))
    try:
        call = call_of(function, static, tree, [jax.typeof(leaf) for leaf in leaves])
    except ClosesOverTracer:  # as a family does that is made in the trial, from a cell's values
        with outliner(None):
            return function(*args, **kwargs)
    return call.unflatten(routine_call.bind(*leaves, site=Site(call)))


def outlining() -> AbstractContextManager[object]:
    """Within it, this thread records the calls of the core's estimators without tracing them."""
    return outliner(_outline)
