"""Logarithms, the Box-Cox transform and the normal tail, accurate through two derivatives.

Each function has a derivative rule that reuses its own exponential, so a likelihood, its score and
its Hessian cost little more than the likelihood. Each expensive value ends in a division or an
exponential: XLA stores those, and recomputes anything else in every loop that reads it.

``jnp.where`` computes both of its choices, and a NaN in the unused one still spoils a gradient.
So a choice that is not taken is often given a harmless argument, by a second ``where``.

Users' pickled families refer to the functions here by name, the private ones included.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# The normal's mean excess on [0, inf) as a ratio of polynomials, lowest power first, with
# relative error below 4e-17. tools/fit_normal_tail.py derives these tables.
# fmt: off
_EXCESS_TOP = (
    4346772.154772985, 6257758.805217915, 4547743.766018612, 2153459.769010661, 728125.6066210537,
    182687.58372104194, 34380.18159297323, 4797.503943076418, 477.2076548893364,
    30.831489942639788, 1.0,
)
_EXCESS_BOTTOM = (
    5447870.993266341, 10324059.15784895, 9657346.550001333, 5817339.213574892, 2491344.975969856,
    794064.7195779843, 192097.60276023293, 35328.596901434226, 4859.166922972867,
    479.20765488928885, 30.831489942639855, 1.0,
)
# (2 (1 - Phi(a)))^(1/8) on [0, 8.5] as such a ratio, which gives Phi to within 1e-13.
_ROOT_TOP = (
    1.0, 0.15078195687441562, 0.016689311663892287, -0.010130855043386735, 8.958054751088791e-05,
    0.00010890767344737364, -5.66554648258374e-06,
)
_ROOT_BOTTOM = (
    1.0, 0.25051752697453705, 0.07648996384516933, 0.006958664825162457, 0.0019831757313297648,
    0.00016181419871030787, 1.2333658374980417e-05, 4.172002970422268e-06, -1.56835669526938e-07,
    3.724267100998214e-08,
)
# fmt: on
# 2 atanh(s)/s in powers of s^2, with enough terms for float64 at |s| < 0.172.
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
# M_2(x) of ``_moments`` in powers of x, with enough terms at |x| < 0.5.
_MOMENT_SERIES = tuple(1 / (math.factorial(k) * (k + 3)) for k in range(14))

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1/2) in float64
_MANTISSA_BITS = 52

_Triple = tuple[Array, Array, Array]


def as_float(x: ArrayLike) -> Array:
    """``x`` as a floating array, keeping its precision if it has one."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first, by Estrin's scheme.

    Each round joins neighbouring terms, which leaves a polynomial of half the length in x^2. The
    products of a round do not wait for each other, so they keep the vector units busy.
    """
    terms: list[Array | float] = list(coefficients)
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        unpaired = terms[2 * len(paired) :]
        terms = [*paired, *unpaired]
        x = x * x
    return terms[0]  # type: ignore[return-value]


def horner(coefficients: Sequence[float] | np.ndarray, x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first, in the fewest operations."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x
        if coefficient != 0:
            value = value + float(coefficient)
    return value


def _log_normal_number(x: Array, x_minus_1: Array) -> Array:
    """ln x for a finite x > 0 that is not subnormal. Near 1, ``x_minus_1`` supplies the digits.

    With x = m 2^e and m between sqrt(1/2) and sqrt(2), ln x = e ln 2 + 2 atanh((m - 1)/(m + 1)).
    XLA 0.10 calls the C library once per element for a float64 logarithm; this form vectorises.
    """
    if x.dtype != jnp.float64:
        return jnp.where(jnp.abs(x_minus_1) < 0.25, jnp.log1p(x_minus_1), jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    mantissa_minus_1 = jnp.where(exponent == 0, x_minus_1, mantissa - 1)
    s = mantissa_minus_1 / (2 + mantissa_minus_1)
    # Most CPUs have a vector instruction for turning int32 into a float, but none for int64.
    log_of_power = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return log_of_power + s * _polynomial(_ATANH_SERIES, s * s)


@jax.jit
def _log_any_number(x: Array, x_minus_1: Array) -> Array:
    """ln x, which is -inf at 0, inf at inf, and NaN below 0."""
    special_value = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), _log_normal_number(x, x_minus_1), special_value)


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x, vectorised in float64. Draws are made with it, so its last digit must not change."""
    return _log_any_number(x, x - 1)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log(x), dx * (1 / x)  # The derivatives in every direction share this one division.


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """ln(1 + x), vectorised in float64."""
    return _log_any_number(1 + x, x)


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log1p(x), dx * (1 / (1 + x))


