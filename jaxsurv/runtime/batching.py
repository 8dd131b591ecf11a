"""Compile a function of one replicate into an XLA program that runs many.

Replicates are vmapped in chunks small enough to stay in a CPU's cache. One call loops over many
chunks, so threads rarely meet in Python, and each device takes an equal share of the call.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxsurv.errors import InputError
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.xla import compiled

# Array elements in the largest intermediate value: in a chunk, and in a call.
_CPU_CHUNK, _CPU_CALL = 1 << 13, 1 << 23
_ACCELERATOR_CHUNK, _ACCELERATOR_CALL = 1 << 24, 1 << 26


class Plan(NamedTuple):
    """The shape of one compiled call."""

    lanes: int  # replicates in a chunk
    chunks: int  # for each device
    devices: int

    @property
    def capacity(self) -> int:
        return self.lanes * self.chunks * self.devices


def positive_integer(name: str, value: Any) -> int:
    """``value`` as an int, or an error that names the argument. 1e6 is accepted."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not 1 <= value < np.inf or value != int(value):
        raise InputError(f"{name} must be a positive whole number, not {value!r}.")
    return int(value)


def checked_seed(seed: Any) -> int:
    """``seed`` as an int."""
    if not isinstance(seed, int | np.integer) or not 0 <= int(seed) < 1 << 63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return int(seed)


def make_plan(
    elements: int, chunk_size: int | None = None, most_chunks: int = 64, count: int | None = None
) -> Plan:
    """Size a call for replicates whose largest array has ``elements`` entries.

    An accelerator's call is large, so it is cut to the power of two that holds all ``count``.
    """
    cpu = jax.default_backend() == "cpu"
    chunk, call = (_CPU_CHUNK, _CPU_CALL) if cpu else (_ACCELERATOR_CHUNK, _ACCELERATOR_CALL)
    lanes = min(256 if cpu else 1 << 16, 1 << max(0, (chunk // max(elements, 1)).bit_length() - 1))
    if elements <= 4 * chunk:  # the fixed cost of each operation outweighs the cache
        lanes = max(lanes, 8)
    each = (
        1 << (-(-count // jax.local_device_count()) - 1).bit_length()
        if count and not cpu
        else 1 << 62
    )
    lanes = min(lanes, each)
    if chunk_size is not None:
        lanes = positive_integer("chunk_size", chunk_size)
    chunks = int(
        np.clip(call // (lanes * max(elements, 1)), 1, min(most_chunks, -(-each // lanes)))
    )
    return Plan(lanes, chunks, jax.local_device_count())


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
        args = np.clip(left, 0, plan.chunks).astype(np.int32), shared, jax.tree.map(fill, mapped)
        with computing_in(self.precision):
            with self._lock:
                if self._compiled is None:
                    devices = jax.local_devices() if plan.devices > 1 else None
                    self._compiled = compiled(chunked(function, plan), args, "batch", devices)
            own, common = jax.tree.map(np.asarray, self._compiled(*args))
        own = jax.tree.map(lambda a: a.reshape(plan.capacity, *a.shape[2:])[:count], own)
        return own, jax.tree.map(lambda a: a[0], common)
