"""jaxsurv's side of each job: from NumPy arrays to one row of answers for each data set."""

from functools import partial

import numpy as np

import jaxsurv as js
from bench.jobs import KM_TIMES, LEE_SHARED, Data


def boxcox(d: Data) -> np.ndarray:
    fits = js.fit_many(d["time"], d["event"])
    return np.hstack([fits.params, fits.se_sandwich])


def weibull(d: Data) -> np.ndarray:
    fits = js.fit_many(d["time"], d["event"], d["x"], family="weibull")
    return np.hstack([fits.params, fits.se_model[:, :-1]])


def _regressions(family: str, d: Data) -> np.ndarray:
    return js.fit_many(d["time"], d["event"], d["x"], family=family).params


def _hand_written(name: str, d: Data) -> np.ndarray:
    from bench.families import HAND_WRITTEN

    return _regressions(HAND_WRITTEN[name], d)


gamma = partial(_regressions, "gamma")
gengamma = partial(_regressions, "gengamma")
own_loglogistic = partial(_hand_written, "loglogistic")
own_lognormal = partial(_hand_written, "lognormal")


def cox(d: Data) -> np.ndarray:
    return js.cox_many(d["time"], d["event"], d["x"]).params


cox_ties = cox


def fine_gray(d: Data) -> np.ndarray:
    fits = js.fine_gray_many(d["time"], d["event"], d["x"])
    return np.hstack([fits.params, fits.se_sandwich])


def km_logrank(d: Data) -> np.ndarray:
    curves = js.kaplan_meier_many(d["time"], d["event"])
    tests = js.logrank_many(d["time"], d["event"], d["group"])
    return np.column_stack([curves.survival[:, 100], tests.statistic])


def lee(d: Data) -> np.ndarray:
    from jaxsurv.papers import lee

    trial = partial(lee.trial, as_written=False)
    rows = js.simulate(trial, lee.GRID, int(d["replicates"]), seed=1).replicates
    methods = ("ignore", "density_ratio", "conditional_mean", "mean")
    columns = [f"published.{m}.{k}" for m in methods for k in ("mise", "median", "c_index")]
    return rows.loc[rows["replicate"] < LEE_SHARED, columns].to_numpy()


def _regression(d: Data) -> tuple[str, Data]:
    columns = {f"x{j}": column for j, column in enumerate(d["x"][0].T)}
    table = {"time": d["time"][0], "event": d["event"][0], **columns}
    return "Surv(time, event) ~ " + " + ".join(columns), table


def big_lognormal(d: Data) -> np.ndarray:
    fit = js.fit(*_regression(d), family="lognormal")
    return np.append(fit.params, fit.summary()["se"].iloc[:-1])[None]


def big_cox(d: Data) -> np.ndarray:
    return js.cox(*_regression(d)).params.to_numpy()[None]


def big_km(d: Data) -> np.ndarray:
    curve = js.kaplan_meier("Surv(time, event) ~ 1", {"time": d["time"][0], "event": d["event"][0]})
    return curve.survival(KM_TIMES)["estimate"].to_numpy()[None]
