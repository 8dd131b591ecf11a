import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsurv as js
from jaxsurv.cli import main
from tests.support import ROOT, close, dataset, link, python, reference

AGE = "Surv(time, status) ~ age"
STUDY = """
n = 150
replicates = 300
estimators = ["exponential"]
[truth]
distribution = "weibull"
shape = [1, 2]
[censoring]
design = "fixed"
share = 0.25
"""


@pytest.fixture(autouse=True)
def folder(heart, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heart.to_csv("heart.csv", index=False, sep=";", decimal=",")


def invoke(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_fit_as_json_csv_plot_and_saved_file(tmp_path):
    result = invoke(
        "fit", "heart.csv", AGE, "--json", "--csv", "a.csv", "--plot", "a.png", "--save", "a"
    )
    record, expected = json.loads(result.stdout), reference("stanford-heart")["age"]
    for params in (
        list(record["params"].values()),
        pd.read_csv("a.csv")["estimate"],
        js.load("a").params,
    ):
        close(params, expected["params"])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_other_commands_give_the_librarys_answers(heart):
    def record(*arguments):
        return json.loads(invoke(*arguments, "--json", "--plot", "p.svg").stdout)

    old = "Surv(time, status) ~ I(age > 50)"
    close(record("cox", "heart.csv", AGE)["loglik"], js.cox(AGE, heart).loglik)
    close(record("logrank", "heart.csv", old)["p_value"], js.logrank(old, heart).p_value)
    assert record("km", "heart.csv", "Surv(time, status) ~ 1")["summary"][0]["median"] == 631
    close(
        record("impute", "heart.csv", "Surv(time, status)")["imputed"],
        js.impute(heart["time"], heart["status"]),
    )


def test_competing_risks_and_flexible_models_from_a_file():
    def record(*arguments):
        return json.loads(invoke(*arguments, "--json", "--plot", "p.svg").stdout)

    d, expected = dataset("pbc"), reference("competing")["pbc"]
    d.assign(cause=d["cause"].map({0: "left", 1: "death", 2: "graft"})).to_csv("pbc.csv")
    found = record("incidence", "pbc.csv", "Surv(time, cause) ~ group", "--censored", "left")
    close(found["p_values"]["graft"], expected["gray"]["plain"][1][1])
    formula = "Surv(time, cause) ~ age + z"
    found = record("finegray", "pbc.csv", formula, "--censored", "left", "--cause", "graft")
    close(list(found["params"].values()), expected["fine_gray"][1]["params"])
    formula = "Surv(time, cause == 'death') ~ age + z"
    found = record(
        "fit", "pbc.csv", formula, "--family", "spline(0)", "--varying", "gamma1=stratum"
    )
    assert "gamma1:stratum[T.m]" in found["params"]
    found = record("cox", "pbc.csv", formula, "--firth")
    close(found["loglik"], js.cox(formula.replace("'death'", "1"), d, firth=True).loglik)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv", AGE], "no file none.csv"),
        (
            ["cox", "heart.csv", "Surv(time, status) ~ t5"],
            "'t5' is missing in row 3.*--missing drop",
        ),
        (["km", "heart.csv", "Surv(time, stat) ~ 1"], "Did you mean 'status'"),
        (["fit", "heart.csv", AGE, "--fixed", "lambda"], "--fixed needs a number"),
        (["fit", "heart.csv", AGE, "--plot", "a.doc"], "ending for a plot"),
        (["fit", "heart.csv", AGE, "--csv", "no/a.csv"], "does not exist"),
        (
            ["impute", "heart.csv", "Surv(time, status)", "--csv", "./heart.csv"],
            "overwrite the input",
        ),
        (["fit", "heart.csv", AGE, "--save", "link"], "overwrite the input"),
    ],
)
def test_a_mistake_is_one_line_on_stderr(arguments, message, tmp_path):
    if "link" in arguments:
        link(tmp_path / "link", "heart.csv")
    before, result = (tmp_path / "heart.csv").read_bytes(), invoke(*arguments)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert re.search(message, result.stderr)
    assert (tmp_path / "heart.csv").read_bytes() == before


def test_a_failed_fit_says_so_and_exits_with_1():
    result = invoke("cox", "heart.csv", "Surv(time, status == 7) ~ age", "--json")
    assert result.exit_code == 1
    assert "no events" in result.stderr
    assert json.loads(result.stdout)["converged"] is False


def test_help_does_not_import_jax():
    done = python("-X", "importtime", "-m", "jaxsurv", "fit", "--help")
    assert "Example" in done.stdout
    assert not re.search(r"\| +(jax|pandas|numpy)$", done.stderr, re.MULTILINE)
    assert js.__version__ in invoke("--version").stdout


@pytest.mark.thorough
def test_the_cache_really_hits(tmp_path):
    env, runs = {"JAXSURV_CACHE": str(tmp_path / "cache")}, []
    for _ in range(2):
        printed = python("-m", "jaxsurv", "cox", "heart.csv", AGE, env=env).stdout
        runs.append((printed, {p: p.stat().st_ino for p in (tmp_path / "cache").glob("code/*")}))
    assert all(runs[0])
    assert runs[1] == runs[0]  # an entry that was written again would be a new file


