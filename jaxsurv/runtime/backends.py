"""Choose between lanes and XLA for a traced function, and say which was chosen and why.

Lanes are the default. Each function that may rule them out gives its reason as text, which ends
up in the log and in a study's ``info``.
"""

import logging
import os
import threading
import time
from abc import ABC, abstractmethod
from functools import cache
from typing import TypeAlias

import jax
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxsurv import lanes
from jaxsurv.errors import InputError, one_of
from jaxsurv.runtime.cache import fetch, remembered, store
from jaxsurv.runtime.installed import build

# The code that runs a function in lanes, or the reason why XLA runs it.
Choice: TypeAlias = lanes.Kernel | str

_log = logging.getLogger("jaxsurv")

# Bytes of working memory for one thread. Data sets that would need more are taken one at a time.
_MOST_SCRATCH = 128 << 20
# Products in one large matrix multiplication, over all replicates, that repay XLA's compiling.
_MOST_MATRIX_WORK = 50_000_000
# Lanes get through this many elements in about the time that XLA takes to compile for a GPU.
_WORK_FOR_A_GPU = 10**9

# Two verdicts of the check that lanes make on a new machine. Any other says what was wrong.
_PASSED = "passed"
_CRASHED = "it ended the process. Delete the cache to try again"
# How many times to wait for another process's check, and for how many seconds each time.
_PATIENCE = 40
_PAUSE = 0.05


def _stored_verdict(key: object) -> str | None:
    """The verdict in the cache. A check under way looks like a crash, so it gets time to end."""
    verdict = fetch(key)
    for _ in range(_PATIENCE):
        if verdict != _CRASHED:
            break
        time.sleep(_PAUSE)
        verdict = fetch(key)
    return verdict


@cache
def _fault_of(target: lanes.Target) -> str | None:
    """What went wrong when a small kernel was first run on this machine, if anything did."""
    key = "self-check", build(), target
    verdict = _stored_verdict(key)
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

    Args:
        work: Its replicates times the elements in a replicate's largest array.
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
    """Whether every job goes to XLA on a CPU, where it is quicker to sort with NumPy first."""
    return against_lanes() is not None and jax.default_backend() == "cpu"


def in_words(choice: Choice) -> str:
    """The back end's name, and for XLA the reason."""
    return f"XLA, because {choice}" if isinstance(choice, str) else "lanes"


def report(name: str, choice: Choice) -> None:
    """Log the back end that runs a function."""
    _log.info("%s: %s", name, in_words(choice))


class Compilable(ABC):
    """A function of one replicate. It is traced only if the cache does not hold its code."""

    name: str

    def __init__(self) -> None:
        self._kernels: dict[tuple[object, ...], Choice] = {}
        self._lock = threading.RLock()

    @abstractmethod
    def identity(self) -> str:
        """Functions with the same identity, in one build, compute the same thing."""

    @abstractmethod
    def program(self) -> ClosedJaxpr:
        """Its trace, for lanes to compile."""

    @abstractmethod
    def inline(self, *leaves: ArrayLike) -> object:
        """Call it as plain JAX, for XLA to compile. The result is a tree of arrays."""

    def _kernel(
        self,
        mapped: tuple[bool, ...],
        width: int,
        target: lanes.Target,
        wanted: tuple[int, ...] | None,
    ) -> Choice:
        """The code for ``width`` replicates at once: from memory, from disk, or newly compiled."""
        variant = mapped, width, target, wanted

        def compile_it() -> Choice:
            try:
                return lanes.build(self.program(), *variant)
            except lanes.Unsupported as reason:
                return str(reason)

        with self._lock:
            if variant not in self._kernels:
                try:
                    choice = remembered((build(), self.identity(), variant), compile_it)
                except Exception as error:  # such as a jaxpr from a later JAX; XLA may still do
                    choice = f"lanes failed to compile it ({error!r:.200})"
                self._kernels[variant] = choice
            return self._kernels[variant]

    def choose(
        self,
        mapped: tuple[bool, ...],
        symbols: lanes.Symbols,
        count: int,
        wanted: tuple[int, ...] | None = None,
        may_decline: bool = False,
    ) -> Choice:
        """The code to run the function in lanes, or the reason to use XLA.

        Args:
            mapped: For each argument, whether each replicate has its own value of it.
            symbols: The values of the lengths that were traced as symbols.
            count: About how many replicates will be run.
            wanted: The positions of the results to compute, or None for all.
            may_decline: Whether the caller can still turn to XLA if the code declines its data.
        """
        target = lanes.host()
        width = target.lanes if any(mapped) else 1
        kernel = self._kernel(mapped, width, target, wanted)
        if not isinstance(kernel, str) and kernel.scratch_bytes(symbols) > _MOST_SCRATCH:
            width = 1
            kernel = self._kernel(mapped, width, target, wanted)
        if isinstance(kernel, str):
            return kernel
        if kernel.declines and not may_decline:
            return f"it may be that {kernel.declines[0]}"
        # The wider the vectors, the more replicates it takes for XLA to come out ahead.
        matrix_work = kernel.matrix_work(symbols) * max(1, count // width**2)
        if matrix_work > _MOST_MATRIX_WORK and _setting() != "lanes":
            return "it multiplies wide matrices, which XLA does faster"
        return kernel
