"""Measurements of jaxsurv alone. Each runs in a process of its own and returns lines of a table."""

import os
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxsurv as js
from bench import competing, first_calls, numpy_loops, theory
from bench.families import HAND_WRITTEN, power
from bench.jobs import make_data
from bench.processes import CORES, in_new_process, peak_memory
from jaxsurv import lanes
from jaxsurv.simulation import study
from jaxsurv.storage.checkpoint import Checkpoint

Lines = dict[str, str]


def _seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def trial(key: jax.Array, n: int) -> dict[str, Any]:
    fit = js.core.fit(*js.sample(key, n, js.Exponential(), js.StaggeredEntry([3, 2, 1])))
    return {"estimate": fit.params[0], "se": fit.se_sandwich[0], "converged": fit.converged}


def _study(replicates: int, **options: Any) -> float:
    return _seconds(lambda: js.simulate(trial, {"n": [200]}, replicates, 1, **options))


def waiting() -> Lines:
    """How long a user waits for the compiler."""
    heart, fit = js.datasets.stanford_heart(), partial(js.fit, "Surv(time, status) ~ age")
    first = _seconds(lambda: fit(heart))
    second = np.median([_seconds(partial(fit, heart[:n])) for n in range(150, 170)])
    with mock.patch.object(lanes, "build", wraps=lanes.build) as build:
        for n in np.geomspace(30, 10_000, 50).astype(int):
            fit(heart.sample(n, replace=True, random_state=n))
    rows = (
        heart.sample(2000, replace=True, random_state=1).eval("old = age > 45").eval("z = id % 7")
    )
    started = time.perf_counter()
    cox = js.cox("Surv(time, status) ~ age + z + strata(old) + cluster(id)", rows)
    steps = [
        time.perf_counter() - started,
        _seconds(cox.residuals),
        _seconds(cox.test_proportional_hazards),
    ]
    return {
        "First Stanford fit, after import": f"{first:.1f} s",
        "A later fit": f"{1e3 * second:.1f} ms",
        "50 more sizes from 30 to 10,000": f"{build.call_count} compilations",
        "First stratified, clustered Cox fit of 2,000 rows; its residuals; its test": "; ".join(
            f"{s:.1f} s" for s in steps
        ),
    }


def _in_turns(*jobs: Callable[[], Any]) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return np.min([[_seconds(job) for job in jobs] for _ in range(12)], axis=0)


