import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsurv as js
from tests.support import close, dataset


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


def test_incidence_has_a_curve_for_each_group_and_cause(ax):
    curves = js.cumulative_incidence("Surv(time, cause) ~ stratum", dataset("pbc"))
    close([line.get_ydata()[-1] for line in curves.plot(ax).lines], curves.summary()["estimate"])


def test_the_schoenfeld_plot_follows_an_effect_that_wanes(ax):
    fit = js.cox("Surv(time, status) ~ karno", dataset("veteran"))
    points, smooth = (line.get_ydata() for line in js.plots.schoenfeld(fit, ax=ax).lines[:2])
    close(points, fit.residuals("scaled_schoenfeld")["karno"])
    assert smooth[:50].mean() < fit.params["karno"] < smooth[50:].mean()


def test_the_schoenfeld_plot_takes_any_fit_that_has_risk_sets_and_no_other(heart, ax):
    fit = js.fine_gray("Surv(time, cause) ~ stratum", dataset("pbc"), cause=1)
    points = js.plots.schoenfeld(fit, ax=ax).lines[0].get_ydata()
    close(points, fit.residuals("scaled_schoenfeld").iloc[:, 0])
    with pytest.raises(js.InputError, match="needs a Cox fit"):
        js.plots.schoenfeld(js.fit("Surv(time, status) ~ age", heart))
