"""The solver under poor starts and odd units, its failures, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsurv as js
from jaxsurv.core import Status
from jaxsurv.core.logarithms import on_the_log_scale
from jaxsurv.core.numerics.linalg import general_inverse
from tests.models.models import LOGISTIC, POISSON, WEIBULL, WEIBULL_SCORE
from tests.support import close, regression_data

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.errors.ConvergenceWarning")

RNG = np.random.default_rng(5)
X = np.concatenate([np.ones((8, 150, 1)), RNG.normal(size=(8, 150, 2))], axis=2)
BINARY = RNG.random((8, 150)) < 1 / (1 + np.exp(-0.3 - X[..., 1] + X[..., 2]))
COUNTS = RNG.poisson(np.exp(1 + 0.5 * X[..., 1]))
Y = RNG.normal(3, 1, (8, 150))


@pytest.mark.parametrize("intercept", [0, -40, 30])
@pytest.mark.parametrize("units", [(1, 1, 1), (1, 1e7, 1e-7)])
def test_equations_are_solved_from_a_poor_start_and_in_any_units(intercept, units):
    expected = js.glm_many(BINARY, X[..., 1:], "binomial")
    fits = js.solve_many(LOGISTIC, BINARY, X * units, start={"beta[0]": intercept})
    close(fits.params * units, expected.params, 1e-9)
    close(fits.se_sandwich * units, expected.se_sandwich)


@pytest.mark.parametrize("model", [WEIBULL, WEIBULL_SCORE])
@pytest.mark.thorough
def test_a_weibull_model_is_found_whatever_the_units_and_the_shape(model):
    for shape in (0.6, 1.5, 4):
        life = np.exp(1 + 0.5 * X[..., 1]) * np.random.default_rng(1).weibull(shape, Y.shape)
        time, event, x = np.minimum(life, 4), life < 4, X[..., 1:]
        expected = js.fit_many(time, event, x, family="weibull")
        for unit, units in ((1, (1, 1)), (365, (1e6, 1e-6)), (0.01, (1e-9, 1e9))):
            fits = js.solve_many(model, unit * time, event, x * units)
            close(fits.params[:, 1:3] * units, expected.params[:, 1:3], 1e-7)
            close(fits.se_sandwich[:, 1:3] * units, expected.se_sandwich[:, 1:3])


@pytest.mark.thorough
def test_counts_and_stacks_are_solved_from_far_off():
    expected = js.glm_many(COUNTS, X[..., 1:], "poisson").params
    for intercept in (-50, 50):
        close(js.solve_many(POISSON, COUNTS, X, start={"beta[0]": intercept}).params, expected)

    def row(params, y):  # not in the parameters' order, and singular at the start
        mean, variance, ratio = params.values()
        return [ratio * mean - variance, y - mean, (y - mean) ** 2 - variance]

    model = js.Model(equations=row, start={"m": 0, "v": 1, "r": 0}, positive=["v"])
    y = 1e4 * Y
    close(js.solve_many(model, y).params.T, [y.mean(1), y.var(1), y.var(1) / y.mean(1)], 1e-10)


def test_a_start_at_which_every_slope_rounds_to_zero_is_a_failure():
    fits = js.solve_many(LOGISTIC, BINARY, X, start={"beta[0]": 40})
    assert (fits.status == Status.SINGULAR).all()


def test_a_replicate_with_no_answer_says_why_and_spoils_no_other():
    y, x = BINARY.copy(), X.copy()
    y[0] = x[0, :, 1] > 0  # separated
    x[1, :, 2] = x[1, :, 1]  # collinear
    x[2, 7, 1] = np.nan
    x[3, :, 2] = (np.arange(150) < 9) & y[3]  # a small group, all of whom respond
    x[4, :, 2] = (np.arange(150) < 19) & ~y[4]  # or none of whom do
    fits = js.solve_many(LOGISTIC, y, x)
    no_root, singular, invalid = Status.NO_ROOT, Status.SINGULAR, Status.INVALID_DATA
    assert fits.status.tolist() == [no_root, singular, invalid, no_root, no_root, 0, 0, 0]
    assert np.isnan(fits.params[:5]).all()
    close(fits.params[5:], js.solve_many(LOGISTIC, BINARY, X).params[5:], 1e-12)


FAILURES = {
    "no root": ("equations", lambda p, y: [p["a"] ** 2 + y**2, y - p["b"]], Status.NO_ROOT),
    "a median": ("equations", lambda p, y: [(y < p["a"]) - 0.5, y - p["b"]], Status.NOT_SMOOTH),
    "a jump beside a slope": (
        "equations",
        lambda p, y: [y - p["a"], (y > p["a"]) - p["b"]],
        Status.NOT_SMOOTH,
    ),
    "a corner in a likelihood": (
        "loglik",
        lambda p, y: -jnp.abs(y - p["a"]) - (y - p["a"]) ** 2 - (y - p["b"]) ** 2,
        Status.NOT_SMOOTH,
    ),
    "no maximum": ("loglik", lambda p, y: -jnp.exp(p["a"]) - (y - p["b"]) ** 2, Status.UNBOUNDED),
    "an unused parameter": ("loglik", lambda p, y: -((y - p["a"]) ** 2), Status.SINGULAR),
    "NaN in a likelihood": ("loglik", lambda p, y: jnp.log(-p["a"]) + p["b"] * y, Status.BAD_START),
    "NaN in equations": ("equations", lambda p, y: [jnp.log(-p["a"]), y], Status.BAD_START),
}


@pytest.mark.parametrize("case", FAILURES)
@pytest.mark.sampled(3)
def test_each_kind_of_failure_has_its_status(case):
    kind, row, status = FAILURES[case]
    fits = js.solve_many(js.Model(**{kind: row}, start={"a": 1.0, "b": 1.0}), Y)
    assert fits.status.tolist() == [status] * len(Y)


@pytest.mark.thorough
def test_a_corner_in_an_equation_is_sound():
    def huber(params, y):
        residual = y - params["a"]
        return jnp.where(jnp.abs(residual) < 1, residual, jnp.sign(residual))

    y = np.random.default_rng(2).standard_t(3, (500, 25))
    fits = js.solve_many(js.Model(equations=huber, start={"a": 0.0}), y)
    assert fits.converged.all()
    root = optimize.brentq(lambda a: np.clip(y[0] - a, -1, 1).sum(), -9, 9)
    se = np.sqrt(np.sum(np.clip(y[0] - root, -1, 1) ** 2)) / np.sum(np.abs(y[0] - root) < 1)
    close([fits.params[0, 0], fits.se_sandwich[0, 0]], [root, se])


def test_the_general_inverse_is_numpys_in_any_units(x64):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(20, 5, 5))
    matrices[:10] *= 1 - np.eye(5)
    matrices[-1, :, 4] = matrices[-1, :, 0] - matrices[-1, :, 2]
    rows, columns = 10.0 ** rng.integers(-4, 5, (2, 5))
    inverses, regular = jax.jit(jax.vmap(general_inverse))(rows[:, None] * matrices * columns)
    assert regular.tolist() == [True] * 19 + [False]
    close(columns[:, None] * np.asarray(inverses[:-1]) * rows, np.linalg.inv(matrices[:-1]))


def test_taking_logarithms_on_paper_changes_no_value(x64):
    def function(p, t):
        scale = jnp.exp(p[0] * t)
        power = (t / scale) ** p[1]
        logs = jnp.log(-2 * scale / t), jnp.log(p[1] * power), jnp.log(scale * scale / power)
        return jnp.stack([power, 2.0 ** p[1] * t, (-scale) ** 2.0, *logs])

    program = on_the_log_scale(jax.make_jaxpr(function)(np.zeros(2), np.zeros(4)))
    rewritten = jax.jit(lambda *args: jax.core.eval_jaxpr(program.jaxpr, program.consts, *args))
    t = np.array([-1.5, 0, 0.3, 7])
    for p in np.array([[0.4, 1.7], [-0.2, -0.6]]):
        close(rewritten(p, t)[0], jax.jit(function)(p, t), 1e-13, nan=True)


@pytest.mark.parametrize("model", [WEIBULL, WEIBULL_SCORE])
@pytest.mark.thorough
def test_derivatives_in_the_weights_and_the_data_are_right(model, x64):
    d = regression_data(1, 40)
    time, event, x = d["time"].to_numpy(), d["status"].to_numpy(), d[["x", "z"]].to_numpy()

    def params(time, weights):
        return js.core.solve(model, time, event, x, weights=weights).params

    spread = jax.jit(lambda time: js.core.influence(params, time).cov)(time)
    close(spread, js.core.solve(model, time, event, x).cov_sandwich)
    weights, first = np.arange(40) % 3 * 1.0, 1e-6 * np.eye(40)[0]  # the first weight is 0
    in_time, in_weights = jax.jit(jax.jacrev(params, (0, 1)))(time, weights)
    close(in_weights[:, 0], (params(time, weights + first) - params(time, weights)) / 1e-6, 1e-4)
    second = np.roll(first, 1)
    change = params(time + second, weights) - params(time - second, weights)
    close(in_time[:, 1], change / 2e-6, 1e-5)


@pytest.mark.thorough
def test_a_function_may_use_a_first_stages_estimate_under_grad_and_vmap(x64):
    def variance(y, weights):
        mean = jnp.sum(weights * y) / jnp.sum(weights)
        model = js.Model(equations=lambda p, y: (y - mean) ** 3 - p["m"], start={"m": jnp.ones(())})
        return js.core.solve(model, y, weights=weights).params[0]

    def directly(y, weights):
        return jnp.average((y - jnp.average(y, weights=weights)) ** 3, weights=weights)

    found, expected = (jax.vmap(jax.grad(f, 1))(Y, 1 + 0 * Y) for f in (variance, directly))
    close(found, expected, 1e-8, 1e-12)


@pytest.mark.thorough
def test_the_core_follows_float32_and_ignores_what_a_row_of_no_weight_holds():
    y, x, weights = BINARY[0], X[0].astype("float32"), np.arange(150) > 0
    expected = js.glm_many(y[None, 1:], X[:1, 1:, 1:], "binomial").params[0]
    x[0] = np.nan
    fit = js.core.solve(LOGISTIC, y, list(x.T), weights=weights)
    assert fit.params.dtype == np.float32
    close(fit.params, expected, 1e-4)
    close(fit.se, fit.se_sandwich)
