"""Saving over a file that is open, which Windows refuses."""

import sys
import threading
from pathlib import Path

import pytest

from jaxsurv.storage import archive


@pytest.fixture
def held(tmp_path, monkeypatch):
    """A file that another program has open. Other systems are made to refuse as Windows does."""
    (tmp_path / "fit").write_bytes(b"old")
    replace = Path.replace

    def as_on_windows(source, target):
        if not file.closed:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", as_on_windows)
    with (tmp_path / "fit").open("rb") as file:
        yield file


def test_a_file_that_is_open_for_a_moment_is_waited_for(held, tmp_path):
    threading.Timer(0.05, held.close).start()
    archive.write_atomically(tmp_path / "fit", b"new")
    assert (tmp_path / "fit").read_bytes() == b"new"


def test_a_file_that_stays_open_is_named_and_kept(held, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_PAUSES", (0.0, 0.0))
    with pytest.raises(PermissionError, match=r"fit could not be replaced.*close it there"):
        archive.write_atomically(tmp_path / "fit", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
