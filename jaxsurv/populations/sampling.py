"""Draw one censored data set.

A seed must keep its draws, so the way in which each function splits its key must never change.
The random steps run in the scope ``SAMPLING``, and ``drawn`` names the columns of the data. Those
marks compute nothing: a study reads them in the traced program.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar, overload

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv.core.options import is_known, whole_number
from jaxsurv.core.routines import SAMPLING, drawn
from jaxsurv.core.spellings import either_spelling
from jaxsurv.errors import InputError
from jaxsurv.populations.accrual import Accrual
from jaxsurv.populations.censoring import Censoring, as_design
from jaxsurv.populations.changing import has_changing
from jaxsurv.populations.columns import Covariates, Effects, as_rows, covariate_effect
from jaxsurv.populations.competing import CompetingRisks
from jaxsurv.populations.history import History
from jaxsurv.populations.history_covariates import HistoryCovariates, HistoryEffects
from jaxsurv.populations.history_draws import draw_history
from jaxsurv.populations.law import Law, require_law, standard_exponential
from jaxsurv.populations.multistate import MultiState
from jaxsurv.populations.randomisation import allocate, allocation_ratio, in_own_arm, stratum_codes
from jaxsurv.populations.reporting import fails_if_nan, is_supervised
from jaxsurv.populations.settings import is_list
from jaxsurv.populations.subjects import Subjects, followed_to_the_end

Truth: TypeAlias = Law | CompetingRisks
AnyTruth: TypeAlias = Truth | MultiState
# One design for everyone, or a list with one for each arm. None means no censoring.
Designs: TypeAlias = Censoring | Sequence[Censoring | None] | None

Item = TypeVar("Item")

# Traced numbers escape the checks of a truth or a design, so what is drawn from them may be NaN.
_NO_LIFETIME = "a lifetime is NaN, so a number in the truth, x or beta is missing or out of range"
_NO_LOSS = "a time of censoring is NaN, so a number in the design is missing or out of range"


def as_list(one_or_each: Item | Sequence[Item]) -> list[Item]:
    """A list with an item for each arm as it is, and anything else as a list of one.

    An empty list counts as one item, so that the caller's check of the items refuses it.
    """
    if isinstance(one_or_each, list | tuple) and one_or_each:
        return list(one_or_each)
    return [one_or_each]  # type: ignore[list-item]


def _draw_from(
    key: Array, n: int, truth: AnyTruth, x: ArrayLike | None, beta: Effects | None
) -> tuple[Array, Array | None]:
    """Lifetimes (n,) from one truth, and their causes (n,) if risks compete."""
    if not isinstance(truth, CompetingRisks):
        law = require_law("truth", truth)
        with jax.named_scope(SAMPLING):
            exponential = standard_exponential(key, n)
        return law.inverse_hazard(exponential, covariate_effect(x, beta)), None
    causes = len(truth.causes)
    if beta is None:
        shifts = [covariate_effect(x, None)] * causes
    elif is_list(beta) and len(beta) == causes:
        shifts = [covariate_effect(x, beta[k]) for k in range(causes)]
    else:
        raise InputError(f"beta must have a row for each of the {causes} causes.")
    with jax.named_scope(SAMPLING):
        return truth._draw(key, n, shifts)


def _require_parameters_for(n: int, truths: Sequence[AnyTruth]) -> None:
    # Anything that is not a truth is refused when it is drawn from.
    parameters = jax.tree.leaves([truth for truth in truths if isinstance(truth, AnyTruth)])
    for shape in map(jnp.shape, parameters):
        if shape not in ((), (1,), (n,)):
            raise InputError(f"The truth has a parameter of shape {shape}, for {n} subjects.")


def _lifetimes(
    key: Array,
    n: int,
    truths: Sequence[AnyTruth],
    arm: Array | None,
    x: ArrayLike | None,
    beta: Effects | None,
) -> tuple[Array, Array | None]:
    """Each subject's lifetime (n,) from the truth of its arm, and its cause if risks compete."""
    _require_parameters_for(n, truths)
    if x is not None and jnp.shape(x)[:1] != (n,):
        raise InputError(f"x must have n = {n} rows, not shape {jnp.shape(x)}.")

    # Shapes cannot depend on the random arms, so everyone is drawn in every arm, with one key.
    draws = [_draw_from(key, n, truth, x, beta) for truth in truths]
    times = [time for time, _ in draws]
    causes = [cause for _, cause in draws if cause is not None]
    if 0 < len(causes) < len(truths):
        raise InputError("If one arm's truth is a CompetingRisks, every arm's must be.")
    cause = in_own_arm(causes, arm, "truth").astype(jnp.int32) if causes else None
    return fails_if_nan(_NO_LIFETIME, in_own_arm(times, arm, "truth")), cause


