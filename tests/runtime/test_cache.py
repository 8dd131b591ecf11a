"""The cache of compiled code: it hits, it is private and bounded, and it never gives wrong code."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from jaxsurv.runtime import cache
from tests.support import close, posix_only, python

SCRIPT = """
import sys, jax, jax.numpy as jnp, jaxsurv as js
from jaxsurv import lanes
settings, built, build = dict(jax.config.values), [], lanes.build
lanes.build = lambda *args: built.append(1) or build(*args)
def listen(event, seconds, fun_name="", **_):
    if "backend_compile" in event and "inline" in fun_name:
        built.append(1)
jax.monitoring.register_event_duration_secs_listener(listen)
RATE, heart = float(sys.argv[1]), js.datasets.stanford_heart()
def log_survival(t, eta): return -RATE * t * jnp.exp(eta)
own = js.Family("own", lambda t, eta: eta + jnp.log(RATE) + log_survival(t, eta), log_survival)
estimates = [js.fit("Surv(time, status) ~ 1", heart, f).params.sum() for f in ("exponential", own)]
assert settings == jax.config.values
print(len(built), *estimates)
"""


def run(folder, rate=1, **env):
    done = python("-c", SCRIPT, rate, env={"JAXSURV_CACHE": str(folder), **env})
    assert (done.returncode, done.stderr) == (0, "")
    return [float(word) for word in done.stdout.split()]


@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.sampled(2)
def test_a_new_process_compiles_only_what_changed_or_was_damaged(tmp_path, backend):
    count, *estimates = run(tmp_path, JAXSURV_BACKEND=backend)
    assert count == 2
    assert run(tmp_path, JAXSURV_BACKEND=backend) == [0, *estimates]
    close(
        run(tmp_path, 2.718281828459045, JAXSURV_BACKEND=backend),
        [1, estimates[0], estimates[0] - 1],
    )
    for k, path in enumerate((tmp_path / "code").iterdir()):
        content = path.read_bytes()
        path.write_bytes(content[:-9] if k % 2 else content[:-40] + b"\xcc" + content[-39:])
    assert run(tmp_path, JAXSURV_BACKEND=backend) == [2, *estimates]


@pytest.mark.sampled(2)
def test_many_processes_fill_one_folder(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(run, [tmp_path] * 3))
    assert [result[1:] for result in results] == [results[0][1:]] * 3
    assert run(tmp_path)[0] == 0


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSURV_CACHE", str(tmp_path))
    return tmp_path / "code"


@posix_only("Windows has no such modes")
def test_it_is_private_and_is_not_read_if_others_could_write(folder):
    cache.store("key", 1)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert cache.fetch("key") == 1
    folder.chmod(0o777)
    assert cache.fetch("key") is None


def test_on_windows_it_must_be_in_the_users_own_folder(folder, monkeypatch, caplog):
    monkeypatch.setattr(cache, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delenv("LOCALAPPDATA", raising=False)
    monkeypatch.setenv("USERPROFILE", str(folder.parent))
    assert cache.folder() == folder
    monkeypatch.setenv("USERPROFILE", str(folder.parent / "someone"))
    assert cache.folder() is None
    assert "is not used, because others may be able to write to it" in caplog.text


def test_an_entry_under_another_name_is_not_used(folder):
    cache.store("a", 1)
    (first,) = folder.iterdir()
    cache.store("b", 2)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert cache.remembered("b", lambda: 3) == cache.fetch("b") == 3


def test_it_is_bounded_and_keeps_what_is_used(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 50_000)
    cache.store("used", b"")
    for k in range(200):
        for path in folder.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 1))
        cache.store(k, bytes(1000))
        assert cache.fetch("used") == b""
        assert sum(path.stat().st_size for path in folder.iterdir()) <= 50_000
    assert (cache.fetch(0), cache.fetch(199)) == (None, bytes(1000))


@pytest.mark.parametrize("setting", ["off", "file/below"])
def test_no_folder_only_costs_time(setting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXSURV_CACHE", setting)
    assert [cache.remembered("key", lambda k=k: k) for k in (1, 2)] == [1, 2]
    assert os.listdir() == ["file"]


def test_a_full_disk_only_costs_time(folder, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache, "write_atomically", full)
    assert cache.remembered("key", lambda: 1) == 1
