"""What a core fit predicts, against R, the table results, SciPy and finite differences."""

import pickle
from functools import cache
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import jaxsurv as js
from tests.support import close, close_to_scale, dataset, reference

pytestmark = pytest.mark.usefixtures("x64")

R = reference("predictions")
D = dataset("mgus2")[:60]
D = D.assign(time=np.ceil(D["time"] / 6), event=1 * (D["cause"] > 0))
D = D.assign(entry=np.minimum(D["entry"] // 6, D["time"] - 1))
TIME, EVENT, ENTRY, STRATUM, PART, AGE, Z = (
    D[name].to_numpy() for name in ("time", "event", "entry", "stratum", "part", "age", "z")
)
X = {"z": Z, "age": AGE}  # not in the order in which JAX would sort them
NEW, NEW_STRATA = {"age": [60, 75, 85], "z": [0.5, 2, 1]}, [0, 1, 0]
TIMES = [0.5, 4, 11.5, 100]


def cox(weights=PART, ties="efron"):
    return js.core.cox(TIME, EVENT, X, weights=weights, entry=ENTRY, strata=STRATUM, ties=ties)


def weibull(weights=PART):
    return js.core.fit(TIME, EVENT, X, family="weibull", weights=weights)


def fine_gray(weights=None):
    return js.core.fine_gray(TIME, D["cause"].to_numpy(), X, 2, weights=weights)


def logistic(weights=PART):
    return js.core.glm(STRATUM, X, "binomial", weights=weights)


@cache
def usual_cox():
    return cox()


def test_cox_curves_match_r():
    fit, expected = usual_cox(), R["efron"]
    close(fit.survival(TIMES, NEW, strata=NEW_STRATA), expected["survival"], 1e-8)
    close(fit.restricted_mean(TIMES, NEW, strata=NEW_STRATA), expected["restricted_mean"], 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_residuals_match_r(ties):
    fit = cox(ties=ties)
    close(fit.survival(TIMES, NEW, strata=NEW_STRATA), R[ties]["survival"], 1e-8)
    for kind in ("martingale", "deviance"):
        close_to_scale(fit.residuals(kind), R[ties][kind], 1e-8)
    for kind in ("score", "dfbeta"):
        close_to_scale(fit.residuals(kind)[:, ::-1], R[ties][kind], 1e-8)
    close(PART @ fit.residuals("schoenfeld"), [0, 0], 0, 1e-8)  # that is the score
    if ties == "breslow":  # under Efron's rule a tied death was at risk for a part of its own step
        again = fit.residuals(time=TIME, event=EVENT, x=X, entry=ENTRY, strata=STRATUM)
        close_to_scale(again, R[ties]["martingale"], 1e-8)


@pytest.mark.thorough
def test_weibull_and_fine_gray_match_r():
    fit, expected = weibull(), R["weibull"]
    close(fit.linear_predictor(NEW), expected["linear_predictor"], 1e-8)
    close(fit.survival(TIMES, NEW), expected["survival"], 1e-7, 1e-12)
    close(fit.restricted_mean(TIMES, NEW), expected["restricted_mean"], 1e-8)
    close(fit.residuals("cox_snell"), expected["cox_snell"], 1e-7)
    close(fine_gray().incidence(TIMES, NEW), R["fine_gray"], 1e-7)


@pytest.mark.thorough
def test_the_shapes_of_rows_and_times():
    fit = js.core.cox(TIME, EVENT, X)
    whole, z, age = fit.survival(TIMES, NEW), *map(np.array, (NEW["z"], NEW["age"]))
    for x in (pd.DataFrame(NEW), [z, age], np.c_[z, age], np.c_[z, age].tolist()):
        close(fit.survival(TIMES, x), whole, 1e-13)
    assert fit.survival(4, NEW).shape == (3,)
    assert fit.survival(4, [2, 75]).shape == ()
    close(fit.survival(TIMES, {"age": 75, "z": 2}), whole[1], 1e-13)
    close(fit.survival(TIMES, [z, 75])[1], whole[1], 1e-13)
    close(fit.survival([[0.5], [4], [11.5]], NEW)[:, 0], np.diag(whole), 1e-13)
    close(fit.survival(TIMES), fit.survival(TIMES, X), 0)
    assert np.isnan(fit.survival(np.nan, [2, 75]))
    assert np.isnan(fit.restricted_mean([-1, np.inf], [2, 75])).all()


def test_a_fit_to_a_table_knows_its_columns_by_name():
    expected, new = js.core.cox(TIME, EVENT, X).survival(TIMES, NEW), pd.DataFrame(NEW)
    fit = js.core.cox(TIME, EVENT, D[["z", "age"]])
    for x in (NEW, new, new.assign(note="text"), new[["z", "age"]].to_numpy()):
        close(fit.survival(TIMES, x), expected, 1e-13)
    close(fit.survival(TIMES, new.iloc[1]), expected[1], 1e-13)
    with pytest.raises(js.InputError, match="must have the names"):
        fit.survival(TIMES, new.rename(columns={"z": "size"}))


def test_a_stratum_that_the_fit_lacks_is_nan():
    for predict in (usual_cox().survival, usual_cox().restricted_mean):
        assert np.isnan(predict(TIMES, NEW, strata=[-1, 7, 1])).all(axis=1).tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.survival(1, NEW), "The fit had strata, so"),
        (lambda fit: fit.survival(1, NEW, strata=0, offset=1), "had no offset"),
        (lambda fit: fit.survival(1, {"age": 1}, strata=0), "must have the names"),
        (lambda fit: fit.survival(1, [1, 2, 3], strata=0), "2 covariates"),
        (lambda fit: fit.survival(1, [AGE, AGE, AGE], strata=0), "3 columns"),
        (lambda fit: fit.survival(1, NEW, strata=[0, 1]), "x has 3, strata has 2"),
        (lambda fit: fit.survival(np.ones((2, 1)), NEW, strata=0), "x has 3, times has 2"),
        (lambda fit: fit.survival("soon"), "times must hold numbers"),
        (lambda fit: fit.residuals(TIME), "kind of residual"),
        (lambda fit: fit.residuals("pearson"), "kind of residual"),
        (lambda fit: fit.residuals(x=X), "time, event and x"),
        (lambda fit: fit.residuals("score", time=1, event=1, x=[1, 2]), "Only the fitted rows"),
    ],
)
def test_bad_rows_are_refused(call, message):
    with pytest.raises(js.InputError, match=message):
        call(usual_cox())


