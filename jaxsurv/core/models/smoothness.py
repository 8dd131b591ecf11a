"""Whether a user's equations are smooth enough for the sandwich.

The sandwich needs the slope of the equations' *expectation*. An equation such as ``y < theta``
jumps, and autodiff sees none of the slope that the jumps add up to. A root may still be found, and
its standard error would then be wrong with no sign of it. A corner, as in Huber's function, does no
harm in an equation. In a log-likelihood it is a jump in the score.

So if the function branches on its parameters at all, its change across the estimate is compared
with the integral of its slope. What the slope cannot account for is due to jumps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsurv.core import jaxprs

_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
_CORNERS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k"}

_POINTS = np.array([-1, -0.5, 0, 0.5, 1])
_FINE_RULE = np.array([1, 4, 2, 4, 1]) / 6  # Simpson's, on all of those points
_ROUGH_RULE = np.array([1, 0, 4, 0, 1]) / 3  # and on three of them
_MOST_UNEXPLAINED = 0.05  # as a share of an equation's change, or of its standard deviation
_LONGEST_REACH = 0.25  # on a working scale that has no units


def _may_branch(program: jaxprs.OpenOrClosed, moving: list[bool], rough: set[str]) -> bool:
    """Whether one of the ``rough`` operations acts on something made from the ``moving`` inputs."""
    jaxpr = jaxprs.without_constants(program)
    moves = {variable for variable, flag in zip(jaxpr.invars, moving, strict=True) if flag}

    def is_rough(equation: JaxprEqn) -> bool:
        return equation.primitive.name in rough

    for equation in jaxpr.eqns:
        flags = [any(v in moves for v in jaxprs.variables([atom])) for atom in equation.invars]
        if not any(flags):
            continue
        moves.update(equation.outvars)
        body = jaxprs.jit_body(equation)
        if body is not None:
            if _may_branch(body, flags, rough):
                return True
        # A function with a rule for its derivative, such as logaddexp, branches only to keep its
        # digits. JAX's relu is the exception.
        elif equation.primitive.name == "custom_jvp_call":
            sources = map(jaxprs.source_of, jaxprs.inner_programs(equation))
            if "max" in rough and any(source.startswith("relu") for source in sources):
                return True
        elif jaxprs.holds(equation, is_rough):
            return True
    return False


def may_jump(program: ClosedJaxpr, has_likelihood: bool) -> bool:
    """Whether a row's equations, or its score, could jump as the parameters move."""
    # In a likelihood, this hides some of the score's slope, just as a jump does.
    if any(equation.primitive.name == "stop_gradient" for equation in program.eqns):
        return True
    moving = [position == 0 for position in range(len(program.in_avals))]
    with jaxprs.standing_aside("The search for branches in a model"):
        return _may_branch(program, moving, (_JUMPS | _CORNERS) if has_likelihood else _JUMPS)
    return True


def jumps(
    equations: Callable[[Array], Array],
    theta: Array,
    se: Array,
    spread: Array,
    has_units: np.ndarray,
) -> Array:
    """Whether the summed ``equations`` jump within about a standard error of ``theta``.

    Args:
        equations: Their sum over the rows (k,), at working parameters (k,).
        theta: Where the search ended.
        se: Its standard errors. They are 0 for a held parameter, and NaN if the search failed.
        spread: The standard deviation of each summed equation. It is infinite for any to ignore.
        has_units: Which working parameters are in the data's units, where no fixed length is long.
    """
    # Unequal shares, so that a difference of two parameters moves too.
    shares = np.linspace(1.0, 0.5, len(theta)).astype(theta.dtype)
    longest = np.where(has_units, np.inf, _LONGEST_REACH).astype(theta.dtype)
    reach = shares * jnp.where(se < longest, se, _LONGEST_REACH)

    def along(point: Array) -> tuple[Array, Array]:
        return jax.jvp(equations, (theta + point * reach,), (reach,))

    values, slopes = lax.map(along, _POINTS.astype(theta.dtype))
    fine, rough = (
        jnp.sum(rule.astype(theta.dtype)[:, None] * slopes, axis=0)
        for rule in (_FINE_RULE, _ROUGH_RULE)
    )
    change = values[-1] - values[0]
    allowed = _MOST_UNEXPLAINED * jnp.maximum(jnp.abs(change), spread) + 3 * jnp.abs(fine - rough)
    rounding = jnp.finfo(theta.dtype).eps ** 0.5 * (jnp.abs(change) + jnp.abs(values[0]))
    # An equation of steps alone has no slope anywhere, even where it meets no step.
    has_no_slope = jnp.all(slopes == 0, axis=0) & jnp.isfinite(spread) & jnp.isnan(se)
    return jnp.any((jnp.abs(change - fine) > allowed + rounding) | has_no_slope)
