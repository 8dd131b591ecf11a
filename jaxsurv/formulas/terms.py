"""Expand the algebra of terms, such as ``(a + b)^2 - 1``, by formulaic.

formulaic never sees an expression. Each factor is computed by our own evaluator, and handed over
under a plain name: ``log(age) * arm`` reaches it as ``factor_0_ * factor_1_``.
"""

import re
from typing import TYPE_CHECKING, NamedTuple

from jaxsurv.errors import InputError
from jaxsurv.formulas.parsing import Formula, factors_in, is_algebra
from jaxsurv.formulas.syntax import POWERS, Node, calls, tree

if TYPE_CHECKING:
    import formulaic

FACTOR_NAME = re.compile(r"\bfactor_(\d+)_")
# formulaic forms every product before it merges those that repeat, which could take hours.
_MOST_PRODUCTS = 20_000
_HIGHEST_COUNTED_POWER = 20  # even 2 to this power is past that limit


class _Algebra(NamedTuple):
    """Terms as formulaic reads them."""

    text: str
    products: int  # at most this many terms come of it


def factor_name(position: int) -> str:
    """formulaic's name for the factor at that position in ``Formula.factors()``."""
    return f"factor_{position}_"


def expanded(
    formula: Formula, factors: list[str], names: list[str], always_intercept: bool
) -> "formulaic.Formula":
    """formulaic's list of the terms.

    ``factors`` are the formula's, and ``names`` are what results call them. Two factors of one
    name, such as ``log(x)`` and ``log( x )``, are taken as one.
    """
    import formulaic

    first_position: dict[str, int] = {}
    plain_names = {}
    for position, (expression, name) in enumerate(zip(factors, names, strict=True)):
        plain_names[expression] = factor_name(first_position.setdefault(name, position))

    terms = [_algebra(tree(term), plain_names) for term in formula.terms]
    _require_few(sum(term.products for term in terms))
    if len(formula.terms) > 1:
        _refuse_bare_conditions(formula)
    pieces = [term.text for term in terms]
    # Strata decide how their interactions are coded, though they get no coefficient themselves.
    pieces += [plain_names[factor] for factor in factors if calls(tree(factor), "strata")]
    if always_intercept:
        pieces.append("1")
    return formulaic.Formula(" + ".join(pieces))


def _algebra(node: Node, plain_names: dict[str, str]) -> _Algebra:
    """A term or a part of one, with the plain name of each factor in place of its expression."""
    if node.kind == "value":
        if isinstance(node.value, str):
            raise InputError(f"Write the column {node.text} in `backticks`, not in quotes.")
        return _Algebra(node.text, 1)
    if not is_algebra(node):
        return _Algebra(plain_names[next(factors_in(node)).text], 1)

    operands = [_algebra(part, plain_names) for part in node.parts]
    if len(operands) == 1:
        (inner,) = operands
        text = f"({inner.text})" if node.kind == "group" else f"{node.kind}{inner.text}"
        return _Algebra(text, inner.products)

    left, right = operands
    if node.kind in POWERS:
        power = node.parts[1].value
        if not isinstance(power, int) or power < 1:
            raise InputError("^ crosses terms. To raise a column to a power, write I(x^0.5).")
        power = min(power, left.products)  # k terms have no interaction of an order above k
        text = f"{left.text} {node.kind} {power}"
        products = left.products ** min(power, _HIGHEST_COUNTED_POWER)
    else:
        text = f"{left.text} {node.kind} {right.text}"
        products = left.products + right.products
        if node.kind not in ("+", "-"):
            products += left.products * right.products
    _require_few(products)
    return _Algebra(text, products)


def _require_few(products: int) -> None:
    if products > _MOST_PRODUCTS:
        raise InputError("The formula has too many interactions.")


def _refuse_bare_conditions(formula: Formula) -> None:
    """R reads ``male + age > 60`` as ``(male + age) > 60``, which is seldom what was meant."""
    for term in formula.terms:
        node = tree(term)
        is_operator = not node.kind.isalpha()
        if is_operator and not is_algebra(node):
            raise InputError(f"Among other terms, write I({formula.shown(term)}).")
