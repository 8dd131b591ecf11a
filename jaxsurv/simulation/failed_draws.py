"""Follow a draw that may be NaN to the outputs that would not show it.

A truth with a negative rate gives lifetimes that are NaN. Nobody is then seen to have the event, so
a count of events is 0, and looks like any other. ``comparisons`` would find that, but only at the
cost of a mask for every row. Here we note instead, while reading the trace, which outputs could
hide which draws. Such an output fails in a replicate where any value of that draw is NaN.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var

from jaxsurv.core.jaxprs import Atom, is_loop_or_branch, jax_function_of, type_of, variables
from jaxsurv.runtime.outlines import calls_estimator

# By these a trial asks whether a value is NaN, so as to decide for itself what follows.
_TESTS_FOR_NAN = {"eq", "ne", "is_finite", "isnan", "isinf", "isfinite"}


def _may_hide_nan(equation: JaxprEqn, result: Var) -> bool:
    """Whether that result may be an ordinary value when an argument is NaN."""
    name = jax_function_of(equation) or equation.primitive.name
    return is_loop_or_branch(equation) or not (_is_float(result) or name in _TESTS_FOR_NAN)


def _is_float(variable: Var) -> bool:
    return jnp.issubdtype(type_of(variable).dtype, jnp.floating)


def _draws_of(atoms: Iterable[Atom], by_variable: dict[Var, frozenset[int]]) -> frozenset[int]:
    return frozenset().union(*(by_variable.get(variable, ()) for variable in variables(atoms)))


class Draws:
    """For each variable of a trial, the draws whose NaN it would show, and those it could hide.

    A draw is known by a number. A time to an event does both: it is NaN if the lifetime is, and it
    also rests on whether the event was seen.
    """

    def __init__(self) -> None:
        self._shown: dict[Var, frozenset[int]] = {}
        self._hidden: dict[Var, frozenset[int]] = {}

    def hidden_by(self, atoms: Iterable[Atom]) -> frozenset[int]:
        """The draws whose NaN any of the atoms could hide."""
        return _draws_of(atoms, self._hidden)

    def follow(self, equation: JaxprEqn, marked: int | None = None) -> None:
        """Read the trial's next equation. If that is a draw's mark, ``marked`` is its number."""
        shown, hidden = _draws_of(equation.invars, self._shown), self.hidden_by(equation.invars)
        if marked is not None:
            shown |= {marked}
        if calls_estimator(equation):
            # An estimator that is given the NaN itself fails, and says so in its own results.
            shown, hidden = frozenset(), hidden - shown
        if not shown and not hidden:
            return
        for result in equation.outvars:
            self._hidden[result] = hidden | shown if _may_hide_nan(equation, result) else hidden
            if _is_float(result):
                self._shown[result] = shown
