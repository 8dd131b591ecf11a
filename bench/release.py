"""Time this checkout against an earlier commit, in turns on one core.

``python -m bench.release COMMIT cox weibull`` does so for any commit, and for some of the jobs.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bench.jobs import JOBS
from bench.processes import ROOT
from bench.race import arena

LAST_RELEASE = "e4456bf"
TITLES = {
    **{name: job.title for name, job in JOBS.items()},
    "gamma": "1,000 gamma regressions, n = 200, p = 3",
    "gengamma": "1,000 generalised gamma regressions",
    "own_loglogistic": "3,000 regressions with a hand-written log-logistic family",
    "own_lognormal": "3,000 regressions with a hand-written log-normal family",
}
_ROUNDS = 7
_TOLERANCE = 1e-6


def _unpack(commit: str, home: Path) -> bool:
    """Put that commit's package in a folder, beside today's benchmark, if git has it."""
    archive = subprocess.run(["git", "archive", commit, "jaxsurv"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return False
    subprocess.run(["tar", "-x", "-C", str(home)], input=archive.stdout, check=True)
    shutil.copytree(ROOT / "bench", home / "bench")
    return True


def _ratios(job: str, home: Path) -> str:
    with arena(job) as enter:
        both = [enter("jaxsurv", home=folder) for folder in (home, ROOT)]
        first, answers = [], []
        for contender in both:
            first.append(contender.run())
            answers.append(np.fromfile(contender.answers))
        np.testing.assert_allclose(*answers, _TOLERANCE, _TOLERANCE, equal_nan=False)
        old, new = np.min([[contender.run() for contender in both] for _ in range(_ROUNDS)], axis=0)
    return f"warm x{old / new:.2f} ({new:.3g} s); first call x{first[0] / first[1]:.2f}"


def against(commit: str = LAST_RELEASE, jobs: Iterable[str] = TITLES) -> dict[str, str]:
    """How many times as fast as at that commit each job is. The answers must agree."""
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        if not _unpack(commit, home):
            return {"every job": "missing, as git does not have that commit"}
        return {TITLES[job]: _ratios(job, home) for job in jobs}


if __name__ == "__main__":
    for title, ratios in against(sys.argv[1], sys.argv[2:] or TITLES).items():
        print(f"{title}: {ratios}")
