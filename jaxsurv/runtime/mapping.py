"""Apply a pure function to replicates that are held on the host."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxsurv.runtime.batching import Batched, Plan, make_plan
from jaxsurv.runtime.executing import progress_bar, require_memory, run_units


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
    work such as sorting is parallel too. ``elements`` is the size of a replicate's largest array.
    """
    plan = make_plan(elements, chunk_size, most_chunks=16)
    one = partial(_no_common, partial(function, **static))

    def unit(start: int, stop: int) -> Any:
        mapped = rows(start, stop)
        leaves, tree = jax.tree.flatten((shared, jax.tree.map(lambda a: a[0], mapped)))
        shapes = tuple((np.shape(a), np.result_type(a)) for a in leaves)
        program = _program(plan, precision, function, tuple(static.items()), tree, shapes)
        return program(one, shared, mapped)[0]

    stacked: list[Any] = []

    def finish(span: tuple[int, ...], result: Any) -> None:
        if not stacked:
            size = replicates * sum(a[0].nbytes for a in jax.tree.leaves(result))
            require_memory(size, "The results", "Pass fewer replicates at a time.")
            empty = jax.tree.map(lambda a: np.empty((replicates, *a.shape[1:]), a.dtype), result)
            stacked.append(empty)
        for every, part in zip(jax.tree.leaves(stacked[0]), jax.tree.leaves(result), strict=True):
            every[span[0] : span[1]] = part
        bar.update(span[1] - span[0])

    spans = ((i, min(i + plan.capacity, replicates)) for i in range(0, replicates, plan.capacity))
    with progress_bar(replicates, progress) as bar:
        run_units(unit, spans, finish, executor)
    return stacked[0]
