"""Compile with XLA: its options for a CPU, and its entries in the cache. No setting is global."""

import os
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsurv import lanes
from jaxsurv.runtime.cache import fetch, store

# The default of 256 bits leaves half of an AVX-512 unit idle. Other processors ignore this.
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# A batch has a thread for each core already, so splitting each operation again only adds waiting.
_BATCH: dict[str, Any] = {**_OPTIONS, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The older emitters, which XLA 0.10 still has, compile twice as fast and run half as fast.
_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@cache
def _options(purpose: str) -> dict[str, Any]:
    """The options for a "quick", "single" or "batch" program, of those that this XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in {"quick": _QUICK, "single": _OPTIONS, "batch": _BATCH}[purpose].items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


@cache
def _processor() -> tuple[str, ...]:
    """What decides whether compiled code can run here."""
    with suppress(OSError):
        listing = Path("/proc/cpuinfo").read_text()
        if found := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", listing, re.M):
            return tuple(sorted(set(found)))
    try:
        return lanes.host()
    except lanes.Unsupported:  # with no LLVM to ask, NumPy knows the instruction sets too
        simd = np.show_config(mode="dicts")["SIMD Extensions"]
        features = *simd.get("baseline", ()), *simd.get("found", ())
        return platform.system(), platform.machine(), platform.processor(), *features


def compiled(function: Callable[..., Any], args: Any, purpose: str, devices: Any = None) -> Any:
    """``function`` for arguments like these. It is always lowered, since that text is the key."""
    import jaxlib
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    lowered = jax.jit(function, keep_unused=True).lower(*args)
    text = lowered.as_text()
    if re.search(r"custom_call @\S*callback", text):  # it points into this process
        return lowered.compile(_options(purpose) or None)
    devices = devices or [jax.config.jax_default_device or jax.local_devices()[0]]  # type: ignore
    versions = jax.__version__, jaxlib.__version__, devices[0].client.platform_version
    hardware = _processor(), [(device.id, device.device_kind) for device in devices]
    key = text, purpose, _OPTIONS, _BATCH, _QUICK, os.environ.get("XLA_FLAGS"), versions, hardware
    if (stored := fetch(key)) is not None:
        with suppress(Exception):  # each platform has its own ways to refuse
            trees = lowered.in_tree, lowered.out_tree
            return deserialize_and_load(stored, *trees, execution_devices=devices)
    executable = lowered.compile(_options(purpose) or None)
    with suppress(Exception):
        store(key, serialize(executable)[0])
    return executable
