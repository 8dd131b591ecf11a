"""Check that the contenders agree, then time them in turns."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bench.jobs import JOBS, make_data
from bench.peers import PEERS, R
from bench.processes import CORES, start


class Contender:
    """A waiting process that runs its job on request."""

    def __init__(self, command: list[str], folder: Path, cores: int = 1) -> None:
        self.process, self.answers = start(command, cores), folder / "answers"
        self.memory = 0.0

    def run(self) -> float | None:
        """Seconds, or None if the contender is not installed."""
        print(self.answers, file=self.process.stdin, flush=True)
        reply = self.process.stdout.readline().split()
        if not reply and self.process.wait() != 3:
            raise RuntimeError(f"{self.process.args!r} failed")
        self.memory = float(reply[1]) if reply else 0.0
        return float(reply[0]) if reply else None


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

        def enter(name: str, cores: int = 1) -> Contender | None:
            command = [sys.executable, "-m", "bench.worker", job, str(folder), name]
            count, function = PEERS[job].get(name, (0, None))
            if function is R:
                if not shutil.which("Rscript"):
                    return None
                for column, values in data.items():
                    values[:count].astype(float).tofile(folder / f"{column}.f8")
                command = ["Rscript", "bench/peers.R", job, str(folder), str(count)]
            contender = Contender(command, folder, cores)
            stack.callback(contender.process.communicate)
            return contender

        yield enter


def race(job: str, rounds: int) -> dict[str, Any]:
    """Each contender's best time for the whole job. A missing peer's is None."""
    _, units, tolerance = JOBS[job]
    with arena(job) as enter:
        field = {"one core": (enter("jaxsurv"), 1.0)}
        cold = field["one core"][0].run()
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
    peers = {name: best.get(name) for name in PEERS[job]}
    times = {"cold": cold, "warm": best["one core"], "two": best.get("two cores")}
    return {**times, "peers": peers, "gaps": gaps}


def growth(job: str) -> str:
    """Time and peak memory at ten times the size, as multiples of those at the size itself."""
    found = []
    for scale in (1, 10):
        with arena(job, scale) as enter:
            ours = enter("jaxsurv")
            ours.run()
            found.append((min(ours.run() for _ in range(3 if scale == 1 else 1)), ours.memory))
    (time, memory), (time_10, memory_10) = found
    return f"time x{time_10 / time:.1f}; memory {memory / 1e9:.1f} GB to {memory_10 / 1e9:.1f} GB"
