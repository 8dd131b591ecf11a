"""Each operation on numbers against XLA, at the edges too; and the functions against mpmath."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from tests.lanes.support import TARGETS, assert_like_xla, in_lanes
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")
FLOATS = ["float64", "float32"]
INTS = ["int8", "uint8", "int32", "uint32", "int64", "uint64"]
TOLERANCE = {"float64": 1e-9, "float32": 2e-5}


def edges(dtype, subnormals=True):
    """Return the values of a type at which an operation is likeliest to go wrong."""
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTS:
        ends = np.iinfo(dtype)
        values = [0, 1, 2, 7, 8, 31, 32, 63, 64, 100, -1, -2, -7, ends.min, ends.max]
        return np.array([v for v in values if ends.min <= v <= ends.max], dtype)
    ends = np.finfo(dtype)
    sizes = [0, 8 * ends.tiny, 1e-20, 1e-5, 0.3, 0.5, 1, 1.5, 2, 2.5, 3, 30, 700, 800, 1e20, np.inf]
    if subnormals:
        sizes.append(ends.tiny / 4)
    return np.array([np.nan, *sizes, *(-np.array(sizes))], dtype)


def pairs(dtype, **options):
    """Return two arrays that between them hold every pair of edges."""
    values = edges(dtype, **options)
    return np.repeat(values, len(values)), np.tile(values, len(values))


def apply(names, *args):
    """Apply each of the functions of ``lax`` that a text names."""
    return [getattr(lax, name)(*args) for name in names.split()]


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_of_one_float(dtype):
    names = "neg abs sign sqrt rsqrt square floor ceil is_finite exp expm1 log log1p logistic tanh"
    names += " erf erfc erf_inv atan asin acos sinh cosh asinh acosh atanh exp2"

    def function(x):
        roundings = [lax.round(x, method) for method in lax.RoundingMethod]
        slow = apply("sin cos tan", jnp.where(abs(x) == 1e20, 4, x))
        powers = [x**k for k in (-3, -1, 0, 1, 2, 5)]
        return apply(names, x), slow, roundings, powers, lax.lgamma(jnp.maximum(abs(x), 1e-5) + 2.1)

    drawn = np.random.default_rng(0).normal(size=60) * np.repeat([0.4, 4, 12], 20)
    x = np.concatenate([edges(dtype), drawn.astype(dtype)])
    assert_like_xla(function, x, rtol=TOLERANCE[dtype], atol=4 * np.finfo(dtype).tiny, nan=True)


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_of_two_floats(dtype):
    def function(a, b):
        return (
            apply("add sub mul div max min eq ne lt le gt ge", a, b),
            (a > 1) * b,
            lax.clamp(a, b, abs(a)),
            jnp.maximum(a, 1),
            jnp.minimum(b, jnp.nan),
        )

    tiny = np.finfo(dtype).tiny
    assert_like_xla(function, *pairs(dtype), rtol=TOLERANCE[dtype], atol=tiny, nan=True)

    def rest(a, b):  # XLA leaves these to the C library, which does not flush subnormals
        return apply("pow rem atan2", a, b), lax.cbrt(a), a**2.0, a**-1.0, a**0.5, 2.0**b

    normal = pairs(dtype, subnormals=False)
    assert_like_xla(rest, *normal, rtol=TOLERANCE[dtype], atol=tiny, nan=True)
    assert_like_xla(lax.nextafter, *normal, rtol=0, nan=True)


@pytest.mark.parametrize("dtype", FLOATS)
def test_the_sign_of_every_zero(dtype):
    def function(a, b):
        names = "neg abs sign sqrt floor ceil expm1 log1p tanh erf erf_inv sin atan asinh cbrt"
        constants = [[lax.max(a, c), lax.min(a, c)] for c in np.array([0.0, -0.0], dtype)]
        values = apply(names, a), apply("add sub mul div max min", a, b), constants, a**3, a**b
        return [jnp.where(x == 0, 1 / x, 0) for x in jax.tree.leaves(values)]

    a, b = np.array([*itertools.product([0.0, -0.0, 3.0, -3.0, -0.5], repeat=2)], dtype).T
    assert_like_xla(function, a, b)


@pytest.mark.parametrize("dtype", INTS)
def test_whole_numbers(dtype):
    names = "add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor"
    names += " shift_left shift_right_logical shift_right_arithmetic"
    of_one = "bitwise_not sign neg" if dtype.startswith("uint") else "bitwise_not sign neg abs"

    def function(a, b):
        return (
            apply(names, a, b),
            apply(of_one, a),
            a**3,
            a // 7,
            b % 5,
            lax.select_n(abs(b % 3).astype(int), a, b, a + b),
        )

    assert_like_xla(function, *pairs(dtype))


def test_conditions():
    names = "bitwise_and bitwise_or bitwise_xor max min eq ne lt le gt ge"
    assert_like_xla(
        lambda a, b: (apply(names, a, b), ~a, a + b, a * b, a & True, a | True), *pairs("bool")
    )


@pytest.mark.parametrize("dtype", ["bool", *FLOATS, *INTS])
def test_conversions(dtype):
    x = edges(dtype)
    if dtype in FLOATS:
        x = np.concatenate(
            [x, np.array([127.9, 128, -129, 255.5, 256, 2**31, 2**32, 2**63, 2**64], dtype)]
        )

    def convert(x):
        return [lax.convert_element_type(x, to) for to in ["bool", *FLOATS, *INTS]]

    assert_like_xla(convert, x, rtol=0, atol=np.finfo("float32").tiny, nan=dtype in FLOATS)


def test_constants_fold_as_they_would_be_computed():
    def function(x):
        zero, most = jnp.zeros(()), jnp.int8(127)
        return (
            x * zero,
            x + zero,
            1 / -zero,
            most + most,
            jnp.maximum(zero / zero, x),
            most * x.astype("int8"),
        )

    assert_like_xla(function, edges("float64", subnormals=False), nan=True)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("function", "exact", "x", "rtol"),
    [
        (lax.exp, mpmath.exp, np.linspace(-708, 709.4, 301), 4e-16),
        (lax.exp, mpmath.exp, np.linspace(709.4, 709.78, 9), 1e-11),
        (lax.expm1, mpmath.expm1, np.sinh(np.linspace(-4, 4, 300)) ** 3 / 50, 8e-16),
        (lax.log, mpmath.log, np.exp(np.linspace(-8, 8, 300) ** 3), 4e-16),
        (lax.log1p, mpmath.log1p, np.expm1(np.linspace(-3, 3, 300) ** 3), 6e-16),
        (lax.erf, mpmath.erf, np.linspace(-2, 2, 300) ** 3, 6e-16),
        (lax.erfc, mpmath.erfc, np.linspace(-4, 26, 300), 2e-15),
        (lax.erf_inv, mpmath.erfinv, np.tanh(np.linspace(-2.6, 2.6, 60) ** 3), 2e-15),
        (partial(jnp.power, 1.7), partial(mpmath.power, 1.7), np.linspace(-30, 30, 99), 1e-14),
    ],
)
def test_accuracy(function, exact, x, rtol, target):
    with mpmath.workdps(40):
        expected = [float(exact(mpmath.mpf(value))) for value in x]
    (ours,) = in_lanes(function, x, target=TARGETS[target])
    close(ours, expected, rtol)


def test_whole_powers_of_whole_numbers_are_exact():
    a, b = (v.ravel() * 1.0 for v in np.meshgrid(np.arange(-12, 13), np.arange(10)))
    (powers,) = in_lanes(lax.pow, a, b)
    assert np.array_equal(powers, a**b)
