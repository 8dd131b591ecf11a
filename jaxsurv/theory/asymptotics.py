"""Johnson's Theorem 1 for any model: where the estimate goes as n grows, and how it varies."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.core.numerics.linalg import sandwich
from jaxsurv.core.numerics.newton import Status
from jaxsurv.core.options import is_known
from jaxsurv.core.parametric.family import BUILT_IN, Family, as_family
from jaxsurv.errors import InputError, one_of, unknown
from jaxsurv.populations.censoring import Censoring
from jaxsurv.populations.law import Law
from jaxsurv.populations.reporting import warn_the_user
from jaxsurv.theory.computing import (
    UNSETTLED,
    computed,
    misses_subjects,
    require_integrable,
    warn_if_traced_badly,
)
from jaxsurv.theory.curves import Source
from jaxsurv.theory.estimates import cox_theorem, family_theorem
from jaxsurv.theory.limit import Limit
from jaxsurv.theory.population import population
from jaxsurv.theory.refinement import until_settled
from jaxsurv.theory.setting import Setting, settings_of
from jaxsurv.theory.times import CHECK, RULE, Rule


def _limit(setting: Setting, rule: Rule, fixed: Any, model: Any) -> dict[str, Any]:
    people = population(setting, rule, getattr(model, "kinks", ()))
    found = cox_theorem(people, fixed) if model == "cox" else family_theorem(people, model, fixed)
    return {
        **{name: getattr(found, name) for name in ("theta0", "H", "V", "W", "cov", "status")},
        "W_fixed_entry": found.W - found.between,
        "cov_fixed_entry": found.cov - sandwich(found.V, found.between),
        "censored": 1 - jnp.sum(people.deaths),
        "outside": (people.unending, people.unaccounted),
        "negative": jnp.sum(jnp.where(people.times()[None, :] > 0, 0.0, people.masses())),
    }


def model_and_names(
    model: Any, covariates: list[str], others: Sequence[str] = ()
) -> tuple[Any, list[str]]:
    """ "cox" or a Family, and the names of its parameters."""
    if model == "cox":
        if not covariates:
            raise InputError("Cox's model needs a covariate: give x, or a truth for each arm.")
        return model, covariates
    try:
        family = as_family(model)
    except InputError:
        if "(" in str(model):
            raise
        raise unknown("test" if others else "family", model, [*others, "cox", *BUILT_IN]) from None
    if family.learn is not None:
        raise InputError(f"The limit of {family.name} needs its knots as times.")
    return family, family.names(["Intercept", *covariates])


def _held(fixed: Mapping[str, Any] | None, names: list[str]) -> Any:
    for name in fixed or ():
        one_of("parameter", name, names)
    values = [fixed.get(name, np.nan) for name in names] if fixed else None
    return values and (np if is_known(values) else jnp).array(values, float)


def _problem(found: dict[str, Any], rough: dict[str, Any], tolerance: float) -> str | None:
    if found["status"] != Status.CONVERGED:
        return f"there is no regular interior maximum: {Status(int(found['status'])).message}"
    se = np.sqrt(np.diag(found["cov"]))
    close = np.abs(rough["cov"] - found["cov"]) <= tolerance * np.outer(se, se)
    close &= np.abs(rough["theta0"] - found["theta0"]) <= tolerance * se
    return None if close.all() else UNSETTLED


def asymptotics(
    truth: Law | Sequence[Law],
    censoring: Censoring | Sequence[Censoring] | None = None,
    family: str | Family = "boxcox",
    *,
    fixed: dict[str, float] | None = None,
    x: Any = None,
    shares: Any = None,
    beta: Any = None,
    model_x: Any = None,
    arm: Any = None,
    ratio: Sequence[float] | None = None,
) -> Limit:
    """The large-sample law of a model's estimate when the lifetimes really follow ``truth``.

    It is found by adaptive quadrature, with no simulation. If the theorem's conditions visibly
    fail, there is one warning and ``converged`` is false. Under ``jax.grad`` or ``jit`` it is a
    pure function of the numbers in its arguments, which warns only of a NaN or a coarse grid.

    Args:
        truth, censoring: Either may be a list, with one for each arm.
        family: Any family, or "cox". For Box-Cox the order is (lambda, mu, sigma), with mu named
            Intercept.
        fixed: Parameters to hold.
        x: Covariates: rows (m, p), a table, or a list or dict of independent distributions.
        shares: Of the rows, in any unit. They are equal by default.
        beta: The effects of ``x`` in the truth, as in ``sample``: a list, or a dict by name.
        model_x: The rows as the model sees them: names of columns, other rows, or a function that
            works row by row on ``x``. The default is ``x``.
        arm, ratio: By default the arms are randomised in ``ratio``, and the model gets the
            covariate "arm". ``arm`` gives each row's instead, and the model gets no more.

    >>> import jaxsurv as js
    >>> limit = js.asymptotics(js.Exponential(rate=1.0), js.StaggeredEntry(limits=[3, 2, 1]))
    >>> limit.theta0.round(4)
    array([ 0.2447, -0.3686,  1.0383])
    >>> limit.sample_size("lambda", se=0.05)
    197
    """
    setting, other, covariates = settings_of(truth, censoring, x, shares, beta, model_x, arm, ratio)
    model, names = model_and_names(family, covariates)
    held = _held(fixed, names)
    tolerance = 1e-5 if other is setting else 2e-3  # the covariates' own rule is the rougher

    def attempt(setting: Setting, rule: Rule = RULE) -> tuple[dict[str, Any], Any]:
        found = computed(_limit, setting, rule, held, model=model)
        return found, found["outside"][1]

    found, setting = until_settled(attempt, setting)
    (unending, unaccounted), negative = found.pop("outside"), found.pop("negative")
    converged = found["status"] == Status.CONVERGED
    if is_known(found):
        require_integrable(unending, unaccounted, setting)
        outside = negative + (unaccounted if unaccounted > 1e-7 else 0.0)
        if outside > 1e-12 and getattr(model, "support", "") != "real":
            raise InputError(
                f"A share {outside:.3g} of the observed times is not positive, or is too "
                "concentrated to integrate. Change truth or censoring."
            )
        other = other.with_added_panels(setting.added_panels())
        rough, _ = until_settled(partial(attempt, rule=CHECK), other)
        problem = _problem(found, rough, tolerance)
        if problem is None and misses_subjects(unaccounted):
            problem = UNSETTLED
        if problem:
            warn_the_user(f"Theorem 1 does not apply: {problem}.")
        found.update(H=float(found["H"]), censored=float(found["censored"]))
        converged = problem is None
    else:
        warn_if_traced_badly(unending, unaccounted, found["theta0"])
    del found["status"]
    source = Source(setting, model, held, covariates, model_x is None)
    return Limit(tuple(names), **found, converged=converged, _source=source)
