"""Apply a pure function to many replicates whose data are held on the host."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxsurv import lanes
from jaxsurv.memory import require_memory
from jaxsurv.runtime.backends import against_lanes, report
from jaxsurv.runtime.batching import Batched, Plan, make_plan, spans
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.executing import progress_bar, run_units, usable_cores
from jaxsurv.runtime.templates import Call, call_of

# Fewer chunks go into a call than in a study, since a call's data are all in memory at once.
_MOST_CHUNKS = 16
_LONGEST_CALL = 4  # in lanes, as a multiple of a call of XLA's


@lru_cache(maxsize=64)
def _program(plan: Plan, precision: str, call: Call) -> Batched:
    """The one holder of XLA's code for that call, which serves only as the key."""
    return Batched(plan, precision)


def _empty_results(call: Call, replicates: int) -> list[np.ndarray]:
    """An array of shape (replicates, ...) for each leaf of what the function returns."""
    results = call.results()
    size = replicates * sum(result.size * result.dtype.itemsize for result in results)
    require_memory(size, "The results", "Pass fewer replicates at a time.")
    return [np.empty((replicates, *result.shape), result.dtype) for result in results]


def map_replicates(
    function: Callable[..., object],
    static: Mapping[str, object],
    shared: object,
    rows: Callable[[int, int], object],
    replicates: int,
    elements: int,
    *,
    precision: str = "float64",
    chunk_size: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Any:
    """Compute ``function(shared, row, **static)`` for every replicate's row, and stack the results.

    Args:
        function: A pure JAX function of one replicate.
        static: Its hashable options, by name.
        shared: A tree of the arrays that are the same for every replicate.
        rows: ``rows(start, stop)`` gives a tree of arrays whose first axis runs over replicates
            ``start`` to ``stop`` - 1. It is called in the workers, so its work is parallel too.
        replicates: How many there are.
        elements: The size of one replicate's largest array, from which calls are sized.
        precision: "float64" or "float32".
        chunk_size: How many replicates XLA vmaps together. The default suits the device.
        executor: A pool of threads, as the workers write into shared arrays. The default has a
            thread for each core.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.

    Returns:
        What the function returns, with a NumPy array of shape (replicates, ...) in place of each
        JAX array. No annotation can say that of an arbitrary tree.
    """
    refusal = against_lanes(work=replicates * elements)
    shared_leaves = jax.tree.leaves(shared)
    with computing_in(precision):
        first_row = jax.tree.map(lambda values: values[0], rows(0, 1))
        leaves, tree = jax.tree.flatten(((shared, first_row), {}))
        call = call_of(function, static, tree, tuple(map(jax.typeof, leaves)))
        mapped = tuple(position >= len(shared_leaves) for position in range(len(leaves)))
        choice = refusal or call.template.choose(mapped, call.symbols, replicates)
    report(call.template.name, choice)
    in_lanes = isinstance(choice, lanes.Kernel)
    plan = make_plan(elements, chunk_size, _MOST_CHUNKS, replicates, for_lanes=in_lanes)
    per_call = plan.capacity
    if in_lanes:  # which read the data where they lie, and gain from fewer returns to Python
        per_call = max(per_call, min(_LONGEST_CALL * per_call, replicates // (4 * usable_cores())))
    stacked = _empty_results(call, replicates)

    def one_replicate(shared: object, row: object) -> tuple[object, None]:
        return function(shared, row, **static), None

    def fill(start: int, stop: int) -> None:
        """Compute those replicates, and write their results into ``stacked``."""
        unit_rows = rows(start, stop)
        destinations = [values[start:stop] for values in stacked]
        if isinstance(choice, lanes.Kernel):
            arguments = [*shared_leaves, *jax.tree.leaves(unit_rows)]
            choice(stop - start, arguments, call.symbols, destinations)
            return
        results, _ = _program(plan, precision, call)(one_replicate, shared, unit_rows)
        for destination, values in zip(destinations, jax.tree.leaves(results), strict=True):
            destination[:] = values

    def advance_bar(span: tuple[int, int], _: None) -> None:
        start, stop = span
        bar.update(stop - start)

    with progress_bar(replicates, progress) as bar:
        run_units(fill, spans(0, replicates, per_call), advance_bar, executor)
    return call.unflatten(stacked)
