"""Time whole scripts, from the start of the process to its end, against the same study in R."""

import shutil
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from bench.processes import start

STUDIES = {
    "study": ("A study of 5 sizes x 1,000 replicates: a Cox and a log-logistic fit", "R loop"),
    "morris": ("Morris, White and Crowther's study: 2 x 1,600 replicates, three models", "R loop"),
    "propensity": ("Cox's model with estimated propensity weights: 2,000 x n = 500", "R loop"),
    "looks": ("100,000 trials of 500 subjects with three looks", "rpact"),
    "illness_death": ("10,000 illness-death trials of 500 subjects: two end points", "R loop"),
}


def _run(command: list[str], cache: str) -> tuple[float, np.ndarray]:
    started = time.perf_counter()
    printed = start(command, cache=cache).communicate()[0]
    return time.perf_counter() - started, np.loadtxt(printed.split(), delimiter=",", ndmin=2)


def _has_r(package: str) -> bool:
    ask = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(ask, capture_output=True).returncode


def study(name: str, rounds: int) -> dict[str, Any]:
    """Each script prints its means and their errors, which must agree. The draws differ."""
    ours, times = [sys.executable, f"bench/{name}.py"], {"empty": [], "again": [], "peer": []}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            for key in ("empty", "again"):
                seconds, means = _run(ours, cache)
                times[key].append(seconds)
        if _has_r("rpact" if name == "looks" else "survival"):
            seconds, theirs = _run(["Rscript", f"bench/{name}.R"], "off")
            times["peer"].append(seconds)
            gap = np.abs(means - theirs)[:, 0] / np.hypot(means[:, 1], theirs[:, 1])
            if not gap.max() < 4:
                raise RuntimeError(f"{name}: R differs by {gap.max():.1f} Monte Carlo errors")
    best = {key: min(values, default=None) for key, values in times.items()}
    return {"title": STUDIES[name][0], "name": STUDIES[name][1], **best}
