"""Tables of what is built from fitted hazards: standardised survival, and causes' incidence."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.analysis.fitted import Fitted
from jaxsurv.analysis.nonparametric import bands
from jaxsurv.analysis.nonparametric.cumulative_incidence import ONE_CAUSE_EACH
from jaxsurv.analysis.normal_theory import two_sided_p
from jaxsurv.core import options
from jaxsurv.core.derived_curves import NewRows, incidences, mean_survival
from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas import checks, notices
from jaxsurv.formulas.factors import Coded, levels_of
from jaxsurv.formulas.model_frame import Frame
from jaxsurv.formulas.pieces import require_constant
from jaxsurv.formulas.types import is_factor
from jaxsurv.runtime.mapping import map_replicates


def _means(shared: Any, time: Any, model: Any) -> Any:
    return mean_survival(shared[0], model, shared[1], shared[2], time)


def _values_in_order(frame: Frame, name: str, column: pd.Series) -> list[Any]:
    """A column's values in the order of its levels, or of those that the formula gives it."""
    values, formula = levels_of(column).tolist(), frame.formula
    for expression in (*formula.factors(), *formula.strata):
        if formula.used_by(expression)[:1] != [name]:
            continue
        value = frame.rows.value(expression)
        factor = value.column if isinstance(value, Coded) else value
        if is_factor(factor):
            places = dict(zip(frame.table[name], factor.cat.codes, strict=True))
            contrasts = value.options.get("contrasts") if isinstance(value, Coded) else None
            base = getattr(contrasts, "base", None)  # as in C(arm, Treatment("placebo"))
            return sorted(values, key=lambda v: (v != base, places.get(v, len(places))))
    return values  # type: ignore[no-any-return]


def _subjects_to_average(fit: Any, over: Mapping[str, Any]) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each fitted subject, and its weight."""
    frame: Frame = fit._frame
    if frame.entry is not None and frame.cluster is not None and frame.subjects is None:
        raise InputError(
            "These rows are not one for each subject. Give the subjects as newdata, or use id=."
        )
    frame.warn_of_pieces("a standardised curve")
    if frame.subjects is not None:
        others = [name for name in fit._used_columns(frame.table) if name not in over]
        advice = "A standardised curve needs covariates that stay. Give the subjects as newdata."
        require_constant(frame, others, advice)
    weights = frame.columns()["weights"] * (1 if frame.counts is None else frame.counts)
    rows = frame.first_rows()
    return frame.table.iloc[rows], weights[rows]


def standardised(
    fit: Any, times: Any, over: Any, difference: bool, newdata: Any, level: float, cov: Any
) -> pd.DataFrame:
    """``standardised_survival``, for a Cox or a parametric fit."""
    times, frame = checks.numbers(checks.requested(times, "times"), "times"), fit._frame
    table = frame.table if newdata is None else fit._used_columns(newdata)
    if isinstance(over, str):
        over = {over: _values_in_order(frame, over, table[over]) if over in table else []}
    over = over or {}
    if not isinstance(over, Mapping) or len(over) > 1:
        raise InputError('over must be one column, or that with its values, as in {"arm": [0, 1]}.')
    weights = np.ones(len(table))
    if newdata is None:
        table, weights = _subjects_to_average(fit, over)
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
    model, numbers = fit._for_predictions(cov)
    if fit._model == "cox" and fit._has_robust_baseline(cov):
        numbers = numbers._replace(influence=fit._influence(fit._cov_kind(cov)))
    shared = numbers, [fit._rows_to_predict(own) for own in versions], weights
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
    fits: Sequence[Any] | Mapping[Any, Any], times: Any, newdata: Any = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Each cause's cumulative incidence for each row and time, from fits of its own hazard.

    ``fits`` has a Cox or a parametric fit for every cause, with the others censored. A list numbers
    the causes from 1, and a dict names them. The errors are by the delta method. They are the
    models' own, or robust if the fits have clusters or fractional weights.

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
    frames = [fit._frame for fit in each]
    robust, alike = any(frame.why_robust() for frame in frames), _share_their_units(frames)
    if robust and alike:
        frames[0].warn_of_unknown_units("the robust errors")
        pairs_of = zip(each, numbers, strict=True)
        numbers = tuple(own._replace(influence=fit._influence("sandwich")) for fit, own in pairs_of)
    rows = [fit._rows_to_predict(newdata) for fit in each]
    count = max(len(own.offset) for own in rows)  # a fit with no covariates has one row for all

    def pairs(start: int, stop: int) -> Any:
        row, time = np.divmod(np.arange(start, stop), len(times))
        return [tuple(a.T[row % len(own.offset)] for a in own) for own in rows], times[time]

    size = len(each) * max(len(each[0]._frame), 2048)
    values, variances = map_replicates(
        _incidences, {"models": models}, numbers, pairs, count * len(times), size
    )
    if robust and not alike:
        notices.warn("The fits' clusters or weights differ, so the incidence has no errors.")
        variances = variances * np.nan
    places = pd.MultiIndex.from_product(
        [range(count), times, list(named)], names=["row", "time", "cause"]
    )
    estimates = bands.of_probability(values.ravel(), np.sqrt(variances.ravel()), level, "log-log")
    return pd.DataFrame(estimates, places).reset_index()
