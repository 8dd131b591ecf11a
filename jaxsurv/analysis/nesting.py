"""Whether one fit is a special case of another, as the likelihood-ratio test needs."""

from typing import Any

import numpy as np

from jaxsurv.core.parametric.family import Family, is_built_in
from jaxsurv.errors import InputError

_WEIBULL = {"exponential", "weibull", "weibull_ph"}
# The families that each one holds, away from the edge of its parameters.
_HOLDS = {
    "weibull": _WEIBULL,
    "weibull_ph": _WEIBULL,
    "gompertz": {"exponential"},
    "gamma": {"exponential"},
    "piecewise": {"exponential"},
    "boxcox": {"lognormal"},
    "gengamma": {*_WEIBULL, "lognormal", "gamma"},
    "spline hazard": _WEIBULL,
    "spline odds": {"loglogistic"},
    "spline normal": {"lognormal"},
}


def _observations(fit: Any) -> np.ndarray:
    """What the likelihood is of, whatever the order of the rows."""
    names = ("time", "event", "entry", "upper", "counts")
    columns = np.array(list(fit._frame.columns(*names).values()), float)
    return columns[:, np.lexsort(columns)]


def require_comparable(fit: Any, other: Any) -> None:
    """Raise unless the two likelihoods are of the same kind, and of the same data."""
    if not (fit._has_likelihood() and other._has_likelihood()):
        raise InputError(
            "A penalised or a Fine-Gray fit has no likelihood to compare. Use test(term)."
        )
    kinds = [
        (type(f), f._options.get("ties"), f._model == "cox" and sorted(f._frame.strata_labels))
        for f in (fit, other)
    ]
    if kinds[0] != kinds[1]:
        raise InputError("A Cox fit compares only with Cox fits of the same ties and strata.")
    if not np.array_equal(_observations(fit), _observations(other)):
        raise InputError("The fits must use the same rows and times. Were some rows dropped?")


def _kind(family: Family) -> str:
    maker, _, rest = family.name.partition("(")
    return maker + (" " + rest.split("'")[1] if maker == "spline" else "")


def _holds_family(large: Family, small: Family) -> bool:
    if large == small or not (is_built_in(large) and is_built_in(small)):
        return True  # only the user knows their own
    if _kind(large) == _kind(small) and large.kinks:
        return set(small.kinks) <= set(large.kinks)
    return small.name in _HOLDS.get(_kind(large), ())


def _spans(large: np.ndarray, small: np.ndarray) -> bool:
    """Whether each row of ``small`` is a combination of those of ``large``."""
    large = large / np.maximum(np.linalg.norm(large, axis=1, keepdims=True), 1e-300)
    left = small - np.linalg.lstsq(large.T, small.T)[0].T @ large
    return bool(np.all(np.linalg.norm(left, axis=1) <= 1e-7 * np.linalg.norm(small, axis=1)))


def require_nested(large: Any, small: Any) -> None:
    """Raise unless ``small`` is ``large`` with some parameters held."""
    require_comparable(large, small)
    if not np.array_equal(large._frame.time, small._frame.time):
        raise InputError("The fits must have their rows in the same order.")
    why = None
    (wide, shift), (narrow, own_shift) = large._predictors(), small._predictors()
    narrow[""] = np.vstack([narrow[""], own_shift - shift])
    if len(large._free()) == len(small._free()):
        why = "they have the same number of parameters"
    elif large._model == "parametric" and not _holds_family(large.family, small.family):
        why = f"{small.family.name} is not an interior case of {large.family.name}"
    elif not all(name in wide and _spans(wide[name], rows) for name, rows in narrow.items()):
        why = "the smaller has a term that the larger lacks"
    elif any(
        small._options["fixed"].get(k) != v
        for k, v in large._options["fixed"].items()
        if k not in large._design.names
    ):
        why = "the larger holds a parameter that the smaller does not"
    if why:
        raise InputError(f"The fits are not nested: {why}. Compare them with js.compare.")
