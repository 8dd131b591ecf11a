"""Compile a function of one replicate into an XLA program that runs many.

Replicates are vmapped in chunks small enough to stay in a CPU's cache. One call loops over many
chunks, so threads rarely meet in Python, and each device takes an equal share of the call.
"""

import math
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxsurv.core.options import whole_number
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.xla import compiled

# Array elements in the largest intermediate value: in a chunk, and in a call.
_CPU_CHUNK, _CPU_CALL = 1 << 13, 1 << 23
_ACCELERATOR_CALL = 1 << 24
_MOST_IN_A_CALL = 1 << 18  # replicates, so that a checkpoint and the progress bar keep moving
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
        return self.lanes * self.chunks * self.devices


def _power_of_two_within(number: int) -> int:
    return 1 << max(0, number.bit_length() - 1)


def _plan_for_a_cpu(elements: int, chunk_size: int | None, most_chunks: int, devices: int) -> Plan:
    lanes = min(256, _power_of_two_within(_CPU_CHUNK // elements))
    if elements <= 4 * _CPU_CHUNK:  # the fixed cost of each operation outweighs the cache
        lanes = max(lanes, 8)
    lanes = chunk_size or lanes
    return Plan(lanes, min(max(_CPU_CALL // (lanes * elements), 1), most_chunks), devices)


def _room_on_the_devices() -> int:
    """The elements that a call's largest array may have, given the memory that JAX may use."""
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    memory = min(limit or _SMALL_DEVICE for limit in limits)
    return min(_ACCELERATOR_CALL, int(memory) // (8 * _LIVE_ARRAYS * _CALLS_AT_ONCE))


def _plan_for_an_accelerator(elements: int, chunk_size: int | None, count: int | None) -> Plan:
    """A call is as large as the device allows, or as the work if that is less."""
    devices = jax.local_device_count()
    size = min(max(_room_on_the_devices() // elements, 1), _MOST_IN_A_CALL)
    if count:  # equal calls, so that the last is not mostly padding
        each = math.ceil(count / devices)
        equal = math.ceil(each / math.ceil(each / size))
        step = _power_of_two_within(equal // 16)  # similar jobs then share their compiled code
        size = min(size, math.ceil(equal / step) * step)
    lanes = chunk_size or size
    return Plan(lanes, math.ceil(size / lanes), devices, accelerated=True)


def make_plan(
    elements: int,
    chunk_size: int | None = None,
    most_chunks: int = 64,
    count: int | None = None,
    for_lanes: bool = False,
) -> Plan:
    """Size a call for replicates whose largest array has ``elements`` entries.

    ``chunk_size`` is the user's choice of how many are vmapped together, and ``most_chunks`` bounds
    the chunks in a CPU's call. ``count`` is the number of replicates, if it is known. A plan
    ``for_lanes`` is one for a single CPU, whatever devices JAX has.
    """
    elements = max(elements, 1)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size)
    if for_lanes or jax.default_backend() == "cpu":
        devices = 1 if for_lanes else jax.local_device_count()
        return _plan_for_a_cpu(elements, chunk_size, most_chunks, devices)
    return _plan_for_an_accelerator(elements, chunk_size, count)


def chunked(function: Callable[..., Any], plan: Plan) -> Callable[..., Any]:
    """Turn ``function(shared, row) -> (own, common)`` into one of ``(used, shared, mapped)``.

    ``mapped`` has leading axes (devices * chunks, lanes), and ``used`` says how many chunks each
    device must run. ``common`` is the same for every replicate, so one copy comes back per device.
    """
    chunk = jax.jit(jax.vmap(function, in_axes=(None, 0)))

    def on_device(used: jax.Array, shared: Any, mapped: Any) -> Any:
        def step(i: jax.Array, stacked: Any) -> Any:
            own, common = chunk(shared, jax.tree.map(lambda a: a[i], mapped))
            own = jax.tree.map(
                lambda every, new: lax.dynamic_update_index_in_dim(every, new, i, 0),
                stacked[0],
                own,
            )
            return own, jax.tree.map(lambda a: a[:1], common)

        own, common = jax.eval_shape(chunk, shared, jax.tree.map(lambda a: a[0], mapped))
        empty = (
            jax.tree.map(lambda a: jnp.zeros((plan.chunks, *a.shape), a.dtype), own),
            jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), common),
        )
        return lax.fori_loop(jnp.int32(0), used[0], step, empty)

    if plan.devices == 1:
        return on_device
    mesh, split = Mesh(np.array(jax.local_devices()), ("replicate",)), PartitionSpec("replicate")
    specs = (split, PartitionSpec(), split)
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


class Batched:
    """A compiled ``chunked`` program. Threads may share it, and it compiles once."""

    def __init__(self, plan: Plan, precision: str) -> None:
        self.plan, self.precision = plan, precision
        self._compiled: Any = None
        self._lock = threading.Lock()

    def __call__(self, function: Callable[..., Any], shared: Any, mapped: Any) -> tuple[Any, Any]:
        """Run up to ``plan.capacity`` replicates. ``function`` is traced on the first call only."""
        plan, count = self.plan, len(jax.tree.leaves(mapped)[0])

        def fill(values: np.ndarray) -> np.ndarray:
            if count < plan.capacity:
                full = np.zeros((plan.capacity, *values.shape[1:]), values.dtype)
                full[:count] = values
                full[count : count + plan.lanes] = values[-1]
                values = full
            return values.reshape(plan.devices * plan.chunks, plan.lanes, *values.shape[1:])

        left = -(-count // plan.lanes) - plan.chunks * np.arange(plan.devices)
        used = np.clip(left, 0, plan.chunks).astype(np.int32)
        turn = _turns_on_the_accelerator if plan.accelerated else nullcontext()
        with turn, computing_in(self.precision):
            args = used, shared, jax.tree.map(fill, mapped)
            with self._lock:
                if self._compiled is None:
                    devices = jax.local_devices() if plan.devices > 1 else None
                    self._compiled = compiled(chunked(function, plan), args, "batch", devices)
            own, common = jax.tree.map(np.asarray, self._compiled(*args))
        own = jax.tree.map(lambda a: a.reshape(plan.capacity, *a.shape[2:])[:count], own)
        return own, jax.tree.map(lambda a: a[0], common)
