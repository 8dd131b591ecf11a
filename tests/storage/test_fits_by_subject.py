"""A result with ``id=`` saves, loads and pickles whole. Version 3 of the format added the ids."""

import pickle

import pytest

import jaxsurv as js
from tests.analysis import tables
from tests.analysis.tables import BY_FORMULA, agree, analyse, ask, outcome
from tests.support import REFERENCE, close, close_cov, dataset, reference


@pytest.mark.parametrize("name", BY_FORMULA)
def test_a_copy_gives_every_answer(name):
    result = analyse(name, tables.cut_at_random(tables.subjects(1), 1), id="id")
    copies = [pickle.loads(pickle.dumps(result))]
    copies += [ask(result, "save")] if hasattr(result, "save") else []
    for copy in copies:
        assert str(copy) == str(result)
        for member in tables.members(result):
            expected, found = (outcome(lambda r=r, m=member: ask(r, m)) for r in (result, copy))
            assert agree(expected, found), member
            assert found.warnings == expected.warnings


def test_version_3_fits_still_open():
    old = js.load(REFERENCE / "formats" / "fit-3-cox.jaxsurv")
    assert old.n == 85
    close_cov(old.cov(), reference("weights-and-subjects")["bladder"]["default"])
    # These two were fitted to pbc cut at 20 and 60, and the first learned its knots by subject.
    d, new = dataset("pbc"), {"age": [50], "z": [2]}
    old = js.load(REFERENCE / "formats" / "fit-3-parametric.jaxsurv")
    fresh = js.fit("Surv(time, cause == 1) ~ ns(age, 3)", d, "weibull")
    close(old.survival(60, new, cov="sandwich"), fresh.survival(60, new, cov="sandwich"))
    close(old.bic, fresh.bic)
    old = js.load(REFERENCE / "formats" / "fit-3-fine-gray.jaxsurv")
    close(
        old.incidence(60, new), js.fine_gray("Surv(time, cause) ~ age + z", d, 2).incidence(60, new)
    )


def test_a_robust_curve_that_was_pickled_with_its_rows_keeps_its_errors():
    """Version 0.2.0 wrote it, from the data of the reference answers."""
    old = pickle.loads((REFERENCE / "formats" / "robust-curve-1.pickle").read_bytes())
    found, expected = old.restricted_mean(3.1), reference("weights-and-subjects")["restricted_mean"]
    close(found[["estimate", "se"]], [[expected["estimate"], expected["se"]]])


@pytest.mark.parametrize("name", ["fit-3-cox.jaxsurv", "results-2.jaxsurv", "checkpoint-1"])
def test_a_family_that_is_not_used_is_mentioned(name):
    with pytest.warns(UserWarning, match="family= has no effect"):
        js.load(REFERENCE / "formats" / name, family=js.families.spline(1))
