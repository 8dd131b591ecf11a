"""A study file can ask for looks, and its simulation and its power then agree."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsurv as js
from jaxsurv.cli import main
from jaxsurv.cli.study_file import read_study
from tests.support import ROOT, close

EVENTS, FUTILITY = "events = [160, 240, 320]", "futility = [-0.5, 0.5]"


def written(folder, changes):
    text = (ROOT / "examples" / "looks.toml").read_text(encoding="utf-8")
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {EVENTS: "fractions = [0.5, 0.75, 1]", "dropout": "end = 40\ndropout"},
        {EVENTS: "dates = [24, 32, 40]", FUTILITY: 'futility = "pocock"\npower = 0.9'},
        {FUTILITY: "", "sides = 1": "sides = 2\nrho = 0.5"},
    ],
)
def test_power_and_simulation_agree_at_each_look(tmp_path, changes):
    path = str(written(tmp_path, changes))
    tables = []
    for command in ("simulate", "power"):
        result = CliRunner().invoke(main, [command, path, "--json"], catch_exceptions=False)
        tables.append(pd.DataFrame(json.loads(result.stdout)["summary"]))
    simulated, computed = tables
    assert not simulated["failures"].any()
    chances = computed.filter(regex="power|reject|futile").columns
    close(simulated[chances], computed[chances], 0, 0.025)
    sizes = computed.filter(regex="expected|date_|events_").columns
    close(simulated[sizes], computed[sizes], 0.015)
    assert len(chances) + len(sizes) == 16
    assert np.all(computed["expected_events"] < computed["events"])
    assert " stop " in CliRunner().invoke(main, ["power", path]).stdout


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({EVENTS: "events = [240, 160]"}, r"In \[looks\]: The looks' events must rise"),
        ({EVENTS: ""}, "one of the keys"),
        ({EVENTS: "fractions = [0.5, 1]", FUTILITY: ""}, "Give end or events"),
        ({FUTILITY: "futility = [0, 3]"}, "futility must be below efficacy"),
        ({FUTILITY: "power = 0.9"}, "power is used only"),
        ({"dropout": "events = 300\ndropout"}, "the design has events = 300"),
        ({'["logrank"]': '["cox"]'}, 'List "logrank"'),
        ({"sides = 1": ""}, "one-sided"),
    ],
)
def test_bad_looks_are_named(tmp_path, changes, message):
    with pytest.raises(js.InputError, match=message):
        read_study(written(tmp_path, changes))