def log1mexp(x: Array) -> Array:
    """ln(1 - e^x) for x <= 0. Each of two forms keeps its digits on one side of -ln 2."""
    near_zero = x > -math.log(2)
    near_form = log(-jnp.expm1(jnp.where(near_zero, x, -1.0)))
    far_form = log1p(-jnp.exp(jnp.where(near_zero, -1.0, x)))
    return jnp.where(near_zero, near_form, far_form)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """ln(1 + e^x), which does not overflow."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return softplus(x), jax.nn.sigmoid(x) * dx


def _largest_exponent(x: Array) -> float:
    """The greatest x at which x^2 e^x is finite, with a little to spare."""
    return math.log(jnp.finfo(x.dtype).max) - 14


@jax.custom_jvp
@jax.jit
def _moments(x: Array) -> _Triple:
    """M_k(x), the integral of s^k e^(sx) over [0, 1], for k = 0, 1 and 2.

    M_0 is (e^x - 1)/x, and the derivative of M_k is M_(k+1). Integrating by parts gives
    k M_(k-1) = e^x - x M_k, which does not cancel near 0. So only M_2 needs a series there.
    """
    overflows = x > _largest_exponent(x)
    x = jnp.minimum(x, _largest_exponent(x))
    small = jnp.abs(x) < 0.5
    exp_x = jnp.exp(x)
    series = _polynomial(_MOMENT_SERIES, x)
    numerator = jnp.where(small, series, exp_x * (x * x - 2 * x + 2) - 2)
    m2 = numerator / jnp.where(small, 1.0, x * x * x)
    m1 = 0.5 * (exp_x - x * m2)
    m0 = jnp.where(overflows, jnp.inf, exp_x - x * m1)
    return m0, m1, m2


@_moments.defjvp
def _moments_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Triple, _Triple]:
    (x,), (dx,) = primals, tangents
    m0, m1, m2 = _moments(x)
    return (m0, m1, m2), (m1 * dx, m2 * dx, _third_moment(x, m2) * dx)


@jax.jit
def _third_moment(x: Array, m2: Array) -> Array:
    """M_3(x), which only a third derivative needs, such as the gradient of a covariance."""
    x = jnp.minimum(x, _largest_exponent(x))  # as in ``_moments``, so that they share one e^x
    small = jnp.abs(x) < 1e-3
    series = 1 / 4 + x * (1 / 5 + x * (1 / 12 + x / 42))
    return jnp.where(small, series, (jnp.exp(x) - 3 * m2) / jnp.where(small, 1.0, x))


def exprel(x: Array) -> Array:
    """(e^x - 1)/x, smooth through x = 0."""
    m0, _, _ = _moments(x)
    return m0


def exprel_excess(x: Array) -> Array:
    """(e^x - 1 - x)/x^2, smooth through x = 0."""
    m0, m1, _ = _moments(x)
    return m0 - m1


def inverse_exprel(y: Array, rate: Array) -> Array:
    """Solve x exprel(rate x) = y, which gives x = ln(1 + rate y)/rate.

    Where y lies beyond that function's range, x is infinite, with the sign of y.
    """
    u = rate * y
    small = jnp.abs(u) < 1e-4
    out_of_range = u <= -1
    safe_u = jnp.where(small | out_of_range, 1.0, u)
    ratio = jnp.where(small, 1 - u / 2 + u * u / 3 - u**3 / 4, log1p(safe_u) / safe_u)
    return jnp.where(out_of_range | jnp.isinf(y), jnp.where(y > 0, jnp.inf, -jnp.inf), y * ratio)


def boxcox(x: ArrayLike, lam: ArrayLike) -> Array:
    """The transform (x^lam - 1)/lam of Box and Cox (1964), which is ln x at lam = 0.

    Its derivatives in ``lam`` are right at 0 and near it too.

    Args:
        x: Positive values, of any shape.
        lam: The power, which is broadcast against ``x``.

    Returns:
        The transformed values.

    >>> round(float(jax.grad(boxcox, argnums=1)(2.0, 0.0)), 6)
    0.240227
    """
    log_x = log(as_float(x))
    return log_x * exprel(log_x * lam)


@jax.custom_jvp
@jax.jit
def _tail(z: Array) -> _Triple:
    """The standard normal's ln(1 - Phi(z)), its hazard h(z), and its mean excess h(z) - z.

    All three come from the mean excess at |z|, which is smooth and near 1/|z| far out. They are
    also all that their own derivatives need, and none of those then cancels.
    """
    distance = jnp.abs(z)
    # The cap keeps the tenth power finite. The one factor that is not capped keeps the ratio right.
    capped = jnp.minimum(distance, 1e20 if z.dtype == jnp.float64 else 3e3)
    bottom = _EXCESS_BOTTOM[0] + distance * _polynomial(_EXCESS_BOTTOM[1:], capped)
    far_excess = _polynomial(_EXCESS_TOP, capped) / bottom
    log_density = -0.5 * z * z - LOG_SQRT_2PI
    density = jnp.exp(log_density)
    is_left = z < 0
    # The far tail, 1 - Phi(|z|), is density/far_hazard. Left of 0 the tail that is wanted is one
    # less that, which is 1/(1 + far_odds).
    far_hazard = distance + far_excess
    far_odds = density / (far_hazard - density)
    hazard = jnp.where(is_left, far_odds * (capped + far_excess), far_hazard)
    # So on either side the tail is a quotient, and one logarithm serves both.
    log_divisor = _log_normal_number(
        jnp.where(is_left, 1 + far_odds, far_hazard), jnp.where(is_left, far_odds, far_hazard - 1)
    )
    log_tail = jnp.where(is_left, 0.0, log_density) - log_divisor
    return log_tail, hazard, jnp.where(is_left, hazard - z, far_excess)


@_tail.defjvp
def _tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Triple, _Triple]:
    (z,), (dz,) = primals, tangents
    log_tail, hazard, excess = _tail(z)
    hazard_slope = hazard * excess
    return (log_tail, hazard, excess), (-hazard * dz, hazard_slope * dz, (hazard_slope - 1) * dz)


def normal_log_survival(z: ArrayLike) -> Array:
    """The logarithm of the standard normal's upper tail, with full relative accuracy at both ends.

    Args:
        z: Standard normal deviates, of any shape.

    Returns:
        ln(1 - Phi(z)), of the same shape.

    >>> round(float(normal_log_survival(40.0)), 3)
    -804.608
    """
    log_tail, _, _ = _tail(as_float(z))
    return log_tail


def normal_hazard(z: ArrayLike) -> Array:
    """The standard normal's hazard, which is the inverse of Mills's ratio, and also E(Z | Z > z).

    Args:
        z: Standard normal deviates, of any shape.

    Returns:
        phi(z)/(1 - Phi(z)), of the same shape.
    """
    _, hazard, _ = _tail(as_float(z))
    return hazard


def normal_cdf(z: Array) -> Array:
    """Phi(z) to an absolute error of 1e-13, with no exponential, for kernel sums."""
    a = jnp.minimum(jnp.abs(z), 8.5)  # The tail beyond the table's range is below 1e-17.
    # The even and the odd powers make two short chains of products, which run side by side.
    bottom = horner(_ROOT_BOTTOM[::2], a * a) + a * horner(_ROOT_BOTTOM[1::2], a * a)
    tail = 0.5 * (horner(_ROOT_TOP, a) / bottom) ** 8
    return jnp.where(z < 0, tail, 1 - tail)


def normal_inverse_log_survival(log_s: Array) -> Array:
    """The z at which ln(1 - Phi(z)) equals ``log_s``."""
    # Invert whichever tail is the smaller, since it has all its digits.
    is_left = log_s > -math.log(2)
    negative_z = jax.scipy.special.ndtri(jnp.where(is_left, -jnp.expm1(log_s), jnp.exp(log_s)))
    # Where exp(log_s) underflows, z^2 is the fixed point of the tail's asymptotic series:
    # z^2 = -2 (log_s + ln sqrt(2 pi)) + ln u - 2 u + 5 u^2 - 74 u^3/3, with u = 1/z^2.
    is_far = (log_s < 0.9 * math.log(jnp.finfo(log_s.dtype).tiny)) & (log_s > -jnp.inf)
    leading = -2 * (jnp.where(is_far, log_s, -1e3) + LOG_SQRT_2PI)
    square = leading
    for _ in range(5):
        u = 1 / square
        square = leading + jnp.log(u) - 2 * u * (1 - u * (2.5 - u * 37 / 3))
    return jnp.where(is_far, jnp.sqrt(square), jnp.where(is_left, negative_z, -negative_z))


def normal_tail(z: Array) -> Array:
    """1 - Phi(z)."""
    return 0.5 * jax.scipy.special.erfc(z * math.sqrt(0.5))


def chi_square_tail(statistic: Array, df: Array, most: int) -> Array:
    """P(chi-square > statistic), for a whole ``df`` that may be traced but is at most ``most``.

    With h = statistic/2, the tail is erfc(sqrt h) for one degree of freedom and e^-h for two. Going
    from 2k degrees to 2k + 2 adds h^k e^-h / Gamma(k + 1).
    """
    half = statistic / 2
    is_odd = df % 2 == 1
    tail = jnp.where(is_odd, jax.scipy.special.erfc(jnp.sqrt(half)), jnp.exp(-half))
    if most <= 2:
        return tail
    k = (jnp.arange(1, (most + 1) // 2) - 0.5 * is_odd).astype(half.dtype)
    terms = jnp.exp(k * jnp.log(half) - half - lax.lgamma(k + 1))
    return tail + jnp.sum(jnp.where(k < df / 2, terms, 0.0))
