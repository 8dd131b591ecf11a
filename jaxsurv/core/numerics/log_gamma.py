"""The standardised log-gamma law of Prentice (1974), smooth in its shape q through the normal at 0.

If G is gamma with shape a = 1/q^2 and mean 1, then W = ln(G)/q has

    ln f(w) = -(e^(qw) - 1 - qw)/q^2 - ln sqrt(2 pi) - e(a),

where e(a) is the error of Stirling's approximation to ln Gamma(a). A tail is this density's
integral by a fixed rule, so it has every derivative in q, which JAX's incomplete gamma function
lacks. A name such as ``f_wq`` is the derivative of a logarithm in w and q.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.numerics.derivatives import from_expansion, taylor
from jaxsurv.core.numerics.special import LOG_SQRT_2PI, exprel, exprel_excess, log, log1p

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# Stirling's series for e(a): the coefficients of 1/a, 1/a^3, 1/a^5 and so on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
# From this a on, that series is good to 1e-15.
_SHIFT = 10
# A tail is integrated until ln f has fallen by this much. e^-36 is float64's relative precision.
_FALL = 36.0


def _series(inverse: Array) -> Array:
    """Stirling's series for e(a), given 1/a."""
    total = jnp.zeros_like(inverse)
    for coefficient in _STIRLING[::-1]:
        total = coefficient + inverse * inverse * total
    return inverse * total


def _stirling_error(q: Array) -> Array:
    """e(a), which is ln Gamma(a) less Stirling's approximation, at a = 1/q^2.

    A small a is moved up to where the series holds, by Gamma(a + k) = a (a + 1) ... Gamma(a).
    """
    is_large = q * q * _SHIFT < 1
    a = 1 / jnp.where(is_large, 1.0, q * q)
    product = a
    for k in range(1, _SHIFT):
        product = product * (a + k)
    correction = (a + _SHIFT - 0.5) * log(a + _SHIFT) - _SHIFT - (a - 0.5) * log(a) - log(product)
    series = _series(jnp.where(is_large, q * q, 1 / (a + _SHIFT)))
    return series + jnp.where(is_large, 0.0, correction)


def _held(w: Array, q: Array) -> Array:
    """w, held within the range where e^(qw) and its powers are finite.

    Beyond that range the density is 0 to any precision.
    """
    largest_exponent = 200.0 if jnp.result_type(w) == jnp.float64 else 25.0
    beyond = q * w > largest_exponent
    return jnp.where(beyond, largest_exponent / jnp.where(beyond, q, 1.0), jnp.clip(w, -1e6, 1e6))


def _log_density(w: Array, q: Array) -> Array:
    return -w * w * exprel_excess(q * w) - _stirling_error(q) - LOG_SQRT_2PI


@jax.jit
def _density_expanded(w: Array, q: Array) -> tuple[Array, ...]:
    """ln f and its derivatives, in the order of ``from_expansion``."""
    w = _held(w, q)
    f, (f_q,), ((f_qq,),) = taylor(lambda q: _log_density(w, q), [q])
    f_w, f_wq = jax.jvp(lambda q: -w * exprel(q * w), (q,), (jnp.ones_like(q),))
    f_ww = -jnp.exp(q * w)
    return f, f_w, f_q, f_ww, f_wq, f_qq


def _fall(u: Array, w: Array, q: Array) -> Array:
    """ln f(w) - ln f(w + u), in a form that does not cancel."""
    return u * (w * exprel(q * w) + jnp.exp(q * w) * u * exprel_excess(q * u))


def _reach(w: Array, q: Array) -> Array:
    """The u at which ln f has fallen by ``_FALL``. The fall is convex, so Newton finds it."""
    slope = w * exprel(q * w)
    curvature = jnp.exp(q * w)
    # The first guess is where the fall's quadratic approximation gets there.
    u = 2 * _FALL / (slope + jnp.sqrt(slope * slope + 2 * curvature * _FALL))
    # For q > 0 the fall grows exponentially and that guess is too far. The second guess nearly
    # solves e^(qu) - 1 - qu = ratio, which leaves out the slope.
    ratio = _FALL * q * q / curvature
    u = jnp.where(q > 1e-3, jnp.minimum(u, log1p(ratio + jnp.sqrt(2 * ratio)) / q), u)
    for _ in range(3):
        u -= (_fall(u, w, q) - _FALL) / (slope + curvature * u * exprel(q * u))
    return u


