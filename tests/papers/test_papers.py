from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsurv as js
from bench import numpy_loops
from jaxsurv.cli import main
from jaxsurv.papers import johnson, lee, slides
from tests.support import close


def test_the_published_procedures_give_lees_tables():
    grid = {**lee.GRID, "n": [30]}
    table = lee.tabulate(js.simulate(partial(lee.trial, as_written=False), grid, 3000, seed=1))
    table = table.query("variant == 'published'").dropna(subset="printed")
    allowed = np.where(table["measure"] == "c_index", 0.008, 0.003 + 0.12 * table["printed"])
    assert len(table) == 36
    assert np.all(np.abs(table["value"] - table["printed"]) <= allowed)


def test_each_replicate_equals_plain_numpy():
    def draws(key, n, censoring):
        return dict(zip("tel", lee.draw(key, n, censoring), strict=True))

    grid = {**lee.GRID, "n": [30]}
    data, ours = (
        js.simulate(f, grid, 10).replicates for f in (draws, partial(lee.trial, as_written=False))
    )
    columns = [data.filter(like=f"{name}[").to_numpy(float) for name in "tel"]
    names = [
        f"published.{m}.{k}" for m in lee.lee_figures.METHODS for k in ("mise", "median", "c_index")
    ]
    close(ours[names], [numpy_loops.lee(*row) for row in zip(*columns, strict=True)], 1e-8)


@pytest.mark.thorough
def test_reproduce_writes_every_table_and_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(johnson, "SIZES", [50, 200])
    monkeypatch.setitem(lee.GRID, "n", [30])
    result = CliRunner().invoke(
        main,
        ["reproduce", "all", "--replicates", "200", "--out", str(tmp_path)],
        catch_exceptions=False,
    )
    assert "868.7665" in result.stdout
    assert len(list(tmp_path.glob("johnson_figure?.png"))) == 6
    assert len(list(tmp_path.glob("lee_figure?.png"))) == 5
    table = pd.read_csv(tmp_path / "lee.csv")
    assert list(table)[:7] == ["variant", "measure", "method", "n", "censoring", "value", "mc_se"]
    means = table.query("variant == 'as_written' and measure == 'mean_bias' and censoring == 0.5")
    means = means.set_index("method")["value"]
    close(means[["buckley_james", "ipcw", "pseudo"]], [means["kaplan_meier"]] * 3, 1e-9)
    grid = pd.read_csv(tmp_path / "johnson_theorem1.csv")
    assert np.all(np.abs(grid["mean"] - grid["theta0"]) < 0.5 * np.sqrt(grid["VWV"] / grid["n"]))


def test_the_naive_gompertz_bias_grows_and_the_interval_likelihood_removes_it():
    table = slides.reproduce(200).tables["slides_gompertz"].set_index("estimator")
    assert np.all(np.diff(table.loc["naive", "bias"]) < -0.005)
    assert table.loc["interval likelihood", "bias"].abs().max() < 0.001
