"""Fit Cox's proportional hazards model by formula."""

from __future__ import annotations

from collections.abc import Mapping

from jaxsurv.analysis.semiparametric.cox_fit import CoxFit
from jaxsurv.errors import InputError
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.model_frame import Frame, penalised_frame


def _class_for(frame: Frame, firth: bool) -> type[CoxFit]:
    """The class of the result, which depends on the formula's penalised terms."""
    terms = frame.formula.penalised
    if not terms:
        return CoxFit
    if firth:
        raise InputError(
            f"Firth's penalty cannot be combined with {frame.formula.shown(terms[0])}."
        )
    # Few programs need these, so the others do not wait for them.
    from jaxsurv.analysis.semiparametric.cox_frailty import FrailtyFit
    from jaxsurv.analysis.semiparametric.cox_penalised import PenalisedCoxFit

    if not any(term.startswith("frailty") for term in terms):
        return PenalisedCoxFit
    FrailtyFit._check(frame)
    return FrailtyFit


def cox(
    formula: str,
    data: Table,
    ties: str = "efron",
    *,
    fixed: Mapping[str, float] | None = None,
    weights: Column | None = None,
    cluster: Column | None = None,
    missing: str = "error",
    firth: bool = False,
    id: Column | None = None,
) -> CoxFit:
    """Fit the proportional hazards model of Cox (1972), h(t | x) = h0(t) exp(x'beta), as R does.

    ``js.core.cox`` gives the partial likelihood. A fit with no finite maximum returns with
    ``converged`` false, and a warning names the covariate at fault.

    Args:
        formula: Such as ``"Surv(time, status) ~ age + arm"``. It may hold ``strata(...)``,
            ``offset(...)`` and ``cluster(...)``, and R's penalised terms ``ridge(...)``,
            ``pspline(...)`` and ``frailty(...)``. Its outcome may be ``Surv(start, stop, event)``.
            A formula is code: never take one from a source that you do not trust.
        data: A pandas or Polars frame, a dict of arrays, or a structured array.
        ties: "efron" or "breslow", the rule for deaths at one time.
        fixed: Coefficients to hold, such as ``{"age": 0.03}``.
        weights: Case weights, as a column's name or an array. Whole ones count repeated rows. If
            any is fractional, errors are the sandwich's, which takes each row as one subject.
        cluster: Rows with the same label may be dependent. Errors are then sandwich errors.
        missing: "error", or "drop" to leave out and count rows with a missing value in use.
        firth: Whether to add Firth's penalty, which gives finite estimates under separation.
        id: Whose each (start, stop] row is. A subject may go on after an event, and such recurrent
            events make the sandwich the default.

    Returns:
        A fit, with ``params``, ``summary``, ``test``, ``survival``, ``residuals`` and more. With
        penalised terms it also has ``theta``, ``df``, ``term_tests``, ``smooth`` and, with a
        frailty, ``frailties``.

    >>> import jaxsurv as js
    >>> model = js.cox("Surv(time, status) ~ age", js.datasets.stanford_heart())
    >>> round(model.test(method="wald").p_value, 4)
    0.0061
    """
    frame = penalised_frame(formula, data, missing, weights=weights, cluster=cluster, id=id)
    frame.refuse("Cox's model", "upper")
    frame.require_support("nonnegative")
    options = {"ties": ties, "firth": True} if firth else {"ties": ties}
    return _class_for(frame, firth)._fit(frame, options, fixed)
