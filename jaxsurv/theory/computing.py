"""Evaluate a pure function of a setting, and check that its grid held the whole population.

With plain numbers the function is compiled in float64, and a bad grid raises an error. If the
caller is tracing any number, as under ``grad``, it joins that trace, where it can only warn.
"""

from collections.abc import Callable, Hashable
from functools import cache
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import Scalar, is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.reporting import warn_if
from jaxsurv.runtime.compiling import run_unpadded
from jaxsurv.theory.population import Missed
from jaxsurv.theory.setting import Setting

Result = TypeVar("Result")

NEGLIGIBLE_SHARE = 1e-12  # of the subjects: this much may be rounding error
UNSETTLED = (
    "an integral does not settle, so a moment that it needs may be infinite, or a hazard may have "
    "too many peaks"
)


@cache
def _jitted(function: Callable[..., Result], static: tuple[str, ...]) -> Callable[..., Result]:
    return jax.jit(function, static_argnames=static)


def computed(
    function: Callable[..., Result], setting: Setting, *args: object, **static: Hashable
) -> Result:
    """``function(setting, *args, **static)``, with NumPy's arrays in it unless something is traced.

    New numbers in ``setting`` and ``args`` compile nothing.
    """
    users_code = own_code((setting.truths, setting.designs, static))
    closes_over_a_tracer = users_code is not None and users_code.traced
    with edition(users_code):
        if is_known(setting, args) and not closes_over_a_tracer:
            return cast(Result, run_unpadded(function, (setting, *args), static, users_code))
        return cast(Result, _jitted(function, tuple(static))(setting, *args, **static))


def float_if_known(value: Scalar) -> Scalar:
    """A result as users get it: a Python float, unless JAX is tracing it."""
    return float(value) if is_known(value) else value


def require_integrable(missed: Missed, setting: Setting) -> None:
    """Raise if no grid, however fine, could hold the whole population."""
    truths = " or ".join(dict.fromkeys(type(truth).__name__ for truth in setting.truths))
    if np.isnan(missed.unaccounted):
        raise InputError(
            f"The {truths} truth cannot be integrated with this design. A Hazard must not be "
            "negative, and its integral must settle: list its jumps in breaks=."
        )
    if missed.unending > NEGLIGIBLE_SHARE:
        raise InputError(
            f"With the {truths} truth, a share {missed.unending:.3g} of the observed times is "
            "infinite. Give a design that ends."
        )


def misses_subjects(unaccounted: ArrayLike) -> Array | np.bool_:
    """Whether a grid is too coarse to trust, from the share that it did not account for."""
    library = np if is_known(unaccounted) else jnp
    tolerance = 1e-6 if library.result_type(unaccounted) == np.float64 else 1e-3
    return ~(library.abs(unaccounted) <= tolerance)  # so that NaN counts as too coarse


def warn_if_traced_badly(missed: Missed, result: Array) -> None:
    """The checks that can be made under ``jit`` or ``grad``, where nothing can be raised."""
    never_ends = jnp.asarray(missed.unending) > NEGLIGIBLE_SHARE
    warn_if(
        misses_subjects(missed.unaccounted) | never_ends | jnp.isnan(result).any(),
        "A large-sample result is NaN or may be wrong: an integral does not settle, or there is no "
        "limit. Make the same call outside jit and grad, where it is refined and checked in full.",
    )
