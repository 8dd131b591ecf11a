"""Choose between lanes and XLA for a traced function, and say which was chosen and why."""

import logging
import os
import threading
from typing import Any

import jax

from jaxsurv import lanes
from jaxsurv.errors import one_of
from jaxsurv.runtime.cache import remembered
from jaxsurv.runtime.fingerprint import build

_log = logging.getLogger("jaxsurv")
_MOST_SCRATCH = 128 << 20  # bytes; longer data sets are taken one at a time
# Products in one large matrix multiplication, over all replicates, that repay XLA's compiling.
_MOST_MATRIX_WORK = 50_000_000


def against_lanes() -> str | None:
    """Why nothing can run in lanes here, if so."""
    setting = os.environ.get("JAXSURV_BACKEND", "").lower() or "auto"
    one_of("JAXSURV_BACKEND", setting, ["auto", "xla"])
    if setting == "xla":
        return "JAXSURV_BACKEND is xla"
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return f"JAX has {jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    try:
        lanes.host()
    except lanes.Unsupported as reason:
        return str(reason)
    return None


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
    ) -> lanes.Kernel | str:
        """The code to run about ``count`` replicates in lanes, or the reason to use XLA."""
        target = lanes.host()
        width = target.lanes if any(mapped) else 1
        kernel = self._kernel(mapped, width, target, wanted)
        if not isinstance(kernel, str) and kernel.scratch_bytes(symbols) > _MOST_SCRATCH:
            kernel, width = self._kernel(mapped, 1, target, wanted), 1
        if isinstance(kernel, str):
            return kernel
        if kernel.matrix_work(symbols) * max(1, count // width**2) > _MOST_MATRIX_WORK:
            return "it multiplies wide matrices, which XLA does faster"
        return kernel
