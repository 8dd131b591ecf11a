"""The benchmark's jobs and their data. Every contender reads the same arrays."""

from typing import Any, NamedTuple

import numpy as np

Data = dict[str, Any]
KM_TIMES = np.array([0.25, 0.5, 1.0])
LEE_SHARED = 10  # replicates of each cell that the NumPy loop runs


class Job(NamedTuple):
    """``units`` is how many data sets there are. Answers must agree within ``tolerance``."""

    title: str
    units: int
    tolerance: float


JOBS = {
    "boxcox": Job("10,000 Box-Cox fits with sandwich, n = 200", 10_000, 1e-4),
    "weibull": Job("10,000 Weibull regressions, n = 200, p = 3", 10_000, 1e-3),
    "cox": Job("10,000 Cox fits, Efron, n = 200, p = 3", 10_000, 1e-4),
    "cox_ties": Job("10,000 Cox fits with ties, about 40 distinct times", 10_000, 1e-4),
    "fine_gray": Job("1,000 Fine-Gray fits with sandwich, n = 500, p = 3", 1_000, 1e-4),
    "km_logrank": Job("10,000 Kaplan-Meier curves and log-rank tests, n = 200", 10_000, 1e-8),
    "lee": Job("Lee's grid, 9,000 replicates of the published procedures", 9_000, 1e-8),
    "big_lognormal": Job("One log-normal regression, n = 10^6, p = 10", 1, 1e-5),
    "big_cox": Job("One Cox fit, n = 10^6, p = 10", 1, 1e-5),
    "big_km": Job("One Kaplan-Meier curve, n = 10^6", 1, 1e-6),
}


def _lee(scale: float) -> Data:
    """The very draws that our side will make, for the NumPy loop to work on."""
    import jaxsurv as js
    from jaxsurv.papers import lee

    def trial(key: Any, n: int, censoring: float) -> dict[str, Any]:
        columns = zip(("time", "event", "lives"), lee.draw(key, n, censoring), strict=True)
        return {name: values.astype(float) for name, values in columns}

    rows = js.simulate(trial, lee.GRID, LEE_SHARED, seed=1).replicates
    data = {name: rows.filter(like=f"{name}[").to_numpy() for name in ("time", "event", "lives")}
    return {**data, "replicates": np.array(int(1000 * scale))}


def competing_risks(rng: np.random.Generator, shape: tuple[int, int]) -> Data:
    """``event`` is 0 for censoring, or the cause."""
    x = rng.normal(size=(*shape, 3))
    rates = np.stack([np.full(shape, 0.5), np.exp(x @ [0.5, -0.3, 0.2]), np.exp(-0.3 * x[..., 0])])
    times = rng.exponential(1 / rates)
    return {"time": times.min(axis=0), "event": times.argmin(axis=0), "x": x}


def make_data(job: str, scale: float = 1.0) -> Data:
    """Arrays whose first axis runs over the data sets. ``scale`` multiplies the job's size."""
    rng = np.random.default_rng(1)
    if job == "lee":
        return _lee(scale)
    if job == "fine_gray":
        return competing_risks(rng, (int(1000 * scale), 500))
    big = job.startswith("big")
    if job in ("gamma", "gengamma", "own_loglogistic", "own_lognormal"):
        scale *= 0.3 if job.startswith("own") else 0.1
    shape = (1, int(1e6 * scale)) if big else (int(10_000 * scale), 200)
    data: Data = {}
    if job == "boxcox":
        life, limit = rng.exponential(size=shape), rng.choice([3.0, 2.0, 1.0], shape)
    elif job in ("km_logrank", "big_km"):
        life, limit = rng.exponential(size=shape), rng.exponential(3, shape)
        data["group"] = rng.integers(2, size=shape, dtype=np.int32)
    else:
        beta = np.linspace(-0.3, 0.3, 10) if big else np.array([0.5, -0.3, 0.2])
        data["x"] = rng.normal(size=(*shape, len(beta)))
        noise = rng.lognormal(size=shape) if big else rng.weibull(1.5, shape)
        life, limit = noise * np.exp(data["x"] @ beta), rng.exponential(3, shape)
    time = np.minimum(life, limit)
    return {
        **data,
        "time": np.ceil(10 * time) if job == "cox_ties" else time,
        "event": life <= limit,
    }