def test_a_study_file(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    assert invoke("simulate", "study.toml", "--csv", "a.csv", "--checkpoint", "work").exit_code == 0
    table = pd.read_csv("a.csv")
    close(table["true_value"][0], 0, 0, 1e-8)
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    invoke("simulate", "study.toml", "--csv", "b.csv", "--checkpoint", "work", "--save", "all")
    pd.testing.assert_frame_equal(pd.read_csv("b.csv"), table)
    assert len(js.load("all").replicates) == 600


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "Did you mean 'replicates'"),
        ("shape", "shap", r"\[truth\].*Did you mean 'shape'"),
        ("design", "desing", "'desing'"),
        ('"weibull"', "\"__import__('os')\"", "Unknown distribution"),
        ("[1, 2]", '"1 + 1"', "shape must be a number"),
        ("0.25", "25", "between 0 and 1"),
        ('["exponential"]', '["cox"]', "needs a covariate"),
        ("n = 150", "n = ", "not valid TOML"),
    ],
)
def test_mistakes_in_a_study_file(old, new, message, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    result = invoke("simulate", "study.toml")
    assert result.exit_code == 2
    assert re.search(message, result.stderr)


def test_an_output_cannot_replace_a_checkpoints_files(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    result = invoke("simulate", "study.toml", "--checkpoint", "w", "--csv", "w/study.json")
    assert (result.exit_code, "overwrite the checkpoint" in result.output) == (2, True)


def test_a_study_file_of_a_randomised_trial(tmp_path):
    text = (ROOT / "examples" / "trial.toml").read_text().replace("[36, 40]", "40")
    (tmp_path / "study.toml").write_text(text.replace('"logrank"', '"logrank", "likelihood_ratio"'))
    assert invoke("simulate", "study.toml", "--csv", "a.csv").exit_code == 0
    table = pd.read_csv("a.csv").set_index("estimator")
    close(table["power"][["logrank", "likelihood_ratio"]], [0.863] * 2, 0, 0.03)
    assert table["power"]["maxcombo"] > table["power"]["logrank"]
    row, later = table.loc["restricted_mean_difference"], -np.expm1([-0.035 * 20, -0.058 * 20])
    close(row["true_value"], np.exp(-0.232) * (later @ [1 / 0.035, -1 / 0.058]), 1e-6)
    assert abs(row["bias"]) < 4 * row["bias_mcse"]


@pytest.mark.parametrize(
    ("top", "truth", "rate"),
    [
        ("visits = 0.5", 'distribution = "exponential"', 1.0),
        (
            "frailty = 1",
            'distribution = "piecewise"\nrates = [1, 1]\nbreaks = [1]',
            (2 / 3) / np.log(3),
        ),
        (
            "",
            'distribution = "mixture"\ncure = 0.5\n'
            'truths = [{distribution = "exponential"}, {distribution = "weibull", shape = 1}]',
            -np.expm1(-2) / (2 - np.expm1(-2)),
        ),
    ],
)
def test_a_study_file_with_visits_a_frailty_or_a_cure(top, truth, rate, tmp_path):
    text = f'{top}\nn = 2000\nreplicates = 40\nestimators = "exponential"\n[truth]\n{truth}\n'
    (tmp_path / "study.toml").write_text(text + '[censoring]\ndesign = "fixed"\nlimit = 2')
    assert invoke("simulate", "study.toml", "--csv", "a.csv").exit_code == 0
    row = pd.read_csv("a.csv").iloc[0]
    assert abs(row["mean"] - np.log(rate)) < 4 * row["mean_mcse"]
    assert top.startswith("frailty") or abs(row["true_value"] - np.log(rate)) < 1e-7


@pytest.mark.thorough
def test_a_study_file_takes_a_family_made_to_order(tmp_path):
    text = STUDY.replace('["exponential"]', '["piecewise([0.5])", "spline(1)"]')
    (tmp_path / "study.toml").write_text(text)
    assert invoke("simulate", "study.toml", "--csv", "a.csv").exit_code == 0
    rows = pd.read_csv("a.csv").query("shape == 1").set_index("parameter")
    lives, limit = np.random.default_rng(0).exponential(size=(6000, 150)), np.log(4)
    for name, family in [("piece2", "piecewise([0.5])"), ("gamma2", "spline(1)")]:
        mean = (
            js.fit_many(np.minimum(lives, limit), lives < limit, family=family).params[:, -1].mean()
        )
        close(rows.loc[name, "mean"], mean, 0, 4 * rows.loc[name, "mean_mcse"])


def test_power_from_a_study_file(tmp_path):
    (tmp_path / "study.toml").write_text((ROOT / "examples" / "trial.toml").read_text())
    result = invoke("power", "study.toml", "--csv", "a.csv", "--plot", "a.pdf")
    assert "simulate covers: maxcombo" in result.stdout
    row = pd.read_csv("a.csv").query("estimator == 'logrank' and end == 40").iloc[0]
    close(row[["power", "events"]], [0.863, 321.54], 0.005)
    for solve, expected in [("n", 500), ("end", 40)]:
        wanted = str(row["power"] - 1e-9)
        (tmp_path / "study.toml").write_text(
            (ROOT / "examples" / "trial.toml")
            .read_text()
            .replace(', "restricted_mean_difference"', "")
        )
        found = invoke("power", "study.toml", "--power", wanted, "--solve", solve, "--json")
        close(json.loads(found.stdout)["summary"][-1][solve], expected, 1e-6)
