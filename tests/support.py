"""Data and reference answers that several test files share."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"
ROOT = Path(__file__).parent.parent
# With these flags XLA compiles several times as fast, and its code runs more slowly.
QUICK_XLA = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    QUICK_XLA += " --xla_cpu_use_fusion_emitters=false"


def posix_only(reason):
    return pytest.mark.skipif(sys.platform == "win32", reason=reason)


def link(path, target):
    """Make a symbolic link, or skip the test: Windows lets only some users do that."""
    with contextlib.suppress(OSError):
        path.symlink_to(target)
    if not path.is_symlink():
        pytest.skip("symbolic links cannot be made here")


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text(encoding="utf-8"))


def dataset(name):
    return pd.read_csv(REFERENCE / "data" / f"{name}.csv")


def close(actual, expected, rtol=1e-6, atol=0.0, nan=False):
    """A NaN fails, unless the test expects some: with ``nan=True`` they must be in the same places.

    None in ``expected`` is NaN, as JSON writes it.
    """
    actual, expected = np.asarray(actual, float), np.array(expected, float)
    np.testing.assert_allclose(actual, expected, rtol, atol, equal_nan=nan)


def close_to_scale(actual, expected, rtol=1e-6):
    """For residuals, some of which are near 0: relative to each column's largest."""
    expected = np.array(expected, float)
    scale = np.abs(expected).max(axis=0)
    close(np.asarray(actual, float) / scale, expected / scale, 0, rtol)


def close_cov(actual, expected, rtol=1e-6):
    """Relative to the standard errors."""
    expected = np.array(expected, float)
    se = np.sqrt(np.diag(expected))
    close(np.asarray(actual) / np.outer(se, se), expected / np.outer(se, se), 0, rtol)


def is_the_maximum(fit, loss):
    """``loss`` is minus the log-likelihood. Checks its value, its slope and its curvature."""
    theta = fit.params.to_numpy()
    close(fit.loglik, -loss(theta), 1e-11)
    steps = 2e-4 * np.linalg.cholesky(fit.cov("model")).T  # along these the Hessian is the identity
    close([(loss(theta + h) - loss(theta - h)) / 4e-4 for h in steps], 0 * theta, 0, 1e-7)
    hessian = [
        [
            loss(theta + g + h) - loss(theta + g - h) - loss(theta - g + h) + loss(theta - g - h)
            for g in steps
        ]
        for h in steps
    ]
    close(np.array(hessian) / 16e-8, np.eye(len(theta)), 0, 1e-4)


def python(*args, env=None, **options):
    """Run a new interpreter that can import the tests."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    command = [sys.executable, *map(str, args)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, **options)


def regression_data(seed, n=120, ties=False):
    """Weibull lives with two covariates, about a third censored."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    life, limit = 4 * rng.weibull(1.4, n) * np.exp(0.4 * x - 0.3 * z), rng.uniform(1, 9, n)
    time = np.minimum(life, limit)
    time = np.ceil(2 * time) / 2 if ties else time
    return pd.DataFrame({"time": time, "status": (life <= limit) * 1, "x": x, "z": z})


TIED = pd.DataFrame({"t": [1, 1, 1, 2, 2, 3], "e": [1, 1, 1, 1, 1, 0], "x": [1, 1, 0, 1, 0, 0]})


SMALL = pd.DataFrame(
    {
        "t": [5, 8, 12, 3, 9, 15, 7, 20, 11, 4, 17, 6],
        "e": [1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 0, 1],
        "age": [61, 45, 70, 82, 55, 38, 66, 50, 74, 58, 43, 79],
        "male": [1, 0, 1, 1, 0, 0, 1, 1, 0, 1, 0, 0],
        "stage": [1, 2, 3, 3, 2, 1, 2, 1, 1, 3, 2, 3],
    }
)
