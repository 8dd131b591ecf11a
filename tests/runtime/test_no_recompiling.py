"""What differs between two fits only in its numbers is compiled once."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.core.parametric.family import BUILT_IN, is_built_in
from tests.support import close

FORMULA = "Surv(time, status) ~ age"


@pytest.mark.parametrize(
    ("learnt", "listed"),
    [
        ("spline(1)", "spline([2, 90, 350])"),
        pytest.param("piecewise(2)", "piecewise([30, 100])", marks=pytest.mark.thorough),
        pytest.param("cure(spline(1))", "cure(spline([1, 50, 300]))", marks=pytest.mark.thorough),
    ],
)
def test_other_knots_compile_nothing(learnt, listed, compilations):
    heart = js.datasets.stanford_heart()
    heart["status"] *= heart["time"] < 300  # so that some seem to be cured
    other = heart.assign(time=heart["time"] * 1.3)
    js.fit(FORMULA, heart, learnt)
    with compilations() as count:
        js.fit(FORMULA, other, learnt)
        fit = js.fit(FORMULA, other, listed)
    assert count() == 0
    # A batch has its knots in its code.
    batch = js.fit_many([other["time"]], other["status"], other["age"], family=listed)
    close(fit.params, batch.params[0], 1e-8)


def test_every_named_family_is_known_by_its_name_and_not_traced_at_each_call():
    assert all(map(is_built_in, BUILT_IN.values()))


@pytest.mark.thorough
def test_firths_penalty_with_entries_takes_the_careful_sums_only_if_it_needs_them(compilations):
    rng = np.random.default_rng(3)
    start, x = rng.random(60), rng.normal(size=60)
    rows = {"start": start, "stop": start + rng.exponential(np.exp(x)), "died": np.ones(60), "x": x}
    js.cox("Surv(start, stop, died) ~ x + offset(0 * x)", rows, firth=True)

    # These rows enter after all the others have left, and their risk is e^40 times as great.
    late = {**rows, "start": start + 1000, "stop": rows["stop"] + 1000}
    both = {name: np.append(rows[name], late[name]) for name in rows}
    both["shift"] = np.repeat([0.0, 40.0], 60)
    with compilations() as count:
        drowned = js.cox("Surv(start, stop, died) ~ x + offset(shift)", both, firth=True)
    assert count() == 1
    level = js.cox("Surv(start, stop, died) ~ x + offset(0 * shift)", both, firth=True)
    close(drowned.params, level.params, 1e-9)
