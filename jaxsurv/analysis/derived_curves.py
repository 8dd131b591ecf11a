"""Each cause's cumulative incidence, predicted from fits of the causes' own hazards."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.cumulative_incidence import ONE_CAUSE_EACH
from jaxsurv.analysis.standardising import HasSurvival
from jaxsurv.core.derived_curves import incidences
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.hazards import FittedHazard, NewRows
from jaxsurv.errors import InputError
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.columns import Table
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.runtime.mapping import map_replicates

_GRID = 2048  # about how many times a smooth hazard is evaluated at


def _of_one_subject(
    hazards: Sequence[FittedHazard],
    subject_and_time: tuple[Sequence[NewRows], Array],
    estimators: tuple[Estimator, ...],
) -> tuple[Array, Array]:
    """Each cause's incidence and its variance. The subject is given as each fit sees it."""
    subject, time = subject_and_time
    rows = [NewRows(x[:, None], offset[None], stratum[None]) for x, offset, stratum in subject]
    value, cov = incidences(estimators, hazards, rows, time)
    return value, jnp.diagonal(cov)


def _require_rivals(fits: list[HasSurvival]) -> None:
    """Raise unless they are fits to the same rows, each of its own cause."""
    if len(fits) < 2 or not all(isinstance(fit, HasSurvival) for fit in fits):
        raise InputError("Give a Cox or a parametric fit for each cause, in a list or a dict.")
    frames = [fit._frame for fit in fits]
    for frame in frames:
        frame.refuse("predict_incidence", "upper")
    same_times = all(np.array_equal(frame.time, frames[0].time) for frame in frames)
    if not same_times or np.sum([frame.event for frame in frames], axis=0).max() > 1:
        raise InputError(
            "The fits must use the same rows and times, each with its own cause as the event, "
            "as in Surv(time, cause == 1) and Surv(time, cause == 2)."
        )
    any_cause = np.any([frame.event for frame in frames], axis=0)
    for frame in frames:
        if frame.subjects is not None:
            frame.subjects.refuse_rows_after(any_cause, ONE_CAUSE_EACH)


def _share_their_units(frames: list[Frame]) -> bool:
    """Whether the fits have the same weights, and take the same rows as independent."""
    first, *others = (frame.columns("cluster", "counts") for frame in frames)
    return all(
        other.keys() == first.keys() and all(np.array_equal(other[k], first[k]) for k in first)
        for other in others
    )


def predict_incidence(
    fits: Sequence[HasSurvival] | Mapping[Hashable, HasSurvival],
    times: ArrayLike,
    newdata: Table | None = None,
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """Predict each cause's cumulative incidence from fits of the cause-specific hazards.

    With H_k the fitted cumulative hazard of cause k, its incidence by t is the integral up to t of
    exp(-H_1 - H_2 - ...) dH_k. The errors are by the delta method. They are the models' own, or
    robust if the fits have clusters or fractional weights.

    Args:
        fits: A Cox or a parametric fit for every cause, to the same rows, with the other causes
            censored. A list numbers the causes from 1, and a dict names them.
        times: The times by which the incidence is wanted.
        newdata: The subjects to predict for. By default they are the fitted rows.
        level: The intervals' confidence level.

    Returns:
        A line for each ``row``, ``time`` and ``cause``, with ``estimate``, ``se``, ``lower`` and
        ``upper``.

    >>> import jaxsurv as js
    >>> table = {"t": [1, 2, 3, 4], "cause": [1, 2, 1, 1]}
    >>> fits = [js.fit(f"Surv(t, cause == {k}) ~ 1", table, "exponential") for k in (1, 2)]
    >>> js.predict_incidence(fits, 100)["estimate"].round(4).tolist()
    [0.75, 0.25]
    """
    by_cause: dict[Hashable, HasSurvival]
    if isinstance(fits, Mapping):
        by_cause = dict(fits)
    else:
        by_cause = dict(enumerate(fits if isinstance(fits, Sequence) else [fits], 1))
    models = list(by_cause.values())
    _require_rivals(models)
    times = checks.numbers(checks.requested(times, "times"), "times")

    hazards = [fit._fitted_hazard("model") for fit in models]
    frames = [fit._frame for fit in models]
    robust, alike = any(frame.why_robust() for frame in frames), _share_their_units(frames)
    if robust and alike:
        frames[0].warn_of_unknown_units("the robust errors")
        hazards = [
            hazard._replace(influence=fit._influence("sandwich"))
            for fit, hazard in zip(models, hazards, strict=True)
        ]
    new_rows = [fit._rows_to_predict(newdata) for fit in models]
    subjects = max(len(rows.offset) for rows in new_rows)

    def subjects_and_times(start: int, stop: int) -> tuple[list[NewRows], np.ndarray]:
        """Each pair of a subject and a time is run as one replicate of a batch."""
        subject, time = np.divmod(np.arange(start, stop), len(times))
        # A fit with no covariates has one row, which stands for every subject.
        chosen = [NewRows(*(a.T[subject % len(rows.offset)] for a in rows)) for rows in new_rows]
        return chosen, times[time]

    values, variances = map_replicates(
        _of_one_subject,
        {"estimators": tuple(fit._estimator() for fit in models)},
        hazards,
        subjects_and_times,
        subjects * len(times),
        len(models) * max(len(frames[0]), _GRID),
    )
    if robust and not alike:
        notices.warn("The fits' clusters or weights differ, so the incidence has no errors.")
        variances = variances * np.nan
    labels = pd.MultiIndex.from_product(
        [range(subjects), times, list(by_cause)], names=["row", "time", "cause"]
    )
    columns = bands.of_probability(values.ravel(), np.sqrt(variances.ravel()), level, "log-log")
    return pd.DataFrame(columns, labels).reset_index()
