"""Whether two fits can be compared, and whether one is a special case of the other."""

import numpy as np

from jaxsurv.analysis.likelihood import HasLikelihood
from jaxsurv.errors import InputError


def _observations(fit: HasLikelihood) -> np.ndarray:
    """What the likelihood is of, as (columns, n). The weights are among the columns."""
    names = "time", "event", "entry", "upper", "counts", "response", "trials"
    return np.array(list(fit._frame.columns(*names).values()), float)


def require_comparable(fit: HasLikelihood, other: HasLikelihood) -> None:
    """Raise unless the two likelihoods are of the same kind, and of the same rows in any order."""
    if not (fit._is_true_likelihood() and other._is_true_likelihood()):
        raise InputError(
            "A penalised or a Fine-Gray fit has no likelihood to compare. Use test(term)."
        )
    if fit._kind_of_likelihood() != other._kind_of_likelihood():
        raise InputError(
            "These fits' likelihoods are of different kinds. A Cox fit compares only with Cox fits "
            "of the same ties and strata, and a glm only with those of its own family."
        )
    first, second = (rows[:, np.lexsort(rows)] for rows in map(_observations, (fit, other)))
    if not np.array_equal(first, second):
        raise InputError(
            "The fits must use the same rows, outcomes and weights. Were some rows dropped, or an "
            "outcome transformed?"
        )


def _predictors(fit: HasLikelihood) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The free columns of each linear predictor, and the main one's part that is known.

    The main one is under "", and any other under the name of the parameter that it acts on.
    """
    design, offset = fit._design, fit._frame.offset
    held = np.array([fit._held().get(name, np.nan) for name in design.names], float)
    owners, ones = np.array(design.owners(), object), np.ones((1, design.n))
    columns = {}
    for owner in {"", *owners}:
        free_columns = design.x[np.isnan(held) & (owners == owner)]
        has_constant = owner != "" or design.intercept
        columns[owner] = np.vstack([free_columns, ones]) if has_constant else free_columns
    known = np.nan_to_num(held * (owners == "")) @ design.x
    return columns, known if offset is None else known + offset


def _spans(large: np.ndarray, small: np.ndarray) -> bool:
    """Whether each row of ``small`` is a combination of those of ``large``."""
    large = large / np.maximum(np.linalg.norm(large, axis=1, keepdims=True), 1e-300)
    residuals = small - np.linalg.lstsq(large.T, small.T)[0].T @ large
    return bool(np.all(np.linalg.norm(residuals, axis=1) <= 1e-7 * np.linalg.norm(small, axis=1)))


def _why_not_nested(large: HasLikelihood, small: HasLikelihood) -> str | None:
    if len(large._free()) == len(small._free()):
        return "they have the same number of parameters"
    if reason := small._why_not_a_case_of(large):
        return reason

    large_columns, large_known = _predictors(large)
    small_columns, small_known = _predictors(small)
    # The larger must also be able to make up for any difference in offsets and fixed coefficients.
    small_columns[""] = np.vstack([small_columns[""], small_known - large_known])
    for owner, columns in small_columns.items():
        if owner not in large_columns or not _spans(large_columns[owner], columns):
            return "the smaller has a term that the larger lacks"

    for name, value in large._held().items():
        if name not in large._design.names and small._held().get(name) != value:
            return "the larger holds a parameter that the smaller does not"
    return None


def require_nested(large: HasLikelihood, small: HasLikelihood) -> None:
    """Raise unless ``small`` is ``large`` with some parameters held."""
    require_comparable(large, small)
    if not np.array_equal(_observations(large), _observations(small)):
        raise InputError("The fits must have their rows in the same order.")
    if reason := _why_not_nested(large, small):
        raise InputError(f"The fits are not nested: {reason}. Compare them with js.compare.")
