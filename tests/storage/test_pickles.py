"""A pickle holds a result's stored form, and names nothing that is free to move."""

import copy
import copyreg
import pickle
import pickletools

import pytest

import jaxsurv as js
from jaxsurv.storage import pickles
from tests.released.promises import SAMPLES


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.pickle")), ids=lambda path: path.stem)
def test_only_the_lasting_entry_is_named(path):
    result = pickle.loads(path.read_bytes())
    words = [word for _, word, _ in pickletools.genops(pickle.dumps(result))]
    assert {w for w in words if str(w).startswith("jaxsurv.")} == {"jaxsurv.storage.pickles"}
    assert type(copy.deepcopy(result)) is type(result)


def test_every_kind_has_its_class():
    for kind in pickles.HOMES:
        assert copyreg.dispatch_table[pickles.class_of(kind)].args == (kind,)


def test_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickles, "VERSION", 99)
        later = pickle.dumps(js.Weibull(2))
    with pytest.raises(js.InputError, match="Upgrade jaxsurv"):
        pickle.loads(later)