def test_a_fit_that_has_left_its_data_behind_says_so():
    fit = usual_cox()
    assert "survival" in dir(fit.with_cov("model"))
    assert not hasattr(fit, "incidence")
    for bare in (jax.tree.map(np.asarray, fit), pickle.loads(pickle.dumps(fit))):
        assert "survival" not in dir(bare)
        with pytest.raises(AttributeError, match="inside the function that fits"):
            bare.survival(1.0)


@pytest.mark.thorough
def test_a_row_of_no_weight_may_hold_anything_and_a_failed_fit_predicts_nan():
    weights = np.where(np.arange(60) < 2, 0, PART)
    spoilt = {name: np.where(weights > 0, values, np.nan) for name, values in X.items()}
    fit = js.core.cox(TIME, EVENT, spoilt, weights=weights, entry=ENTRY, strata=STRATUM)
    table = js.cox("Surv(entry, time, event) ~ z + age + strata(stratum)", D[2:], weights="part")
    expected = table.survival(TIMES, NEW | {"stratum": NEW_STRATA})["estimate"]
    close(fit.survival(TIMES, NEW, strata=NEW_STRATA).ravel(), expected, 1e-9)
    close(fit.residuals(), np.r_[0, 0, table.residuals()], 1e-8)
    assert np.isnan(cox(-PART).residuals()).all()
    assert np.isnan(cox(-PART).survival(TIMES, NEW, strata=NEW_STRATA)).all()
    assert np.isnan(weibull(-PART).survival([0, 1, 2, 3], NEW)).all()


def in_lanes(statistic, weights):
    """``statistic`` at each row of the weights, from a study that must run wholly in lanes."""
    results = js.simulate(
        lambda key, i: {"value": jnp.ravel(statistic(jnp.asarray(weights)[i.astype(int)]))},
        {"i": np.arange(len(weights), dtype=float)},
        replicates=1,
        seed=1,
    )
    assert "xla" not in str(results.info["backends"]).lower()
    return results.replicates.filter(like="value").to_numpy()


@pytest.mark.thorough
def test_a_parametric_fit_agrees_with_its_table_under_every_option():
    upper = np.where((EVENT == 0) | (np.arange(60) % 3 > 0), np.inf, TIME + 2)
    exact = EVENT * (upper == np.inf)
    data = D.assign(right=np.where(exact, TIME, np.where(upper == np.inf, np.nan, upper)))
    formula = 'Surv(time, right, type="interval2") ~ z + offset(age / 100)'
    table = js.fit(formula, data, "lognormal", weights="part", varying={"sigma": "stratum"})
    options = {"weights": PART, "upper": upper, "offset": AGE / 100, "varying": {"sigma": STRATUM}}

    def answers(_):
        fit = js.core.fit(TIME, exact, Z, family="lognormal", **options)
        new = {"offset": np.array(NEW["age"]) / 100, "varying": {"sigma": NEW_STRATA}}
        survival = fit.survival(TIMES, NEW["z"], **new).ravel()
        of_rows = fit.residuals(), fit.residuals("dfbeta")[:, 1], fit.linear_predictor()
        return jnp.concatenate([survival, *of_rows])

    survival = table.survival(TIMES, NEW | {"stratum": NEW_STRATA})["estimate"]
    of_rows = table.residuals("martingale"), table.residuals("dfbeta")["z"], table.fitted()
    close(in_lanes(answers, PART[None])[0], np.concatenate([survival, *of_rows]), 1e-7, 1e-10)


