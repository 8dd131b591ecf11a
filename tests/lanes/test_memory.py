"""Generated code stays within its arrays, whatever the indices."""

import signal
import sys

import pytest

from tests.lanes import support  # noqa: F401  (skips where lanes cannot run)
from tests.support import python


@pytest.mark.parametrize(
    "part", ["operations", pytest.param("estimators", marks=pytest.mark.thorough)]
)
def test_no_guard_page_is_touched(part):
    done = python("-m", "tests.lanes.guarded", part)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("guarded") >= 30


def test_the_guard_pages_would_catch_it():
    done = python("-m", "tests.lanes.guarded", "unchecked")
    if sys.platform == "win32":
        assert done.returncode == 0xC0000005  # an access violation
    else:
        assert done.returncode in (-signal.SIGSEGV, -signal.SIGBUS)
