"""Evaluate a pure function of a setting: compiled and checked, or as JAX if anything is traced."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import is_known
from jaxsurv.errors import InputError
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.reporting import warn_if
from jaxsurv.runtime.compiling import run_unpadded
from jaxsurv.theory.setting import Setting

UNSETTLED = (
    "an integral does not settle, so a moment that it needs may be infinite, or a hazard may have "
    "too many peaks"
)


@cache
def _jitted(function: Callable[..., Any], static: tuple[str, ...]) -> Any:
    return jax.jit(function, static_argnames=static)


def computed(function: Callable[..., Any], setting: Setting, *args: Any, **static: Any) -> Any:
    """``function(setting, *args, **static)``. New numbers compile nothing."""
    code = own_code((setting.truths, setting.designs, static))
    with edition(code):
        if is_known(setting, args) and not (code and code.traced):
            return run_unpadded(function, (setting, *args), static, code)
        return _jitted(function, tuple(static))(setting, *args, **static)


def require_integrable(unending: Any, unaccounted: Any, setting: Setting) -> None:
    """Raise if the grid does not hold the whole population."""
    truths = " or ".join(dict.fromkeys(type(truth).__name__ for truth in setting.truths))
    if np.isnan(unaccounted):
        raise InputError(
            f"The {truths} truth cannot be integrated with this design. A Hazard must not be "
            "negative, and its integral must settle: list its jumps in breaks=."
        )
    if unending > 1e-12:
        raise InputError(
            f"With the {truths} truth, a share {unending:.3g} of the observed times is infinite. "
            "Give a design that ends."
        )


def misses_subjects(unaccounted: ArrayLike) -> Array | np.bool_:
    """Whether a grid is too coarse to trust, from the share that it did not account for."""
    library = np if is_known(unaccounted) else jnp
    tolerance = 1e-6 if library.result_type(unaccounted) == np.float64 else 1e-3
    return ~(library.abs(unaccounted) <= tolerance)  # type: ignore[no-any-return]


def warn_if_traced_badly(unending: ArrayLike, unaccounted: ArrayLike, result: ArrayLike) -> None:
    """The checks that can be made under ``jit`` or ``grad``, where nothing can be raised."""
    warn_if(
        misses_subjects(unaccounted) | (jnp.asarray(unending) > 1e-12) | jnp.isnan(result).any(),
        "A large-sample result is NaN or may be wrong: an integral does not settle, or there is no "
        "limit. Make the same call outside jit and grad, where it is refined and checked in full.",
    )
