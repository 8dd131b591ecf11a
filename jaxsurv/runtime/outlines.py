"""Trace a trial without tracing the estimators that it calls.

Each call becomes one equation, so an estimator is traced and compiled once, for every trial and
every n. Under ``grad``, and wherever XLA meets the equation, the estimator is put back.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsurv import lanes
from jaxsurv.core.routines import outliner, unless
from jaxsurv.runtime.templates import Call, ClosesOverTracer, call_of

routine_call = Primitive("routine_call")
routine_call.multiple_results = True


@dataclass(frozen=True)
class Site:
    """A call, and for each vmap around it, outermost first, its size and the arguments it maps."""

    call: Call
    vmaps: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that the vmaps add."""
        return tuple(size for size, _ in self.vmaps)

    def __str__(self) -> str:  # for the trial's digest
        return f"{self.call.template.identity()} {self.call.symbols} {self.vmaps}"


def _inlined(*args: Any, site: Site) -> Any:
    def function(*args: Any) -> Any:
        return jax.tree.leaves(site.call.template.inline(*args))

    for _, mapped in reversed(site.vmaps):
        function = jax.vmap(function, tuple(0 if own else None for own in mapped))
    return function(*args)


def _results(*_: Any, site: Site) -> Any:
    return [
        jax.core.ShapedArray((*site.shape, *a.shape), a.dtype, a.weak_type)
        for a in site.call.results()
    ]


def _batched(args: Any, axes: Any, site: Site) -> Any:
    size = next(a.shape[k] for a, k in zip(args, axes, strict=True) if k is not None)
    args = [
        a if k is None else jax.numpy.moveaxis(a, k, 0) for a, k in zip(args, axes, strict=True)
    ]
    vmaps = (size, tuple(k is not None for k in axes)), *site.vmaps
    results = routine_call.bind(*args, site=Site(site.call, vmaps))
    return results, [0] * len(results)


def _differentiated(primals: Any, tangents: Any, site: Site) -> Any:
    moving = [k for k, change in enumerate(tangents) if not isinstance(change, ad.Zero)]

    def varied(*values: Any) -> Any:
        given = dict(zip(moving, values, strict=True))
        return _inlined(*(given.get(k, value) for k, value in enumerate(primals)), site=site)

    values, changes = [primals[k] for k in moving], [tangents[k] for k in moving]
    if not hasattr(site.call.template.outputs, "_failure"):
        return jax.jvp(varied, values, changes)
    # A failed fit is a constant NaN, whose derivative of 0 would pass for a result. So it is made
    # NaN on the way in, for the reverse mode, and on the way out, for the forward mode.
    results, linear = jax.linearize(varied, *values)
    code, meanings = site.call.unflatten(results)._failure()
    estimator, factor = site.call.template.name.split(".")[-2], jax.numpy.ones(())
    for value in filter(None, meanings):
        factor = unless((code == value).any(), f"{estimator}: {meanings[value]}", factor)

    def marked(change: Any) -> Any:
        return change if change.dtype == jax.dtypes.float0 else change * factor.astype(change.dtype)

    return results, [marked(change) for change in linear(*map(marked, changes))]


routine_call.def_impl(_inlined)
routine_call.def_abstract_eval(_results)
mlir.register_lowering(routine_call, mlir.lower_fun(_inlined))
batching.primitive_batchers[routine_call] = _batched
ad.primitive_jvps[routine_call] = _differentiated
lanes.define(routine_call.name, _inlined)


def _outline(function: Callable[..., Any], names: tuple[str, ...], args: Any, kwargs: Any) -> Any:
    given = inspect.signature(function).bind(*args, **kwargs).arguments
    static = {name: given.pop(name) for name in names if name in given}
    leaves, tree = jax.tree.flatten(((), given))
    try:
        call = call_of(function, static, tree, [jax.typeof(leaf) for leaf in leaves])
    except ClosesOverTracer:
        with outliner(None):
            return function(*args, **kwargs)
    return call.unflatten(routine_call.bind(*leaves, site=Site(call)))


def outlining() -> AbstractContextManager[Any]:
    """Within it, this thread records calls of the core's estimators."""
    return outliner(_outline)  # type: ignore[no-any-return]
