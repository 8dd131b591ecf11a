"""Check that the contenders agree, then time them in turns."""

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bench.jobs import JOBS, make_data
from bench.peers import PEERS, R
from bench.processes import CORES, ROOT, start


class Contender:
    """A waiting process that runs its job on request."""

    def __init__(
        self, command: list[str], folder: Path, cores: int, cache: str, home: Path
    ) -> None:
        self.started = time.perf_counter()
        self.process, self.answers = start(command, cores, cache, home), folder / "answers"
        self.memory = 0.0

    def run(self) -> float | None:
        """Seconds, or None if the contender is not installed."""
        print(self.answers, file=self.process.stdin, flush=True)
        reply = self.process.stdout.readline().split()
        if not reply and self.process.wait() != 3:
            raise RuntimeError(f"{self.process.args!r} failed")
        self.memory = float(reply[1]) if reply else 0.0
        return float(reply[0]) if reply else None

    def close(self) -> None:
        """End the process."""
        if self.process.poll() is None:
            self.process.communicate()

    def whole(self) -> float:
        """Seconds from start to exit, around one run."""
        self.run()
        self.close()
        return time.perf_counter() - self.started


@contextmanager
def arena(job: str, scale: float = 1.0) -> Iterator[Any]:
    """A function that enters contenders on the job's data."""
    with ExitStack() as stack:
        folder, data = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            make_data(job, scale),
        )
        for name, values in data.items():
            np.save(folder / name, values)

        def enter(
            name: str, cores: int = 1, count: int = 0, cache: str = "off", home: Path = ROOT
        ) -> Contender | None:
            usual, function = PEERS.get(job, {}).get(name, (0, None))
            count = count or usual
            command = [sys.executable, "-m", "bench.worker", job, str(folder), name, str(count)]
            if function is R:
                if not shutil.which("Rscript"):
                    return None
                for column, values in data.items():
                    values[:count].astype(float).tofile(folder / f"{column}.f8")
                command = ["Rscript", "bench/peers.R", job, str(folder), str(count)]
            contender = Contender(command, folder, cores, cache, home)
            stack.callback(contender.close)
            return contender

        yield enter


def _whole_processes(job: str, enter: Any, peers: dict[str, float], rounds: int) -> dict[str, Any]:
    """Start, import, read the data, do the whole job once, and exit.

    Lee's peer is given only the first data sets, and the rest count at its warm speed.
    """
    title, units, _ = JOBS[job]
    best = dict.fromkeys(["empty", "again", *peers], np.inf)
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            for key in ("empty", "again"):
                best[key] = min(best[key], enter("jaxsurv", cache=cache).whole())
        for name, warm in peers.items():
            count = PEERS[job][name][0] if job == "lee" else units
            rest = warm * (1 - count / units)
            best[name] = min(best[name], enter(name, count=count).whole() + rest)
    name = min(peers, key=best.__getitem__, default="missing")
    return {"title": title, "name": name, "peer": best.get(name), **best}


def race(job: str, rounds: int) -> dict[str, Any]:
    """Each contender's best time for the whole job. A missing peer's is None."""
    _, units, tolerance = JOBS[job]
    with arena(job) as enter:
        field = {"one core": (enter("jaxsurv"), 1.0)}
        field["one core"][0].run()
        ours = np.fromfile(field["one core"][0].answers)
        if len(CORES) > 1:
            field["two cores"] = enter("jaxsurv", 2), 1.0
            field["two cores"][0].run()
        gaps = {}
        for name, (count, _) in PEERS[job].items():
            peer = enter(name)
            if peer is not None and peer.run() is not None:
                theirs = np.fromfile(peer.answers)
                gaps[name] = float(np.max(np.abs(theirs - ours[: theirs.size])))
                if not gaps[name] <= tolerance:
                    raise RuntimeError(f"{job}: {name} differs from jaxsurv by {gaps[name]:.2g}")
                field[name] = peer, units / count
        best = dict.fromkeys(field, np.inf)
        for _ in range(rounds):
            for name, (contender, factor) in field.items():
                best[name] = min(best[name], factor * contender.run())
        for contender, _ in field.values():
            contender.close()
        closest = {name: best[name] for name in sorted(gaps, key=best.__getitem__)[:2]}
        whole = _whole_processes(job, enter, closest, (rounds + 2) // 3)
    peers = {name: best.get(name) for name in PEERS[job]}
    times = {"warm": best["one core"], "two": best.get("two cores"), "whole": whole}
    return {**times, "peers": peers, "gaps": gaps}


def growth(job: str) -> str:
    """Time and peak memory at ten times the size, as multiples of those at the size itself."""
    found = []
    for scale in (1, 10):
        with arena(job, scale) as enter:
            ours = enter("jaxsurv")
            ours.run()
            found.append((min(ours.run() for _ in range(3 if scale == 1 else 1)), ours.memory))
    (once, memory), (time_10, memory_10) = found
    return f"time x{time_10 / once:.1f}; memory {memory / 1e9:.1f} GB to {memory_10 / 1e9:.1f} GB"
