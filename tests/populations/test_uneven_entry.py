"""An Accrual whose rates hold over unequal periods."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.support import close

# 15 subjects enter in the first period, none in the second, and 45 in the third.
DESIGN = js.Accrual(24, end=30, ramp=[5, 0, 3], breaks=[3, 9])


def entered(date):
    return np.interp(date, [0, 3, 9, 24], [0, 0.25, 0.25, 1])


def test_the_dates_of_entry_follow_the_rates():
    draw = jax.jit(lambda key: js.recruit(key, 5000, js.Exponential(0.1), DESIGN).entry)
    entry = np.asarray(draw(jax.random.key(1)))
    assert stats.kstest(entry, entered).pvalue > 0.001
    assert not np.any((entry > 3) & (entry < 9))
    dates = np.array([-1, 2, 5, 12, 40.0])
    close(
        jax.jit(pickle.loads(pickle.dumps(DESIGN.stretched(2))).entered)(2 * dates), entered(dates)
    )


def test_a_design_without_breaks_keeps_the_text_that_seeds_its_cell():
    text = "Accrual(duration=4.0, end=6.0, dropout=None, ramp=(1.0, 2.0), events=None)"
    assert repr(js.Accrual(4, 6, ramp=[1, 2])) == text
    assert repr(DESIGN).endswith("breaks=(3.0, 9.0))")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")
def test_traced_breaks_in_a_study_and_the_share_that_is_censored():
    def trial(key, second):
        design = js.Accrual(24, end=30, ramp=[5, 0, 3], breaks=[3, second])
        time, event = js.sample(key, 200, js.Exponential(0.1), design)
        return {"censored": 1 - event.mean(), "time": time.mean()}

    results = js.simulate(trial, {"second": [9.0, 2.0]}, replicates=2000, seed=1)
    dates = np.linspace(0, 24, 24_001)
    censored = np.diff(entered(dates)) @ np.exp(-0.1 * (30 - (dates[1:] + dates[:-1]) / 2))
    row = results.means().iloc[0]
    assert abs(row["mean"] - censored) < 4 * row["mean_mcse"]
    close(js.asymptotics(js.Exponential(0.1), DESIGN, "exponential").censored, censored, 1e-7)
    failures = results.failures()
    assert failures["reason"].str.contains("breaks do not rise").all()
    assert set(failures["second"]) == {2.0}
    assert failures["failures"].sum() == 2000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ramp": [1, 2], "breaks": [3, 9]}, "breaks make 3 periods"),
        ({"ramp": 6, "breaks": [3]}, "ramp must be a list"),
        ({"ramp": [1, 2, 3], "breaks": [9, 3]}, "breaks must rise"),
        ({"ramp": [1, 2], "breaks": [24]}, "come before entry ends at 24"),
        ({"ramp": [1, 2], "breaks": [0]}, "breaks must be positive"),
    ],
)
def test_bad_breaks_are_named(arguments, message):
    with pytest.raises(js.InputError, match=message):
        js.Accrual(24, **arguments)
