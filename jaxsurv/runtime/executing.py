"""Run units of work through a ``concurrent.futures.Executor``, a bounded number at a time."""

import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from types import FrameType
from typing import TYPE_CHECKING, Protocol, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm


class _HasPayload(Protocol):
    @property
    def payload(self) -> bytes:
        """The bulk of its pickle."""


T = TypeVar("T")
Arguments = TypeVar("Arguments", bound=tuple[object, ...])
Shippable = TypeVar("Shippable", bound=_HasPayload)

# Units in flight if the executor does not say how many workers it has: enough for a cluster.
_IN_FLIGHT = 1024
_ELEMENTS_FOR_A_THREAD = 1 << 18  # fewer take less time than starting it
_LARGE_PAYLOAD = 1 << 16  # bytes
_SECONDS_BETWEEN_LOOKS = 0.5  # for a Ctrl-C, while no unit ends


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(function: Callable[[T], object], items: Sequence[T], elements: int) -> None:
    """Call a function of NumPy's on each item, on several cores if there are that many elements."""

    def do_each(share: Sequence[T]) -> None:
        for item in share:
            function(item)

    threads = min(usable_cores(), len(items), elements // _ELEMENTS_FOR_A_THREAD)
    if threads <= 1:
        do_each(items)
        return
    per_thread = -(-len(items) // threads)
    shares = [items[start : start + per_thread] for start in range(0, len(items), per_thread)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(do_each, shares))


def placed(value: Shippable, executor: Executor | None) -> Shippable:
    """What to put among the arguments of many tasks, so that each of them receives ``value``.

    That is the value itself, except for a large one under Dask, which would hold a copy for every
    task in flight. It is then Dask's future of the value. The future comes from a task, and not
    from ``scatter``, since a task can be run again if its worker dies.
    """
    client = getattr(executor, "_client", None)
    if client is None or not hasattr(client, "scatter") or len(value.payload) < _LARGE_PAYLOAD:
        return value
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_same, value, pure=False)


def _same(value: T) -> T:
    return value


def _was_mislaid(error: BaseException | None) -> bool:
    """Whether the error is not the unit's, but a slip of Dask's executor.

    It unpacks a result as if it were an error, if the worker that holds it has just died.
    """
    if not isinstance(error, TypeError | ValueError | AttributeError):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return bool(frames) and frames[-1].f_globals.get("__name__") == "distributed.cfexecutor"


def progress_bar(total: int, show: bool | None) -> "tqdm":
    """A bar that appears after a second; by default only in a terminal or a notebook."""
    from tqdm import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, unit=" replicates", delay=1, leave=False, disable=not show)


@contextmanager
def _noting_interrupts() -> Iterator[list[int]]:
    """A list to which each Ctrl-C is added, since Python drops one that lands in a destructor."""
    interrupts: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    # A handler of the user's is left alone, and only the main thread may set one.
    has_usual_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not has_usual_handler or threading.current_thread() is not threading.main_thread():
        yield interrupts
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _default_executor() -> ThreadPoolExecutor:
    """A thread for each core and, if there are several, one more to cover work in Python."""
    cores = usable_cores()
    return ThreadPoolExecutor(cores + 1 if cores > 1 else 1)


def run_units(
    function: Callable[..., T],
    units: Iterable[Arguments],
    finish: Callable[[Arguments, T], object],
    executor: Executor | None = None,
) -> None:
    """Compute ``function(*unit)`` for each unit, and hand over each result as it comes.

    After an error or Ctrl-C, the units that have not started are cancelled, and those that have
    already ended are still handed over.

    Args:
        function: What the workers run.
        units: The arguments of each call. They are read only as workers become free.
        finish: Called as ``finish(unit, result)`` in this thread, so it needs no lock.
        executor: Where to run them. The default is a pool of threads.
    """
    pool = _default_executor() if executor is None else executor
    # Each worker has one unit to run and one waiting.
    most_in_flight = 2 * getattr(pool, "_max_workers", _IN_FLIGHT // 2)
    waiting = iter(units)
    running: dict[Future[T], Arguments] = {}
    second_tries: set[Future[T]] = set()
    try:
        with _noting_interrupts() as interrupts:
            while not interrupts:
                for unit in islice(waiting, most_in_flight - len(running)):
                    running[pool.submit(function, *unit)] = unit
                if not running:
                    return
                for future in wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done:
                    unit = running.pop(future)
                    if future not in second_tries and _was_mislaid(future.exception()):
                        second_try = pool.submit(function, *unit)
                        second_tries.add(second_try)
                        running[second_try] = unit
                    else:
                        finish(unit, future.result())
        raise KeyboardInterrupt  # one was noted, and then dropped by Python
    finally:
        started = [future for future in running if not future.cancel()]
        for future in started:
            if future.done() and future.exception() is None:
                finish(running[future], future.result())
        if executor is None:
            pool.shutdown(wait=False)
