"""Evaluate a pure function of a setting: compiled and checked, or as JAX if anything is traced."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxsurv.errors import ConvergenceWarning, InputError
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.settings import is_known
from jaxsurv.runtime.compiling import run_unpadded
from jaxsurv.runtime.fingerprint import edition
from jaxsurv.theory.setting import Setting

UNSETTLED = "an integral does not settle, so a moment that it needs may be infinite"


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
            "negative, and must list its jumps and corners in breaks=."
        )
    if unending > 1e-12:
        raise InputError(
            f"With the {truths} truth, a share {unending:.3g} of the observed times is infinite. "
            "Give a design that ends."
        )


def warn_that(message: str) -> None:
    """A warning at the user's call."""
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
