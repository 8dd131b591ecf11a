"""The core, batched and table forms agree under whole and fractional weights, errors included."""

import inspect
from functools import partial

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from tests.analysis import tables
from tests.analysis.tables import analyse
from tests.models.models import WEIBULL
from tests.support import close

AT = 3.2


def outcome(d):
    return d["time"].to_numpy(), d["status"].to_numpy()


def causes(d):
    return d["time"].to_numpy(), d["cause"].to_numpy()


def x(d):
    return d[["x", "z"]].to_numpy()


def z(d):
    return d["z"].to_numpy()


def of_a_fit(fit):
    return [fit.params, fit.cov("model"), fit.cov("sandwich")]


def of_arrays(fit):
    return [fit.params, fit.cov_model, fit.cov_sandwich]


def of_a_test(test):
    counts = test.summary() if hasattr(test, "summary") else vars_of(test)
    return [test.statistic, test.p_value, counts["observed"], counts["expected"]]


def vars_of(result):
    return {name: getattr(result, name) for name in ("observed", "expected")}


def with_error(table):
    return [table["estimate"], table["se"]]


def curve(d, weights):
    return js.kaplan_meier("Surv(time, status) ~ 1", d, weights=weights)


def core_curve(d, weights):
    found = core.kaplan_meier(*outcome(d), weights=weights)
    step = np.searchsorted(found.time, AT) - 1
    hazard = found.cumulative_hazard[step], np.sqrt(found.hazard_variance[step])
    se = found.at(AT) * np.sqrt(found.greenwood[step])
    return [found.at(AT), se, found.quantile(), *hazard, *found.restricted_mean(AT)]


def table_curve(d, weights):
    km = curve(d, weights)
    more = *with_error(km.cumulative_hazard(AT)), *with_error(km.restricted_mean(AT))
    return [*with_error(km.survival(AT)), km.median()["estimate"], *more]


def cause_fits(d, weights):
    return [js.cox(f"Surv(time, cause == {k}) ~ x + z", d, weights=weights) for k in (1, 2)]


def stacked(function, columns, read):
    """A batched form, on a batch of one."""
    return lambda d, w: read(function(*(np.array([c]) for c in columns(d)), weights=w))


