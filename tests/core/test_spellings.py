"""An argument means the same under its alias, and cannot be given under both names."""

import inspect
from functools import partial

import jax
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.cli.study_file import read_study

KEY, TRUTH, DESIGN = jax.random.key(1), js.Exponential(), js.FixedTime(0.5)
TIME, EVENT, ARM = np.array([1.0, 2.0]), np.array([1, 1]), np.array([0, 1])


@pytest.mark.parametrize(
    "call",
    [
        lambda *args, **kwargs: js.sample(KEY, 50, TRUTH, *args, **kwargs)[0].max(),
        lambda *args, **kwargs: js.recruit(KEY, 50, TRUTH, *args, **kwargs).time.max(),
        lambda *args, **kwargs: js.calibrate(TRUTH, np.exp(-0.5), *args, **kwargs).limit,
    ],
    ids=["sample", "recruit", "calibrate"],
)
def test_a_design_has_two_spellings(call):
    ends = [call(DESIGN), call(design=DESIGN), call(censoring=DESIGN)]
    assert ends == pytest.approx([0.5] * 3, rel=1e-5)
    with pytest.raises(js.InputError, match="censoring is another spelling of design"):
        call(design=DESIGN, censoring=DESIGN)


def test_a_positional_argument_counts_as_given():
    with pytest.raises(js.InputError, match="Give only one"):
        js.sample(KEY, 5, TRUTH, None, design=DESIGN)
    with pytest.raises(js.InputError, match="Give only one"):
        js.recruit(KEY, 5, TRUTH, DESIGN, censoring=DESIGN)
    with pytest.raises(TypeError, match="positional"):
        js.sample(KEY, 5, TRUTH, DESIGN, DESIGN)


@pytest.mark.parametrize(
    "call",
    [
        partial(js.core.standardised_survival, TIME, EVENT, ARM, 1.0),
        partial(js.core.predict_incidence, TIME, EVENT, ARM, ARM[:1], 1.0),
    ],
)
def test_an_estimator_is_read_under_either_spelling(call):
    for spelling in ("estimator", "model"):
        assert spelling in inspect.signature(call).parameters
        with pytest.raises(js.InputError, match="Did you mean 'weibull'"):
            call(**{spelling: "weibul"})
    with pytest.raises(js.InputError, match="model is another spelling of estimator"):
        call(estimator="cox", model="cox")


def test_a_warning_still_points_to_the_users_line():
    with pytest.warns(UserWarning, match="n must be a number") as caught:
        js.sample(KEY, True, TRUTH, design=DESIGN)
    assert caught[0].filename == __file__


def test_a_limit_is_the_same_under_every_spelling():
    limits = [
        js.asymptotics(TRUTH, DESIGN, "exponential"),
        js.asymptotics(TRUTH, design=DESIGN, estimator="exponential"),
        js.asymptotics(TRUTH, censoring=DESIGN, family="exponential"),
    ]
    assert [limit.names for limit in limits] == [("Intercept",)] * 3
    assert [limit.censored for limit in limits] == pytest.approx([np.exp(-0.5)] * 3)
    with pytest.raises(js.InputError, match="family is another spelling of estimator"):
        js.asymptotics(TRUTH, DESIGN, "weibull", estimator="weibull")


def test_power_reads_its_estimator_under_either_spelling():
    for spelling in ("estimator", "test"):
        with pytest.raises(js.InputError, match="rho does not apply to the test 'cox'"):
            js.power([TRUTH, TRUTH], n=10, rho=1, **{spelling: "cox"})
    with pytest.raises(js.InputError, match="test is another spelling of estimator"):
        js.power([TRUTH, TRUTH], n=10, estimator="cox", test="cox")


def test_a_study_file_takes_either_spelling_of_its_design(tmp_path):
    def design_in(*tables):
        text = 'n = 10\nestimators = "weibull"\ntruth = { distribution = "exponential" }\n'
        text += "".join(f'[{table}]\ndesign = "fixed"\nlimit = 3\n' for table in tables)
        (tmp_path / "study.toml").write_text(text)
        return read_study(tmp_path / "study.toml").cells[0].design

    assert design_in("design").limit == design_in("censoring").limit == 3
    with pytest.raises(js.InputError, match="Give only one"):
        design_in("design", "censoring")
