"""Time whole scripts, from the start of the process to its end, against peers' versions."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.processes import ROOT, start


class Study(NamedTuple):
    """A title, and for each peer's name the arguments of the study's R script or C++ program."""

    title: str
    peers: dict[str, list[str]]
    package: str = "survival"
    cpp_peers: Mapping[str, list[str]] = {}


_R_LOOP: dict[str, list[str]] = {"R loop": []}
STUDIES = {
    "study": Study("A study of 5 sizes x 1,000 replicates: a Cox and a log-logistic fit", _R_LOOP),
    "morris": Study(
        "Morris, White and Crowther's study: 2 x 1,600 replicates, three models", _R_LOOP
    ),
    "propensity": Study("Cox's model with estimated propensity weights: 2,000 x n = 500", _R_LOOP),
    "looks": Study(
        "100,000 trials of 500 subjects with three looks",
        {"rpact": []},
        "rpact",
        cpp_peers={"C++ that sorts at each look": [], "C++ that sorts once": ["once"]},
    ),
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


def _commands(name: str, folder: str) -> dict[str, list[str]]:
    """The command of each peer that can run here. Compiling the C++ is not timed."""
    _, r_peers, package, cpp_peers = STUDIES[name]
    commands = {}
    if _has_r(package):
        commands |= {peer: ["Rscript", f"bench/{name}.R", *more] for peer, more in r_peers.items()}
    if cpp_peers and shutil.which("g++"):
        program = str(Path(folder, name))
        build = ["g++", "-O2", "-march=native", f"bench/{name}.cpp", "-o", program]
        subprocess.run(build, cwd=ROOT, check=True)
        commands |= {peer: [program, *more] for peer, more in cpp_peers.items()}
    return commands


def study(name: str, rounds: int) -> dict[str, Any]:
    """Each contender's best time, and which peer is fastest. A missing peer's time is None.

    Each script prints its means and their errors, which must agree. The draws differ.
    """
    title, peers = STUDIES[name].title, [*STUDIES[name].peers, *STUDIES[name].cpp_peers]
    times: dict[str, list[float]] = {key: [] for key in ("empty", "again", *peers)}
    with tempfile.TemporaryDirectory() as folder:
        commands = _commands(name, folder)
        for round_ in range(rounds):
            for key in ("empty", "again"):
                seconds, means = _run([sys.executable, f"bench/{name}.py"], f"{folder}/{round_}")
                times[key].append(seconds)
            for peer, command in commands.items():
                seconds, theirs = _run(command, "off")
                times[peer].append(seconds)
                gap = np.max(np.abs(means - theirs)[:, 0] / np.hypot(means[:, 1], theirs[:, 1]))
                if not gap < 4:
                    raise RuntimeError(f"{name}: {peer} differs by {gap:.1f} Monte Carlo errors")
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