def _entries_and_losses(key: Array, n: int, designs: Designs) -> tuple[Array, list[Array]]:
    """Dates of entry (n,), and for each arm's design the times (n,) from entry to censoring.

    An ``Accrual``'s analysis is left out of those times, as its date may depend on the lifetimes.
    """
    with jax.named_scope(SAMPLING):
        if isinstance(designs, Accrual):
            return designs._draw_entries_and_losses(key, n)
        return jnp.zeros(n), [as_design(design).draw(key, n) for design in as_list(designs)]


def _gives_history(truths: Sequence[AnyTruth], x: object) -> bool:
    return has_changing(x) or any(isinstance(truth, MultiState) for truth in truths)


def _analysed(history: History, design: Designs) -> History:
    """The history at the design's analysis, with its columns named for a study."""
    if isinstance(design, Accrual):
        history = history.look(design.end, events=design.events)
    if is_supervised():  # elsewhere the marks are not read, and the columns would cost time
        drawn(**history._columns())
    return history


def _require_arms_to_match(arm: Array | None, truths: int, designs: int) -> None:
    if arm is not None and truths == 1 and designs == 1:
        raise InputError("arm= needs a list of truths or of designs. An effect goes in x=, beta=.")
    if truths > 1 and designs not in (1, truths):
        raise InputError(f"There are {truths} truths, but the design is for {designs} arms.")


def _sample_history(
    key: Array,
    n: int,
    truths: Sequence[AnyTruth],
    design: Designs,
    x: HistoryCovariates | None,
    beta: HistoryEffects | None,
    arm: Array | None,
) -> History:
    """``sample`` for several states, or for covariates that change."""
    _require_parameters_for(n, truths)
    for_lives, for_limits = jax.random.split(key)
    entry, losses = _entries_and_losses(for_limits, n, design)
    _require_arms_to_match(arm, len(truths), len(losses))
    if len(losses) > 1:
        loss = in_own_arm(losses, arm, "design")
    else:  # this checks the arms, even if their truths have the same distributions
        loss = in_own_arm(losses * len(truths), arm, "truth")
    history = _analysed(draw_history(for_lives, truths, arm, entry, loss, x, beta), design)
    if is_known(history):
        history._checked_date()  # if the rows are too few, the error comes from this call
    return history


@overload
def sample(  # type: ignore[overload-overlap]
    key: Array,
    n: int,
    truth: Truth | Sequence[Truth],
    censoring: Designs = None,
    *,
    design: Designs = None,
    x: Covariates | None = None,
    beta: Effects | None = None,
    arm: ArrayLike | None = None,
) -> tuple[Array, Array]: ...


@overload
def sample(
    key: Array,
    n: int,
    truth: AnyTruth | Sequence[AnyTruth],
    censoring: Designs = None,
    *,
    design: Designs = None,
    x: HistoryCovariates | None = None,
    beta: HistoryEffects | None = None,
    arm: ArrayLike | None = None,
) -> History: ...