def _mills_ratio(w: Array, q: Array) -> tuple[Array, Array, Array]:
    """P(W > w)/f(w) for w >= 0, and the first and second derivatives of its logarithm in q.

    The ratio is the integral of exp(-fall(u)) over u > 0. For q < 0 the integrand bends within
    1/|q| of 0, and then has a long exponential tail. To follow both scales, the Gauss-Legendre rule
    is taken in s = asinh(|q| u).
    """
    # The integral does not depend on where the nodes lie, so they need no derivatives.
    fixed_w, fixed_q = lax.stop_gradient((w, q))
    reach = _reach(fixed_w, fixed_q)
    # sinh(s) at the far end. Its least value makes the nodes nearly those of a rule in u itself.
    last_sinh = jnp.maximum(-fixed_q * reach, 0.1)
    span = log(last_sinh + jnp.sqrt(1 + last_sinh * last_sinh))

    along_first_axis = (-1,) + (1,) * w.ndim
    nodes = _NODES.astype(w.dtype).reshape(along_first_axis)
    weights = _WEIGHTS.astype(w.dtype).reshape(along_first_axis)
    exp_s = jnp.exp(span * (nodes + 1) / 2)
    # u is proportional to sinh(s), and du/ds to cosh(s).
    u, du_ds = (reach / last_sinh / 2 * (exp_s + sign * (1 / exp_s)) for sign in (-1, 1))

    # Differentiate under the integral.
    fall, (fall_q,), ((fall_qq,),) = taylor(lambda q: _fall(u, w, q), [q])
    mass = weights * du_ds * jnp.exp(-fall)
    factors = (1.0, -fall_q, fall_q * fall_q - fall_qq)
    total, first, second = (jnp.sum(mass * factor, axis=0) for factor in factors)
    return total * span / 2, first / total, second / total - (first / total) ** 2


@jax.jit
def _survival_expanded(w: Array, q: Array) -> tuple[Array, ...]:
    """ln S and its derivatives, in the order of ``from_expansion``.

    Only a tail that leads away from the mode at 0 is integrated. Below the mode that is the left
    tail, which is the right tail of -W, whose shape is -q. S is then one less that tail.
    """
    f, f_w, f_q, _, _, f_qq = _density_expanded(w, q)
    w = _held(w, q)
    below = w < 0
    sign = jnp.where(below, -1.0, 1.0).astype(w.dtype)
    mills, mills_q, mills_qq = _mills_ratio(sign * w, sign * q)
    log_tail = f + log(mills)
    tail_q = f_q + sign * mills_q
    left_tail = jnp.exp(jnp.where(below, log_tail, -1.0))
    chain = jnp.where(below, -left_tail / (1 - left_tail), 1.0)  # d ln S / d ln(tail)
    hazard = jnp.where(below, -chain, 1.0) / mills

    s_q = chain * tail_q
    s = jnp.where(below, log1p(-left_tail), log_tail)
    s_w = -hazard
    s_ww = -hazard * (f_w + hazard)
    s_wq = hazard * jnp.where(below, s_q - f_q, mills_q)
    s_qq = chain * (f_qq + mills_qq) + s_q * (1 - chain) * tail_q
    return s, s_w, s_q, s_ww, s_wq, s_qq


def mean_of_exp(sigma: Array, q: Array) -> Array:
    """E exp(sigma W), which is infinite unless sigma q > -1.

    It is Gamma(a + sigma/q) / (Gamma(a) a^(sigma/q)). Each gamma function is split into Stirling's
    approximation and its error, so that nothing cancels as q goes to 0.
    """
    finite = sigma * q > -1
    x = log1p(jnp.where(finite, sigma * q, 0.0))  # a + sigma/q = a e^x
    errors = _stirling_error(q * jnp.exp(-x / 2)) - _stirling_error(q)
    leading = sigma**2 * (exprel(x) - exprel_excess(x)) / exprel(x) ** 2 - x / 2
    return jnp.where(finite, jnp.exp(leading + errors), jnp.inf)


log_density = from_expansion(_density_expanded)  # ln f(w), as a function of (w, q)
log_survival = from_expansion(_survival_expanded)  # ln P(W > w), as a function of (w, q)
