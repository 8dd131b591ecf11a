"""One set of properties, over every family and estimator."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import core
from jaxsurv.core.nonparametric.imputation import METHODS
from jaxsurv.core.parametric.family import BUILT_IN
from tests.support import close, regression_data

XZ = "Surv(time, status) ~ x + z"
NEW, TIMES = {"x": [0.3], "z": [1]}, np.array([1.1, 3.2])


class Estimator(NamedTuple):
    """Each function gives numbers that no change of unit affects; ``c`` is the unit."""

    friendly: Any  # (table, c, weights)
    pure: Any  # (time, event, x), giving the friendly result's first entries
    many: Any = None  # the same for a batch


def regression(fit, pure, many):
    def friendly(d, c, weights):
        model = fit(XZ, d, weights=weights)
        curve = model.survival(c * TIMES, NEW, cov="model")[["estimate", "lower", "upper"]]
        # The parameters depend on the unit, so only the curve can be compared across units.
        return np.append(model.params if c == 1 else [], curve)

    return Estimator(friendly, lambda *a: pure(*a).params, lambda *a: many(*a).params)


def line(method):
    def friendly(d, c, weights):
        fit = js.linear_regression(XZ, d, method, log=False, weights=weights, replicates=8)
        return fit.params.to_numpy() / c

    return Estimator(friendly, lambda *a: core.linear_regression(*a, method=method).params)


def imputation(method):
    def friendly(d, c, weights):
        return js.impute(d["time"], d["status"], method)[np.argsort(d.index)] / c

    return Estimator(friendly, lambda t, e, x: core.impute(t, e, method))


def kaplan_meier(d, c, weights):
    km = js.kaplan_meier("Surv(time, status) ~ 1", d, weights=weights)
    curve, mean = km.survival(c * TIMES), km.restricted_mean(4 * c)
    return np.concatenate(
        [curve["estimate"], curve["se"], mean["se"] / c, km.median()["estimate"] / c]
    )


def causes(event, z):
    """Some of the deaths become a second cause."""
    return event * (1 + (z > 0.6))


def by_cause(d):
    return d.assign(status=causes(d["status"], d["x"]))


def fine_gray(d, c, weights):
    fit = js.fine_gray(XZ.replace("x + ", ""), by_cause(d), weights=weights)
    return np.append(fit.params, fit.incidence(c * TIMES, NEW)["estimate"])


def predicted_incidence(d, c, weights):
    formulas = (f"Surv(time, status == {k}) ~ z" for k in (1, 2))
    fits = [js.cox(formula, by_cause(d), "efron") for formula in formulas]
    return js.predict_incidence(fits, 3.2 * c, NEW)[["estimate", "se"]].to_numpy().T.ravel()


def standardised(d, c, weights):
    fit = js.fit("Surv(time, status) ~ z + x", d, "weibull", weights=weights)
    gap = fit.standardised_survival(3.2 * c, "z", difference=True)
    return gap[["estimate", "se"]].to_numpy()[0]


def concordance(method):
    return Estimator(
        lambda d, c, w: [
            js.concordance(d["time"], d["status"], risk=d["z"], weights=w, method=method)[0]
        ],
        lambda t, e, x: core.concordance(t, e, x[:, 1], method=method).estimate[None],
    )


ESTIMATORS = {
    **{
        name: regression(*(partial(f, family=name) for f in (js.fit, core.fit, js.fit_many)))
        for name in [*BUILT_IN, "spline(1)", "piecewise(1)"]
    },
    "cure": regression(  # these data show none, so its share is given
        *(
            partial(f, family="cure(weibull)", fixed={"logit_cure": -3})
            for f in (js.fit, core.fit, js.fit_many)
        )
    ),
    **{
        name: regression(*(partial(f, ties=name) for f in (js.cox, core.cox, js.cox_many)))
        for name in ("efron", "breslow")
    },
    "kaplan_meier": Estimator(
        kaplan_meier,
        lambda t, e, x: core.kaplan_meier(t, e).at(TIMES),
        lambda t, e, x: js.kaplan_meier_many(t, e, TIMES).survival,
    ),
    "logrank": Estimator(
        lambda d, c, w: [js.logrank("Surv(time, status) ~ z", d, weights=w, gamma=1).statistic],
        lambda t, e, x: core.logrank(t, e, x[:, 1], gamma=1.0).statistic[None],
        lambda t, e, x: js.logrank_many(t, e, x[..., 1], gamma=1).statistic[:, None],
    ),
    "firth": regression(
        *(partial(f, ties="breslow", firth=True) for f in (js.cox, core.cox, js.cox_many))
    ),
    "fine_gray": Estimator(
        fine_gray,
        lambda t, e, x: core.fine_gray(t, causes(e, x[:, 0]), x[:, 1]).params,
        lambda t, e, x: js.fine_gray_many(t, causes(e, x[..., 0]), x[..., 1:]).params,
    ),
    "cumulative_incidence": Estimator(
        lambda d, c, w: js.cumulative_incidence(
            "Surv(time, status) ~ 1", by_cause(d), weights=w
        ).incidence(c * TIMES, 1)["estimate"],
        lambda t, e, x: core.cumulative_incidence(t, causes(e, x[:, 0])).at(TIMES),
        lambda t, e, x: js.cumulative_incidence_many(t, causes(e, x[..., 0]), TIMES).incidence,
    ),
    "gray_test": Estimator(
        lambda d, c, w: [js.gray_test("Surv(time, status) ~ z", by_cause(d), weights=w).statistic],
        lambda t, e, x: core.gray_test(t, causes(e, x[:, 0]), x[:, 1]).statistic[None],
        lambda t, e, x: js.gray_test_many(t, causes(e, x[..., 0]), x[..., 1]).statistic[:, None],
    ),
    "efron incidence": Estimator(
        predicted_incidence,
        lambda t, e, x: jnp.ravel(
            jnp.array(core.predict_incidence(t, causes(e, x[:, 0]), x[:, 1], 1.0, 3.2))
        ),
    ),
    "standardised": Estimator(
        standardised,
        lambda t, e, x: jnp.array(
            core.standardised_survival(t, e, x[:, ::-1], 3.2, model="weibull").difference
        ),
    ),
    **{name: concordance(name) for name in ("harrell", "uno")},
    **{f"{name} regression": line(name) for name in ("buckley_james", "ipcw")},
    **{f"impute {name}": imputation(name) for name in METHODS},
}
every = pytest.mark.parametrize("name", ESTIMATORS)
TABLES = [regression_data(seed, ties=True) for seed in (11, 12, 13)]


def arrays(d):
    return d["time"].to_numpy(), d["status"].to_numpy(), d[["x", "z"]].to_numpy()


@every
@pytest.mark.sampled(6)
def test_row_order_unit_weights_and_compilations(name, compilations):
    estimate, d = ESTIMATORS[name].friendly, TABLES[0]
    expected = np.array(estimate(d, 1, None))
    assert np.isfinite(expected).all()
    with compilations() as count:
        close(estimate(d.sample(frac=1, random_state=1), 1, None), expected, 1e-7, 1e-10)
        for c in (1e-6, 1e9):
            scaled = np.array(estimate(d.assign(time=c * d["time"]), c, None))
            close(scaled, expected[-len(scaled) :], 1e-7, 1e-10)
        if "regression" not in name:  # its bootstrap is a batch, which is compiled for its own n
            estimate(pd.concat([d, TABLES[1][:7]]), 1, None)
    assert count() == 0 or name.endswith("(1)")  # knots are part of the code
    # As in R, Efron's rule counts rows, so there a weight of 2 is not a repeated row.
    if "efron" not in name and "impute" not in name:
        copies = 1 + d.index % 2
        close(estimate(d, 1, copies), estimate(d.loc[d.index.repeat(copies)], 1, None), 1e-7)


@every
@pytest.mark.usefixtures("x64")
@pytest.mark.sampled(8)
def test_batched_and_pure_against_single(name):
    estimator, batch = (
        ESTIMATORS[name],
        [np.stack(a) for a in zip(*map(arrays, TABLES), strict=True)],
    )
    found = (estimator.many or jax.jit(jax.vmap(estimator.pure)))(*batch)
    close(found, [estimator.friendly(d, 1, None)[: found.shape[1]] for d in TABLES], 1e-8, 1e-10)


@every
@pytest.mark.usefixtures("x64")
@pytest.mark.sampled(22)
def test_eager_against_compiled(name):
    estimator = ESTIMATORS[name]
    with jax.disable_jit():
        eager = estimator.pure(*arrays(TABLES[0]))
    close(eager, estimator.friendly(TABLES[0], 1, None)[: len(eager)], 1e-8, 1e-10)
