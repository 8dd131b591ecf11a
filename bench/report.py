"""Write the results as Markdown and a chart."""

import importlib.metadata
import math
import platform
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bench.jobs import JOBS
from jaxsurv.plots import COLORS

_PACKAGES = (
    "jax",
    "llvmlite",
    "numpy",
    "scipy",
    "survival",
    "lifelines",
    "scikit-survival",
    "statsmodels",
)


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n" if rows else ""


def _time(seconds: float | None) -> str:
    return "missing" if seconds is None else f"{seconds:.3g} s"


def _fastest(result: dict[str, Any]) -> tuple[str, float]:
    ran = {name: seconds for name, seconds in result["peers"].items() if seconds}
    return min(ran.items(), key=lambda peer: peer[1], default=("missing", math.nan))


def _whole(result: dict[str, Any]) -> list[str]:
    peer, times = result["peer"] or math.nan, (result["empty"], result["again"])
    ours = [f"**{peer / seconds:.1f}x**, {_time(seconds)}" for seconds in times]
    return [result["title"], *ours, f"{result['name']}, {_time(result['peer'])}"]


def _against_each_peer(study: dict[str, Any]) -> list[list[str]]:
    """The rows of a study that has several peers, one for each."""
    if len(study["peers"]) == 1:
        return []
    return [
        _whole({**study, "title": study["title"] * (i == 0), "name": name, "peer": seconds})
        for i, (name, seconds) in enumerate(study["peers"].items())
    ]


def environment() -> str:
    """The hardware and versions."""
    versions = [f"Python {platform.python_version()}"]
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    versions += [f"{name} {installed.get(name, 'missing')}" for name in _PACKAGES]
    if shutil.which("Rscript"):
        ask = 'cat("R", format(getRversion()), "with survival", format(packageVersion("survival")))'
        versions.append(
            subprocess.run(["Rscript", "-e", ask], capture_output=True, text=True).stdout
        )
    cpu = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [
        platform.machine()
    ]
    return f"{len(cpu)} cores of {cpu[0]}. {', '.join(versions)}.\n"


def markdown(races: dict[str, Any], studies: list[Any], others: dict[str, str]) -> str:
    """The ratios, every peer's time, and the other measurements."""
    main, every = [], []
    for job, result in races.items():
        name, seconds = _fastest(result)
        ours = [_time(result[key]) for key in ("warm", "two")]
        ratio = f"**{seconds / result['warm']:.1f}x**"
        main.append([JOBS[job].title, ratio, f"{name}, {_time(seconds)}", *ours])
        for i, (peer, time) in enumerate(result["peers"].items()):
            found = (
                [f"{time / result['warm']:,.1f}x", f"{result['gaps'][peer]:.0e}"]
                if time
                else ["", ""]
            )
            every.append([JOBS[job].title * (i == 0), peer, _time(time), *found])
    wholes = [_whole(result) for result in (*studies, *(r["whole"] for r in races.values()))]
    each = [row for study in studies for row in _against_each_peer(study)]
    return (
        _table(["Whole process", "Empty cache", "Run again", "Fastest peer"], wholes)
        + _table(["A study with several peers", "Empty cache", "Run again", "Peer"], each)
        + _table(["Warm", "Ratio", "Fastest peer", "jaxsurv", "Two cores"], main)
        + _table(["Work", "Peer", "Time", "Ratio", "Largest difference"], every)
        + _table(["Measurement", "Result"], [list(line) for line in others.items()])
        + environment()
    )


def chart(races: dict[str, Any], studies: list[Any], path: Path) -> None:
    """The ratios to the fastest peer, for each job."""
    rows = [(whole, math.nan) for whole in studies]
    rows += [(r["whole"], _fastest(r)[1] / r["warm"]) for r in races.values()]
    series = {
        ("Whole process, empty cache", "o"): [
            (w["peer"] or math.nan) / w["empty"] for w, _ in rows
        ],
        ("Whole process, run again", "s"): [(w["peer"] or math.nan) / w["again"] for w, _ in rows],
        ("Warm", "D"): [warm for _, warm in rows],
    }
    figure = Figure(figsize=(10, 1.4 + 0.36 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for ((label, marker), ratios), color in zip(series.items(), COLORS, strict=False):
        ax.plot(ratios, range(len(rows)), marker, color=color, label=label)
    ax.set(xscale="log", xlabel="Times as fast as the fastest peer, on one core")
    ax.set_yticks(range(len(rows)), [whole["title"] for whole, _ in rows])
    ticks = [0.3, 1, 3, 10, 30, 100, 300, 1000]
    ax.set_xticks(ticks, map(str, ticks))
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.grid(axis="y", color="0.9")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
