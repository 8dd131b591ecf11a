"""Each option changes the answer, is refused, or is on a short list of those that cannot matter."""

import inspect
from functools import partial
from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from tests.analysis import tables
from tests.analysis.tables import ANALYSES, BY_FORMULA, agree, analyse, ask, outcome
from tests.models.models import WEIBULL

D = tables.subjects(20)

# The options that cannot change the answer, and why.
CANNOT_MATTER = {
    ("fit", "start"): "the search ends at the same maximum",
    ("glm", "start"): "the same",
    ("fit", "solver"): "the same",
}


def is_heeded(usual, changed):
    """A new warning counts: it tells the user that the option had no effect."""
    if changed.contents is None:
        return True
    return not agree(usual, changed) or bool(set(changed.warnings) - set(usual.warnings))


# For each option of the functions that take a formula: another value, and what it needs to matter.
OPTIONS = {
    "weights": ("whole", {}),
    "counts": ("whole", {}),
    "cluster": ("site", {}),
    "id": ("id", {"data": tables.cut_at_random(D, 20)}),
    "maxcombo.id": ("id", {"data": tables.cut_at_random(D, 20), "weights": "part"}),
    "missing": ("drop", {"data": D.assign(z=D["z"].mask(D.index == 3))}),
    "family": ("loglogistic", {}),
    "glm.family": ("poisson", {}),
    "link": ("probit", {}),
    "fixed": ({"x": 0.1}, {}),
    "start": ({"x": 0.1}, {}),
    "solver": ("lbfgs", {}),
    "varying": ({"sigma": "z"}, {}),
    "cox.ties": ("breslow", {}),
    "fine_gray.ties": ("efron", {}),
    "firth": (True, {}),
    "cause": (2, {}),
    "censored": ([0, 2], {}),
    "state": ("z", {"censored": 0}),
    "states": (["well", 2, 1], {}),
    "method": ("ipcw", {}),
    "log": (False, {}),
    "replicates": (21, {}),
    "seed": (3, {}),
    "logrank.seed": (3, {"permutations": 200}),
    "permutations": (50, {}),
    "interval": ("plain", {}),
    "level": (0.8, {}),
    "censoring": (True, {}),
    "rho": (1, {}),
    "gamma": (1, {}),
    "time_weight": (lambda s: 1 / s, {}),
    "maxcombo.rho": ((0, 0, 2, 2), {}),
    "maxcombo.gamma": ((0, 2, 0, 2), {}),
}


def options_of(name):
    given = inspect.signature(ANALYSES[name]).parameters.values()
    return [p.name for p in given if p.default is not p.empty]


def test_every_option_of_a_formula_function_has_a_value_to_try():
    every = [(name, option) for name in BY_FORMULA for option in options_of(name)]
    assert [pair for pair in every if not {".".join(pair), pair[1]} & set(OPTIONS)] == []


@pytest.mark.parametrize(
    ("name", "option"), [(name, option) for name in BY_FORMULA for option in options_of(name)]
)
def test_an_option_of_a_formula_function(name, option, thorough):
    value, needs = OPTIONS.get(f"{name}.{option}") or OPTIONS[option]
    if option == "solver" and not thorough:
        value = "no such solver"  # L-BFGS is slow to compile, and this shows that it is read

    def answers(**options):
        result = analyse(name, **{"data": D, **needs, **options})
        facts = [getattr(result, fact, None) or 0 for fact in ("p_value", "permutation_p_value")]
        return result.summary().assign(n=getattr(result, "n", 0), p=facts[0], exact=facts[1])

    usual, changed = outcome(answers), outcome(partial(answers, **{option: value}))
    if (name, option) in CANNOT_MATTER:
        assert agree(usual, changed) or "Unknown solver" in changed.refusal
    else:
        assert changed.contents is not None, changed.refusal
        assert not agree(usual, changed) or usual.warnings != changed.warnings


def with_their_own_results(result):
    """The result, and the profile or the bootstrap that it gives."""
    found = [result]
    for member in {"profile", "bootstrap"} & set(tables.members(result)):
        outcome(lambda member=member: found.append(ask(result, member)))
    return found


@pytest.mark.parametrize("name", BY_FORMULA)
def test_the_options_of_a_results_methods_alone_and_in_pairs(name):
    ignored = []
    for result in with_their_own_results(analyse(name, D)):
        for member in tables.members(result):
            options = tables.arguments(result, member)
            values = {option: tables.other_values(result, member, option) for option in options}
            settings = [(option, {}) for option in options] + [
                (option, {other: value})
                for option, other in permutations(options, 2)
                for value in values[other]
            ]
            for option, others in settings:
                usual = outcome(partial(ask, result, member, **others))
                for value in values[option] if usual.contents is not None else ():
                    changed = outcome(partial(ask, result, member, **others, **{option: value}))
                    if not is_heeded(usual, changed):
                        ignored.append((type(result).__name__, member, option, value, others))
    assert ignored == []