@either_spelling
def sample(
    key: Array,
    n: int,
    truth: AnyTruth | Sequence[AnyTruth],
    censoring: Designs = None,
    *,
    design: Designs = None,
    x: HistoryCovariates | None = None,
    beta: HistoryEffects | None = None,
    arm: ArrayLike | None = None,
) -> tuple[Array, Array] | History:
    """Draw ``(time, event)`` for n subjects. A pure JAX function, for use in a trial.

    The lifetimes depend on the key but not on the design: call again without a design to get
    the complete ones.

    Args:
        key: A JAX random key.
        n: The number of subjects. It sets the shapes, so JAX cannot trace it.
        truth: The distribution of the lifetimes, such as ``js.Weibull(2)``, or a list with one for
            each arm. It may also be a ``CompetingRisks`` or a ``MultiState``.
        censoring: Another spelling of ``design``, and its place among positional arguments.
        design: How the subjects are censored, such as ``js.FixedTime(5)``, or a list with one for
            each arm. By default no one is.
        x: Covariates: an array of shape (n, p), a list or a dict of columns, or a table. A
            column may be a ``Changing``. By default there are none.
        beta: Their p effects, in order or in a dict by name, where one that is left out is 0. They
            act as they do in the family of the truth's name, so fitting that family recovers them.
            A ``CompetingRisks`` takes a row for each cause, and a ``MultiState`` a dict by
            transition. Give both ``x`` and ``beta``, or neither.
        arm: Each subject's place in a list of truths, designs or dropouts, from 0, of shape (n,).
            Give it if and only if there is such a list.

    Returns:
        Two arrays of shape (n,). ``time`` is the lifetime or the censoring time, whichever is
        less. ``event`` is true where the lifetime was seen to end; with a ``CompetingRisks`` it
        is the cause's number, or 0 for censoring.

        With a ``MultiState`` or a ``Changing`` covariate, the result is instead a history, with
        the columns ``start``, ``stop``, ``event``, ``weights``, ``state``, ``to``, ``id`` and
        ``x``, and the methods ``time_to`` and ``table``.

    >>> import jaxsurv as js
    >>> time, event = js.sample(jax.random.key(1), 100, js.Weibull(2), js.FixedTime(1.5))
    >>> float(time.max())
    1.5
    """
    n = whole_number("n", n)
    truths: list[AnyTruth] = as_list(truth)
    arm = None if arm is None else jnp.asarray(arm)
    if callable(x):
        raise InputError("x can be a function of the arms only in js.recruit, which draws them.")
    if _gives_history(truths, x):
        return _sample_history(key, n, truths, design, x, beta, arm)
    rows, effects = as_rows(x, beta, n)  # type: ignore[arg-type]
    for_lives, for_limits = jax.random.split(key)
    lifetime, cause = _lifetimes(for_lives, n, truths, arm, rows, effects)
    entry, losses = _entries_and_losses(for_limits, n, design)
    _require_arms_to_match(arm, len(truths), len(losses))
    loss = fails_if_nan(_NO_LOSS, in_own_arm(losses, arm, "design"))
    if isinstance(design, Accrual):
        # The subjects' arms are not read here, so any array of the right shape stands for them.
        subjects = followed_to_the_end(arm=entry, entry=entry, lifetime=lifetime, loss=loss)
        subjects = subjects.look(design.end, events=design.events)
        time, event = subjects.time, subjects.event
    else:
        time = jnp.minimum(lifetime, loss)
        event = (lifetime <= loss) & (lifetime < jnp.inf)
    if cause is not None:
        event = cause * event
    drawn(time=time, event=event, arm=arm, x=rows)
    return time, event


@overload
def recruit(  # type: ignore[overload-overlap]
    key: Array,
    n: int,
    truth: Truth | Sequence[Truth],
    design: Designs = None,
    *,
    ratio: Sequence[float] | None = None,
    block: int | Sequence[int] | None = None,
    strata: ArrayLike | Sequence[str] | None = None,
    x: Covariates | Callable[[Array], Covariates] | None = None,
    beta: Effects | None = None,
    censoring: Designs = None,
) -> Subjects: ...


@overload
def recruit(
    key: Array,
    n: int,
    truth: AnyTruth | Sequence[AnyTruth],
    design: Designs = None,
    *,
    ratio: Sequence[float] | None = None,
    block: int | Sequence[int] | None = None,
    strata: ArrayLike | Sequence[str] | None = None,
    x: HistoryCovariates | Callable[[Array], HistoryCovariates] | None = None,
    beta: HistoryEffects | None = None,
    censoring: Designs = None,
) -> History: ...


