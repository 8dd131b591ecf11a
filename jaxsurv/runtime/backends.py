"""Choose between lanes and XLA for a traced function, and say which was chosen and why."""

import logging
import os
import threading
import time
from functools import cache
from typing import Any

import jax

from jaxsurv import lanes
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.cache import fetch, remembered, store
from jaxsurv.runtime.installed import build

_log = logging.getLogger("jaxsurv")
_MOST_SCRATCH = 128 << 20  # bytes; longer data sets are taken one at a time
# Products in one large matrix multiplication, over all replicates, that repay XLA's compiling.
_MOST_MATRIX_WORK = 50_000_000
# Lanes get through this many elements in about the time that XLA takes to compile for a GPU.
_WORK_FOR_A_GPU = 10**9
_PASSED, _CRASHED = "passed", "it ended the process. Delete the cache to try again"
_PATIENCE = 40  # twentieths of a second, before a check that another process began has crashed


@cache
def _fault_of(target: lanes.Target) -> str | None:
    """What went wrong when a small kernel was first run on this machine, if anything did."""
    key = "self-check", build(), target
    verdict = fetch(key)
    for _ in range(_PATIENCE):  # another process may be at it just now
        if verdict != _CRASHED:
            break
        time.sleep(0.05)
        verdict = fetch(key)
    if verdict is None:
        try:
            check = lanes.self_check(target)
            store(key, _CRASHED)  # which stays only if the next line ends the process
            verdict = check() or _PASSED
        except Exception as error:  # LLVM and the system each have their own
            return f"lanes could not be checked on this machine ({error!r:.200})"
        finally:
            store(key, verdict)  # None after an error or Ctrl-C, so the next process tries again
    return None if verdict == _PASSED else f"lanes failed their check on this machine: {verdict}"


def _against_this_machine() -> str | None:
    try:
        return _fault_of(lanes.host())
    except lanes.Unsupported as reason:
        return str(reason)


def _setting() -> str:
    setting = os.environ.get("JAXSURV_BACKEND", "").lower() or "auto"
    one_of("JAXSURV_BACKEND", setting, ["auto", "lanes", "xla"])
    return setting


def against_lanes(work: int = 0) -> str | None:
    """Why a job will not run in lanes here, or None if it will.

    ``work`` is its replicates times the elements in a replicate's largest array.
    """
    setting = _setting()
    if setting == "xla":
        return "JAXSURV_BACKEND is xla"
    if setting == "lanes":
        if reason := _against_this_machine():
            raise InputError(f"JAXSURV_BACKEND is lanes, but {reason}.")
        return None
    devices = f"JAX has {jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    if jax.default_backend() == "cpu" and jax.local_device_count() > 1:
        return devices  # a CPU is several devices only if the user has asked for that
    if jax.default_backend() != "cpu" and work >= _WORK_FOR_A_GPU:
        return f"{devices}, and the job is large"
    return _against_this_machine()


def xla_on_a_cpu() -> bool:
    """Whether everything runs that way, so that NumPy is the quicker at sorting."""
    return against_lanes() is not None and jax.default_backend() == "cpu"


def in_words(choice: lanes.Kernel | str) -> str:
    """The back end, from its code or from the reason for XLA."""
    return f"XLA, because {choice}" if isinstance(choice, str) else "lanes"


def report(name: str, choice: lanes.Kernel | str) -> None:
    """Log the back end that runs a function."""
    _log.info("%s: %s", name, in_words(choice))


class Compilable:
    """A function of one replicate. It is traced only if the cache does not hold its code."""

    name: str

    def __init__(self) -> None:
        self._kernels: dict[Any, lanes.Kernel | str] = {}
        self._lock = threading.RLock()

    def identity(self) -> str:
        """Functions with the same identity, in one build, compute the same thing."""
        raise NotImplementedError

    def program(self) -> Any:
        """The closed jaxpr."""
        raise NotImplementedError

    def _kernel(self, *variant: Any) -> lanes.Kernel | str:
        def make() -> lanes.Kernel | str:
            try:
                return lanes.build(self.program(), *variant)
            except lanes.Unsupported as reason:
                return str(reason)

        with self._lock:
            if variant not in self._kernels:
                try:
                    self._kernels[variant] = remembered((build(), self.identity(), variant), make)
                except Exception as error:  # such as a jaxpr from a later JAX; XLA may still do
                    self._kernels[variant] = f"lanes failed to compile it ({error!r:.200})"
            return self._kernels[variant]

    def choose(
        self,
        mapped: tuple[bool, ...],
        symbols: lanes.Symbols,
        count: int,
        wanted: tuple[int, ...] | None = None,
        may_decline: bool = False,
    ) -> lanes.Kernel | str:
        """The code to run about ``count`` replicates in lanes, or the reason to use XLA.

        With ``may_decline``, the caller can still turn to XLA if the code declines its data.
        """
        target = lanes.host()
        width = target.lanes if any(mapped) else 1
        kernel = self._kernel(mapped, width, target, wanted)
        if not isinstance(kernel, str) and kernel.scratch_bytes(symbols) > _MOST_SCRATCH:
            kernel, width = self._kernel(mapped, 1, target, wanted), 1
        if isinstance(kernel, str):
            return kernel
        if kernel.declines and not may_decline:
            return f"it may be that {kernel.declines[0]}"
        matrix_work = kernel.matrix_work(symbols) * max(1, count // width**2)
        if matrix_work > _MOST_MATRIX_WORK and _setting() != "lanes":
            return "it multiplies wide matrices, which XLA does faster"
        return kernel