@pytest.mark.parametrize("name", BY_FORMULA)
def test_a_method_draws_where_it_is_told_and_refuses_an_unknown_keyword(name):
    for result in with_their_own_results(analyse(name, D)):
        if hasattr(result, "plot"):
            ax = plt.subplots()[1]
            assert result.plot(ax=ax) is ax
            assert ax.lines
            plt.close(ax.figure)
        for member in tables.members(result):
            if inspect.isfunction(getattr(type(result), member, None)):
                with pytest.raises((TypeError, js.InputError)):
                    getattr(result, member)(no_such_option=1)


TIME, EVENT = D["time"], D["status"]
ONE = pd.DataFrame({"id": [1], "other": [2], "time": 9, "t": 7, "status": 1, "e": 0, "on": 1})
CUTS = {"time": "t", "event": "e", "start": "on", "censored": -1}
# The functions that take no formula: a call, and another value for each option.
OTHERS = {
    **{
        name: (
            partial(getattr(js, name), TIME, EVENT, 3, risk=0.3 + 0.4 * D["z"]),
            {
                "risk": D["part"] / 3,
                "survival": D["z"],
                "weights": D["part"],
                "cluster": D["site"],
                "level": 0.8,
            },
        )
        for name in ("auc", "brier_score")
    },
    "compare": (None, {}),
    "concordance": (
        partial(js.concordance, TIME, EVENT, risk=D["x"]),
        {"risk": D["z"], "predicted": D["x"], "method": "uno", "weights": D["part"], "tau": 3},
    ),
    "impute": (
        partial(js.impute, TIME, EVENT),
        {"method": "ipcw", "kernel": "gaussian", "bandwidth": 0.7, "tau": 3},
    ),
    "life_table": (
        partial(js.life_table, [0, 1, 2], [3, 4]),
        {"survivors": 2, "withdrawn": [1, 0]},
    ),
    "predict_incidence": (
        lambda **options: js.predict_incidence(
            [js.cox(f"Surv(time, cause == {k}) ~ x", D) for k in (1, 2)],
            3,
            **{"newdata": {"x": 0}} | options,
        ),
        {"newdata": {"x": 1}, "level": 0.8},
    ),
    "solve": (
        lambda **options: js.solve(WEIBULL, D, event="status", x=["x", "z"], **options).summary(),
        {
            "weights": "part",
            "counts": "whole",
            "cluster": "site",
            "fixed": {"b": 0},
            "start": {"shape": -1},
            "missing": "no such rule",
        },
    ),
    "split_follow_up": (partial(js.split_follow_up, ONE, 5), CUTS),
    "with_events": (
        partial(
            js.with_events,
            ONE,
            {"id": [1], "day": [4], "size": [3], "cost": [8]},
            "day",
            add={"fall": "event", "latest": "tdc"},
            value="size",
        ),
        CUTS | {"id": "other", "origin": "on", "value": "cost", "initial": 0},
    ),
    "with_measurements": (
        partial(js.with_measurements, ONE, {"id": [1], "day": [4], "level": [70]}, "day"),
        CUTS | {"id": "other", "origin": "on"},
    ),
}


@pytest.mark.parametrize("name", tables.OTHERS)
def test_the_options_of_the_other_functions(name):
    call, values = OTHERS[name]
    assert sorted(values) == sorted(options_of(name))
    for option, value in values.items():
        usual, changed = outcome(call), outcome(partial(call, **{option: value}))
        assert usual.contents is not None
        assert is_heeded(usual, changed), option


def spoil(value):
    """Change it in place, in whichever way it allows."""
    if isinstance(value, list):
        value.reverse()
        value.append(None)
    elif isinstance(value, dict):
        value.clear()
    elif isinstance(value, np.ndarray) and value.flags.writeable:
        value[...] = 0
    elif isinstance(value, pd.Series | pd.DataFrame):
        value.iloc[:] = value.iloc[::-1].to_numpy()
        for axis in value.axes:
            axis.name = "spoiled"


def printed(result, member):
    return outcome(lambda: repr(ask(result, member)))


def try_to_change(result, member):
    outcome(lambda: spoil(ask(result, member)))
    if not callable(getattr(type(result), member, None)):
        with pytest.raises(AttributeError):
            setattr(result, member, None)


@pytest.mark.parametrize("name", BY_FORMULA)
def test_nothing_that_a_result_hands_out_can_change_it(name):
    for result in with_their_own_results(analyse(name, D)):
        members = [member for member in tables.members(result) if member != "plot"]
        before = {member: printed(result, member) for member in members}
        for member in members:
            try_to_change(result, member)
        assert [m for m in members if not agree(printed(result, m), before[m])] == []
