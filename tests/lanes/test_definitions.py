"""Matrix algebra and special functions in lanes, against NumPy, SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from jax import lax
from jax.scipy import special

from tests.lanes.support import assert_like_xla, in_lanes
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 3, 7, 30])
def test_square_systems(size):
    rng = np.random.default_rng(size)
    a, b = rng.normal(size=(5, size, size)), rng.normal(size=(5, size, 2))
    definite = a @ a.mT + np.eye(size)

    def algebra(numpy, a, b, definite):
        factor = numpy.linalg.cholesky(definite)
        sign, log_size = numpy.linalg.slogdet(a)
        return numpy.linalg.solve(a, b), numpy.linalg.inv(a), factor, sign, log_size

    results = in_lanes(lambda *args: algebra(jnp, *args), a, b, definite)
    for ours, theirs in zip(results, algebra(np, a, b, definite), strict=True):
        close(ours, theirs, 1e-9, 1e-12)


@pytest.mark.thorough
def test_a_stack_of_matrices_and_every_kind_of_triangular_system():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(5, 2, 3, 3)) + 4 * np.eye(3), rng.normal(size=(5, 2, 3, 3))
    flags = "left_side", "lower", "transpose_a", "unit_diagonal"
    kinds = [dict(zip(flags, map(bool, row), strict=True)) for row in np.ndindex(2, 2, 2, 2)]
    assert_like_xla(lambda a, b: [lax.linalg.triangular_solve(a, b, **k) for k in kinds], a, b)


def test_a_matrix_with_no_factor_or_no_inverse_gives_no_finite_answer():
    a = np.array([[[1.0, 2], [2, 1]], [[1, 1], [1, 1]], [[4, np.nan], [np.nan, 1]]])
    factor, inverse = in_lanes(lambda a: (jnp.linalg.cholesky(a), jnp.linalg.inv(a)), a)
    assert np.isnan(factor[:, [0, 1, 1], [0, 0, 1]]).all()
    assert np.isfinite(inverse).any(axis=(1, 2)).tolist() == [True, False, False]


@pytest.mark.parametrize("shape", [(40, 1), (40, 5), (3, 6), (60, 18)])
def test_least_squares_of_any_rank_and_scale(shape):
    rng = np.random.default_rng(shape)
    a, b = rng.normal(size=(5, *shape)), rng.normal(size=(5, shape[0]))
    a[1, :, -1] = a[1, :, 0]  # collinear columns
    a[2] *= 1e200  # squares that would overflow
    a[3] *= 1e-200  # and underflow
    a[4] = 0
    solution, _, rank, values = in_lanes(lambda a, b: jnp.linalg.lstsq(a, b, 1e-12), a, b)
    for k in range(5):
        their_solution, _, their_rank, their_values = scipy.linalg.lstsq(a[k], b[k], 1e-12)
        close(solution[k], their_solution, 1e-9, 1e-12 * np.abs(their_solution).max())
        close(values[k], their_values, 1e-9, 1e-14 * their_values.max())
        assert rank[k] == their_rank


def test_the_slope_of_a_least_squares_line_in_its_data():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(5, 20, 3)), rng.normal(size=(5, 20))
    assert_like_xla(jax.grad(lambda a, b: jnp.linalg.lstsq(a, b)[0][0]), a, b, atol=1e-13)


@pytest.mark.parametrize("order", [0, 1, 2, 5])
def test_polygamma(order):
    x = np.concatenate([np.geomspace(1e-8, 1e12, 50), -np.geomspace(0.011, 300.3, 20)])
    expected = [float(mpmath.polygamma(order, value)) for value in x]
    close(in_lanes(lambda x: special.polygamma(order, x), x)[0], expected, 1e-12)


def test_the_poles_of_digamma_and_zeta():
    x = np.array([0.0, -1.0, -7.0, np.inf])
    digamma, zeta = in_lanes(lambda x: (special.digamma(x), special.zeta(2.0, x)), x)
    close(digamma, [None, None, None, np.inf], nan=True)
    close(zeta, [np.inf, np.inf, np.inf, 0])


def test_the_incomplete_gamma_and_beta_functions():
    rng = np.random.default_rng(0)
    a, b, x = 10 ** rng.uniform(-2, 2, (3, 5, 20))
    share = rng.random((5, 20))

    def functions(library, a, b, x, share):
        return library.gammainc(a, x), library.gammaincc(a, x), library.betainc(a, b, share)

    results = in_lanes(lambda *args: functions(special, *args), a, b, x, share)
    for ours, theirs in zip(results, functions(scipy.special, a, b, x, share), strict=True):
        close(ours, theirs, 1e-10, 1e-300)


@pytest.mark.parametrize("shape", [(17, 17, 17), (19, 40, 20), (30, 18, 23)])
def test_a_product_of_wide_matrices(shape):
    rng = np.random.default_rng(0)
    rows, inner, columns = shape
    a, b = rng.normal(size=(5, rows, inner)), rng.normal(size=(5, inner, columns))
    results = in_lanes(lambda a, b: (a @ b, jnp.einsum("ij,ik->jk", a.T, b), a @ a.T), a, b)
    for ours, theirs in zip(results, (a @ b, a @ b, a @ a.mT), strict=True):
        close(ours, theirs, 1e-12, 1e-13)
