"""The Python peers, each by its fastest route. A function takes one data set."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.jobs import KM_TIMES, Data


def _at_times(time: Any, survival: Any) -> np.ndarray:
    return np.asarray(survival)[np.searchsorted(time, KM_TIMES) - 1]


def _rust() -> Any:
    return importlib.import_module("survival._survival")


def _rust_survreg(d: Data, distribution: str) -> np.ndarray:
    rust, x = _rust(), np.column_stack([np.ones(len(d["time"])), d["x"]])
    data = rust.SurvregData(d["time"], d["event"].astype(np.int32), x)
    fit = rust.survreg_fit(data, rust.SurvregDistribution(distribution))
    se = np.sqrt(np.diag(fit.variance_matrix))[:-1]
    return np.concatenate([fit.coefficients[: x.shape[1]], fit.scale, se])


def _rust_cox(d: Data) -> Any:
    return _rust().coxph_fit(d["time"], d["event"].astype(np.int32), d["x"]).coefficients


def _rust_km_logrank(d: Data) -> Any:
    status, rust = d["event"].astype(np.int32), _rust()
    curve = rust.survfitkm(d["time"], status, conf_type="none", timefix=False)
    return curve.surv[100], rust.survdiff(d["time"], status, d["group"], timefix=False).chisq


def _rust_km(d: Data) -> Any:
    curve = _rust().survfitkm(d["time"], d["event"].astype(np.int32), timefix=False)
    return _at_times(curve.time, curve.surv)


def _rust_by_formula(d: Data) -> Any:
    import survival

    if "group" in d:
        data = {name: d[name].tolist() for name in ("time", "event", "group")}
        curve = survival.survfit("Surv(time, event) ~ 1", data=data, timefix=False)
        test = survival.survdiff("Surv(time, event) ~ group", data=data, timefix=False)
        return curve.surv[100], test.chisq
    data = {"time": d["time"].tolist(), "event": d["event"].tolist()}
    data |= {f"x{j}": column.tolist() for j, column in enumerate(d["x"].T)}
    fit = survival.survreg("Surv(time, event) ~ x0 + x1 + x2", data=data, dist="weibull")
    return [
        *survival.coef(fit)[:4],
        *np.ravel(fit.scale),
        *np.sqrt(np.diag(survival.vcov(fit)))[:4],
    ]


def _frame(d: Data) -> Any:
    import pandas as pd

    return pd.DataFrame(d["x"]).add_prefix("x").assign(time=d["time"], event=d["event"])


def _lifelines_weibull(d: Data) -> Any:
    from lifelines import WeibullAFTFitter

    fit, order = WeibullAFTFitter().fit(_frame(d), "time", "event"), [3, 0, 1, 2]
    params, se = fit.params_.to_numpy(), fit.standard_errors_.to_numpy()
    return [*params[order], np.exp(-params[-1]), *se[order]]


def _lifelines_cox(d: Data) -> Any:
    from lifelines import CoxPHFitter

    options = {"precision": 1e-9, "r_precision": 1e-12}
    return CoxPHFitter().fit(_frame(d), "time", "event", fit_options=options).params_


def _lifelines_km(d: Data) -> Any:
    from lifelines import KaplanMeierFitter

    curve = KaplanMeierFitter().fit(d["time"], d["event"]).survival_function_
    return _at_times(curve.index, curve.iloc[:, 0])


def _sksurv_cox(d: Data) -> Any:
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    outcome = Surv.from_arrays(d["event"], d["time"])
    return CoxPHSurvivalAnalysis(ties="efron").fit(d["x"], outcome).coef_


def _sksurv_km(d: Data) -> Any:
    from sksurv.nonparametric import kaplan_meier_estimator

    return _at_times(*kaplan_meier_estimator(d["event"], d["time"], conf_type="log-log")[:2])


def _statsmodels_cox(d: Data) -> Any:
    from statsmodels.duration.hazard_regression import PHReg

    return PHReg(d["time"], d["x"], d["event"], ties="efron").fit().params


def _statsmodels_km_logrank(d: Data) -> Any:
    from statsmodels.duration.survfunc import SurvfuncRight, survdiff

    curve = SurvfuncRight(d["time"], d["event"])
    step = np.searchsorted(curve.surv_times, np.partition(d["time"], 100)[100], "right") - 1
    return curve.surv_prob[step], survdiff(d["time"], d["event"], d["group"])[0]


def _scipy_km(d: Data) -> Any:
    from scipy import stats

    curve = stats.ecdf(stats.CensoredData.right_censored(d["time"], ~d["event"])).sf
    return curve.evaluate(KM_TIMES)


def _loop(name: str, *columns: str) -> Callable[[Data], Any]:
    def run(d: Data) -> Any:
        from bench import numpy_loops

        return getattr(numpy_loops, name)(*(d[column] for column in columns))

    return run


RUST, R = "survival (Rust)", "R"
# For each job and peer: how many data sets it is timed on, and its function. R's are in peers.R.
PEERS: dict[str, dict[str, tuple[int, Any]]] = {
    "boxcox": {"SciPy loop": (200, _loop("boxcox", "time", "event")), "R nlminb": (300, R)},
    "weibull": {
        RUST: (1000, lambda d: _rust_survreg(d, "weibull")),
        f"{RUST} by formula": (200, _rust_by_formula),
        "R survreg.fit": (400, R),
        "lifelines": (5, _lifelines_weibull),
    },
    "cox": {
        RUST: (4000, _rust_cox),
        "R coxph.fit": (2000, R),
        "statsmodels": (10, _statsmodels_cox),
        "scikit-survival": (20, _sksurv_cox),
        "lifelines": (5, _lifelines_cox),
    },
    "cox_ties": {RUST: (4000, _rust_cox), "R coxph.fit": (2000, R)},
    "fine_gray": {"R crr": (20, R)},
    "km_logrank": {
        RUST: (4000, _rust_km_logrank),
        f"{RUST} by formula": (200, _rust_by_formula),
        "R survfitKM + survdiff.fit": (300, R),
        "statsmodels": (400, _statsmodels_km_logrank),
    },
    "lee": {"NumPy loop": (90, _loop("lee", "time", "event", "lives"))},
    "big_lognormal": {RUST: (1, lambda d: _rust_survreg(d, "lognormal")), "R survreg.fit": (1, R)},
    "big_cox": {RUST: (1, _rust_cox), "R coxph.fit": (1, R)},
    "big_km": {
        RUST: (1, _rust_km),
        "R survfitKM": (1, R),
        "lifelines": (1, _lifelines_km),
        "scikit-survival": (1, _sksurv_km),
        "SciPy": (1, _scipy_km),
    },
}
