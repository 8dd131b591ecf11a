"""Draw one censored data set."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.numerics.linalg import matmul
from jaxsurv.core.numerics.special import as_float
from jaxsurv.core.routines import SAMPLING, drawn
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.censoring import Censoring, as_design
from jaxsurv.populations.columns import Covariates, as_rows
from jaxsurv.populations.competing import CompetingRisks
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.randomisation import allocate, allocation_ratio, stratum_codes
from jaxsurv.populations.reporting import nan_where
from jaxsurv.populations.settings import is_list
from jaxsurv.populations.subjects import Subjects, followed_to_the_end


def covariate_effect(x: Covariates | None, beta: Any) -> Array | float:
    """x beta, or 0 if there are no covariates."""
    if x is None and beta is None:
        return 0.0
    if x is None or beta is None:
        raise InputError("Give both x and beta, or neither.")
    x, beta = as_rows(x, beta)
    x = as_float(x)
    x, beta = x.reshape(x.shape[0], -1), jnp.atleast_1d(jnp.asarray(beta, x.dtype))
    if beta.shape != x.shape[1:]:
        raise InputError(f"x has {x.shape[1]} columns, but beta has shape {beta.shape}.")
    return matmul(x, beta)


def as_list(given: Any) -> list[Any]:
    """A list with an item for each arm as it is, and anything else as a list of one."""
    return list(given) if isinstance(given, list | tuple) and given else [given]


def _of_arm(values: Sequence[Array], arm: Any, name: str) -> Array:
    """Each subject's value, from those that it would have in each arm."""
    if len(values) == 1:
        return values[0]
    if arm is None or jnp.shape(arm) != values[0].shape:
        raise InputError(f"With a list for {name}, arm= must give each subject's arm: 0, 1, ...")
    chosen, known = values[0], arm == 0
    for k, value in enumerate(values[1:], 1):
        chosen, known = jnp.where(arm == k, value, chosen), known | (arm == k)
    return nan_where(~known, f"an arm is not numbered from 0 to {len(values) - 1}", chosen)


def _of_truth(key: Array, n: int, truth: Any, x: Any, beta: Any) -> tuple[Array, Array | None]:
    if not isinstance(truth, CompetingRisks):
        require_law("truth", truth)
        with jax.named_scope(SAMPLING):
            exponential = standard_exponential(key, n)
        return truth.inverse_hazard(exponential, covariate_effect(x, beta)), None
    if beta is not None and (not is_list(beta) or len(beta) != len(truth.causes)):
        raise InputError(f"beta must have a row for each of the {len(truth.causes)} causes.")
    shifts = [
        covariate_effect(x, None if beta is None else beta[k]) for k in range(len(truth.causes))
    ]
    with jax.named_scope(SAMPLING):
        return truth._draw(key, n, shifts)


def _lifetimes(key: Array, n: int, truth: Any, arm: Any, x: Any, beta: Any) -> tuple[Array, Any]:
    """Each subject's, and its cause if risks compete."""
    laws = [law for law in as_list(truth) if isinstance(law, Law | CompetingRisks)]
    for shape in map(jnp.shape, jax.tree.leaves(laws)):
        if shape not in ((), (1,), (n,)):
            raise InputError(f"The truth has a parameter of shape {shape}, for {n} subjects.")
    if x is not None and jnp.shape(x)[:1] != (n,):
        raise InputError(f"x must have n = {n} rows, not shape {jnp.shape(x)}.")
    times, causes = zip(*(_of_truth(key, n, law, x, beta) for law in as_list(truth)), strict=True)
    if len({cause is None for cause in causes}) > 1:
        raise InputError("If one arm's truth is a CompetingRisks, every arm's must be.")
    cause = None if causes[0] is None else _of_arm(causes, arm, "truth").astype(jnp.int32)
    return _of_arm(times, arm, "truth"), cause


def _entries_and_losses(key: Array, n: int, censoring: Any) -> tuple[Array, list[Array]]:
    with jax.named_scope(SAMPLING):
        if isinstance(censoring, Accrual):
            return censoring._draw_parts(key, n)
        return jnp.zeros(n), [as_design(design).draw(key, n) for design in as_list(censoring)]


def _analysed(subjects: Subjects, censoring: Any) -> Subjects:
    if isinstance(censoring, Accrual):
        return subjects.look(censoring.end, events=censoring.events)
    return subjects


