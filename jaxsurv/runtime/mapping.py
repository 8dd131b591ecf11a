"""Apply a pure function to replicates that are held on the host."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxsurv import lanes
from jaxsurv.memory import require_memory
from jaxsurv.runtime.backends import against_lanes, report
from jaxsurv.runtime.batching import Batched, Plan, make_plan
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.executing import progress_bar, run_units
from jaxsurv.runtime.templates import call_of


@lru_cache(maxsize=64)
def _program(plan: Plan, precision: str, *identity: Any) -> Batched:
    return Batched(plan, precision)


def _no_common(function: Callable[..., Any], shared: Any, row: Any) -> tuple[Any, None]:
    return function(shared, row), None


def map_replicates(
    function: Callable[..., Any],
    static: dict[str, Any],
    shared: Any,
    rows: Callable[[int, int], Any],
    replicates: int,
    elements: int,
    *,
    precision: str = "float64",
    chunk_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Any:
    """Stack ``function(shared, row, **static)`` over all replicates.

    ``rows(start, stop)`` gives those replicates' arrays. It runs in the worker threads, so host
    work is parallel too. ``elements`` is the size of a replicate's largest array.
    """
    refusal, fixed = against_lanes(work=replicates * elements), jax.tree.leaves(shared)
    with computing_in(precision):
        leaves, tree = jax.tree.flatten(((shared, jax.tree.map(lambda a: a[0], rows(0, 1))), {}))
        avals, mapped = map(jax.typeof, leaves), (i >= len(fixed) for i in range(len(leaves)))
        call = call_of(function, static, tree, tuple(avals))
        choice = refusal or call.template.choose(tuple(mapped), call.symbols, replicates)
    report(call.template.name, choice)
    plan = make_plan(elements, chunk_size, 16, replicates, for_lanes=not isinstance(choice, str))

    results = call.results()
    size = replicates * sum(a.size * a.dtype.itemsize for a in results)
    require_memory(size, "The results", "Pass fewer replicates at a time.")
    stacked = [np.empty((replicates, *a.shape), a.dtype) for a in results]

    def unit(start: int, stop: int) -> None:
        own, out = rows(start, stop), [every[start:stop] for every in stacked]
        if isinstance(choice, lanes.Kernel):
            choice(stop - start, [*fixed, *jax.tree.leaves(own)], call.symbols, out)
            return
        one = partial(_no_common, partial(function, **static))
        found = _program(plan, precision, call)(one, shared, own)[0]
        for part, values in zip(out, jax.tree.leaves(found), strict=True):
            part[:] = values

    spans = ((i, min(i + plan.capacity, replicates)) for i in range(0, replicates, plan.capacity))
    with progress_bar(replicates, progress) as bar:
        run_units(unit, spans, lambda span, _: bar.update(span[1] - span[0]), executor)
    return call.unflatten(stacked)
