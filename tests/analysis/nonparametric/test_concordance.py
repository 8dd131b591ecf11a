"""Concordance."""

import numpy as np

import jaxsurv as js
from tests.support import close, regression_data


def test_concordance_with_a_tie_and_on_many_rows():
    assert js.concordance([2, 2, 4], [1, 0, 0], risk=[2, 3, 1]).estimate == 0.5
    time = np.arange(1, 100_001)
    large = js.concordance(time, np.ones(100_000), predicted=time)
    assert (large.estimate, large.concordant) == (1, 4_999_950_000)


def test_the_wavelet_count_against_all_pairs():
    d = regression_data(4, 900, ties=True)
    time, died, risk = d["time"].to_numpy(), d["status"].to_numpy() == 1, d["x"].round(1).to_numpy()
    w = np.random.default_rng(0).uniform(size=900)
    later = (time[:, None] < time) | ((time[:, None] == time) & ~died)
    pairs = died[:, None] * later * np.outer(w, w)
    score = (1 + np.sign(risk[:, None] - risk)) / 2
    c = np.sum(pairs * score) / pairs.sum()
    excess = pairs * (score - c) / pairs.sum()
    found = js.concordance(time, died, risk=risk, weights=w)
    close(found[:2], [c, np.linalg.norm(excess.sum(0) + excess.sum(1))], 1e-10)
