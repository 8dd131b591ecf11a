"""Covariates on a family's other parameters. Their columns follow those of the linear predictor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.errors import InputError, one_of
from jaxsurv.formulas.design import Design, make_design
from jaxsurv.formulas.evaluation import Evaluator
from jaxsurv.formulas.model_frame import Frame, model_frame
from jaxsurv.formulas.parsing import parse

_OUTCOME = "Surv(`(time)`) ~ "


@dataclass(frozen=True, eq=False)
class Varying(Design):
    """The linear predictor's design, and for each parameter that varies, its frame and design."""

    main: Any = None
    parts: Any = None

    def new_rows(self, frame: Frame, data: Any) -> tuple[np.ndarray, Evaluator]:
        if data is None:
            return self.x, frame.rows
        x, rows = self.main.new_rows(frame, data)
        return np.vstack(
            [x, *(design.new_rows(own, data)[0] for own, design in self.parts.values())]
        ), rows

    def owners(self) -> list[str]:
        more = [name for name, (_, design) in self.parts.items() for _ in design.names]
        return self.main.owners() + more  # type: ignore[no-any-return]

    def find_term(self, text: str) -> str:
        parameter, _, term = text.partition(":")
        if parameter in self.parts:
            return f"{parameter}:{self.parts[parameter][1].find_term(term)}"
        return self.main.find_term(text)  # type: ignore[no-any-return]

    def dependent_column(self, free: np.ndarray, keep: np.ndarray, strata: Any) -> str | None:
        designs = [self.main, *(design for _, design in self.parts.values())]
        each = np.split(free, np.cumsum([len(design.names) for design in designs]))
        found = (d.dependent_column(own, keep, None) for d, own in zip(designs, each, strict=False))
        return next(filter(None, found), None)


def checked_terms(varying: Any, formula: str, parameters: list[str]) -> dict[str, str]:
    """Each parameter's right side, in the family's order. As in R, strata have their own sigma."""
    if not isinstance(varying, Mapping | None) or not all(
        isinstance(v, str) for v in (varying or {}).values()
    ):
        raise InputError('varying must give terms for parameters, as in {"sigma": "arm + age"}.')
    terms = {name: text.strip().removeprefix("~") for name, text in (varying or {}).items()}
    for name, text in terms.items():
        one_of("parameter in varying", name, parameters)
        own = parse(_OUTCOME + text)
        if own.strata or own.offset or own.cluster:
            raise InputError(f"The terms of {name} cannot hold strata, an offset or clusters.")
    parsed = parse(formula)
    if parsed.strata and "sigma" not in parameters:
        raise InputError(
            "strata() gives each stratum its own sigma, which this family lacks. Use varying=."
        )
    return {name: terms[name] for name in parameters if name in terms}


def _with(frame: Frame, **changes: Any) -> Frame:
    return Frame._from_stored(**frame._to_stored() | changes)


def frame_for(formula: str, terms: dict[str, str], data: Any, missing: str, **extras: Any) -> Frame:
    """The formula's frame, of the rows that are complete for the other terms too."""
    if not terms:
        return model_frame(formula, data, missing, **extras)
    joint = model_frame(
        " + ".join([formula, *(f"({text})" for text in terms.values())]), data, missing, **extras
    )
    return _with(joint, formula=formula)


def design_for(frame: Frame, terms: dict[str, str], parameters: list[str]) -> Design:
    """A plain design if nothing varies."""
    main, terms = make_design(frame), dict(terms)
    if frame.formula.strata:
        strata = [*map(frame.formula.quoted, frame.formula.strata)]
        term = f"{'interaction' if strata[1:] else 'factor'}({', '.join(strata)})"
        terms["sigma"] = " + ".join(filter(None, [term, terms.get("sigma")]))
    if not terms:
        return main
    parts, names, columns = {}, list(main.names), dict(main.terms)
    for name in (name for name in parameters if name in terms):
        own = _with(
            frame, formula=_OUTCOME + terms[name], table=frame.table.assign(**{"(time)": 1.0})
        )
        parts[name] = own, (design := make_design(own))
        if not design.intercept:
            raise InputError(
                f"The terms of {name} cannot leave out the intercept, which is {name} itself."
            )
        columns |= {
            f"{name}:{term}": [len(names) + j for j in js] for term, js in design.terms.items()
        }
        names += [f"{name}:{column}" for column in design.names]
    padded = np.vstack([main.padded, *(design.padded for _, design in parts.values())])
    return Varying(padded, main.n, names, columns, main.intercept, {}, main=main, parts=parts)
