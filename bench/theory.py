"""How fast limits and powers are, and how far computed power is from simulation."""

import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

import jaxsurv as js

EFFECTS = [(0.7, 0.7), (1, 0.55), (1.6, 0.5), (0.35, 0.95)]  # before and after month 4
TESTS: dict[str, dict[str, Any]] = {
    "log-rank": {},
    "FH(0, 1)": {"gamma": 1},
    "restricted mean": {"test": "restricted_mean", "tau": 16},
    "Cox": {"test": "cox"},
}


def arms(early: float, late: float) -> list[Any]:
    return [js.PiecewiseExponential([0.05 * a, 0.05 * b], [4]) for a, b in [(1, 1), (early, late)]]


def _trial(key: Any, truths: Any, n: int, ratio: float, design: Any) -> dict[str, Any]:
    subjects = js.recruit(key, n, truths, design, ratio=[1, ratio])
    data = subjects.time, subjects.event, subjects.arm
    fit = js.core.cox(*data)
    return {
        "log-rank": js.core.logrank(*data),
        "FH(0, 1)": js.core.logrank(*data, gamma=1.0),
        "restricted mean": js.core.restricted_mean_difference(*data, 16),
        "Cox": {"estimate": fit.params[0], "se": fit.se_model[0]},
    }


def power_errors(sizes: list[tuple[int, float]], ends: list[float], replicates: int) -> np.ndarray:
    """Computed less simulated power, as (designs, tests). ``sizes`` pairs n with a ratio."""
    grid = [
        {
            "truths": arms(*effect),
            "n": n,
            "ratio": ratio,
            "design": js.Accrual(24, end, js.Exponential(0.01)),
        }
        for effect, (n, ratio), end in product(EFFECTS, sizes, ends)
    ]
    simulated = js.simulate(_trial, grid, replicates, seed=1, summary_only=True).summary()
    computed = [
        js.power(
            cell["truths"], cell["design"], n=cell["n"], ratio=[1, cell["ratio"]], **options
        ).power
        for cell in grid
        for options in TESTS.values()
    ]
    return (computed - simulated["power"].to_numpy()).reshape(len(grid), -1)


def power_accuracy() -> dict[str, str]:
    """Proportional, delayed, crossing and early effects, each with two lengths of follow-up."""
    lines = {}
    for title, sizes in {
        "24 designs: n = 200 at 1:1 and 1:2, n = 400 at 2:1": [(200, 1.0), (200, 2.0), (400, 0.5)],
        "16 designs: n = 60 at 1:1, n = 200 at 1:5": [(60, 1.0), (200, 5.0)],
        "16 designs: n = 30 at 1:1, n = 100 at 1:9": [(30, 1.0), (100, 9.0)],
    }.items():
        worst = np.abs(power_errors(sizes, [28.0, 40.0], 20_000)).max(axis=0)
        text = "; ".join(f"{name} {gap:.3f}" for name, gap in zip(TESTS, worst, strict=True))
        lines[f"Largest error of js.power against 20,000 trials, in {title}"] = text
    return lines


def _first_and_later(call: Callable[[float], Any]) -> str:
    seconds = []
    for number in np.linspace(0.5, 0.8, 12):
        started = time.perf_counter()
        call(number)
        seconds.append(time.perf_counter() - started)
    return f"{seconds[0]:.1f} s; {1e3 * np.median(seconds[1:]):.0f} ms"


def limits() -> dict[str, str]:
    """The first call, and later ones with new numbers."""
    design, rows = js.Accrual(30, 40, js.Exponential(0.004)), [[0, 0], [0, 1], [1, 0], [1, 1]]

    def limit(model: str, x: Any, effect: float) -> Any:
        return js.asymptotics(js.Weibull(1.5, 20), design, model, x=x, beta=[effect, 0.5])

    smooth = [stats.bernoulli(0.5), stats.norm()]
    calls = {
        "Log-rank power": lambda ratio: js.power(arms(1, ratio), design, n=500),
        "The follow-up for a power": lambda ratio: js.power(
            arms(1, ratio), design, n=3000, power=0.6
        ),
        "Cox limit, 4 rows": partial(limit, "cox", rows),
        "Box-Cox limit, 4 rows": partial(limit, "boxcox", rows),
        "Cox limit, a binary and a normal covariate": partial(limit, "cox", smooth),
        "Weibull limit, the same": partial(limit, "weibull", smooth),
    }
    return {f"{name}: first call; later": _first_and_later(call) for name, call in calls.items()}