@either_spelling
def recruit(
    key: Array,
    n: int,
    truth: AnyTruth | Sequence[AnyTruth],
    design: Designs = None,
    *,
    ratio: Sequence[float] | None = None,
    block: int | Sequence[int] | None = None,
    strata: ArrayLike | Sequence[str] | None = None,
    x: HistoryCovariates | Callable[[Array], HistoryCovariates] | None = None,
    beta: HistoryEffects | None = None,
    censoring: Designs = None,
) -> Subjects | History:
    """Run a randomised trial of n subjects, with an arm for each truth. A pure JAX function.

    Args:
        key: A JAX random key.
        n: The number of subjects in all. It sets the shapes, so JAX cannot trace it.
        truth: A list with the distribution of the lifetimes in each arm. The first is arm 0, the
            control. One distribution makes a trial of one arm.
        design: Usually an ``Accrual``, which the arms share. With any other design, or a list with
            one for each arm, everyone enters on date 0. By default no one is censored.
        ratio: The arms' relative sizes, such as ``[1, 2]``. They are equal by default.
        block: The size of permuted blocks, in order of entry, which ``ratio`` must split into whole
            numbers. With a list of sizes, each block takes one of them at random. By default each
            subject's arm is drawn independently.
        strata: Each subject's label, a number or text, of shape (n,). Each stratum has blocks of
            its own, so this needs ``block``. By default there is one stratum.
        x: Covariates other than the arm: an array of shape (n, p), a list or a dict of columns, or
            a table. A column may be a ``Changing``. For covariates that depend on the arm, give a
            function that makes them from the subjects' arms (n,). By default there are none.
        beta: Their p effects, in order or in a dict by name, where one that is left out is 0. They
            are the same in every arm, and the truths say how they act. A ``CompetingRisks`` takes
            a row for each cause, and a ``MultiState`` a dict by transition. Give both ``x`` and
            ``beta``, or neither.
        censoring: Another spelling of ``design``.

    Returns:
        The subjects at the final analysis. ``arm``, ``entry``, ``time``, ``event``, ``status`` and
        ``enrolled`` have shape (n,), and ``date`` is the date of the analysis. Its ``look`` gives
        the same at an interim analysis, and its ``intervals`` what periodic visits would find.

        With a ``MultiState`` or a ``Changing`` covariate, the result is instead a history, as from
        ``sample``. It too has ``look``, and its ``time_to`` gives the above for any end point.

    >>> import jaxsurv as js
    >>> truths = [js.Exponential(0.1), js.Exponential(0.07)]
    >>> subjects = recruit(jax.random.key(1), 200, truths, js.Accrual(24, end=36), block=4)
    >>> int(subjects.arm.sum()), int(subjects.look(events=50).event.sum())
    (100, 50)
    """
    if isinstance(design, list | tuple) and any(isinstance(item, Accrual) for item in design):
        raise InputError(
            "The arms share one Accrual. Give it a list for dropout, one for each arm."
        )
    n = whole_number("n", n)
    truths: list[AnyTruth] = as_list(truth)
    arms = len(truths)
    stratum = stratum_codes(strata)
    for_lives, for_limits, for_arms = jax.random.split(key, 3)
    entry, losses = _entries_and_losses(for_limits, n, design)
    if len(losses) not in (1, arms):
        raise InputError(f"There are {arms} truths, but the design is for {len(losses)} arms.")
    with jax.named_scope(SAMPLING):
        arm = allocate(for_arms, entry, allocation_ratio(ratio, arms), block, stratum)
    covariates = x(arm) if callable(x) else x
    if _gives_history(truths, covariates):
        _require_parameters_for(n, truths)
        loss = in_own_arm(losses, arm, "design")
        return _analysed(
            draw_history(for_lives, truths, arm, entry, loss, covariates, beta), design
        )
    rows, effects = as_rows(covariates, beta, n)  # type: ignore[arg-type]
    lifetime, cause = _lifetimes(for_lives, n, truths, arm, rows, effects)
    loss = fails_if_nan(_NO_LOSS, in_own_arm(losses, arm, "design"))
    subjects = followed_to_the_end(arm, entry, lifetime, loss, cause)
    if isinstance(design, Accrual):
        subjects = subjects.look(design.end, events=design.events)
    drawn(time=subjects.time, event=subjects.event, arm=arm, entry=entry, strata=stratum, x=rows)
    return subjects
