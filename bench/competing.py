"""How Fine and Gray's model grows with n, and what each flexible family costs."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxsurv as js
from bench.jobs import competing_risks, make_data


def _first_and_best(work: Callable[[], Any], turns: int = 4) -> tuple[float, float]:
    seconds = []
    for _ in range(turns):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            work()
        seconds.append(time.perf_counter() - started)
    return seconds[0], min(seconds[1:])


def fine_gray_growth() -> dict[str, str]:
    """From a table to the summary, with sorting and the sandwich."""
    found = []
    for n in (10**4, 10**5, 10**6):
        d = competing_risks(np.random.default_rng(1), (1, n))
        table = {
            "t": d["time"][0],
            "e": d["event"][0],
            **dict(zip("abc", d["x"][0].T, strict=True)),
        }
        warm = _first_and_best(lambda d=table: js.fine_gray("Surv(t, e) ~ a + b + c", d).summary())
        found.append(f"{1e6 * warm[1] / n:.2f}")
    title = "One Fine-Gray fit, p = 3, at n = 10^4; 10^5; 10^6"
    return {title: "; ".join(found) + " microseconds a row"}


def families() -> dict[str, str]:
    """The Weibull job's first 1,000 data sets."""
    d, lines = make_data("weibull", 0.1), {}
    data = d["time"], d["event"], d["x"]
    names = ["weibull", "piecewise(3)", "spline(2)", "gamma", "gengamma"]
    work = {name: partial(js.fit_many, *data, name) for name in names}
    work["Cox with Firth's penalty"] = partial(js.cox_many, *data, firth=True)
    for name, job in work.items():
        first, warm = _first_and_best(job)
        lines[f"1,000 fits, n = 200, p = 3, {name}: first call; later"] = (
            f"{first:.1f} s; {1e3 * warm:.0f} ms"
        )
    return lines
