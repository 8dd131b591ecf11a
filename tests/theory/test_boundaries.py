"""The bounds of group sequential tests, from plain numbers and from a replicate's own."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsurv as js
from tests.support import close, reference

RPACT = reference("sequential")["bounds"]
THREE = [0.5, 0.75, 1]


@pytest.mark.parametrize("spending", ["obrien_fleming", "pocock"])
def test_the_two_named_functions_against_rpact(spending, compilations):
    case = reference("research")["boundaries"]
    with compilations() as count:
        bounds = js.boundaries(case["fractions"], case["alpha"], spending)
    close(bounds.efficacy, case[spending], 0, 1e-7)
    assert count() == 0


@pytest.mark.parametrize("name", RPACT)
def test_futility_two_sides_close_looks_and_over_running_against_rpact(name):
    case = RPACT[name]
    bounds = js.boundaries(**case["arguments"])
    close(bounds.efficacy, case["efficacy"], 0, 1e-5)
    close(np.maximum(bounds.futility, -6), case["futility"], 0, 1e-5)  # rpact writes -6 for none
    close(bounds.alpha_spent, case["alpha_spent"], 0, 1e-7)
    close(bounds.nominal, case["nominal"], 0, 1e-6)
    close(bounds.inflation, case["inflation"], 1e-5)


@pytest.mark.parametrize(
    "fractions", [THREE, [0.5, 0.5001, 1], [0.4, 0.9999, 1], [0.98, 0.99, 1], [0.1, 0.12, 1]]
)
def test_each_look_spends_its_alpha_however_close_they_are(fractions):
    """Given the middle z, the other two are independent, so SciPy needs only one integral."""
    bounds = js.boundaries(fractions)
    first, middle, last = bounds.efficacy
    r, q = np.sqrt(np.divide(fractions[:-1], fractions[1:]))

    def not_stopped(z):
        return stats.norm.pdf(z) * stats.norm.cdf(first, r * z, math.sqrt(1 - r * r))

    def stops_last(z):
        return not_stopped(z) * stats.norm.sf(last, q * z, math.sqrt(1 - q * q))

    exactly = {"epsabs": 0, "epsrel": 1e-11, "limit": 200}
    spent = [
        stats.norm.sf(first),
        integrate.quad(not_stopped, middle, middle + 6, points=[middle + 0.1], **exactly)[0],
        integrate.quad(stops_last, -9, middle, points=[middle - 0.2], **exactly)[0],
    ]
    wanted = 2 * stats.norm.sf(stats.norm.isf(0.0125) / np.sqrt(fractions))
    close(spent, np.diff(wanted, prepend=0), 1e-8)


def test_every_form_of_spending_and_one_look():
    expected = js.boundaries(THREE, spending="pocock").efficacy
    for spending in [
        lambda t: 0.025 * math.log(1 + (math.e - 1) * t),
        lambda t, alpha: alpha * np.log1p((math.e - 1) * t),
        0.025 * np.log1p((math.e - 1) * np.array(THREE)),
    ]:
        close(js.boundaries(THREE, spending=spending).efficacy, expected, 1e-12)
    close(js.boundaries([1]).efficacy, [stats.norm.isf(0.025)], 1e-12)
    only_at_the_end = js.boundaries(THREE, spending=[0, 0, 0.025]).efficacy
    close(only_at_the_end, [np.inf, np.inf, stats.norm.isf(0.025)], 1e-10)


def test_plain_numbers_stay_plain_and_exact_inside_a_trace():
    seen, fractions = [], jnp.array(THREE)

    def traced(x):
        seen.append(js.boundaries(fractions, spending=lambda t: 0.025 * jnp.square(t)).efficacy)
        return x

    jax.make_jaxpr(traced)(1.0)
    assert isinstance(seen[0], np.ndarray)
    close(seen[0], js.boundaries(THREE, spending=lambda t: 0.025 * t**2).efficacy, 1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fractions": [0.5, 0.4, 1]}, "fractions must rise from look to look: 0.4 follows 0.5"),
        ({"fractions": [0.5, 0.5, 1]}, "fractions must rise"),
        ({"fractions": [0, 1]}, "fractions must be positive"),
        ({"fractions": [0.5, np.nan]}, "fractions must be finite"),
        ({"fractions": [160, 240, 320]}, "Divide the events"),
        ({"fractions": []}, "at least one look"),
        ({"fractions": 3}, "fractions must be a list"),
        ({"alpha": 0.975}, "alpha must lie between"),
        ({"spending": "obrien-fleming"}, "Did you mean 'obrien_fleming'"),
        ({"spending": lambda t: 0.025 * (t + 0.3 * math.sin(2 * math.pi * t))}, "must not fall"),
        ({"spending": lambda t: 0.05 * t}, "spending must end at alpha, which is 0.025, not 0.05"),
        ({"spending": lambda t: math.nan}, "spending at the fraction 0.025 must be finite"),
        ({"spending": [0.01, 0.005, 0.025]}, "falls from 0.01 to 0.005 at look 1"),
        ({"spending": [0.01, 0.025]}, "each of the 3 looks"),
        ({"futility": [0, 2.5]}, "futility must be below efficacy, but at look 1"),
        ({"futility": [0, 2.5], "power": 0.9}, "futility must be below efficacy"),
        ({"futility": [0, 0, 0]}, "for each look but the last"),
        ({"futility": [2.9, None], "binding": True}, "look 1 cannot spend its alpha"),
        ({"futility": "pocock"}, "give power="),
        ({"futility": lambda t: 0.2 * t, "power": 0.9}, "futility must end at 1 - power"),
        ({"futility": 0, "sides": 2}, "one-sided"),
        ({"binding": True}, "give futility="),
        ({"drift": 3}, "drift is used only"),
        ({"power": 90}, "power must lie between"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(js.InputError, match=message):
        js.boundaries(**{"fractions": THREE} | arguments)


def test_a_list_that_stops_far_short_of_the_end_is_doubted():
    with pytest.warns(UserWarning, match="has only 0.5 of the planned information"):
        js.boundaries([0.25, 0.5])


def test_a_decision_and_the_pickles():
    bounds = pickle.loads(pickle.dumps(js.boundaries(THREE, futility=[0, None])))
    z = np.array([[3, np.nan, 0], [-0.1, 5, 5], [1, -9, 2.1], [1, 2.4, 0], [1, 2.3, 2]])
    stop = pickle.loads(pickle.dumps(bounds.decide(z)))
    assert stop.look.tolist() == [0, 0, 2, 1, 2]
    assert stop.reject.tolist() == [True, False, True, True, False]
    assert stop.futile.tolist() == [False, True, False, False, False]
    assert stop.reject_at.sum(axis=0).tolist() == [1, 1, 1]
    assert not stop.failed.any()
    assert js.boundaries(THREE, 0.05, sides=2).decide([0, -2.4, 0]).reject
    with pytest.warns(js.ConvergenceWarning, match="NaN at a look"):
        assert bounds.decide([1, np.nan, 3]).failed
    with pytest.raises(js.InputError, match="each of the 3 looks"):
        bounds.decide([1, 2])
    assert "non-binding futility" in repr(bounds)
    assert b"jaxsurv.theory" not in pickle.dumps((bounds, stop))


def test_tests_in_place_of_their_z_are_refused_with_the_sign_to_use():
    test = js.logrank("Surv(t, e) ~ arm", {"t": [1, 2, 3, 4], "e": [1] * 4, "arm": [0, 1, 0, 1]})
    for given in ([test] * 3, test):
        with pytest.raises(js.InputError, match=r"write \[-test.z for"):
            js.boundaries(THREE).decide(given)


def in_a_study(cases, z=(0.0, 0.0, 0.0), **rule):
    """The results of a study with a cell for each list of fractions, which are then traced."""

    def trial(key, fractions):
        bounds = js.boundaries(fractions, **rule)
        stop = bounds.decide(list(z))
        outputs = {"efficacy": bounds.efficacy, "futility": bounds.futility}
        return outputs | {"look": stop.look, "reject": stop.reject}

    results = js.simulate(trial, [{"fractions": np.array(case, float)} for case in cases], 1, 1)
    assert results.info["backends"] == ["lanes"]
    return results


def by_look(results, name):
    return results.replicates.filter(like=name).to_numpy()


def test_traced_fractions_give_the_same_bounds():
    rng = np.random.default_rng(1)
    cases = [[0.5, 0.501, 1], [0.98, 0.99, 1], [0.05, 0.1, 1.3]]
    cases += [[*np.sort(rng.uniform(0.05, 0.8, 2)), rng.uniform(0.85, 1.2)] for _ in range(10)]
    expected = [js.boundaries(case).efficacy for case in cases]
    close(by_look(in_a_study(cases), "efficacy"), expected, 0, 1e-5)


@pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")
def test_a_look_with_nothing_new_and_an_early_end():
    first, last = js.boundaries([0.5, 1]).efficacy
    early_end = js.boundaries([0.5, 1.1]).efficacy
    cases = {
        (0.5, 0.5, 1): [first, np.inf, last],
        (0.5, 0.49, 1): [first, np.inf, last],
        (0, 0.5, 1): [np.inf, first, last],
        (0.5, 0.5, 0.5): [first, np.inf, stats.norm.isf(0.025)],  # one z must spend it all
        (0.5, 1.1, 1.4): [*early_end, np.inf],
    }
    results = in_a_study(cases)
    close(by_look(results, "efficacy"), list(cases.values()), 0, 1e-6)
    assert results.replicates["look"].tolist() == [2, 2, 2, 2, 1]


@pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")
def test_bad_traced_input_is_a_counted_failure():
    cases = [[0.5, 0.3, 1], [0.5, np.nan, 1], [-0.5, 0.75, 1], [0, 0, 0], [160, 240, 320]]
    results = in_a_study(cases)
    assert results.replicates["look"][:3].isna().all()
    failures = results.failures()
    reasons = failures[failures["outputs"].str.contains("reject")]["reason"].tolist()
    assert len(reasons) == 5
    assert "above 2" in reasons.pop()
    assert "do not rise" in reasons[0]
    assert all("missing or negative, or the last is 0" in reason for reason in reasons[1:])


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxsurv.ConvergenceWarning")
def test_what_goes_wrong_after_the_stop_does_no_harm():
    results = in_a_study([[0.5, np.nan, 1], THREE], z=(3.0, np.nan, np.nan))
    assert results.replicates["look"].tolist() == [0, 0]
    failures = in_a_study([THREE, [0.5, 0.6, 1]], futility=[0, 2.5]).failures()
    assert set(failures["reason"]) == {"a bound for futility is not below the bound for efficacy"}
    assert failures["fractions"].nunique() == 1


@pytest.mark.thorough
@pytest.mark.parametrize("binding", [False, True])
def test_traced_spending_of_beta_and_a_users_function(binding):
    rule = {"spending": lambda t: 0.025 * t**2, "futility": "pocock", "power": 0.9}
    rule |= {"binding": binding, "drift": js.boundaries(THREE, binding=binding, **rule).drift}
    cases = [THREE, [0.3, 0.32, 0.9], [0.6, 0.85, 1.2]]
    results = in_a_study(cases, **rule)
    for name in ("efficacy", "futility"):
        expected = [getattr(js.boundaries(case, **rule), name) for case in cases]
        close(by_look(results, name), expected, 0, 1e-5)


@pytest.mark.thorough
def test_in_float32_under_the_users_own_jit_and_vmap():
    cases = np.array([THREE, [0.2, 0.21, 0.9], [0.5, 0.3, 1]])
    efficacy = jax.jit(jax.vmap(lambda t: js.boundaries(t, 0.05, sides=2).efficacy))(cases)
    close(efficacy[:2], [js.boundaries(t, 0.05, sides=2).efficacy for t in cases[:2]], 0, 1e-4)
    assert np.isnan(efficacy[2]).tolist() == [False, True, True]


@pytest.mark.thorough
def test_200_000_null_trials_spend_each_looks_alpha():
    """The looks are on fixed dates, so each replicate has its own information, and own bounds."""
    truth = js.Exponential(math.log(2) / 12)
    design = js.Accrual(30, end=36, dropout=js.Exponential(0.004))

    def trial(key):
        final = js.recruit(key, 500, [truth, truth], design, block=2)
        seen = final.look(23), final.look(29), final
        tests = [js.core.logrank(s.time, s.event, s.arm) for s in seen]
        bounds = js.boundaries([test.variance[1, 1] / 80 for test in tests])
        stop = bounds.decide([-test.z for test in tests])
        return {"reject": stop.reject_at, "due": jnp.diff(bounds.alpha_spent, prepend=0)}

    results = js.simulate(trial, replicates=200_000, seed=1, summary_only=True)
    means = results.means().set_index("output")
    reject, due = means.filter(like="reject", axis=0), means.filter(like="due", axis=0)
    assert results.info["backends"] == ["lanes"]
    assert results.failures().empty
    assert np.all(due["sd"] > 1e-4)
    assert np.all(np.abs(reject["mean"] - due["mean"].to_numpy()) < 3 * reject["mean_mcse"])
