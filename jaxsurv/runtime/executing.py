"""Run units of work through a ``concurrent.futures.Executor``, a bounded number at a time."""

import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

_IN_FLIGHT = 1024  # enough to keep a cluster busy
_LARGE = 1 << 16  # bytes


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def placed(value: Any, executor: Executor | None) -> Any:
    """What stands for ``value``, which pickles as its ``payload``, in the arguments of many tasks.

    Dask would hold a copy of a large one for every task in flight, so it is sent once, as a task
    that can be run again if its worker dies.
    """
    client = getattr(executor, "_client", None)
    if not hasattr(client, "scatter") or len(value.payload) < _LARGE:
        return value
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_same, value, pure=False)  # type: ignore[union-attr]


def _same(value: Any) -> Any:
    return value


def _mislaid(error: BaseException | None) -> bool:
    """Dask's executor unpacks a result as if it were an error, if its worker has just died."""
    if not isinstance(error, TypeError | ValueError | AttributeError):
        return False
    modules = [own.f_globals.get("__name__") for own, _ in traceback.walk_tb(error.__traceback__)]
    return modules[-1:] == ["distributed.cfexecutor"]


def progress_bar(total: int, show: bool | None) -> Any:
    """A bar that appears after a second; by default only in a terminal or a notebook."""
    from tqdm import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, unit=" replicates", delay=1, leave=False, disable=not show)


@contextmanager
def _noting_interrupts() -> Iterator[list[Any]]:
    """Python drops a Ctrl-C that arrives in a destructor, so each one is also added to a list."""
    noted: list[Any] = []

    def note(*received: Any) -> None:
        noted.append(received[0])
        raise KeyboardInterrupt

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield noted
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield noted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def run_units(
    function: Callable[..., Any],
    units: Iterable[tuple[Any, ...]],
    finish: Callable[[tuple[Any, ...], Any], None],
    executor: Executor | None = None,
) -> None:
    """Call ``finish(unit, function(*unit))`` in this thread as each unit ends.

    The default executor has a thread per core, and one more to cover work on the host.
    After an error or Ctrl-C, waiting units are
    cancelled, and those that have already ended are still handed to ``finish``.
    """
    cores = usable_cores()
    pool = ThreadPoolExecutor(cores + (cores > 1)) if executor is None else executor
    window = 2 * getattr(pool, "_max_workers", _IN_FLIGHT // 2)
    waiting = iter(units)
    running: dict[Future[Any], tuple[Any, ...]] = {}
    second_tries: set[Future[Any]] = set()
    try:
        with _noting_interrupts() as interrupts:
            while not interrupts:
                for unit in islice(waiting, window - len(running)):
                    running[pool.submit(function, *unit)] = unit
                if not running:
                    return
                for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    unit = running.pop(future)
                    if future not in second_tries and _mislaid(future.exception()):
                        second_tries.add(again := pool.submit(function, *unit))
                        running[again] = unit
                    else:
                        finish(unit, future.result())
        raise KeyboardInterrupt
    finally:
        ended = [future for future in running if not future.cancel() and future.done()]
        for future in ended:
            if future.exception() is None:
                finish(running[future], future.result())
        if executor is None:
            pool.shutdown(wait=False)
