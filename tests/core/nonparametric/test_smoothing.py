import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from jaxsurv import core
from tests.support import close, dataset, reference

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = {
    "gaussian": stats.norm(),
    "uniform": stats.uniform(-1, 2),
    "epanechnikov": stats.beta(2, 2, -1, 2),
}


@pytest.mark.parametrize("n", [43, 3000], ids=["all pairs", "boxes"])
@pytest.mark.parametrize("kernel", SHAPES)
def test_smoothing_against_scipy(kernel, n):
    rng, h, shape = np.random.default_rng(n), 0.07, SHAPES[kernel]
    points, mass, at = rng.exponential(size=n), rng.dirichlet(np.ones(n)), np.linspace(0, 3, 300)
    u, mirrored = (at[:, None] - points) / h, (-at[:, None] - points) / h
    found = core.smooth(at, points, mass, h, kernel=kernel, reflect=True)
    density = (shape.pdf(u) + shape.pdf(mirrored)) @ mass / h
    distribution = (shape.cdf(u) - shape.cdf(mirrored)) @ mass
    close(found.density, density, 0, 1e-10)
    close(found.distribution, distribution, 0, 1e-11)
    close(found.hazard[:200], (density / (1 - distribution + 1e-300))[:200], 1e-7, 1e-9)


def test_plug_in_bandwidths_match_ks():
    times = np.array([0.1, 0.25, 0.3, 0.55, 0.7, 0.9, 1.3, 1.45, 2.2, 3.9])
    close(
        core.plug_in_bandwidth(times, kernel="gaussian", target="distribution"), 0.6689030301, 1e-9
    )
    times = dataset("kidney")["time"].to_numpy(float)
    for target, expected in reference("r")["bandwidths"].items():
        close(core.plug_in_bandwidth(times, kernel="gaussian", target=target), expected, 1e-9)


def test_plug_in_by_boxes_equals_all_pairs():
    y = np.random.default_rng(0).lognormal(size=700)
    mass = np.append(np.ones(700), np.zeros(700))
    close(core.plug_in_bandwidth(np.tile(y, 2), mass), core.plug_in_bandwidth(y), 1e-9)


@pytest.mark.parametrize("n", [60, 900])
def test_cross_validation_against_brute_force_with_ties(n):
    rng, widths = np.random.default_rng(n), np.geomspace(0.1, 5, 25)
    time, event = np.round(rng.gamma(4, size=n), 1), rng.random(n) < 0.8
    curve = core.kaplan_meier(time, event)
    gaps, jumps = time[:, None] - np.asarray(curve.time), np.asarray(curve.jumps())
    with np.errstate(divide="ignore"):
        scores = [
            np.log((np.maximum(1 - (gaps / h) ** 2, 0) * (gaps != 0)) @ jumps / h).sum()
            for h in widths
        ]
    close(
        core.cross_validated_bandwidth(curve, candidates=widths), widths[np.argmax(scores)], 1e-14
    )


@pytest.mark.parametrize("rule", ["cv", "plugin"])
def test_bandwidths_follow_the_time_unit(heart, rule):
    days, scaled = (
        js.kaplan_meier(f"Surv(time * {c}, status) ~ 1", heart).smooth([500 * c], bandwidth=rule)
        for c in (1, 1e-6)
    )
    close(scaled["bandwidth"], 1e-6 * days["bandwidth"], 1e-9)
    close(1e-6 * scaled["hazard"], days["hazard"], 1e-9)
