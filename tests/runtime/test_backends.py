"""Lanes and XLA give the same statuses and numbers, and say which of them ran."""

import logging
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv import core
from jaxsurv.core.nonparametric.imputation import METHODS
from jaxsurv.core.parametric.family import BUILT_IN
from jaxsurv.core.routines import outliner
from jaxsurv.lanes import machine
from jaxsurv.runtime import backends
from jaxsurv.runtime.mapping import map_replicates
from tests.lanes.support import TARGETS
from tests.models.models import WEIBULL, WEIBULL_SCORE
from tests.support import close, python, regression_data


def power_law(t, eta, shape):
    return (t / jnp.exp(eta)) ** shape


OWN = js.Family(
    "hand-written log-logistic",
    lambda t, *a: jnp.log(a[1] * power_law(t, *a) / t) - 2 * jnp.log1p(power_law(t, *a)),
    lambda t, *a: -jnp.log1p(power_law(t, *a)),
    {"shape": 1.0},
    positive=["shape"],
)


def batch(n, replicates=13):
    """The last chunk is not full. Lane 1 holds a NaN, and lane 2 no events."""
    rng = np.random.default_rng(n)
    shape = replicates, n
    x = np.stack([rng.normal(size=shape), rng.integers(2, size=shape)], -1)
    life, limit = 3 * rng.weibull(1.3, shape) * np.exp(0.3 * x[..., 0]), rng.uniform(1, 9, shape)
    time, event = np.minimum(life, limit), life <= limit
    time[::3] = np.ceil(2 * time[::3]) / 2
    time[1, -1], event[2] = np.nan, False
    kind = rng.integers(3, size=shape)
    return {
        "time": time,
        "event": event,
        "x": x,
        "weights": rng.integers(4, size=shape) / 2 + (np.arange(n) == 0),
        "counts": rng.integers(1, 4, shape),
        "offset": rng.normal(size=shape) / 5,
        "entry": time * rng.uniform(0, 0.5, shape) * (kind > 0),
        "upper": np.where(kind == 0, np.inf, 1.7 * time),
        "lower": np.where(~event & (kind == 1), 0.0, time),
        "strata": rng.integers(2, size=shape),
        "cluster": rng.integers(n, size=shape) // 2,
        "group": kind,
        "cause": event * (1 + (rng.random(shape) < 0.3)),
    }


def regression(model, columns, d, **options):
    given = {name: d[name] for name in columns.split()}
    time = d["lower"] if "upper" in given and "entry" not in given else d["time"]
    fit = model(time, d["event"], d["x"], **given, **options)
    return fit.status, *fit[:4]


def as_glm(time, event, x, family, **options):
    return core.glm(time if family == "gaussian" else event, x, family, **options)


def as_equations(*columns, **options):
    """Equations have no likelihood, so a number takes the place of their NaN."""
    return core.solve(WEIBULL_SCORE, *columns, **options)._replace(loglik=jnp.zeros(()))


def smoothed(d, kernel):
    curve = core.kaplan_meier(d["time"], d["event"])
    h = core.cross_validated_bandwidth(curve, kernel=kernel)
    density = core.smooth(
        jnp.arange(4.0), curve.time, curve.jumps(), h, kernel=kernel, reflect=True
    )
    return h, density[:2], core.plug_in_bandwidth(d["x"][:, 0], kernel=kernel)


def curve(d, **options):
    found = core.kaplan_meier(d["time"], d["event"], weights=d["weights"], **options)
    return found, found.at(jnp.arange(3.0)), found.quantile(), found.restricted_mean(4.0)


def histories(d):
    given = {name: d[name] for name in ("entry", "weights", "cluster")}
    to = jnp.where(d["cause"] > 0, d["cause"] + 1, 0)
    found = core.multistate(d["time"], to, 1 + d["strata"], states=3, **given)
    return found.at(jnp.arange(3.0)), found.se_at(jnp.arange(3.0)), found.time_in_state(4.0)