def _hard(replicates: int, share: float, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    life, limit = np.random.default_rng(seed).exponential(size=(2, replicates, 25))
    limit *= (1 - share) / share
    return np.minimum(life, limit), life <= limit


def cliffs() -> Lines:
    """Hard data against easy data, and a user's family against its built-in twin."""
    hard, easy = _in_turns(*(partial(js.fit_many, *_hard(3000, share)) for share in (0.85, 0.2)))
    lines = {"3,000 Box-Cox fits, n = 25: 85% against 20% censored": f"time x{hard / easy:.1f}"}
    d = make_data("weibull", 0.3)
    for name, own in HAND_WRITTEN.items():
        times = _in_turns(
            *(partial(js.fit_many, d["time"], d["event"], d["x"], f) for f in (own, name))
        )
        lines[f"A hand-written {own.name} against the built-in one"] = (
            f"time x{times[0] / times[1]:.1f}"
        )
    return lines


def _weibull_row(params: dict[str, Any], time: Any, event: Any, x: Any) -> Any:
    cumulative = power(time, params["a"] + x @ params["b"], params["k"])
    return event * jnp.log(params["k"] * cumulative / time) - cumulative


def _loglogistic_row(params: dict[str, Any], time: Any, event: Any, x: Any) -> Any:
    odds = power(time, params["a"] + x @ params["b"], params["k"])
    return event * jnp.log(params["k"] / time * odds) - (1 + event) * jnp.log1p(odds)


def _boxcox_row(params: dict[str, Any], time: Any, event: Any, x: Any) -> Any:
    lam, sigma = params["lambda"], params["k"]
    z = (js.core.boxcox(time, lam) - params["a"] - x @ params["b"]) / sigma
    log_density = norm.logpdf(z) - jnp.log(sigma) + (lam - 1) * jnp.log(time)
    return jnp.where(event, log_density, js.core.normal_log_survival(z))


def models() -> Lines:
    """Likelihoods as a textbook writes them, from a start of 0 and 1, against their twins."""
    d, lines = make_data("weibull", 0.3), {}
    columns = d["time"], d["event"], d["x"]
    rows = {"weibull": _weibull_row, "loglogistic": _loglogistic_row, "boxcox": _boxcox_row}
    for name, row in rows.items():
        start = {"a": 0.0, "b": np.zeros(d["x"].shape[2]), "k": 1.0}
        if name == "boxcox":
            start["lambda"] = 0.0
        own = partial(js.solve_many, js.Model(row, start=start, positive=["k"]), *columns)
        twin = partial(js.fit_many, *columns, name)
        np.testing.assert_allclose(own().loglik, twin().loglik, rtol=1e-9, equal_nan=False)
        own_time, twin_time = _in_turns(own, twin)
        lines[f"The {name} likelihood as a Model, against the built-in one"] = (
            f"time x{own_time / twin_time:.1f}"
        )
    return lines


def hard_million() -> Lines:
    """Every fit that is not flagged must be a maximum, by a likelihood that shares no code."""
    time_, event = _hard(10**6, 0.85)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fits = js.fit_many(time_, event)
    seconds, good = time.perf_counter() - started, fits.converged
    gain = np.concatenate(
        [
            numpy_loops.boxcox_gain(*(a[good][i : i + 50_000] for a in (time_, event, fits.params)))
            for i in range(0, good.sum(), 50_000)
        ]
    )
    counts = ", ".join(
        f"{k:,} {js.core.Status(code).name}" for code, k in enumerate(np.bincount(fits.status)) if k
    )
    return {
        "10^6 Box-Cox fits, n = 25, 85% censored": f"{seconds:.1f} s; {counts}; "
        f"a step from a converged one gains at most {gain.max():.0e}"
    }


def _summaries_only(replicates: int) -> tuple[float, int]:
    _study(10_000, summary_only={"truth": 0.2447})
    return _study(replicates, summary_only={"truth": 0.2447}), peak_memory()


def long_studies() -> Lines:
    """Memory and time as a study grows."""
    small, large = (in_new_process(_summaries_only, r, cores=2) for r in (10**5, 10**6))
    memory = f"peak memory x{large[1] / small[1]:.2f} ({large[1] / 1e9:.2f} GB)"
    seconds = f"time x{large[0] / small[0]:.1f} ({large[0]:.0f} s)"
    return {"Summaries only, 10^6 against 10^5 replicates": f"{memory}, {seconds}"}


def checkpoints() -> Lines:
    """The time inside the checkpoint's code, and the noisier difference between whole runs."""
    spent: list[float] = []

    def timed(function: Callable[..., None]) -> Callable[..., None]:
        return lambda *args: spent.append(_seconds(partial(function, *args)))

    _study(1000)
    pairs = []
    with (
        mock.patch.object(study, "enrol", timed(study.enrol)),
        mock.patch.object(Checkpoint, "write", timed(Checkpoint.write)),
    ):
        for _ in range(20):
            with tempfile.TemporaryDirectory() as folder:
                pairs.append((_study(50_000, checkpoint=folder), _study(50_000)))
    saving, plain = np.transpose(pairs)
    extra = saving / plain - 1
    whole = f"{extra.mean():+.1%} with standard error {extra.std(ddof=1) / len(extra) ** 0.5:.1%}"
    found = f"{sum(spent) / plain.sum():.1%} spent writing; whole runs differ by {whole}"
    return {"Cost of a checkpoint, over 20 pairs of runs": found}


def _spin() -> None:
    sum(i * i for i in range(6_000_000))


def two_cores() -> Lines:
    """What a second core is worth just now. On a shared machine it may be far less than 2."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:

        def spin(copies: int) -> None:
            wait([pool.submit(_spin) for _ in range(copies)])

        one, two = np.min([[_seconds(partial(spin, k)) for k in (1, 2)] for _ in range(8)], axis=0)
    return {"Control: two plain Python processes against one": f"x{2 * one / two:.2f}"}


def dask() -> Lines:
    """Two workers against one, each pinned to its own core."""
    import psutil
    from distributed import Client

    def pin(core: int) -> None:
        for thread in psutil.Process().threads():
            os.sched_setaffinity(thread.id, {core})

    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**local) as client:
        workers = list(client.scheduler_info()["workers"])
        for worker, core in zip(workers, CORES, strict=False):
            client.run(pin, core, workers=[worker])
        pools = [client.get_executor(workers=workers[:k], pure=False) for k in (1, 2)]
        _study(50_000, executor=pools[1])
        one, two = np.min([[_study(100_000, executor=p) for p in pools] for _ in range(4)], axis=0)
    return {"Two one-core Dask workers against one": f"x{one / two:.2f}"}


def many_rows() -> Lines:
    """Every nonparametric estimator on 100,000 rows, compiling included."""
    d = make_data("big_km", 0.1)
    t, e = d["time"][0], d["event"][0]
    km, work = js.kaplan_meier("Surv(t, e) ~ 1", {"t": t, "e": e}), {}
    for method in ("density_ratio", "conditional_mean", "mean", "buckley_james", "ipcw", "pseudo"):
        work[f"impute {method}"] = partial(js.impute, t, e, method)
    for kernel in ("epanechnikov", "gaussian", "uniform"):
        for rule in ("cv", "plugin"):
            work[f"smooth {kernel} {rule}"] = partial(km.smooth, t, kernel=kernel, bandwidth=rule)
    for method in ("harrell", "uno"):
        work[f"concordance {method}"] = partial(js.concordance, t, e, risk=np.sin(t), method=method)
    work.update({"median": km.median, "restricted mean": km.restricted_mean})
    times = {name: _seconds(job) for name, job in work.items()}
    slowest, typical = max(times, key=times.__getitem__), np.median(list(times.values()))
    found = f"median {typical:.1f} s, slowest {times[slowest]:.1f} s ({slowest})"
    title = f"{len(work)} nonparametric estimators on 100,000 rows, cold"
    return {title: f"{found}; peak {peak_memory() / 1e9:.1f} GB"}


def reliability() -> Lines:
    """The share of fits flagged, and how far an independent optimiser can improve on the rest."""
    from scipy.optimize import minimize

    def loss(*args: Any) -> float:
        return -numpy_loops.boxcox_rows(*args)[0]

    rng, lines = np.random.default_rng(2), {}
    for n in (30, 200):
        life, limit = rng.exponential(size=(2, 10_000, n))
        time, event = np.minimum(life, limit), life <= limit
        with warnings.catch_warnings(action="ignore"):
            fits = js.fit_many(time, event)
        gain = 0.0
        for i in np.flatnonzero(fits.converged)[:300]:
            y = np.log(np.concatenate([time[i][event[i]], time[i][~event[i]]]))
            best = minimize(loss, [0.1, 0, 0], (y, event[i].sum()), "Nelder-Mead", tol=1e-10)
            gain = max(gain, -best.fun - fits.loglik[i])
        flagged = f"{np.mean(~fits.converged):.2%} flagged {fits.failures or ''}".strip()
        title = f"10,000 Box-Cox fits, n = {n}, half censored"
        lines[title] = f"{flagged}; on 300, Nelder-Mead gains at most {gain:.0e}"
    return lines


def float32() -> Lines:
    """Single against double precision on the same data, in standard errors."""
    lines = {}
    for job in ("boxcox", "weibull", "cox"):
        d = make_data(job)
        many = js.cox_many if job == "cox" else partial(js.fit_many, family=job)
        run = partial(many, d["time"], d["event"], d.get("x"))
        double, single = run(), run(precision="float32")
        shift = np.nanmax(np.abs(single.params - double.params) / double.se_sandwich)
        errors = np.nanmax(np.abs(single.se_sandwich / double.se_sandwich - 1))
        times = [
            min(_seconds(partial(run, precision=p)) for _ in range(5))
            for p in ("float64", "float32")
        ]
        lines[f"float32, 10,000 {job} fits"] = (
            f"estimates within {shift:.0e} SE, errors within {errors:.0e}, "
            f"{np.sum(~single.converged)} flagged, x{times[0] / times[1]:.1f} as fast"
        )
    return lines


def device() -> Lines:
    """A whole study on JAX's default device. This is the command that would measure a GPU."""
    if jax.default_backend() != "cpu":  # a study of this size would otherwise stay on the CPU
        os.environ["JAXSURV_BACKEND"] = "xla"
    lines = {}
    for precision in ("float64", "float32"):
        cold = _study(1000, precision=precision)
        warm = _study(200_000, precision=precision, summary_only=True)
        title = f"Draw and fit, n = 200, {precision}, on {jax.devices()[0].device_kind}"
        lines[title] = f"{5 * warm:.0f} microseconds a replicate, after {cold:.1f} s of compiling"
    return lines


def read_once(reader: str, path: str) -> tuple[float, float]:
    """Seconds, and the bytes by which the process grew."""
    import pandas as pd

    warnings.simplefilter("ignore")
    read, before = {"jaxsurv": js.read_table, "pandas": pd.read_csv}[reader], peak_memory()
    return _seconds(lambda: read(path)), peak_memory() - before


def reading() -> Lines:
    """A CSV of 10^6 rows, against pandas, which leaves its dates as text."""
    import pandas as pd

    rng, n, lines = np.random.default_rng(1), 10**6, {}
    table = pd.DataFrame({"id": range(n), "time": rng.exponential(300, n).round(2)}).assign(
        status=rng.integers(0, 2, n),
        age=np.where(rng.random(n) < 0.02, np.nan, rng.normal(60, 9, n).round(1)),
        arm=rng.choice(["placebo", "drug"], n),
        start=np.datetime64("2015-01-01") + rng.integers(0, 2000, n),
    )
    text = table.to_csv(index=False)
    with tempfile.TemporaryDirectory() as folder:
        for title, ending in [("", ""), (", with a row of totals", "Total,300,,,,\n")]:
            (path := Path(folder, "large.csv")).write_text(text + ending)
            ours, theirs = np.min(
                [
                    [in_new_process(read_once, name, str(path)) for name in ("jaxsurv", "pandas")]
                    for _ in range(2)
                ],
                axis=0,
            )
            lines[f"A CSV of 10^6 rows and {len(text) / 1e6:.0f} MB{title}, against pandas"] = (
                f"time x{ours[0] / theirs[0]:.1f} ({ours[0]:.1f} s); "
                f"added memory x{ours[1] / theirs[1]:.1f} ({ours[1] / 1e9:.2f} GB)"
            )
    return lines


MEASURES = {
    f.__name__: f
    for f in (
        waiting,
        first_calls.first_calls,
        cliffs,
        models,
        hard_million,
        long_studies,
        checkpoints,
        two_cores,
        dask,
        many_rows,
        reliability,
        float32,
        reading,
        competing.fine_gray_growth,
        competing.families,
        theory.limits,
        theory.power_accuracy,
        device,
    )
}
