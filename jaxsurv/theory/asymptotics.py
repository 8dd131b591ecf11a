"""Johnson's Theorem 1 for any family: where the estimate goes as n grows, and how it varies."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.core.arguments import by_name
from jaxsurv.core.parametric.family import Family, as_family, to_clock
from jaxsurv.core.parametric.likelihood import Rows, row_loglik
from jaxsurv.core.parametric.units import working_order
from jaxsurv.errors import ConvergenceWarning, InputError, one_of
from jaxsurv.populations.censoring import Censoring, as_design
from jaxsurv.populations.law import Law, require_law
from jaxsurv.populations.quadrature import COARSE, FINE, Population, evaluate, population
from jaxsurv.populations.settings import number
from jaxsurv.runtime.compiling import computing_in, run
from jaxsurv.runtime.padding import pad, pad_rows, padded_size
from jaxsurv.storage.pickles import pickled


@pickled
@dataclass(frozen=True, eq=False, repr=False)
class Limit:
    """sqrt(n) (estimate - theta0) tends to a normal with covariance ``cov`` = V W V'.

    ``H`` is minus the Kullback-Leibler information at ``theta0``, and V is the inverse of its
    Hessian. W is the score's second moment, which is exact when cohorts are drawn at random; the
    ``_fixed_entry`` versions hold when their sizes are fixed. Arrays follow ``names``.
    """

    names: tuple[str, ...]
    theta0: np.ndarray
    H: float
    V: np.ndarray
    W: np.ndarray
    cov: np.ndarray
    W_fixed_entry: np.ndarray
    cov_fixed_entry: np.ndarray
    censored: float
    converged: bool

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def summary(self, n: int = 1) -> pd.DataFrame:
        """The limit, and the true and the inverse-Hessian standard errors at sample size n."""
        n = number("n", n, positive=True)
        errors = {"se_sandwich": np.diag(self.cov), "se_model": -np.diag(self.V)}
        columns = {name: np.sqrt(variance / n) for name, variance in errors.items()}
        return pd.DataFrame({"theta0": self.theta0, **columns}, index=list(self.names))

    def sample_size(self, parameter: str, se: float) -> int:
        """The smallest n at which that parameter's standard error is at most ``se``."""
        one_of("parameter", parameter, self.names)
        if not self.converged:
            raise InputError("The theorem's conditions fail here, so it gives no sample size.")
        variance = np.diag(self.cov)[self.names.index(parameter)]
        return math.ceil(variance / number("se", se, positive=True) ** 2)

    def __repr__(self) -> str:
        state = "" if self.converged else " (THE CONDITIONS FAIL)"
        title = f"Large-sample limit{state}: {self.censored:.1%} censored, H = {self.H:.5g}"
        return f"{title}\n{self.summary().to_string()}\nDivide the errors by sqrt(n)."


def _solve(time: Any, event: Any, weight: Any, fixed: Any, family: Family) -> Any:
    estimate = core.fit(time, event, family=family, counts=weight, fixed=fixed)
    rows = Rows(to_clock(family, time), event, None)
    scores = jax.jacfwd(lambda theta: row_loglik(family, rows, *working_order(family, theta)))
    return estimate, scores(estimate.params)


def _at_rule(rows: Population, family: Family, fixed: Any) -> tuple[Population, Any, np.ndarray]:
    inside = np.isfinite(rows.time) & ((rows.time > 0) | (family.support == "real"))
    if rows.weight[~inside].sum() > 1e-12 or not inside.any():
        raise InputError(
            f"A share {rows.weight[~inside].sum():.3g} of the observed times is infinite or not "
            f"positive, which the {family.name} family cannot fit. Change truth or censoring."
        )
    rows = Population(*(column[inside & (rows.weight > 0)] for column in rows))
    size = padded_size(max(rows.time.size, 257))
    rows = pad_rows(rows, size)._replace(weight=pad(rows.weight, size, 0.0))
    return rows, *run(_solve, rows.time, rows.event, rows.weight, fixed, family=family)


def asymptotics(
    truth: Law,
    censoring: Censoring | None = None,
    family: str | Family = "boxcox",
    *,
    fixed: dict[str, float] | None = None,
) -> Limit:
    """The large-sample law of ``family``'s estimate when the lifetimes really follow ``truth``.

    It is found by quadrature, with no simulation. If the theorem's conditions visibly fail, there
    is one warning and ``converged`` is false. For Box-Cox the order is (lambda, mu, sigma), with
    mu named Intercept.

    >>> import jaxsurv as js
    >>> limit = js.asymptotics(js.Exponential(rate=1.0), js.StaggeredEntry(limits=[3, 2, 1]))
    >>> limit.theta0.round(4)
    array([ 0.2447, -0.3686,  1.0383])
    >>> limit.sample_size("lambda", se=0.05)
    197
    """
    require_law("truth", truth)
    family, design = as_family(family), as_design(censoring)
    names = family.names(["Intercept"])
    with computing_in():
        held = jax.tree.map(np.asarray, by_name(fixed, names, float))
    rows, estimate, scores = _at_rule(population(truth, design, FINE), family, held)
    rough = _at_rule(population(truth, design, COARSE), family, held)[1]

    problem = None
    if not estimate.converged:
        problem = (
            f"there is no regular interior maximum: {core.Status(int(estimate.status)).message}"
        )
    else:
        se = np.sqrt(np.diag(estimate.cov_sandwich))
        close = np.abs(rough.cov_sandwich - estimate.cov_sandwich) <= 1e-5 * np.outer(se, se)
        if not (close.all() and np.all(np.abs(rough.params - estimate.params) <= 1e-5 * se)):
            problem = "an integral does not settle, so a moment that it needs may be infinite"
    if problem:
        warnings.warn(f"Theorem 1 does not apply: {problem}.", ConvergenceWarning, stacklevel=2)

    weighted = np.where(rows.weight[:, None] > 0, scores, 0.0) * rows.weight[:, None]
    cohorts = [rows.cohort == i for i in np.unique(rows.cohort)]
    means = np.array([weighted[c].sum(0) / np.sqrt(rows.weight[c].sum()) for c in cohorts])
    v, w, between = -estimate.cov_model, weighted.T @ scores, means.T @ means
    density, survival = (evaluate(truth, f, rows.time) for f in ("log_density", "log_survival"))
    best = np.where(rows.event, density, survival)
    return Limit(
        names=tuple(names),
        theta0=estimate.params,
        H=float(estimate.loglik - rows.weight @ np.where(np.isfinite(best), best, 0.0)),
        V=v,
        W=w,
        cov=estimate.cov_sandwich,
        W_fixed_entry=w - between,
        cov_fixed_entry=estimate.cov_sandwich - v @ between @ v,
        censored=float(rows.weight @ ~rows.event),
        converged=problem is None,
    )