MADE = ["spline(1)", "spline([0.2, 2, 6], 'normal')", "piecewise(2)", "cure(weibull)"]
CENSORING = {
    "right": "",
    "left and interval": "upper",
    "entry": "entry weights counts offset cluster",
}
ESTIMATORS = {
    **{
        f"{family} {name}": partial(regression, core.fit, columns, family=family)
        for family in [*BUILT_IN, OWN]
        for name, columns in CENSORING.items()
    },
    "fixed": partial(regression, core.fit, "", fixed={"lambda": 0.3}, start={"sigma": 2.0}),
    "no intercept": partial(regression, core.fit, "", family="weibull", intercept=False),
    **{
        f"cox {ties} {columns}": partial(regression, core.cox, columns, ties=ties)
        for ties in ("efron", "breslow")
        for columns in ("", "weights offset strata cluster", "entry strata")
    },
    **{name: partial(regression, core.fit, "", family=name) for name in MADE},
    "varying": lambda d: regression(core.fit, "", d, family="weibull", varying={"sigma": d["x"]}),
    "firth": partial(regression, core.cox, "", firth=True),
    "logistic": partial(regression, as_glm, "weights cluster", family="binomial"),
    "poisson": partial(regression, as_glm, "offset", family="poisson"),
    "gaussian": partial(regression, as_glm, "weights", family="gaussian", link="log"),
    "fine-gray": lambda d: core.fine_gray(d["time"], d["cause"], d["x"])[:5],
    "fine-gray strata": lambda d: regression(
        core.fine_gray, "weights strata cluster", {**d, "event": d["cause"]}
    ),
    "incidence": lambda d: core.cumulative_incidence(d["time"], d["cause"], weights=d["weights"]),
    "incidence entry": lambda d: core.cumulative_incidence(
        d["time"], d["cause"], entry=d["entry"], cluster=d["cluster"]
    ),
    "multistate": histories,
    "a user's likelihood": partial(regression, partial(core.solve, WEIBULL), "weights counts"),
    "a user's equations": partial(regression, as_equations, "cluster"),
    "gray": lambda d: core.gray_test(d["time"], d["cause"], d["x"][:, 1], strata=d["strata"]),
    "predicted incidence": lambda d: core.predict_incidence(
        d["time"], d["cause"], d["x"][:, 0], 0.3, 2.0
    ),
    "standardised": lambda d: core.standardised_survival(d["time"], d["event"], d["x"][:, ::-1], 2),
    "brier": lambda d: core.brier_score(
        d["time"], d["event"], 1.0, risk=d["x"][:, 1] / 2, weights=d["weights"]
    ),
    "auc": lambda d: core.auc(d["time"], d["event"], [1, 2], risk=d["group"], cluster=d["cluster"]),
    "harrell strata": lambda d: core.concordance(
        d["time"], d["event"], d["group"], entry=d["entry"], strata=d["strata"]
    ),
    "kaplan-meier cluster": lambda d: curve(d, cluster=d["cluster"]),
    "kaplan-meier": curve,
    "kaplan-meier entry": lambda d: curve(d, entry=d["entry"], censoring=True),
    "log-rank": lambda d: core.logrank(d["time"], d["event"], d["x"][:, 1]),
    "log-rank of three": lambda d: core.logrank(
        d["time"], d["event"], d["group"], groups=3, strata=d["strata"], entry=d["entry"], rho=0.5
    ),
    **{
        name: lambda d, name=name: core.concordance(d["time"], d["event"], d["group"], method=name)
        for name in ("harrell", "uno")
    },
    **{f"impute {m}": lambda d, m=m: core.impute(d["time"], d["event"], m) for m in METHODS},
    **{name: partial(smoothed, kernel=name) for name in ("epanechnikov", "gaussian", "uniform")},
    **{
        name: lambda d, name=name: core.linear_regression(
            d["time"], d["event"], d["x"], method=name
        )
        for name in ("buckley_james", "ipcw")
    },
}
SIZES = [(name, 37) for name in ESTIMATORS]
SIZES += [(name, 1) for name in ("boxcox right", "exponential entry", "cox efron ", "kaplan-meier")]
SIZES += [
    ("log-rank", 1),
    ("fine-gray", 1),
    ("incidence", 1),
    ("gray", 1),
    ("impute mean", 1),
    ("weibull right", 2),
    ("cox efron entry strata", 13),
]
SIZES += [("uno", 600), ("gaussian", 800), ("epanechnikov", 800), ("cox breslow ", 257)]


def estimate(_, row, name):
    return ESTIMATORS[name](row)


