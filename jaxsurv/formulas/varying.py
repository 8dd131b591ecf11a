"""Covariates on a family's other parameters, as in ``varying={"sigma": "arm + age"}``.

Each parameter that varies has a right side, a frame and a design of its own. Its covariates follow
those of the linear predictor in one matrix, under names such as "sigma:age".
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.columns import Column, Table
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.parsing import Formula, parse

# A right side needs a left one to be a formula. This column of ones serves for it.
_DUMMY_TIME = "(time)"
_DUMMY_OUTCOME = f"Surv(`{_DUMMY_TIME}`) ~ "


class _Submodel(NamedTuple):
    """The covariates of one parameter."""

    frame: Frame
    design: Design


@dataclass(frozen=True, eq=False, kw_only=True)
class Varying(Design):
    """The design of the linear predictor, followed by that of each parameter that varies."""

    main: Design
    parts: dict[str, _Submodel]

    def new_rows(self, frame: Frame, data: Table | None) -> tuple[np.ndarray, Evaluator]:
        if data is None:
            return self.x, frame.rows
        main_x, rows = self.main.new_rows(frame, data)
        blocks = [main_x]
        for submodel in self.parts.values():
            x, _ = submodel.design.new_rows(submodel.frame, data)
            blocks.append(x)
        return np.vstack(blocks), rows

    def owners(self) -> list[str]:
        owners = self.main.owners()
        for parameter, submodel in self.parts.items():
            owners += [parameter] * len(submodel.design.names)
        return owners

    def find_term(self, text: str) -> str:
        parameter, _, term = text.partition(":")
        if parameter in self.parts:
            return f"{parameter}:{self.parts[parameter].design.find_term(term)}"
        return self.main.find_term(text)

    def dependent_column(
        self, free: np.ndarray, keep: np.ndarray, strata: np.ndarray | None
    ) -> str | None:
        """Each design is judged alone, since two parameters may well share a covariate.

        Strata give no intercepts here: they are among the covariates of sigma.
        """
        start = 0
        for design in (self.main, *(submodel.design for submodel in self.parts.values())):
            stop = start + len(design.names)
            if problem := design.dependent_column(free[start:stop], keep, None):
                return problem
            start = stop
        return None


def checked_terms(
    varying: Mapping[str, str] | None, formula: str, parameters: list[str]
) -> dict[str, str]:
    """The right side of each parameter that varies, in the order of the family's ``parameters``."""
    if varying is None:
        varying = {}
    if not isinstance(varying, Mapping) or not all(isinstance(t, str) for t in varying.values()):
        raise InputError('varying must give terms for parameters, as in {"sigma": "arm + age"}.')
    terms = {name: text.strip().removeprefix("~") for name, text in varying.items()}
    for name, text in terms.items():
        one_of("parameter in varying", name, parameters)
        parsed = parse(_DUMMY_OUTCOME + text)
        parsed.refuse_penalised()
        if parsed.strata or parsed.offset or parsed.cluster:
            raise InputError(f"The terms of {name} cannot hold strata, an offset or clusters.")
    if parse(formula).strata and "sigma" not in parameters:
        raise InputError(
            "strata() gives each stratum its own sigma, which this family lacks. Use varying=."
        )
    return {name: terms[name] for name in parameters if name in terms}


def frame_for(
    formula: str, terms: dict[str, str], data: Table, missing: str, **extras: Column | None
) -> Frame:
    """The formula's frame, of the rows that are complete for the parameters' ``terms`` too."""
    if not terms:
        return model_frame(formula, data, missing, None, **extras)
    with_all_terms = " + ".join([formula, *(f"({text})" for text in terms.values())])
    joint = model_frame(with_all_terms, data, missing, None, **extras)
    return _rebuilt(joint, formula, joint.table)


def design_for(frame: Frame, terms: dict[str, str], parameters: list[str]) -> Design:
    """The design of a frame and of the parameters' ``terms``. It is plain if nothing varies."""
    main = make_design(frame)
    if frame.formula.strata:  # as in R's survreg, each stratum has its own sigma
        terms = terms | {"sigma": _with_strata(frame.formula, terms.get("sigma"))}
    if not terms:
        return main

    parts = {name: _submodel(frame, name, terms[name]) for name in parameters if name in terms}
    names = list(main.names)
    positions = dict(main.terms)
    for parameter, submodel in parts.items():
        for term, columns in submodel.design.terms.items():
            positions[f"{parameter}:{term}"] = [len(names) + column for column in columns]
        names += [f"{parameter}:{name}" for name in submodel.design.names]
    padded = np.vstack([main.padded, *(submodel.design.padded for submodel in parts.values())])
    return Varying(padded, main.n, names, positions, main.intercept, {}, main=main, parts=parts)


def _with_strata(formula: Formula, terms: str | None) -> str:
    """A right side of the formula's strata as one factor, followed by any other ``terms``."""
    function = "factor" if len(formula.strata) == 1 else "interaction"
    strata = f"{function}({', '.join(map(formula.quoted, formula.strata))})"
    return f"{strata} + {terms}" if terms else strata


def _submodel(frame: Frame, parameter: str, terms: str) -> _Submodel:
    table = frame.table.assign(**{_DUMMY_TIME: 1.0})
    subframe = _rebuilt(frame, _DUMMY_OUTCOME + terms, table)
    design = make_design(subframe)
    if not design.intercept:
        raise InputError(
            f"The terms of {parameter} cannot leave out the intercept, which is {parameter} itself."
        )
    return _Submodel(subframe, design)


def _rebuilt(frame: Frame, formula: str, table: pd.DataFrame) -> Frame:
    """The frame of another formula on the same rows."""
    stored = frame._to_stored()
    stored.update(formula=formula, table=table)
    return Frame._from_stored(**stored)
