"""Stored formats. The files in reference/formats were written by the first release of each."""

import json
import zipfile

import pandas as pd
import pytest

import jaxsurv as js
from tests.support import REFERENCE, close, dataset, link, python, reference

FORMATS = REFERENCE / "formats"
TERMS = "Surv(time, status) ~ celltype + bs(karno, df=3)"
VERSION_2_TABLE = dataset("formula-table").assign(
    start=pd.Timestamp("2020-03-01", tz="Europe/Paris"),
    end=lambda d: d["start"] + pd.to_timedelta(d["t"], "D"),
    wait=lambda d: pd.to_timedelta(d["lambda"], "D"),
    grade=lambda d: pd.Categorical.from_codes(d["stage"] - 1, ["low", "mid", "high"], True),
)


@pytest.mark.thorough
def test_a_saved_fit_predicts_identically_in_a_new_process(tmp_path):
    veteran = dataset("veteran")
    fits = {
        "a": js.fit(TERMS, veteran, weights="trt"),
        "b": js.cox(f"{TERMS} + strata(prior)", veteran, cluster="age"),
    }
    new = {"celltype": ["large"], "karno": [55], "prior": [10]}
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    code = "import jaxsurv as js\nfor n in 'ab':"
    code += f" print(js.load(n).survival([30, 90], {new}).to_numpy().tolist())"
    printed = python("-c", code, cwd=tmp_path, check=True).stdout.splitlines()
    assert printed == [
        str(fit.survival([30, 90], new).to_numpy().tolist()) for fit in fits.values()
    ]
    assert str(js.load(tmp_path / "b")) == str(fits["b"])


def test_version_1_fits_still_open():
    fit, expected = (
        js.load(FORMATS / "fit-1-parametric.jaxsurv"),
        reference("stanford-heart")["age"],
    )
    close(fit.params, expected["params"])
    close(fit.profile("lambda").interval(), expected["lambda_interval"])
    for name, fresh in [("parametric", js.fit), ("cox", js.cox)]:
        old, new = (
            js.load(FORMATS / f"fit-1-{name}.jaxsurv"),
            fresh(fit.formula, js.datasets.stanford_heart()),
        )
        close(
            old.survival([100], {"age": [40]}, cov="sandwich"),
            new.survival([100], {"age": [40]}, cov="sandwich"),
        )
    assert js.load(FORMATS / "fit-1-linear.jaxsurv").summary().notna().all(axis=None)


def test_version_2_fits_still_open():
    old = js.load(FORMATS / "fit-2-cox.jaxsurv")
    new = js.cox(old.formula, VERSION_2_TABLE)
    close(old.params, new.params)
    close(old.survival([6], VERSION_2_TABLE[:5]), new.survival([6], VERSION_2_TABLE[:5]))


def test_version_2_fits_of_the_other_models_still_open():
    d, new = dataset("pbc"), {"age": [50], "z": [2]}
    old = js.load(FORMATS / "fit-2-fine-gray.jaxsurv")
    close(old.incidence(60, new), js.fine_gray(old.formula, d, 2).incidence(60, new))
    old = js.load(FORMATS / "fit-2-firth.jaxsurv")
    close(old.summary(), js.cox(old.formula, d, firth=True).summary())
    old = js.load(FORMATS / "fit-2-spline.jaxsurv")
    fresh = js.fit(old.formula, d, "spline(1)", varying={"gamma1": "z"})
    close(old.survival(60, new), fresh.survival(60, new))


def test_a_formula_that_could_run_code_needs_trust(heart, tmp_path):
    js.cox("Surv(time, status) ~ age.abs()", heart).save(tmp_path / "fit")
    with pytest.raises(js.InputError, match="trust=True"):
        js.load(tmp_path / "fit")
    assert js.load(tmp_path / "fit", trust=True).converged


def test_each_parameters_terms_are_checked_alone(heart, tmp_path):
    fit = js.fit("Surv(time, status) ~ 1", heart, "weibull", varying={"sigma": "age.abs()"})
    for varying in (fit._options["varying"], {"a": "`", "sigma": "age.abs()", "b": "`"}):
        fit._options["varying"] = varying
        fit.save(tmp_path / "fit")
        with pytest.raises(js.InputError, match=r"trust=True|never closed"):
            js.load(tmp_path / "fit")


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes((FORMATS / "fit-1-cox.jaxsurv").read_bytes()[:900])
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jaxsurv.fit", "version": 99}))
    for name, message in [
        ("cut", "damaged"),
        ("newer", "Upgrade"),
        ("none", "no file"),
        ("", "not a checkpoint"),
    ]:
        with pytest.raises(js.InputError, match=message):
            js.load(tmp_path / name)


def test_saving_keeps_a_files_mode_and_follows_a_link(heart, tmp_path):
    (tmp_path / "fit").touch(0o600)
    mode = (tmp_path / "fit").stat().st_mode
    link(tmp_path / "link", tmp_path / "fit")
    js.cox("Surv(time, status) ~ age", heart).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "fit").stat().st_mode == mode
    assert js.load(tmp_path / "fit").converged