def run(name, data):
    def rows(start, stop):
        return {column: values[start:stop] for column, values in data.items()}

    count, n = data["time"].shape
    return jax.tree.leaves(map_replicates(estimate, {"name": name}, None, rows, count, n * n))


@pytest.fixture
def routes(caplog):
    caplog.set_level(logging.INFO, "jaxsurv")
    return lambda: {record.getMessage().partition(": ")[2] for record in caplog.records}


# Each of these is another form of an estimator that is always run.
VARIANTS = {
    *(f"{OWN} {censoring}" for censoring in ("left and interval", "entry")),
    *("fixed", "no intercept", MADE[1], "fine-gray"),
    *("cox breslow ", "cox breslow entry strata", "cox efron weights offset strata cluster"),
}


def is_always_run(name, n):
    """Every estimator at one size. The families take turns at the kinds of censoring."""
    family, _, censoring = name.partition(" ")
    if n == 37 and family in BUILT_IN and censoring:
        return censoring == list(CENSORING)[list(BUILT_IN).index(family) % 3]
    return n == 37 and name not in VARIANTS


CASES = [
    pytest.param(*case, marks=() if is_always_run(*case) else pytest.mark.thorough)
    for case in SIZES
]


@pytest.mark.parametrize(("name", "n"), CASES)
def test_both_back_ends_agree_on_every_processor(name, n, monkeypatch, routes, thorough):
    data, found, targets = batch(n), [], list(TARGETS.values())
    if not thorough:  # the processors take turns
        targets = [targets[SIZES.index((name, n)) % len(targets)]]
    for target in targets:
        monkeypatch.setattr(machine, "_host", lambda target=target: target)
        found.append(run(name, data))
    assert routes() == {"lanes"}
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    outputs = run(name, data)
    assert routes() == {"lanes", "XLA, because JAXSURV_BACKEND is xla"}
    for k, expected in enumerate(outputs):
        size = np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
        for results in found:
            close(results[k], expected, 1e-9, 1e-12 * size, nan=True)
    # NaN is expected in data sets 1 and 2, which are spoilt on purpose, from one or two rows, and
    # from a fit whose status says that it failed.
    sound = ~np.isin(np.arange(len(outputs[0])), [1, 2])
    if name == "varying" or getattr(ESTIMATORS[name], "func", None) is regression:
        sound &= outputs[0] == core.Status.CONVERGED
    if n > 2:
        assert sound.sum() >= 3
        assert not any(np.isnan(expected[sound]).any() for expected in outputs)


