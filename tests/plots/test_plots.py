import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsurv as js
from tests.support import close


@pytest.fixture
def ax():
    return Figure().subplots()


def test_kaplan_meier_shows_the_curve_the_numbers_at_risk_and_plain_labels(heart, ax):
    heart["g"] = np.where(heart["age"] > 45, r"$\bad{$", "_b")
    km = js.kaplan_meier("Surv(time, status) ~ g", heart)
    assert js.plots.kaplan_meier(km, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())  # the label would be an error as mathematics
    first = km.table().groupby("group").get_group(r"g=$\bad{$")
    close(ax.lines[0].get_ydata()[1:], first["estimate"])
    assert str((heart["age"] > 45).sum()) in [text.get_text() for text in ax.texts]
    heights = js.plots.log_cumulative_hazard(km, ax=Figure().subplots()).lines[0].get_ydata()
    close(heights[0], np.log(-np.log(first["estimate"].iloc[0])))


def test_forest_shows_hazard_ratios(heart, ax):
    fit = js.cox("Surv(time, status) ~ age", heart)
    close(fit.plot(ax).lines[-1].get_xdata(), np.exp(fit.params))


def test_johnsons_plots_show_the_fit(heart):
    fit = js.fit("Surv(time, status) ~ age", heart)
    axes = Figure().subplots(3)
    _, deaths, censored = js.plots.normal_scores(fit, ax=axes[0]).lines
    assert (len(deaths.get_xdata()), len(censored.get_xdata())) == (113, 71)
    close(fit.profile("lambda").plot(axes[1]).lines[0].get_ydata().min(), -fit.loglik, 1e-5)
    time, mean = fit.plot(axes[2]).lines[1].get_data()
    close(mean[50], fit.survival(time[50])["estimate"].mean())
