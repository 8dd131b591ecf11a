import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxsurv import core
from jaxsurv.core.numerics import scans, special
from jaxsurv.core.numerics.linalg import definite_inverse
from jaxsurv.core.numerics.pairs import sum_over_rows
from jaxsurv.core.numerics.running_sums import running_sum
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")
mp.mp.dps = 80


def derivatives(function, values, count=3):
    orders = [function]
    while len(orders) < count:
        orders.append(jax.grad(orders[-1]))
    return np.transpose(jax.jit(jax.vmap(lambda v: [f(v) for f in orders]))(jnp.asarray(values)))


def test_normal_tail_at_the_hard_points():
    expected = [
        [-804.608442013754, -40.0249688472073, -0.999377331621409],
        [-711.426648670776, -37.6265582529236, -0.999295650723963],
        [-6.22096057427179e-16, -5.0522710835369e-15, -4.04181686682952e-14],
    ]
    close(derivatives(core.normal_log_survival, [40.0, 37.6, -8.0]), expected, 1e-13)


@pytest.mark.parametrize(("dtype", "low", "rtol"), [("float64", -36, 5e-13), ("float32", -9, 2e-5)])
def test_normal_tail_against_mpmath(dtype, low, rtol):
    z = np.concatenate([np.linspace(low, 45, 300), [0, 1e-9, -1e-9, 1e2, 1e3]]).astype(dtype)
    z = np.append(z, [1e4, 1e8, 1e15]) if dtype == "float64" else z

    def exact(z):
        z = mp.mpf(float(z))
        hazard = mp.npdf(z) / mp.ncdf(-z)
        return (
            mp.log1p(-mp.ncdf(z)) if z < 0 else mp.log(mp.ncdf(-z)),
            -hazard,
            -hazard * (hazard - z),
        )

    found = derivatives(core.normal_log_survival, z)
    assert found.dtype == dtype
    close(found, [exact(value) for value in z], rtol)


def test_boxcox_is_smooth_through_zero():
    at_zero = derivatives(lambda lam: core.boxcox(2.0, lam), [0.0])
    close(at_zero, [[0.693147, 0.240227, 0.111008]], 1e-5)
    sizes = np.concatenate([np.geomspace(1e-12, 30, 40), [0.7213, 0.7214]])
    lams = np.concatenate([sizes, -sizes])
    exact = [list(mp.diffs(lambda a: (2**a - 1) / a, mp.mpf(lam), 3)) for lam in lams]
    found = derivatives(lambda lam: core.boxcox(2.0, lam), lams, 4)
    close(found[:, :3], np.array(exact)[:, :3], 2e-13)
    close(found[:, 3], np.array(exact)[:, 3], 1e-9)


def test_logarithms_and_their_edges():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 500)), 1 + rng.normal(size=500) * 1e-3])
    close(jax.jit(special.log)(x), np.log(x), 1e-15)
    small = rng.normal(size=500) * np.geomspace(1e-30, 0.1, 500)
    close(jax.jit(special.log1p)(small), np.log1p(small), 1e-15)
    close(
        jax.jit(special.log)(jnp.array([0, np.inf, -1, np.nan])),
        [-np.inf, np.inf, None, None],
        nan=True,
    )


def test_normal_cdf_for_kernel_sums():
    z = np.linspace(-12, 12, 1001)
    close(jax.jit(special.normal_cdf)(z), [mp.ncdf(value) for value in z], 0, 1e-13)


@pytest.mark.parametrize("n", [1, 33, 1001, 5 * 4096])
def test_running_sums(n):
    x, segments = np.random.default_rng(n).normal(size=(2, n)), np.arange(n) // 7
    close(jax.jit(running_sum)(x), np.cumsum(x, axis=1), 0, 1e-10)
    backwards = jax.jit(lambda x: running_sum(x, reverse=True))(x)
    close(backwards, np.cumsum(x[:, ::-1], axis=1)[:, ::-1], 0, 1e-10)
    if n < 2000:
        expected = np.hstack([np.cumsum(x[:, segments == s], axis=1) for s in np.unique(segments)])
        close(jax.jit(running_sum)(x, segments=segments), expected, 0, 1e-12)


@pytest.mark.parametrize("n", [20, 100, 5 * 4096])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_running_sum_is_finite_until_it_meets_a_value_that_is_not(n, reverse):
    x = np.random.default_rng(n).normal(size=(4, n))
    x[1:, n // 2] = np.inf, np.nan, 1e308
    x[3, n // 2 + 1] = 1e308
    step = -1 if reverse else 1
    with np.errstate(over="ignore"):
        expected = np.cumsum(x[:, ::step], axis=1)[:, ::step]
    close(running_sum(x, reverse=reverse), expected, 1e-14, 1e-10, nan=True)


def test_running_sums_have_the_derivatives_of_a_triangular_matrix():
    x, segments = np.arange(40.0), np.arange(40) // 3
    for derivative in (jax.jacfwd, jax.jacrev):
        close(derivative(running_sum)(x), np.tri(40), 0)
        found = derivative(lambda x: running_sum(x, reverse=True, segments=segments))(x)
        close(found, np.tri(40).T * (segments[:, None] == segments), 0)
    close(running_sum(x, segments=np.arange(40)), x, 0)


@pytest.mark.parametrize("n", [1, 5, 23])
def test_a_sum_over_rows_and_its_gradient(n):
    at, (y, weight) = np.linspace(0, 1, 7), np.random.default_rng(n).random((2, n))

    def total(h):
        return sum_over_rows(lambda a, w: w * jnp.exp(h * (at - a)), y, weight, group=5)

    gaps = at[:, None] - y
    close(jax.jit(total)(0.3), np.exp(0.3 * gaps) @ weight, 1e-14)
    close(jax.jacrev(total)(0.3), (gaps * np.exp(0.3 * gaps)) @ weight, 1e-13, 1e-15)


def test_packed_sort_orders_any_sign():
    x = np.append(np.random.default_rng(1).normal(size=300) * 1e3, [0.0, -1e-300, np.inf])
    assert np.array_equal(x[scans.argsort_times(jnp.asarray(x))], np.sort(x))


@pytest.mark.parametrize("size", [1, 3, 12])
def test_definite_inverse(size):
    a = np.random.default_rng(size).normal(size=(size, 40)) * np.geomspace(1e-8, 1e8, size)[:, None]
    inverse, definite = jax.jit(definite_inverse)(a @ a.T)
    assert definite
    close(inverse, np.linalg.inv(a @ a.T), 1e-9)
    inverse, definite = jax.jit(definite_inverse)(-a @ a.T)
    assert not definite
    assert np.all(np.diag(inverse) > 0)
