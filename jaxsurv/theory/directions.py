"""Which way a one-sided test faces. Its *side* is 1 if a large z rejects, and -1 if a small one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.estimator import Estimator
from jaxsurv.core.fingerprint import edition
from jaxsurv.core.options import Scalar, is_known
from jaxsurv.errors import InputError, one_of
from jaxsurv.populations.own_code import own_code
from jaxsurv.populations.reporting import warn_if
from jaxsurv.runtime.compiling import computing_in, run_unpadded
from jaxsurv.theory.z_tests import ZTest

# The directions that speak of life, and those that speak of a parameter's value.
OF_LIFE = {"longer": 1, "shorter": -1}
_OF_VALUE = {"greater": 1, "less": -1}

_TRIAL_TIMES = np.geomspace(0.01, 100, 9)  # at which an estimator's curves are compared
_NO_CHANGE = 1e-8  # in ln S; less than this may be the error of a family's own quadrature
_NO_EFFECT = 1e-7  # in the drift of z


def _sign_of_effect(times: Array, estimator: Estimator) -> Array:
    changes = estimator.large_sample().effect_on_survival(times)
    rises, falls = jnp.any(changes > _NO_CHANGE), jnp.any(changes < -_NO_CHANGE)
    return rises.astype(int) - falls.astype(int)


def side_of_longer_life(estimator: Estimator) -> int:
    """The sign of a coefficient that makes life longer, or 0 if neither sign simply does.

    It is found from what the linear predictor does to the survival curve. If that lifts the curve
    at some times and lowers it at others, as a shape parameter would, there is no such sign.
    """
    users_code = own_code(estimator)
    if users_code is not None and users_code.traced:  # It cannot be compiled apart from its caller.
        with computing_in(), jax.ensure_compile_time_eval():
            sign = _sign_of_effect(jnp.asarray(_TRIAL_TIMES), estimator)
        # It is not known if the family holds a number that the caller's jit is tracing.
        return int(sign) if is_known(sign) else 0
    with edition(users_code):
        static = {"estimator": estimator}
        return int(run_unpadded(_sign_of_effect, [_TRIAL_TIMES], static, users_code))


def _longer_side_of(test: ZTest) -> int:
    """The side on which life is longer, or 0 if what is tested says nothing simple about that."""
    if test.estimator is None:
        return 1
    return side_of_longer_life(test.estimator) if test.tests_a_coefficient else 0


def side_of(test: ZTest, direction: str | None, sides: int) -> int | None:
    """The side that the user asked for, or None for a Wald test that is to face the true effect."""
    if direction is None:
        return 1 if test.estimator is None else None
    one_of("direction", direction, [*OF_LIFE, *_OF_VALUE])
    if sides != 1:
        raise InputError(
            "A direction is for a one-sided test. Give sides=1 as well, and its alpha."
        )
    if direction in _OF_VALUE:
        if not test.has_parameter:
            raise InputError(f'The {test.title} has no parameter: say "longer" or "shorter".')
        return _OF_VALUE[direction]
    longer_side = _longer_side_of(test)
    if longer_side == 0:
        raise InputError(
            f'This parameter does not simply make life {direction}. Give direction="greater" or '
            '"less", for the side of null on which it is to be shown to lie.'
        )
    return longer_side * OF_LIFE[direction]


def title_of(test: ZTest, direction: str | None) -> str:
    """The test's name in a sentence, with the way that it faces."""
    if direction is None:
        return test.title
    aim = f"for {direction} life" if direction in OF_LIFE else direction
    return f"{test.title} ({aim})"


def oriented(drift: Scalar, side: int | None) -> Scalar:
    """The drift of z, with the sign that makes it positive on the side where the test rejects."""
    if side is None:
        return abs(drift)  # type: ignore[return-value]
    return side * drift


def warn_of_a_harmful_guess(test: ZTest, drift: Scalar) -> None:
    """Warn if a Wald test that was left to face the true effect has turned to shorter life."""
    longer_side = _longer_side_of(test)
    if longer_side != 0:
        warn_if(
            longer_side * drift < -_NO_EFFECT,  # with no effect, the power is alpha on either side
            "The one-sided test was given no direction, and the true effect is towards shorter "
            'life than null allows, so this is the power to show harm. Give direction="longer" for '
            'the power to show benefit or non-inferiority, or "shorter" if harm is what you mean.',
            UserWarning,
        )
