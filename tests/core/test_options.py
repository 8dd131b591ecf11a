"""Every layer takes the same kinds of number, and refuses the rest in the same words."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.support import SMALL, close

FORMULA = "Surv(t, e) ~ male"
# One argument from each layer, by its name. Each call gives a number that depends on it.
REAL = {
    "rate": lambda value: js.Exponential(value).rate,
    "level": lambda value: js.cox(FORMULA, SMALL).summary(level=value)["lower"].item(),
    "rho": lambda value: js.logrank(FORMULA, SMALL, rho=value).statistic,
    "fixed": lambda value: js.cox(FORMULA, SMALL, fixed={"male": value}).loglik,
}
WHOLE = {
    "n": lambda value: js.sample(jax.random.key(1), value, js.Exponential(1.0))[0].size,
    "replicates": lambda value: len(js.cox("Surv(t, e) ~ age", SMALL).bootstrap(value).replicates),
}
ONCE_READ_AS_ONE = {"rho", "fixed", "n"}


@pytest.mark.parametrize("name", REAL)
def test_a_number_of_any_library_and_width(name):
    for value in np.float32(0.75), np.float16(0.75), np.array(0.75), jnp.array(0.75):
        close(REAL[name](value), REAL[name](0.75), 0)


@pytest.mark.parametrize("name", WHOLE)
def test_a_whole_number_of_any_type(name):
    assert [WHOLE[name](value) for value in (3, 3.0, np.int8(3), np.float32(3))] == [3] * 4
    with pytest.raises(js.InputError, match=f"{name} must be a whole number from 1 up, not 2.5"):
        WHOLE[name](2.5)


@pytest.mark.parametrize("name", [*REAL, *WHOLE])
def test_what_is_not_a_number(name):
    call = (REAL | WHOLE)[name]
    for value in "1", float("nan"), [1.0]:
        with pytest.raises(js.InputError, match=f"^{name}.* must "):
            call(value)
    for flag in True, np.True_:
        if name in ONCE_READ_AS_ONE:
            with pytest.warns(UserWarning, match="must be a number, not True") as caught:
                assert call(flag) == call(1)
            assert caught[0].filename == __file__
        else:
            with pytest.raises(js.InputError, match=f"^{name} must .*True"):
                call(flag)