@pytest.mark.filterwarnings("ignore::jaxsurv.errors.ConvergenceWarning")
@pytest.mark.parametrize(("precision", "rtol"), [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.sampled(2)
def test_batches_that_are_sorted_on_the_host_for_xla(precision, rtol, monkeypatch):
    d = batch(37)

    def results():
        curves = js.kaplan_meier_many(d["time"], d["event"], precision=precision)
        tests = js.logrank_many(d["time"], d["event"], d["group"], precision=precision)
        return curves.status, curves.survival, curves.median, tests.status, tests.statistic

    ours = results()
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    for found, expected in zip(results(), ours, strict=True):
        close(found, expected, rtol, nan=True)  # two data sets are spoilt on purpose


def test_a_study_run_again_by_xla_does_not_trace_its_estimators_again(monkeypatch):
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    inlined = []

    def trial(key):
        inlined.append(outliner.value is None)
        return {"median": core.kaplan_meier(*js.sample(key, 19, js.Weibull(2))).quantile()}

    first, second = (js.simulate(trial, None, 5).replicates for _ in range(2))
    assert inlined == [False, True, False]
    assert first.equals(second)


def hard_trial(key, family):
    time, event = js.sample(
        key, 25, js.Exponential(), js.RandomCensoring(js.Exponential(0.85 / 0.15))
    )
    fit = core.fit(time, event, family=family)
    return {"time": time, "event": event, "code": fit.status, "steps": fit.iterations}


@pytest.mark.parametrize("family", ["boxcox", "weibull", "lognormal"])
@pytest.mark.filterwarnings("ignore::jaxsurv.errors.ConvergenceWarning")
@pytest.mark.thorough
def test_a_hard_data_set_has_one_status_alone_in_a_batch_and_in_a_trial(family, monkeypatch):
    rows = js.simulate(partial(hard_trial, family=family), None, 1500).replicates
    time, event = (rows.filter(like=name).to_numpy() for name in ("time[", "event["))
    status, deaths = rows["code"].to_numpy(), event.sum(1)
    assert np.array_equal(js.fit_many(time, event, family=family).status, status)
    for i in np.flatnonzero((status > 2) | (deaths < 3))[:150]:
        assert js.fit("Surv(t, e) ~ 1", {"t": time[i], "e": event[i]}, family).status == status[i]
    # One death has no maximum if it is the last time, or for Box-Cox wherever it is.
    last = event[np.arange(len(time)), time.argmax(1)]
    assert np.array_equal(
        status == core.Status.UNBOUNDED, (deaths == 1) & (last | (family == "boxcox"))
    )
    assert rows["steps"].mean() < 8
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    assert np.array_equal(js.fit_many(time, event, family=family).status, status)


def test_a_start_far_down_an_exponential_wall_needs_no_other_solver():
    own = js.Family(
        "hand-written Gompertz",
        lambda t, eta, a: eta + a * t - jnp.exp(eta) * jnp.expm1(a * t) / a,
        lambda t, eta, a: -jnp.exp(eta) * jnp.expm1(a * t) / a,
        {"a": 0.1},
    )
    d = regression_data(0).eval("time = 300 * time")
    close(
        js.fit("Surv(time, status) ~ x", d, own).params,
        js.fit("Surv(time, status) ~ x", d, "gompertz").params,
    )


def drawn(key, n=30):
    for_x, for_times = jax.random.split(key)
    x = jax.random.normal(for_x, (n, 2))
    return *js.sample(for_times, n, js.Weibull(1.5), js.FixedTime(2), x=x, beta=[0.4, 0]), x


def nested(key):
    time, event, x = drawn(key)

    def resample(key):
        index = jax.random.randint(key, (30,), 0, 30)
        held = jax.vmap(
            lambda lam: core.fit(time[index], event[index], fixed={"lambda": lam}).loglik
        )
        return held(jnp.array([0.0, 0.5])), core.cox(time[index], event[index], x[index]).params

    profile, cox = jax.vmap(resample)(jax.random.split(jax.random.fold_in(key, 1), 3))
    return {
        "profile": profile,
        "cox": cox,
        "column": jax.vmap(lambda c: core.cox(time, event, c).params, 1)(x),
    }


def in_a_loop(key):
    time, event, x = drawn(key)
    fits = jax.lax.map(
        lambda c: core.fit(jnp.minimum(time, c), event & (time < c), x).params, jnp.array([1.5, 2])
    )
    return {"fits": fits}


@jax.jit
def jitted(key):
    time, event, x = drawn(key)
    first = core.fit(time, event, x, family=OWN)
    return {"second": jax.jit(core.cox)(time, event, x @ first.params[1:3]).params, "constant": 2.0}


def differentiated(key):
    time, event, x = drawn(key)
    return {
        "influence": jax.grad(lambda w: core.cox(time, event, x, weights=w).params[0])(jnp.ones(30))
    }


def family_of_a_drawn_shape(key):
    shape = 1 + jax.random.uniform(key)
    own = js.Family(
        "known shape",
        lambda t, eta: OWN.log_density(t, eta, shape),
        lambda t, eta: OWN.log_survival(t, eta, shape),
    )
    return {"estimate": core.fit(*drawn(jax.random.fold_in(key, 1)), family=own).params}


def partly_unknown(key):
    time, event, x = drawn(key)
    _, axes = jnp.linalg.eigh(x.T @ x)
    return {"estimate": core.cox(time, event, x @ axes).params}


@pytest.mark.parametrize(
    "trial", [nested, in_a_loop, jitted, differentiated, family_of_a_drawn_shape, partly_unknown]
)
@pytest.mark.sampled(6)
def test_trials_agree(trial, monkeypatch):
    ours = js.simulate(trial, None, 21, seed=3)
    others = ["XLA, because lanes have no operation eigh"] * (trial is partly_unknown)
    assert ours.info["backends"] == [*others, "lanes"]
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    theirs = js.simulate(trial, None, 21, seed=3)
    assert theirs.info["backends"] == ["XLA, because JAXSURV_BACKEND is xla"]
    assert ours.replicates.notna().all(axis=None)
    close(ours.replicates, theirs.replicates, 1e-9, 1e-12)


@pytest.mark.sampled(2)
def test_a_checkpoint_passes_from_one_back_end_to_the_other(tmp_path, monkeypatch):
    js.simulate(jitted, None, 10, checkpoint=tmp_path)
    monkeypatch.setenv("JAXSURV_BACKEND", "xla")
    close(
        js.simulate(jitted, None, 15, checkpoint=tmp_path).replicates,
        js.simulate(jitted, None, 15).replicates,
        1e-9,
    )
    assert list(tmp_path.glob("*/10-15.unit"))


def test_a_callback_in_a_trial_runs_for_each_replicate():
    def trial(key):
        twice = jax.pure_callback(
            lambda u: 2 * u,
            jnp.float32(0),
            u := jax.random.uniform(key, dtype="float32"),
            vmap_method="expand_dims",
        )
        return {"u": u, "twice": twice}

    results = js.simulate(trial, None, 9)
    close(results.replicates["twice"], 2 * results.replicates["u"])
    assert "side effect" in results.info["backends"][0]


def test_every_n_shares_one_compilation(compilations):
    def analyse(n):
        d = batch(n)
        with warnings.catch_warnings(action="ignore"):
            js.fit_many(d["time"], d["event"], d["x"], OWN)
            js.cox_many(d["time"], d["event"], d["x"], strata=d["strata"], entry=d["entry"])
            js.kaplan_meier_many(d["time"], d["event"], [1.0, 2.0])
            js.logrank_many(d["time"], d["event"], d["group"])
        fit = js.cox(
            "Surv(time, status) ~ x + strata(z)",
            regression_data(n, 4 * n).assign(id=np.arange(4 * n) // 2),
            cluster="id",
        )
        return fit.residuals(), fit.test_proportional_hazards(), fit.bootstrap(3)

    analyse(40)
    with compilations() as count:
        for n in (7, 64, 500, 3000):
            analyse(n)
    assert count() == 0


@pytest.mark.thorough
def test_a_lone_wide_model_goes_to_xla_when_there_is_much_to_do(routes, monkeypatch):
    rng = np.random.default_rng(0)
    time, x = rng.exponential(size=(3, 150)), rng.normal(size=(3, 150, 18))
    table = {"t": time[0], **{f"x{j}": column for j, column in enumerate(x[0].T)}}
    monkeypatch.setattr(backends, "_MOST_MATRIX_WORK", 1000)
    ours = js.cox_many(time, time > 0, x)
    assert routes() == {"lanes"}  # a batch fills the vectors, and so keeps up with XLA
    formula = "Surv(t) ~ " + " + ".join(list(table)[1:])
    close(js.cox(formula, table).cov("sandwich"), ours.cov_sandwich[0], 1e-9, 1e-14)
    assert "XLA, because it multiplies wide matrices, which XLA does faster" in routes()


def test_long_data_sets_are_taken_one_at_a_time(monkeypatch):
    d = batch(90)
    side_by_side = run("cox efron ", d)
    monkeypatch.setattr(backends, "_MOST_SCRATCH", 1000)
    for a, b in zip(run("cox efron ", d), side_by_side, strict=True):
        close(a, b, 1e-11, nan=True)  # two data sets are spoilt on purpose


def test_without_llvmlite_xla_does_everything(heart):
    code = (
        "import sys, logging; sys.modules['llvmlite'] = None; logging.basicConfig()\n"
        "logging.getLogger('jaxsurv').setLevel('INFO'); import jaxsurv as js\n"
        "print(js.cox('Surv(time, status) ~ age', js.datasets.stanford_heart()).loglik)"
    )
    done = python("-c", code)
    assert "XLA, because llvmlite did not load" in done.stderr
    close(float(done.stdout), js.cox("Surv(time, status) ~ age", heart).loglik, 1e-12)


def test_an_unknown_back_end_is_refused(heart, monkeypatch):
    monkeypatch.setenv("JAXSURV_BACKEND", "gpu")
    with pytest.raises(js.InputError, match="JAXSURV_BACKEND 'gpu'"):
        js.cox("Surv(time, status) ~ age", heart)
