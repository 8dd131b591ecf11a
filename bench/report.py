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

_PACKAGES = ("jax", "numpy", "scipy", "survival", "lifelines", "scikit-survival", "statsmodels")


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + "\n" if rows else ""


def _time(seconds: float | None) -> str:
    return "missing" if seconds is None else f"{seconds:.3g} s"


def _fastest(result: dict[str, Any]) -> tuple[str, float]:
    ran = {name: seconds for name, seconds in result["peers"].items() if seconds}
    return min(ran.items(), key=lambda peer: peer[1], default=("missing", math.nan))


def _pays_off(job: str, result: dict[str, Any]) -> str:
    saved = (_fastest(result)[1] - result["warm"]) / JOBS[job].units
    if not saved > 0:
        return "never"
    count = math.ceil(max(result["cold"] - result["warm"], 0.0) / saved)
    return f"{float(f'{count:.2g}'):,.0f}"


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


def markdown(races: dict[str, Any], others: dict[str, str]) -> str:
    """The ratios, every peer's time, and the other measurements."""
    main, every = [], []
    for job, result in races.items():
        name, seconds = _fastest(result)
        ours = [_time(result[key]) for key in ("warm", "two", "cold")]
        ratio = f"**{seconds / result['warm']:.1f}x**"
        main.append(
            [JOBS[job].title, ratio, f"{name}, {_time(seconds)}", *ours, _pays_off(job, result)]
        )
        for i, (peer, time) in enumerate(result["peers"].items()):
            found = (
                [f"{time / result['warm']:,.1f}x", f"{result['gaps'][peer]:.0e}"]
                if time
                else ["", ""]
            )
            every.append([JOBS[job].title * (i == 0), peer, _time(time), *found])
    header = [
        "Work",
        "Ratio",
        "Fastest peer",
        "jaxsurv",
        "Two cores",
        "Cold",
        "Data sets to repay compiling",
    ]
    return (
        _table(header, main)
        + _table(["Work", "Peer", "Time", "Ratio", "Largest difference"], every)
        + _table(["Measurement", "Result"], [list(line) for line in others.items()])
        + environment()
    )


def chart(races: dict[str, Any], path: Path) -> None:
    """The ratio to the fastest peer, for each job."""
    figure = Figure(figsize=(9, 1.2 + 0.42 * len(races)), layout="constrained")
    ax = figure.subplots()
    ratios = [_fastest(result)[1] / result["warm"] for result in races.values()]
    bars = ax.barh(
        [JOBS[job].title for job in races], [r - 1 for r in ratios], left=1, color=COLORS[0]
    )
    names = [_fastest(result)[0] for result in races.values()]
    labels = [f"{ratio:.1f}x {name}" for ratio, name in zip(ratios, names, strict=True)]
    ax.bar_label(bars, labels, padding=4, fontsize="small")
    ax.set(
        xscale="log", xlim=(0.5, 400), xlabel="Times as fast as the fastest peer: one core, warm"
    )
    ax.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
