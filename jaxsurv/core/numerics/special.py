"""The Box-Cox transform and the normal tail, accurate through their second derivatives.

Each function has a derivative rule that reuses its own exponential, so a likelihood, its score and
its Hessian cost little more than the likelihood. Each expensive value ends in a division or an
exponential: XLA stores those, and recomputes anything else in every loop that reads it.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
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
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_MOMENT_SERIES = tuple(1 / (math.factorial(k) * (k + 3)) for k in range(14))


def as_float(x: ArrayLike) -> Array:
    """``x`` as a floating array, keeping its precision if it has one."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Estrin's scheme, whose short chains of dependent products keep the vector units busy."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]


def horner(coefficients: Any, x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first, in the fewest operations."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + float(coefficient) if coefficient else value * x
    return value


def _log_normal_number(x: Array, x_minus_1: Array) -> Array:
    """ln x for finite x > 0, as e ln 2 + 2 atanh((m - 1)/(m + 1)) with x = m 2^e.

    XLA 0.10 calls the C library once per element for a float64 logarithm; this form vectorises.
    """
    if x.dtype != jnp.float64:
        return jnp.where(jnp.abs(x_minus_1) < 0.25, jnp.log1p(x_minus_1), jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of sqrt(1/2)
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    f = jnp.where(exponent == 0, x_minus_1, mantissa - 1)
    s = f / (2 + f)
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return whole + s * _polynomial(_ATANH_SERIES, s * s)


@jax.jit
def _log_any_number(x: Array, x_minus_1: Array) -> Array:
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), _log_normal_number(x, x_minus_1), edge)


@jax.custom_jvp
def log(x: Array) -> Array:
    """ln x, vectorised in float64."""
    return _log_any_number(x, x - 1)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """ln(1 + x), vectorised in float64."""
    return _log_any_number(1 + x, x)


log.defjvp(lambda x, dx: (log(x[0]), dx[0] * (1 / x[0])))
log1p.defjvp(lambda x, dx: (log1p(x[0]), dx[0] * (1 / (1 + x[0]))))


def log1mexp(x: Array) -> Array:
    """ln(1 - e^x) for x <= 0."""
    near = x > -math.log(2)
    return jnp.where(
        near, log(-jnp.expm1(jnp.where(near, x, -1.0))), log1p(-jnp.exp(jnp.where(near, -1.0, x)))
    )


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """ln(1 + e^x)."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvp(lambda x, dx: (softplus(x[0]), jax.nn.sigmoid(x[0]) * dx[0]))


@jax.custom_jvp
@jax.jit
def _moments(x: Array) -> tuple[Array, Array, Array]:
    """M_k(x) = integral of s^k e^(sx) over [0, 1], for k = 0, 1, 2. Note that M_k' = M_(k+1)."""
    top = math.log(jnp.finfo(x.dtype).max) - 14
    overflow, x = x > top, jnp.minimum(x, top)
    small, e = jnp.abs(x) < 0.5, jnp.exp(x)
    series = _polynomial(_MOMENT_SERIES, x)
    m2 = jnp.where(small, series, e * (x * x - 2 * x + 2) - 2) / jnp.where(small, 1.0, x * x * x)
    m1 = 0.5 * (e - x * m2)
    return jnp.where(overflow, jnp.inf, e - x * m1), m1, m2


@_moments.defjvp
def _moments_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (x,), (dx,) = primals, tangents
    m0, m1, m2 = _moments(x)
    return (m0, m1, m2), (m1 * dx, m2 * dx, _third_moment(x, m2) * dx)


@jax.jit
def _third_moment(x: Array, m2: Array) -> Array:
    """Needed only for the gradient of a covariance."""
    small = jnp.abs(x) < 1e-3
    series = 1 / 4 + x * (1 / 5 + x * (1 / 12 + x / 42))
    return jnp.where(small, series, (jnp.exp(x) - 3 * m2) / jnp.where(small, 1.0, x))


def exprel(x: Array) -> Array:
    """(e^x - 1)/x, smooth through x = 0."""
    return _moments(x)[0]


def exprel_excess(x: Array) -> Array:
    """(e^x - 1 - x)/x^2, smooth through x = 0."""
    m0, m1, _ = _moments(x)
    return m0 - m1


def inverse_exprel(y: Array, rate: Array) -> Array:
    """Solve x exprel(rate x) = y. Where y lies beyond that function's range, x is +-infinity."""
    u = rate * y
    small, outside = jnp.abs(u) < 1e-4, u <= -1
    safe = jnp.where(small | outside, 1.0, u)
    ratio = jnp.where(small, 1 - u / 2 + u * u / 3 - u**3 / 4, log1p(safe) / safe)
    return jnp.where(outside | jnp.isinf(y), jnp.where(y > 0, jnp.inf, -jnp.inf), y * ratio)


