"""Expand the algebra of terms, such as ``(a + b)^2 - 1``, by formulaic."""

from typing import Any

from jaxsurv.errors import InputError
from jaxsurv.formulas.parsing import Formula, factors_in, is_algebra
from jaxsurv.formulas.syntax import Node, calls, tree

_MOST_PRODUCTS = 20_000  # of terms, before those that repeat are merged


def _written(node: Node, number: dict[str, int]) -> tuple[str, int]:
    """The algebra with a plain name for each factor, and at most how many terms it makes."""
    if node.kind == "value":
        if isinstance(node.word, str):
            raise InputError(f"Write the column {node.text} in `backticks`, not in quotes.")
        return node.text, 1
    if not is_algebra(node):
        return f"factor_{number[next(factors_in(node)).text]}_", 1
    (left, count), *others = (_written(part, number) for part in node.parts)
    if not others:
        return (f"({left})" if node.kind == "group" else f"{node.kind}{left}"), count
    right, more = others[0]
    if node.kind in ("^", "**"):
        power = node.parts[1].word
        if not isinstance(power, int) or power < 1:
            raise InputError("^ crosses terms. To raise a column to a power, write I(x^0.5).")
        right, count = str(min(power, count)), count ** min(power, count, 20)
    else:
        count = count + more + count * more * (node.kind not in "+-")
    if count > _MOST_PRODUCTS:
        raise InputError("The formula has too many interactions.")
    return f"{left} {node.kind} {right}", count


def expanded(formula: Formula, factors: list[str], names: list[str], always_intercept: bool) -> Any:
    """formulaic's terms, in which ``factors[k]`` is factor_k_. Those of one name are one factor."""
    import formulaic

    first = {name: k for k, name in reversed(list(enumerate(names)))}
    number = {expression: first[name] for expression, name in zip(factors, names, strict=True)}
    pieces = [_written(tree(term), number) for term in formula.terms]
    if sum(count for _, count in pieces) > _MOST_PRODUCTS:
        raise InputError("The formula has too many interactions.")
    for term in formula.terms if len(formula.terms) > 1 else ():
        if not is_algebra(node := tree(term)) and len(node.parts) and not node.kind.isalpha():
            raise InputError(f"Among other terms, write I({formula.shown(term)}).")
    # Strata decide how their interactions are coded, though they get no coefficient themselves.
    strata = [f"factor_{number[e]}_" for e in factors if calls(tree(e), "strata")]
    return formulaic.Formula(
        " + ".join([*(text for text, _ in pieces), *strata, *["1"] * always_intercept])
    )