@pytest.mark.thorough
def test_glm_and_fine_gray_agree_with_their_tables():
    def answers(weights):
        model, cause = logistic(weights), fine_gray(weights)
        of_cause = cause.residuals(), cause.residuals("dfbeta")[:, 0]
        return jnp.concatenate([model.predict(NEW), model.residuals(), *of_cause])

    model = js.glm("stratum ~ z + age", D, "binomial", weights="part")
    cause = js.fine_gray("Surv(time, cause) ~ z + age", D, 2, weights="part")
    of_cause = cause.residuals(), cause.residuals("dfbeta")["z"]
    expected = np.concatenate([model.predict(NEW)["estimate"], model.residuals(), *of_cause])
    close(in_lanes(answers, PART[None])[0], expected, 1e-7, 1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "power"),
    [
        ("weibull", 4),
        ("loglogistic", 0.1),
        ("normal", 1),
        ("piecewise(2)", 1),
        ("cure(weibull)", 1),
    ],
)
def test_the_restricted_mean_is_the_area_under_any_curve(family, power):
    """The powers of the times make a very flat curve and a very steep one."""
    time = np.where(EVENT, TIME, 90 if "cure" in family else TIME) ** power
    horizons = np.array([0, 0.01, 1, 3, 1e4]) * np.median(time)
    table = js.fit("Surv(t, e) ~ 1", {"t": time, "e": EVENT}, family)
    truth = js.Distribution(table.family, table.params.iloc[0], dict(table.params.iloc[1:]))
    survival = jax.jit(truth.survival)

    def area(tau):
        cuts = np.r_[0, np.geomspace(1e-9, 1e4, 40) * np.median(time), table.family.kinks]
        cuts = np.unique(np.minimum(np.r_[cuts, tau], tau))
        return sum(quad(survival, a, b, epsrel=1e-10)[0] for a, b in pairwise(cuts))

    def areas(times):
        return js.core.fit(times, EVENT, family=family).restricted_mean(horizons)

    close(in_lanes(areas, time[None])[0], [area(tau) for tau in horizons], 1e-7)


def of_cox(weights):
    fit, new = cox(weights), {"x": NEW, "strata": NEW_STRATA}
    curves = fit.survival(4.0, **new).sum() + fit.restricted_mean(11.5, **new).sum() / 10
    return curves + fit.residuals("deviance") @ Z / 10


def of_weibull(weights):
    fit = weibull(weights)
    curves = fit.survival([0, 4.0], NEW).sum() + fit.restricted_mean(11.5, NEW).sum() / 10
    return curves + fit.residuals("deviance") @ Z / 10


def of_the_others(weights):
    return fine_gray(weights).incidence(4.0, NEW).sum() + logistic(weights).predict(NEW).sum()


@pytest.mark.thorough
@pytest.mark.parametrize("statistic", [of_cox, of_weibull, of_the_others])
def test_derivatives_in_the_weights_agree_with_finite_differences_in_lanes(statistic):
    steps = 1e-4 * np.random.default_rng(1).normal(size=(3, 60))

    def value_and_slopes(weights):
        return jnp.append(*jax.value_and_grad(statistic)(weights))

    found = in_lanes(value_and_slopes, np.vstack([PART + steps, PART - steps, PART]))
    close(steps @ found[6, 1:], (found[:3, 0] - found[3:6, 0]) / 2, 1e-5)


@pytest.mark.thorough
def test_the_influence_of_a_curve_within_a_subgroup_is_that_of_the_subgroup_alone():
    young = AGE < 80  # the others have weight 0, and would widen the working scale

    def error(rows, share):
        def survival(time, event, age, weights):
            return js.core.cox(time, event, age, weights=share * weights).survival(11.5, 70)

        found = js.core.influence(survival, TIME[rows], EVENT[rows], AGE[rows])
        return jnp.append(found.estimate, found.se)

    (found,) = in_lanes(lambda _: jnp.append(error(AGE > 0, young), error(young, 1)), PART[None])
    close(found[:2], found[2:], 1e-8)


@pytest.mark.thorough
def test_a_study_that_predicts_gives_back_its_data_and_its_reasons():
    def trial(key):
        arm = jnp.arange(20) % 2
        time, event = js.sample(key, 20, js.Exponential(0.1), js.FixedTime(2.0))
        return {"survival": js.core.cox(time, event, arm).survival(1.0, 1 - arm).mean()}

    results = js.simulate(trial, replicates=50, seed=1)
    assert {reason[:4] for reason in results.failures()["reason"]} == {"cox:"}
    assert list(results.data(0)) == ["time", "event", "x0"]