def boxcox(x: ArrayLike, lam: ArrayLike) -> Array:
    """The transform (x^lam - 1)/lam of Box and Cox, which is ln x at lam = 0.

    >>> round(float(jax.grad(boxcox, argnums=1)(2.0, 0.0)), 6)
    0.240227
    """
    y = log(as_float(x))
    return y * exprel(y * lam)


@jax.custom_jvp
@jax.jit
def _tail(z: Array) -> tuple[Array, Array, Array]:
    """ln(1 - Phi(z)), the hazard h(z), and the mean excess h(z) - z."""
    a = jnp.abs(z)
    capped = jnp.minimum(a, 1e20 if z.dtype == jnp.float64 else 3e3)  # keeps a^10 finite
    bottom = _EXCESS_BOTTOM[0] + a * _polynomial(_EXCESS_BOTTOM[1:], capped)
    excess = _polynomial(_EXCESS_TOP, capped) / bottom
    log_density = -0.5 * z * z - LOG_SQRT_2PI
    density, left = jnp.exp(log_density), z < 0
    far_hazard = a + excess  # h(|z|), so that 1 - Phi(|z|) = density / far_hazard
    odds = density / (far_hazard - density)  # of that far tail
    hazard = jnp.where(left, odds * (capped + excess), far_hazard)
    logarithm = _log_normal_number(
        jnp.where(left, 1 + odds, far_hazard), jnp.where(left, odds, far_hazard - 1)
    )
    log_tail = jnp.where(left, 0.0, log_density) - logarithm
    return log_tail, hazard, jnp.where(left, hazard - z, excess)


@_tail.defjvp
def _tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (z,), (dz,) = primals, tangents
    log_tail, hazard, excess = _tail(z)
    slope = hazard * excess
    return (log_tail, hazard, excess), (-hazard * dz, slope * dz, (slope - 1) * dz)


def normal_log_survival(z: ArrayLike) -> Array:
    """ln(1 - Phi(z)), with full relative accuracy in both tails.

    >>> round(float(normal_log_survival(40.0)), 3)
    -804.608
    """
    return _tail(as_float(z))[0]


def normal_hazard(z: ArrayLike) -> Array:
    """phi(z)/(1 - Phi(z)), which is also E(Z | Z > z)."""
    return _tail(as_float(z))[1]


def normal_cdf(z: Array) -> Array:
    """Phi(z) to an absolute error of 1e-13, with no exponential, for kernel sums."""
    a = jnp.minimum(jnp.abs(z), 8.5)
    bottom = horner(_ROOT_BOTTOM[::2], a * a) + a * horner(_ROOT_BOTTOM[1::2], a * a)
    tail = 0.5 * (horner(_ROOT_TOP, a) / bottom) ** 8
    return jnp.where(z < 0, tail, 1 - tail)


def normal_inverse_log_survival(log_s: Array) -> Array:
    """The z at which ln(1 - Phi(z)) equals ``log_s``."""
    left = log_s > -math.log(2)
    z = jax.scipy.special.ndtri(jnp.where(left, -jnp.expm1(log_s), jnp.exp(log_s)))
    # Where exp(log_s) underflows, z is the fixed point of the tail's asymptotic series.
    far = (log_s < 0.9 * math.log(jnp.finfo(log_s.dtype).tiny)) & (log_s > -jnp.inf)
    square = twice = -2 * (jnp.where(far, log_s, -1e3) + LOG_SQRT_2PI)
    for _ in range(5):
        u = 1 / square
        square = twice + jnp.log(u) - 2 * u * (1 - u * (2.5 - u * 37 / 3))
    return jnp.where(far, jnp.sqrt(square), jnp.where(left, z, -z))


def normal_tail(z: Array) -> Array:
    """1 - Phi(z)."""
    return 0.5 * jax.scipy.special.erfc(z * math.sqrt(0.5))


def chi_square_tail(statistic: Array, df: Array, most: int) -> Array:
    """P(chi-square > statistic) for a whole df up to ``most``, by its finite series."""
    half, odd = statistic / 2, df % 2 == 1
    tail = jnp.where(odd, jax.scipy.special.erfc(jnp.sqrt(half)), jnp.exp(-half))
    if most <= 2:
        return tail
    power = (jnp.arange(1, (most + 1) // 2) - 0.5 * odd).astype(half.dtype)
    terms = jnp.exp(power * jnp.log(half) - half - lax.lgamma(power + 1))
    return tail + jnp.sum(jnp.where(power < df / 2, terms, 0.0))
