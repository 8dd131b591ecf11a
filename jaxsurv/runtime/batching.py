"""Compile a function of one replicate into an XLA program that runs many.

Replicates are vmapped in chunks small enough to stay in a CPU's cache. One call loops over many
chunks, so threads rarely meet in Python, and each device takes an equal share of the call.

The function is ``function(shared, row) -> (own, common)``, where each is a tree of arrays.
``shared`` goes to every replicate, and ``row`` to one. ``own`` is that replicate's result, and
``common`` is a result that is the same for them all, such as the times of a curve.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxsurv.core.options import whole_number
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.xla import compiled

Shared = TypeVar("Shared")
Row = TypeVar("Row")
Own = TypeVar("Own")
Common = TypeVar("Common")
_OneReplicate: TypeAlias = Callable[..., tuple[object, object]]

# Sizes count the elements of the largest intermediate array, over all the replicates concerned.
_CPU_CHUNK = 1 << 13  # 64 kB of float64, so that several such arrays stay in the cache
_CPU_CALL = 1 << 23
_ACCELERATOR_CALL = 1 << 24

# Replicates in a CPU's chunk: the most, and the fewest that are worth leaving the cache for.
_WIDEST_CHUNK = 256
_NARROWEST_CHUNK = 8
_MOST_IN_A_CALL = 1 << 18  # replicates, so that a checkpoint and the progress bar keep moving

_BYTES_IN_A_FLOAT = 8
_LIVE_ARRAYS = 32  # of the largest size, to allow for on an accelerator; a fit holds many at once
_SMALL_DEVICE = 2 << 30  # bytes, for a device that does not say what it has
# An accelerator computes one call while the next is on its way. More would only fill its memory.
_CALLS_AT_ONCE = 2
_turns_on_the_accelerator = threading.Semaphore(_CALLS_AT_ONCE)


class Plan(NamedTuple):
    """The shape of one compiled call."""

    lanes: int  # replicates in a chunk
    chunks: int  # for each device
    devices: int
    accelerated: bool = False  # whether the devices are GPUs or the like

    @property
    def capacity(self) -> int:
        """The most replicates that one call can take."""
        return self.lanes * self.chunks * self.devices


def power_of_two_within(number: int) -> int:
    """The largest power of two that is at most ``number``, or 1 if there is none."""
    return 1 << max(0, number.bit_length() - 1)


def spans(start: int, stop: int, most: int) -> Iterator[tuple[int, int]]:
    """Cut a range into ranges of at most that length.

    >>> list(spans(0, 5, 2))
    [(0, 2), (2, 4), (4, 5)]
    """
    for first in range(start, stop, most):
        yield first, min(first + most, stop)


def _plan_for_a_cpu(elements: int, chunk_size: int | None, most_chunks: int, devices: int) -> Plan:
    lanes = min(_WIDEST_CHUNK, power_of_two_within(_CPU_CHUNK // elements))
    if elements <= 4 * _CPU_CHUNK:  # the fixed cost of each operation outweighs the cache
        lanes = max(lanes, _NARROWEST_CHUNK)
    if chunk_size is not None:
        lanes = chunk_size
    chunks = max(_CPU_CALL // (lanes * elements), 1)
    return Plan(lanes, min(chunks, most_chunks), devices)


def _room_on_the_devices() -> int:
    """The elements that a call's largest array may have, given the memory that JAX may use."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    memory = int(min(limit or _SMALL_DEVICE for limit in limits))
    return min(_ACCELERATOR_CALL, memory // (_BYTES_IN_A_FLOAT * _LIVE_ARRAYS * _CALLS_AT_ONCE))


def _plan_for_an_accelerator(elements: int, chunk_size: int | None, count: int | None) -> Plan:
    """A call is as large as the device allows, or as the work if that is less."""
    devices = jax.local_device_count()
    per_call = min(max(_room_on_the_devices() // elements, 1), _MOST_IN_A_CALL)
    if count:
        # The calls are made equal, so that the last is not mostly padding. Their size is then
        # rounded up by at most a sixteenth, so that similar jobs share their compiled code.
        per_device = math.ceil(count / devices)
        calls = math.ceil(per_device / per_call)
        equal_share = math.ceil(per_device / calls)
        step = power_of_two_within(equal_share // 16)
        per_call = min(per_call, math.ceil(equal_share / step) * step)
    lanes = per_call if chunk_size is None else chunk_size
    return Plan(lanes, math.ceil(per_call / lanes), devices, accelerated=True)


def make_plan(
    elements: int,
    chunk_size: int | None = None,
    most_chunks: int = 64,
    count: int | None = None,
    for_lanes: bool = False,
) -> Plan:
    """Decide how many replicates go into a chunk, and how many chunks into a call.

    Args:
        elements: The size of one replicate's largest array.
        chunk_size: The user's choice of how many replicates are vmapped together, if any.
        most_chunks: The most chunks in a call on a CPU.
        count: The number of replicates, if it is known.
        for_lanes: Plan for a single CPU, whatever devices JAX has.
    """
    elements = max(elements, 1)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size)
    if for_lanes or jax.default_backend() == "cpu":
        devices = 1 if for_lanes else jax.local_device_count()
        return _plan_for_a_cpu(elements, chunk_size, most_chunks, devices)
    return _plan_for_an_accelerator(elements, chunk_size, count)


def chunked(
    function: Callable[[Shared, Row], tuple[Own, Common]], plan: Plan
) -> Callable[[Array, Shared, Row], tuple[Own, Common]]:
    """Turn a function of one replicate into ``whole_call(used, shared, rows) -> (own, common)``.

    The arrays of ``rows`` and ``own`` have the leading axes (devices * chunks, lanes), and those of
    ``common`` have one copy for each device. ``used``, of shape (devices,), says how many chunks
    each device must run, so that one compiled program also serves a call that is not full.
    """
    run_chunk = jax.jit(jax.vmap(function, in_axes=(None, 0)))

    def on_device(used: Array, shared: Shared, rows: Row) -> tuple[Own, Common]:
        def add_chunk(i: Array, so_far: tuple[Own, Common]) -> tuple[Own, Common]:
            all_own, _ = so_far
            own, common = run_chunk(shared, jax.tree.map(lambda a: a[i], rows))
            all_own = jax.tree.map(
                lambda stacked, new: lax.dynamic_update_index_in_dim(stacked, new, i, 0),
                all_own,
                own,
            )
            return all_own, jax.tree.map(lambda a: a[:1], common)

        own, common = jax.eval_shape(run_chunk, shared, jax.tree.map(lambda a: a[0], rows))
        empty = (
            jax.tree.map(lambda a: jnp.zeros((plan.chunks, *a.shape), a.dtype), own),
            jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), common),
        )
        return lax.fori_loop(jnp.int32(0), used[0], add_chunk, empty)

    if plan.devices == 1:
        return on_device
    mesh = Mesh(np.array(jax.local_devices()), ("replicate",))
    divided = PartitionSpec("replicate")
    copied = PartitionSpec()
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(divided, copied, divided),
        out_specs=divided,
        check_vma=False,
    )


