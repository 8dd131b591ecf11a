"""Curves and tests refuse the same bad arguments in the same words, alone or in a batch."""

import numpy as np
import pytest

import jaxsurv as js
from tests.support import close

TIME = np.arange(1.0, 9)
STATUS = np.array([1, 2, 1, 1, 0, 1, 2, 1])
ARM = np.array([0, 1, 0, 0, 1, 1, 0, 1])
TABLE = {"time": TIME, "status": STATUS, "died": STATUS > 0, "arm": ARM}
TIMES = np.array([TIME, TIME[::-1]])

WITH_RHO = {
    "logrank": lambda rho: js.logrank("Surv(time, died) ~ arm", TABLE, rho=rho),
    "gray_test": lambda rho: js.gray_test("Surv(time, status) ~ arm", TABLE, rho=rho),
    "maxcombo": lambda rho: js.maxcombo("Surv(time, died) ~ arm", TABLE, rho=[rho], gamma=[0]),
    "core.maxcombo": lambda rho: js.core.maxcombo(TIME, STATUS > 0, ARM, rho=[rho], gamma=[0]),
    "logrank_many": lambda rho: js.logrank_many(TIMES, STATUS > 0, ARM, rho=rho),
    "gray_test_many": lambda rho: js.gray_test_many(TIMES, STATUS, ARM, rho=rho),
}


@pytest.mark.parametrize("test", WITH_RHO)
@pytest.mark.parametrize(
    ("rho", "wanted"), [(np.nan, "finite"), (np.inf, "finite"), (None, "a number")]
)
def test_an_exponent_must_be_a_finite_number(test, rho, wanted):
    with pytest.raises(js.InputError, match=rf"^rho(\[0\])? must be {wanted}"):
        WITH_RHO[test](rho)


def test_maxcombo_names_the_exponent_that_is_negative():
    with pytest.raises(js.InputError, match=r"gamma\[1\] must be 0 or more"):
        js.maxcombo("Surv(time, died) ~ arm", TABLE, rho=[0, 0], gamma=[0, -1])


def test_grays_exponent_may_be_negative_alone_or_in_a_batch():
    rho = np.float32(-1)
    close(WITH_RHO["gray_test_many"](rho).p_value[0], WITH_RHO["gray_test"](rho).p_value, 1e-12)


@pytest.mark.parametrize(
    ("many", "arguments", "name"),
    [
        (js.kaplan_meier_many, (None, STATUS > 0), "time"),
        (js.kaplan_meier_many, (TIMES, None), "event"),
        (js.cumulative_incidence_many, (TIMES, None, [3]), "status"),
        (js.logrank_many, (TIMES, STATUS > 0, None), "group"),
        (js.gray_test_many, (TIMES, STATUS, None), "group"),
    ],
)
def test_a_batch_names_the_column_that_it_lacks(many, arguments, name):
    with pytest.raises(js.InputError, match=f"^{name} must give each row's {name}"):
        many(*arguments)


@pytest.mark.parametrize("many", [js.logrank_many, js.gray_test_many])
def test_a_batch_of_tests_needs_two_groups(many):
    with pytest.raises(js.InputError, match="from 2 to 100 different labels, not 1"):
        many(TIMES, STATUS > 0, np.zeros(8))
