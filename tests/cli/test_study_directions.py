"""A study file can give its one-sided tests a direction, and hears of settings that do nothing."""

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.cli import study_power
from jaxsurv.cli.study_file import read_study
from jaxsurv.cli.study_run import run_study

HARM = """
n = 200
replicates = 1000
estimators = {estimators}
control = {{ distribution = "exponential", rate = 0.05 }}
treated = {{ distribution = "exponential", rate = 0.08 }}
censoring = {{ design = "fixed", limit = 24 }}
randomisation = {{ block = [2, 4] }}
[tests]
alpha = 0.025
{tests}
"""


def study_of(folder, estimators, tests):
    (folder / "study.toml").write_text(HARM.format(estimators=estimators, tests=tests))
    return read_study(folder / "study.toml")


@pytest.mark.parametrize(
    "direction", ["shorter", pytest.param("longer", marks=pytest.mark.thorough)]
)
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.thorough
def test_power_and_simulation_face_the_same_way(tmp_path, direction):
    estimators = ["logrank", "restricted_mean_difference", "cox", "weibull", "likelihood_ratio"]
    study = study_of(tmp_path, estimators, f'sides = 1\ndirection = "{direction}"\ntau = 24')
    computed = study_power.as_table(study_power.plans(study, None, "n"))["power"].to_numpy()
    simulated = run_study(study, True)[1].query("parameter == 'arm'")["power"].to_numpy()
    assert np.all(simulated > 0.75 if direction == "shorter" else simulated < 0.002)
    assert np.all(np.abs(computed - simulated[:4]) < 0.04)


@pytest.mark.parametrize(
    ("tests", "message"),
    [("sides = 1", "cox stay two-sided"), ("rho = 1", "rho under .tests. is not used")],
)
def test_a_setting_that_does_nothing_is_named(tmp_path, tests, message):
    with pytest.warns(UserWarning, match=message):
        study_of(tmp_path, ["cox"], tests)


@pytest.mark.parametrize(
    ("tests", "message"),
    [('direction = "longer"', "Give sides = 1"), ('sides = 1\ndirection = "up"', "'shorter'")],
)
def test_a_direction_that_cannot_apply_is_refused(tmp_path, tests, message):
    with pytest.raises(js.InputError, match=message):
        study_of(tmp_path, ["cox"], tests)
