"""Time whole scripts, from the start of the process to its end, against the same study in R."""

import shutil
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple

import numpy as np

from bench.processes import start


class Study(NamedTuple):
    """A title, and for each peer's name the arguments of the study's R script."""

    title: str
    peers: dict[str, list[str]]
    package: str = "survival"


_R_LOOP: dict[str, list[str]] = {"R loop": []}
STUDIES = {
    "study": Study("A study of 5 sizes x 1,000 replicates: a Cox and a log-logistic fit", _R_LOOP),
    "morris": Study(
        "Morris, White and Crowther's study: 2 x 1,600 replicates, three models", _R_LOOP
    ),
    "propensity": Study("Cox's model with estimated propensity weights: 2,000 x n = 500", _R_LOOP),
    "looks": Study("100,000 trials of 500 subjects with three looks", {"rpact": []}, "rpact"),
    "illness_death": Study(
        "10,000 illness-death trials of 500 subjects: two end points",
        {"R loop with survdiff": [], "R loop with its own log-rank test": ["by-hand"]},
    ),
}


def _run(command: list[str], cache: str) -> tuple[float, np.ndarray]:
    started = time.perf_counter()
    printed = start(command, cache=cache).communicate()[0]
    return time.perf_counter() - started, np.loadtxt(printed.split(), delimiter=",", ndmin=2)


def _has_r(package: str) -> bool:
    ask = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(ask, capture_output=True).returncode


def study(name: str, rounds: int) -> dict[str, Any]:
    """Each contender's best time, and which peer is fastest. A missing peer's time is None.

    Each script prints its means and their errors, which must agree. The draws differ.
    """
    title, peers, package = STUDIES[name]
    installed = peers if _has_r(package) else {}
    times: dict[str, list[float]] = {key: [] for key in ("empty", "again", *peers)}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            for key in ("empty", "again"):
                seconds, means = _run([sys.executable, f"bench/{name}.py"], cache)
                times[key].append(seconds)
        for peer, arguments in installed.items():
            seconds, theirs = _run(["Rscript", f"bench/{name}.R", *arguments], "off")
            times[peer].append(seconds)
            gap = np.abs(means - theirs)[:, 0] / np.hypot(means[:, 1], theirs[:, 1])
            if not gap.max() < 4:
                raise RuntimeError(f"{name}: {peer} differs by {gap.max():.1f} Monte Carlo errors")
    best = {key: min(values, default=None) for key, values in times.items()}
    fastest = min(peers, key=lambda peer: best[peer] or np.inf)
    return {
        "title": title,
        "empty": best["empty"],
        "again": best["again"],
        "name": fastest,
        "peer": best[fastest],
        "peers": {peer: best[peer] for peer in peers},
    }
