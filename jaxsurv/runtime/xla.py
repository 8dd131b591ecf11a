"""Compile with XLA: its options for a CPU, and its entries in the cache. No setting is global."""

import os
import platform
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

from jaxsurv import lanes
from jaxsurv.runtime.cache import fetch, store

# What a program is for: one small data set, one large one, or many replicates.
Purpose: TypeAlias = Literal["quick", "single", "batch"]
_Options: TypeAlias = dict[str, Any]  # each has a type of its own

# The default of 256 bits leaves half of an AVX-512 unit idle. Other processors ignore this.
_WIDE_VECTORS: _Options = {"xla_cpu_prefer_vector_width": 512}
_CPU_OPTIONS: dict[Purpose, _Options] = {
    # The older emitters, which XLA 0.10 still has, compile twice as fast and run half as fast.
    "quick": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "single": _WIDE_VECTORS,
    # A batch has a thread for each core already, so splitting each operation only adds waiting.
    "batch": {**_WIDE_VECTORS, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
}


@cache
def _options(purpose: Purpose) -> _Options | None:
    """Those of the options for that purpose that this version of XLA knows, if there are any."""
    if jax.default_backend() != "cpu":
        return None
    known = {}
    for name, value in _CPU_OPTIONS[purpose].items():
        with suppress(jax.errors.JaxRuntimeError):
            # XLA refuses an option that it does not know, even for an empty program.
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known or None


@cache
def _processor() -> tuple[object, ...]:
    """What decides whether compiled code can run here: the processor and its instruction sets."""
    with suppress(OSError):
        listing = Path("/proc/cpuinfo").read_text()
        lines = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", listing, re.MULTILINE)
        if lines:
            return tuple(sorted(set(lines)))
    try:
        return lanes.host()
    except lanes.Unsupported:  # with no LLVM to ask, NumPy knows the instruction sets too
        simd = np.show_config(mode="dicts")["SIMD Extensions"]
        features = *simd.get("baseline", ()), *simd.get("found", ())
        return platform.system(), platform.machine(), platform.processor(), *features


def _cache_key(text: str, purpose: Purpose, devices: Sequence[jax.Device]) -> tuple[object, ...]:
    """The lowered program's text, and all else that the compiled code depends on."""
    import jaxlib

    options = purpose, _CPU_OPTIONS[purpose], os.environ.get("XLA_FLAGS")
    versions = jax.__version__, jaxlib.__version__, devices[0].client.platform_version
    hardware = _processor(), [(device.id, device.device_kind) for device in devices]
    return text, options, versions, hardware


def compiled(
    function: Callable[..., object],
    args: Sequence[object],
    purpose: Purpose,
    devices: Sequence[jax.Device] | None = None,
) -> jax.stages.Compiled:
    """XLA's code for a function, from the cache if it is there.

    The function is always traced and lowered, since the lowered text is the cache's key.

    Args:
        function: A pure JAX function.
        args: Arguments of the shapes and types to compile for.
        purpose: Which of the options for a CPU to use.
        devices: Those that the program is spread over. The default is JAX's default device.
    """
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    lowered = jax.jit(function, keep_unused=True).lower(*args)
    text = lowered.as_text()
    if re.search(r"custom_call @\S*callback", text):
        return lowered.compile(_options(purpose))  # it points into this process, so is not stored
    if devices is None:
        devices = [getattr(jax.config, "jax_default_device", None) or jax.local_devices()[0]]
    key = _cache_key(text, purpose, devices)
    stored = fetch(key)
    if stored is not None:
        with suppress(Exception):  # each platform has its own ways to refuse stored code
            trees = lowered.in_tree, lowered.out_tree
            return deserialize_and_load(stored, *trees, execution_devices=devices)
    executable = lowered.compile(_options(purpose))
    with suppress(Exception):  # and its own ways to refuse to store it
        machine_code, *_ = serialize(executable)
        store(key, machine_code)
    return executable