# For each core estimator that takes weights: it, its table form, and its batched form if any.
FORMS = {
    "fit": (
        lambda d, w: of_arrays(core.fit(*outcome(d), x(d), family="lognormal", weights=w)),
        lambda d, w: of_a_fit(analyse("fit", d, weights=w)),
        stacked(partial(js.fit_many, family="lognormal"), lambda d: (*outcome(d), x(d)), of_arrays),
    ),
    "cox": (
        lambda d, w: of_arrays(core.cox(*outcome(d), x(d), weights=w)),
        lambda d, w: of_a_fit(analyse("cox", d, weights=w)),
        stacked(js.cox_many, lambda d: (*outcome(d), x(d)), of_arrays),
    ),
    "fine_gray": (
        lambda d, w: of_arrays(core.fine_gray(*causes(d), x(d), weights=w)),
        lambda d, w: of_a_fit(analyse("fine_gray", d, weights=w)),
        stacked(js.fine_gray_many, lambda d: (*causes(d), x(d)), of_arrays),
    ),
    "solve": (
        lambda d, w: of_arrays(core.solve(WEIBULL, *outcome(d), x(d), weights=w)),
        lambda d, w: of_a_fit(js.solve(WEIBULL, d, event="status", x=["x", "z"], weights=w)),
        stacked(partial(js.solve_many, WEIBULL), lambda d: (*outcome(d), x(d)), of_arrays),
    ),
    "glm": (
        lambda d, w: of_arrays(core.glm(d["status"].to_numpy(), x(d), "binomial", weights=w)),
        lambda d, w: of_a_fit(analyse("glm", d, weights=w)),
        stacked(
            partial(js.glm_many, family="binomial"), lambda d: (outcome(d)[1], x(d)), of_arrays
        ),
    ),
    "linear_regression": (
        lambda d, w: [core.linear_regression(*outcome(d), x(d), method="ipcw", weights=w).params],
        lambda d, w: [analyse("linear_regression", d, method="ipcw", log=False, weights=w).params],
    ),
    "kaplan_meier": (
        core_curve,
        table_curve,
        stacked(
            partial(js.kaplan_meier_many, times=AT), outcome, lambda c: [c.survival, c.se, c.median]
        ),
    ),
    "cumulative_incidence": (
        lambda d, w: [
            getattr(core.cumulative_incidence(*causes(d), weights=w), name)(AT)
            for name in ("at", "se_at")
        ],
        lambda d, w: with_error(
            js.cumulative_incidence("Surv(time, cause) ~ 1", d, weights=w).incidence(AT, 1)
        ),
        stacked(
            partial(js.cumulative_incidence_many, times=AT), causes, lambda c: [c.incidence, c.se]
        ),
    ),
    "multistate": (
        lambda d, w: core.multistate(
            d["time"].to_numpy(), np.array([0, 2, 3])[d["cause"]], 1, states=3, weights=w
        ).time_in_state(AT),
        lambda d, w: with_error(
            js.multistate("Surv(time, cause) ~ 1", d, weights=w).time_in_state(AT)
        ),
    ),
    "logrank": (
        lambda d, w: of_a_test(core.logrank(*outcome(d), z(d), weights=w, rho=1.0)),
        lambda d, w: of_a_test(analyse("logrank", d, weights=w, rho=1)),
        stacked(partial(js.logrank_many, rho=1), lambda d: (*outcome(d), z(d)), of_a_test),
    ),
    "gray_test": (
        lambda d, w: of_a_test(core.gray_test(*causes(d), z(d), weights=w)),
        lambda d, w: of_a_test(analyse("gray_test", d, weights=w)),
        stacked(js.gray_test_many, lambda d: (*causes(d), z(d)), of_a_test),
    ),
    "maxcombo": (
        lambda d, w: [core.maxcombo(*outcome(d), z(d), weights=w).p_value],
        lambda d, w: [analyse("maxcombo", d, weights=w).p_value],
    ),
    "brier_score": (
        lambda d, w: core.brier_score(*outcome(d), AT, risk=0.3 + 0.4 * z(d), weights=w),
        lambda d, w: with_error(js.brier_score(*outcome(d), AT, risk=0.3 + 0.4 * z(d), weights=w)),
    ),
    "auc": (
        lambda d, w: core.auc(*outcome(d), AT, risk=-d["x"].to_numpy(), weights=w),
        lambda d, w: with_error(js.auc(*outcome(d), AT, survival=d["x"], weights=w)),
    ),
    "concordance": (
        lambda d, w: core.concordance(*outcome(d), -d["x"].to_numpy(), weights=w),
        lambda d, w: js.concordance(*outcome(d), predicted=d["x"], weights=w),
    ),
    "survival_difference": (
        lambda d, w: core.survival_difference(*outcome(d), z(d), AT, weights=w),
        lambda d, w: with_error(analyse("kaplan_meier", d, weights=w).survival_difference(AT)),
    ),
    "restricted_mean_difference": (
        lambda d, w: core.restricted_mean_difference(*outcome(d), z(d), AT, weights=w),
        lambda d, w: with_error(
            analyse("kaplan_meier", d, weights=w).restricted_mean_difference(AT)
        ),
    ),
    "standardised_survival": (
        lambda d, w: [
            part
            for model in ("cox", "lognormal")
            for part in core.standardised_survival(
                *outcome(d), x(d)[:, ::-1], AT, model=model, weights=w
            ).difference
        ],
        lambda d, w: [
            part
            for name in ("cox", "fit")
            for part in with_error(
                analyse(name, d, weights=w).standardised_survival(AT, "z", difference=True)
            )
        ],
    ),
    "predict_incidence": (
        lambda d, w: core.predict_incidence(*causes(d), x(d), [0.5, 1], AT, weights=w),
        lambda d, w: with_error(js.predict_incidence(cause_fits(d, w), AT, {"x": 0.5, "z": 1})),
    ),
}


