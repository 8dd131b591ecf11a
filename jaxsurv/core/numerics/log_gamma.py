"""The standardised log-gamma law of Prentice (1974), smooth in its shape q through the normal at 0.

Its density is proportional to exp(-(e^(qw) - 1 - qw)/q^2). A tail is that density's integral, by a
fixed rule, so it has every derivative in q, which JAX's incomplete gamma function lacks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.numerics.derivatives import from_expansion, taylor
from jaxsurv.core.numerics.special import LOG_SQRT_2PI, exprel, exprel_excess, log, log1p

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SHIFT = 10  # from here on, Stirling's series is good to 1e-15
_FALL = 36.0  # in the log density, over which a tail is integrated


def _series(inverse: Array) -> Array:
    total = jnp.zeros_like(inverse)
    for coefficient in _STIRLING[::-1]:
        total = coefficient + inverse * inverse * total
    return inverse * total


def _stirling_error(q: Array) -> Array:
    """ln Gamma(a) less Stirling's approximation, at a = 1/q^2."""
    far = q * q * _SHIFT < 1
    a = 1 / jnp.where(far, 1.0, q * q)
    product = a
    for k in range(1, _SHIFT):
        product = product * (a + k)
    shifted = (a + _SHIFT - 0.5) * log(a + _SHIFT) - _SHIFT - (a - 0.5) * log(a) - log(product)
    return _series(jnp.where(far, q * q, 1 / (a + _SHIFT))) + jnp.where(far, 0.0, shifted)


def _held(w: Array, q: Array) -> Array:
    """Where the density is still a number. Beyond, it is 0 to any precision."""
    wall = 200.0 if jnp.result_type(w) == jnp.float64 else 25.0
    beyond = q * w > wall
    return jnp.where(beyond, wall / jnp.where(beyond, q, 1.0), jnp.clip(w, -1e6, 1e6))


def _log_density(w: Array, q: Array) -> Array:
    return -w * w * exprel_excess(q * w) - _stirling_error(q) - LOG_SQRT_2PI


@jax.jit
def _density_expanded(w: Array, q: Array) -> tuple[Array, ...]:
    w = _held(w, q)
    value, (in_q,), ((bend,),) = taylor(lambda q: _log_density(w, q), [q])
    slope, across = jax.jvp(lambda q: -w * exprel(q * w), (q,), (jnp.ones_like(q),))
    return value, slope, in_q, -jnp.exp(q * w), across, bend


def _fall(u: Array, w: Array, q: Array) -> Array:
    """ln f(w) - ln f(w + u)."""
    return u * (w * exprel(q * w) + jnp.exp(q * w) * u * exprel_excess(q * u))


def _reach(w: Array, q: Array) -> Array:
    """The u at which the density has fallen far enough. The fall is convex, so Newton finds it."""
    slope, bend = w * exprel(q * w), jnp.exp(q * w)
    u = 2 * _FALL / (slope + jnp.sqrt(slope * slope + 2 * bend * _FALL))
    ratio = _FALL * q * q / bend
    u = jnp.where(q > 1e-3, jnp.minimum(u, log1p(ratio + jnp.sqrt(2 * ratio)) / q), u)
    for _ in range(3):
        u -= (_fall(u, w, q) - _FALL) / (slope + bend * u * exprel(q * u))
    return u


def _mills_ratio(w: Array, q: Array) -> tuple[Array, Array, Array]:
    """P(W > w)/f(w) for w >= 0, and its logarithm's two derivatives in q.

    The nodes are even in asinh(qu), to follow both of the integrand's scales.
    """
    still = lax.stop_gradient((w, q))
    reach = _reach(*still)
    scaled = jnp.maximum(-still[1] * reach, 0.1)
    span = log(scaled + jnp.sqrt(1 + scaled * scaled))
    nodes, weights = (a.astype(w.dtype).reshape(-1, *[1] * w.ndim) for a in (_NODES, _WEIGHTS))
    rising = jnp.exp(span * (nodes + 1) / 2)
    u, size = (reach / scaled / 2 * (rising + sign * (1 / rising)) for sign in (-1, 1))
    fall, (first,), ((second,),) = taylor(lambda q: _fall(u, w, q), [q])
    mass = weights * size * jnp.exp(-fall)
    total, a, b = (jnp.sum(mass * v, axis=0) for v in (1.0, -first, first * first - second))
    return total * span / 2, a / total, b / total - (a / total) ** 2


@jax.jit
def _survival_expanded(w: Array, q: Array) -> tuple[Array, ...]:
    """Below the mode it is found from the other tail, which is that of -W and -q."""
    (f, f_w, f_q, _, _, f_qq), w = _density_expanded(w, q), _held(w, q)
    below = w < 0
    sign = jnp.where(below, -1.0, 1.0).astype(w.dtype)
    mills, slope, bend = _mills_ratio(sign * w, sign * q)
    tail, tail_q = f + log(mills), f_q + sign * slope
    other = jnp.exp(jnp.where(below, tail, -1.0))
    factor = jnp.where(below, -other / (1 - other), 1.0)
    hazard, in_q = jnp.where(below, -factor, 1.0) / mills, factor * tail_q
    return (
        jnp.where(below, log1p(-other), tail),
        -hazard,
        in_q,
        -hazard * (f_w + hazard),
        hazard * jnp.where(below, in_q - f_q, slope),
        factor * (f_qq + bend) + in_q * (1 - factor) * tail_q,
    )


def mean_of_exp(sigma: Array, q: Array) -> Array:
    """E exp(sigma W), a ratio of gamma functions. It is infinite unless sigma q > -1."""
    finite = sigma * q > -1
    x = log1p(jnp.where(finite, sigma * q, 0.0))
    errors = _stirling_error(q * jnp.exp(-x / 2)) - _stirling_error(q)
    leading = sigma**2 * (exprel(x) - exprel_excess(x)) / exprel(x) ** 2 - x / 2
    return jnp.where(finite, jnp.exp(leading + errors), jnp.inf)


log_density = from_expansion(_density_expanded)  # ln f(w), given q
log_survival = from_expansion(_survival_expanded)  # ln P(W > w)