def sample(
    key: Array,
    n: int,
    truth: Law | CompetingRisks | Sequence[Any],
    censoring: Censoring | Sequence[Censoring] | None = None,
    *,
    x: Covariates | None = None,
    beta: Any = None,
    arm: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Draw ``(time, event)`` for n subjects. A pure JAX function, for use in a trial.

    The lifetimes depend on the key but not on the censoring: call again without ``censoring`` to
    get the complete ones. With a ``CompetingRisks``, ``event`` is the cause's number, or 0.

    Args:
        key: A JAX random key.
        n: The number of subjects.
        truth, censoring: The distribution of the lifetimes, and the design. Either may be a list.
        x: Covariates: an array of shape (n, p), a list or a dict of columns, or a table.
        beta: Their effects, in order or in a dict by name. They act as they do in the family of
            the truth's name, so fitting that family recovers them.
        arm: Each subject's place in a list of truths or of designs, from 0.

    >>> import jaxsurv as js
    >>> time, event = js.sample(jax.random.key(1), 100, js.Weibull(2), js.FixedTime(1.5))
    >>> float(time.max())
    1.5
    """
    arm = None if arm is None else jnp.asarray(arm)
    x, beta = as_rows(x, beta, n)
    for_lives, for_limits = jax.random.split(key)
    lifetime, cause = _lifetimes(for_lives, n, truth, arm, x, beta)
    entry, losses = _entries_and_losses(for_limits, n, censoring)
    if arm is not None and len(losses) == len(as_list(truth)) == 1:
        raise InputError("arm= needs a list of truths or of designs. An effect goes in x=, beta=.")
    if 1 < len(as_list(truth)) != len(losses) > 1:
        raise InputError(
            f"There are {len(as_list(truth))} truths, but the design is for {len(losses)} arms."
        )
    loss = _of_arm(losses, arm, "censoring")
    if isinstance(censoring, Accrual):
        subjects = _analysed(followed_to_the_end(entry, entry, lifetime, loss), censoring)
        time, event = subjects.time, subjects.event
    else:
        time, event = jnp.minimum(lifetime, loss), (lifetime <= loss) & (lifetime < jnp.inf)
    event = event if cause is None else cause * event
    drawn(time=time, event=event, arm=arm, x=x)
    return time, event


def recruit(
    key: Array,
    n: int,
    truth: Law | CompetingRisks | Sequence[Any],
    design: Censoring | Sequence[Censoring] | None = None,
    *,
    ratio: Sequence[float] | None = None,
    block: int | Sequence[int] | None = None,
    strata: ArrayLike | Sequence[str] | None = None,
    x: Covariates | None = None,
    beta: Any = None,
) -> Subjects:
    """Run a randomised trial of n subjects, with an arm for each truth. A pure JAX function.

    The result has ``arm``, ``entry``, ``time``, ``event``, ``enrolled`` and ``date``; its ``look``
    gives the same at an interim analysis, and its ``intervals`` what periodic visits would find.

    Args:
        key, n, truth, x, beta: As for ``sample``. The first truth is arm 0, the control.
        design: Usually an ``Accrual``. With any other, everyone enters on date 0.
        ratio: The arms' relative sizes, such as ``[1, 2]``. They are equal by default.
        block: The size of permuted blocks, in order of entry. By default each draw is independent.
            With a list of sizes, each block takes one of them at random.
        strata: Each subject's label, a number or text. Each stratum has blocks of its own.

    >>> import jaxsurv as js
    >>> truths = [js.Exponential(0.1), js.Exponential(0.07)]
    >>> subjects = recruit(jax.random.key(1), 200, truths, js.Accrual(24, end=36), block=4)
    >>> int(subjects.arm.sum()), int(subjects.look(events=50).event.sum())
    (100, 50)
    """
    if isinstance(design, list | tuple) and any(isinstance(own, Accrual) for own in design):
        raise InputError(
            "The arms share one Accrual. Give it a list for dropout, one for each arm."
        )
    (x, beta), strata = as_rows(x, beta, n), stratum_codes(strata)
    for_lives, for_limits, for_arms = jax.random.split(key, 3)
    arms, (entry, losses) = len(as_list(truth)), _entries_and_losses(for_limits, n, design)
    if len(losses) not in (1, arms):
        raise InputError(f"There are {arms} truths, but the design is for {len(losses)} arms.")
    with jax.named_scope(SAMPLING):
        arm = allocate(for_arms, entry, allocation_ratio(ratio, arms), block, strata)
    lifetime, cause = _lifetimes(for_lives, n, truth, arm, x, beta)
    loss = _of_arm(losses, arm, "design")
    subjects = _analysed(followed_to_the_end(arm, entry, lifetime, loss, cause), design)
    drawn(time=subjects.time, event=subjects.event, arm=arm, entry=entry, strata=strata, x=x)
    return subjects
