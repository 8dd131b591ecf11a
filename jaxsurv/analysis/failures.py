"""Count and report the replicates that failed."""

import warnings
from collections import Counter

import numpy as np

from jaxsurv.core.numerics.newton import Status
from jaxsurv.errors import ConvergenceWarning


def failure_counts(status: np.ndarray) -> dict[str, int]:
    """How many replicates failed, by reason."""
    failed = Counter(status[status != Status.CONVERGED].tolist())
    return {Status(code).message: count for code, count in sorted(failed.items())}


def warn_of_failures(status: np.ndarray, consequence: str) -> None:
    """One warning for a whole batch."""
    if counts := failure_counts(status):
        reasons = "; ".join(f"{count:,} because {reason}" for reason, count in counts.items())
        message = f"{sum(counts.values()):,} of {len(status):,} replicates failed {consequence}"
        warnings.warn(f"{message}: {reasons}.", ConvergenceWarning, stacklevel=4)