def _in_chunks(values: np.ndarray, plan: Plan) -> np.ndarray:
    """An array of shape (replicates, ...) as one of (devices * chunks, lanes, ...)."""
    count = len(values)
    if count < plan.capacity:
        full = np.zeros((plan.capacity, *values.shape[1:]), values.dtype)
        full[:count] = values
        # The last chunk is run whole. Copies of a real replicate cannot keep its loops waiting.
        full[count : count + plan.lanes] = values[-1]
        values = full
    return values.reshape(plan.devices * plan.chunks, plan.lanes, *values.shape[1:])


def _chunks_used(count: int, plan: Plan) -> np.ndarray:
    """How many chunks each device runs, when ``count`` replicates fill the devices in turn."""
    on_earlier_devices = plan.chunks * np.arange(plan.devices)
    remaining = math.ceil(count / plan.lanes) - on_earlier_devices
    return np.clip(remaining, 0, plan.chunks).astype(np.int32)


class Batched:
    """A compiled ``chunked`` program. Threads may share it, and it compiles once."""

    def __init__(self, plan: Plan, precision: str) -> None:
        self.plan = plan
        self.precision = precision
        self._compiled: jax.stages.Compiled | None = None
        self._lock = threading.Lock()

    def __call__(self, function: _OneReplicate, shared: object, rows: object) -> tuple[Any, Any]:
        """Run up to ``plan.capacity`` replicates. ``function`` is traced on the first call only.

        The arrays of ``rows`` have a first axis over the replicates. The result is ``(own,
        common)`` with NumPy arrays for leaves, and those of ``own`` have that axis too.
        """
        plan = self.plan
        count = len(jax.tree.leaves(rows)[0])
        turn = _turns_on_the_accelerator if plan.accelerated else nullcontext()
        with turn, computing_in(self.precision):
            chunks = jax.tree.map(lambda values: _in_chunks(values, plan), rows)
            args = _chunks_used(count, plan), shared, chunks
            with self._lock:
                if self._compiled is None:
                    devices = jax.local_devices() if plan.devices > 1 else None
                    self._compiled = compiled(chunked(function, plan), args, "batch", devices)
            own, common = jax.tree.map(np.asarray, self._compiled(*args))
        own = jax.tree.map(lambda a: a.reshape(plan.capacity, *a.shape[2:])[:count], own)
        return own, jax.tree.map(lambda a: a[0], common)
