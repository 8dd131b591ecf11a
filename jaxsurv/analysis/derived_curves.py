"""Tables of what is built from fitted hazards: standardised survival, and causes' incidence."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.normal_theory import two_sided_p
from jaxsurv.core.derived_curves import NewRows, incidences, mean_survival
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks, options
from jaxsurv.runtime.mapping import map_replicates


def _means(shared: Any, time: Any, model: Any) -> Any:
    return mean_survival(shared[0], model, shared[1], shared[2], time)


def standardised(
    fit: Any, times: Any, over: Any, difference: bool, newdata: Any, level: float, cov: Any
) -> pd.DataFrame:
    """``standardised_survival``, for a Cox or a parametric fit."""
    times, frame = checks.numbers(checks.requested(times, "times"), "times"), fit._frame
    if newdata is None and frame.entry is not None and frame.cluster is not None:
        raise InputError("These rows are not one for each subject. Give the subjects as newdata.")
    table = frame.table if newdata is None else fit._used_columns(newdata)
    over = (
        {over: sorted(set(table[over])) if over in table else []}
        if isinstance(over, str)
        else over or {}
    )
    if not isinstance(over, Mapping) or len(over) > 1:
        raise InputError('over must be one column, or that with its values, as in {"arm": [0, 1]}.')
    versions, labels = [table], {}
    for name, values in over.items():
        one_of("covariate", name, fit._used_columns(table).columns)
        labels[name] = [values] if np.ndim(values) == 0 else list(values)
        versions = [table.assign(**{name: value}) for value in labels[name]]
    if not difference < len(versions) <= 20:
        raise InputError(
            "over must give from 1 to 20 values, and at least 2 for a difference. "
            'Choose them as in over={"age": [50, 70]}.'
        )
    weights = frame.columns()["weights"] * (1 if frame.counts is None else frame.counts)
    model, numbers = fit._for_predictions(cov)
    shared = (
        numbers,
        [fit._rows_to_predict(own) for own in versions],
        weights if newdata is None else np.ones(len(table)),
    )
    means, covs = map_replicates(
        _means, {"model": model}, shared, lambda a, b: times[a:b], len(times), len(table)
    )
    contrasts = np.eye(len(versions))
    contrasts = contrasts[1:] - contrasts[0] if difference else contrasts
    estimate = (contrasts @ means.T).ravel()
    se = np.sqrt(np.maximum(np.einsum("ij,tjk,ik->it", contrasts, covs, contrasts), 0)).ravel()
    places = {name: np.repeat(values[difference:], len(times)) for name, values in labels.items()}
    places["time"] = np.tile(times, len(contrasts))
    if not difference:
        return pd.DataFrame(places | bands.of_probability(estimate, se, level, "log-log"))
    half, z = options.normal_quantile(level) * se, estimate / np.where(se > 0, se, np.nan)
    ends = {"lower": estimate - half, "upper": estimate + half, "p_value": two_sided_p(z)}
    return pd.DataFrame({**places, "estimate": estimate, "se": se, **ends})


def _incidences(fits: Any, pair: Any, models: Any) -> Any:
    rows = [NewRows(x[:, None], offset[None], stratum[None]) for x, offset, stratum in pair[0]]
    value, cov = incidences(fits, models, rows, pair[1])
    return value, jnp.diagonal(cov)


def _require_rivals(fits: list[Any]) -> None:
    if len(fits) < 2 or not all(
        isinstance(f, Fitted) and f._model in ("cox", "parametric") for f in fits
    ):
        raise InputError("Give a Cox or a parametric fit for each cause, in a list or a dict.")
    frames = [fit._frame for fit in fits]
    for frame in frames:
        frame.refuse("predict_incidence", "upper")
    same = all(np.array_equal(frame.time, frames[0].time) for frame in frames)
    if not same or np.sum([frame.event for frame in frames], axis=0).max() > 1:
        raise InputError(
            "The fits must use the same rows and times, each with its own cause as the event, "
            "as in Surv(time, cause == 1) and Surv(time, cause == 2)."
        )


def predict_incidence(
    fits: Sequence[Any] | Mapping[Any, Any], times: Any, newdata: Any = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Each cause's cumulative incidence for each row and time, from fits of its own hazard.

    ``fits`` has a Cox or a parametric fit for every cause, with the others censored. A list numbers
    the causes from 1, and a dict names them. The errors are the models' own, by the delta method,
    and are NaN if there are clusters or fractional weights.

    >>> import jaxsurv as js
    >>> table = {"t": [1, 2, 3, 4], "cause": [1, 2, 1, 1]}
    >>> fits = [js.fit(f"Surv(t, cause == {k}) ~ 1", table, "exponential") for k in (1, 2)]
    >>> js.predict_incidence(fits, 100)["estimate"].round(4).tolist()
    [0.75, 0.25]
    """
    fits = fits if isinstance(fits, Mapping | Sequence) else [fits]
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits, 1))
    _require_rivals(each := list(named.values()))
    times = checks.numbers(checks.requested(times, "times"), "times")
    models, numbers = zip(*(fit._for_predictions("model") for fit in each), strict=True)
    rows = [fit._rows_to_predict(newdata) for fit in each]
    count = max(len(own.offset) for own in rows)  # a fit with no covariates has one row for all

    def pairs(start: int, stop: int) -> Any:
        row, time = np.divmod(np.arange(start, stop), len(times))
        return [tuple(a.T[row % len(own.offset)] for a in own) for own in rows], times[time]

    size = len(each) * max(len(each[0]._frame), 2048)
    values, variances = map_replicates(
        _incidences, {"models": models}, numbers, pairs, count * len(times), size
    )
    if any(f._frame.cluster is not None or f._frame.fractional_weights() for f in each):
        warnings.warn(
            "With clusters or fractional weights the incidence has no errors.", stacklevel=2
        )
        variances = variances * np.nan
    places = pd.MultiIndex.from_product(
        [range(count), times, list(named)], names=["row", "time", "cause"]
    )
    estimates = bands.of_probability(values.ravel(), np.sqrt(variances.ravel()), level, "log-log")
    return pd.DataFrame(estimates, places).reset_index()