def test_every_form_that_takes_weights_is_compared():
    functions = {name: getattr(core, name) for name in core.__all__ if name != "Status"}
    weighted = [
        name for name, f in functions.items() if "weights" in inspect.signature(f).parameters
    ]
    assert sorted(weighted) == sorted([*FORMS, "influence"])  # which has no form for tables
    assert {name for name in tables.ANALYSES if tables.takes(name, "weights")} == {
        *tables.BY_FORMULA,
        *tables.BATCHED,
        "auc",
        "brier_score",
        "concordance",
        "solve",
    }
    assert set(tables.BY_FORMULA) <= set(FORMS)
    assert set(tables.BATCHED) == {f"{name}_many" for name, forms in FORMS.items() if forms[2:]}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", FORMS)
@pytest.mark.sampled(4)
def test_the_forms_agree(name, thorough):
    for seed in range(5 if thorough else 1):
        d = tables.subjects(10 + seed)
        one_fraction = d["whole"] + 0.5 * (d.index == 7)
        with_zeros = d["part"] * (d.index % 9 > 0)
        for weights in (1.0 * d["whole"], d["part"], one_fraction, with_zeros):
            pure, table, *batched = (form(d, weights.to_numpy()) for form in FORMS[name])
            assert len(pure) == len(table)
            for other in (table, *batched):
                for found, expected in zip(other, pure, strict=False):
                    close(np.ravel(found), np.ravel(expected), 1e-7, 1e-12)


def test_each_data_set_of_a_batch_has_its_own_kind_of_weights():
    d = tables.subjects(10)
    weights, time = d[["whole", "part"]].to_numpy().T, np.tile(d["time"], (2, 1))
    found = js.kaplan_meier_many(time, d["status"], AT, weights=weights).se[:, 0]
    close(found, [curve(d, w).survival(AT)["se"].item() for w in weights], 1e-10)


def test_scaled_schoenfeld_residuals_and_their_plot_follow_the_rule():
    d = tables.subjects(10)

    def smooth_and_band(data, weights=None):
        fit = analyse("cox", data, ties="breslow", weights=weights)
        return tables.outcome(lambda: js.plots.schoenfeld(fit, transform="log", points=False))

    assert tables.agree(
        smooth_and_band(d, "whole"), smooth_and_band(d.loc[d.index.repeat(d.whole)])
    )
    assert tables.agree(smooth_and_band(d, np.full(len(d), 2.5)), smooth_and_band(d))


# What counts the weights themselves, or rests on the model's covariance or likelihood by its name.
IN_UNITS_OF_WEIGHT = {"loglik", "aic", "bic", "concordance", "table", "profile", "plot"}


@pytest.mark.parametrize("name", tables.BY_FORMULA)
def test_the_scale_of_sampling_weights_changes_no_answer_in_silence(name):
    d = tables.subjects(11)
    first, second = (analyse(name, d, weights=scale * d["part"]) for scale in (1, 7.3))
    counts = ["n", "events", "at_risk", "observed", "expected", "se_model"]

    def answer(result, member):
        value = tables.ask(result, member)
        value = value.summary() if member in ("given", "save") else value
        return value.drop(columns=counts, errors="ignore") if hasattr(value, "columns") else value

    weighted = IN_UNITS_OF_WEIGHT | (
        {"residuals", "deviance"} if name == "glm" else set()
    )  # as in R
    for member in set(tables.members(first)) - weighted:
        one, other = (tables.outcome(partial(answer, result, member)) for result in (first, second))
        assert tables.agree(one, other) or "fractional weights" in " ".join(one.warnings), member
