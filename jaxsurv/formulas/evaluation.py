"""The one evaluator of a formula's expressions, for the fitted rows and for new ones.

Some expressions depend on all the rows: ``age - mean(age)`` has a mean, and ``ns(age, 3)`` has
knots. A prediction must use those of the fitted rows. So the evaluator *learns* each such value the
first time it is needed, under the text of the call that made it, and shares it with the evaluators
of new rows.
"""

import inspect
import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, unknown
from jaxsurv.formulas import notices, operators, python_calls
from jaxsurv.formulas.columns import first_word
from jaxsurv.formulas.factors import Coded, Learned, crossed
from jaxsurv.formulas.functions import FUNCTIONS, LEARNERS, SUMMARIES
from jaxsurv.formulas.operators import Rows, Value, is_rows
from jaxsurv.formulas.parsing import PENALISED, Formula
from jaxsurv.formulas.python_calls import CODINGS, attribute
from jaxsurv.formulas.syntax import Node, arguments, calls, tree
from jaxsurv.formulas.tokens import PLACEHOLDER
from jaxsurv.formulas.types import is_plain_number, is_text, label, plain

_CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "True": True,
    "False": False,
    "None": None,
    "Inf": np.inf,
}
_SOFT_CONSTANTS = {"T": True, "F": False, "NA": np.nan, "pi": np.pi}
# These are columns if the table has them.
SOFT_NAMES = (*_SOFT_CONSTANTS, *CODINGS)
# What to write in place of a function that an R user may expect.
_INSTEAD = {
    **dict.fromkeys(("rcs", "s", "nsk"), "Use ns(x, df=4), or in Cox's model pspline(x)."),
    "tt": "Cut the follow-up with js.split_follow_up, and use an ordinary term.",
    **{name: f"Write {name}(...) between + signs." for name in ("offset", "cluster")},
}


class Evaluator:
    """Computes a formula's expressions on one table.

    Attributes:
        formula: The parsed formula.
        table: Its columns, in the plain types.
        lenient: Whether summaries skip missing values. One missing age would otherwise make
            ``age - mean(age)`` missing in every row, and hide the row that is at fault.
        learned: What has been learned, by the text of the call.
        uses_python: Whether NumPy or pandas has been called on a column. Their functions may look
            across the rows, as ``age.rank()`` does, in ways that cannot be learned.
    """

    def __init__(self, formula: Formula, table: pd.DataFrame, lenient: bool = False) -> None:
        self.formula = formula
        self.table = table
        self.lenient = lenient
        self.learned: dict[str, Any] = {}
        self.uses_python = False
        self._values: dict[str, Rows | Coded] = {}

    def on(self, table: pd.DataFrame) -> "Evaluator":
        """An evaluator of other rows, which shares what this one has learned."""
        other = type(self)(self.formula, table)
        other.learned = self.learned
        return other

    def value(self, expression: str) -> Rows | Coded:
        """A Series, a DataFrame for a basis, or a ``Coded`` factor. Its rows count from 0."""
        if expression not in self._values:
            try:
                # log(-1) and the like give NaN, which a later check reports with its row.
                with np.errstate(all="ignore"), warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)
                    self._values[expression] = self._for_each_row(self._compute(expression))
            except Exception as error:  # NumPy, pandas and formulaic each have their own
                raise InputError(self._explained(expression, error)) from error
        return self._values[expression]

    def without_coding(self, expression: str) -> Rows:
        """The ``value``, with a ``Coded`` factor as its plain column."""
        value = self.value(expression)
        return value.column if isinstance(value, Coded) else value

    def column(self, expression: str) -> pd.Series:
        """The value of an expression that must be a single column."""
        value = self.without_coding(expression)
        if isinstance(value, pd.DataFrame):
            raise InputError(f"{self.formula.shown(expression)} must be one column, not several.")
        return value

    def absent(self, expression: str) -> np.ndarray:
        """Whether the expression is missing in each row."""
        missing = self.without_coding(expression).isna().to_numpy()
        return missing if missing.ndim == 1 else missing.any(axis=1)

    def groups(self, expressions: Sequence[str], names: Sequence[str]) -> pd.Series:
        """The combinations that occur, as a factor with levels such as "arm=a, sex=1"."""

        def group_label(levels: list[object]) -> str:
            pairs = zip(names, levels, strict=True)
            return ", ".join(f"{name}={label(level)}" for name, level in pairs)

        return crossed([self.column(expression) for expression in expressions], group_label)

    def _explained(self, expression: str, error: Exception) -> str:
        """The message for an expression that failed."""
        reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
        if "text" in reason:  # one stray word makes a column of numbers text, so point to it
            for name in self.formula.used_by(expression):
                if name in self.table and is_text(self.table[name]):
                    example = first_word(self.table[name])
                    reason += f"; note that {name!r} holds text, such as {example}"
        return self.formula.shown(f"Cannot compute {expression}: {reason}.")

    def _for_each_row(self, value: Value | Coded) -> Rows | Coded:
        """A finished value, in a plain type. A single one is repeated in every row."""
        if isinstance(value, Coded | pd.DataFrame):
            return value
        if is_rows(value):
            column = value
        elif np.size(value) == 1:
            column = pd.Series(np.ravel(value)[0], range(len(self.table)))
        else:
            raise InputError("it does not have one value for each row")
        return column if is_plain_number(column) else pd.Series(plain(column))

    def _compute(self, expression: str) -> Value | Coded:
        """``first_meaning`` overrides this step, and shares the rest."""
        return self._visit(tree(expression))

    def _learn(self, node: Node, find: Callable[[], Learned]) -> Learned:
        """What ``find`` gave when this node was first computed."""
        if node.text not in self.learned:
            self.learned[node.text] = find()
        return self.learned[node.text]

    def _visit(self, node: Node) -> Any:
        """The value of a node. Within a call of Python, that can be any object."""
        match node.kind:
            case "value" | "slice":
                if isinstance(node.value, int) and node.value > np.iinfo(np.int64).max:
                    return float(node.value)
                return node.value
            case "name":
                return self._named(node.word)
            case "call":
                return self._call(node)
            case "group":
                return self._visit(node.parts[0])
            case "dict":
                pairs = (pair.parts for pair in node.parts)
                return {self._visit(key): self._visit(value) for key, value in pairs}

        parts = [self._visit(part) for part in node.parts]
        if any(isinstance(part, Coded) for part in parts):
            raise InputError("a factor with contrasts must be a term of its own")
        match node.kind:
            case "list":
                return parts
            case "attribute":
                return self._in_python(node, lambda owner: attribute(owner, node.word), parts, {})
            case "if":
                test, if_true, if_false = parts
                if is_rows(test):
                    raise InputError("for a condition on each row, write ifelse(test, yes, no)")
                return if_true if test else if_false
            case "item":
                return self._item(node, *parts)
            case "keyword":  # outside a call, as in (stage = 1). R assigns, and gives the value.
                written = self.formula.shown(node.text)
                notices.warn(f"{written} is just the value on its right. To compare, write ==.")
                return operators.unary("+", *parts)
            case "%in%":
                value, choices = parts
                return operators.among(value, self._learn(node, lambda: choices))
        if len(parts) == 1:
            return operators.unary(node.kind, *parts)
        return operators.binary(node.kind, *parts)

    def _named(self, word: str) -> Any:
        """The column, constant or Python object that a name stands for."""
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        if PLACEHOLDER.match(word):
            word = self.formula.shown(word.partition(".")[0])  # a method's name may follow it
            if word in self.table:
                return self.table[word].reset_index(drop=True)
            if word not in CODINGS:
                return _SOFT_CONSTANTS[word]
        if python_calls.is_python_name(word):
            return python_calls.python_object(word)
        if word in _INSTEAD:
            raise InputError(_INSTEAD[word])
        raise unknown("function", word, FUNCTIONS)

    def _item(self, node: Node, whole: pd.Series, index: Value | slice) -> object:
        """``whole[index]``: by a condition; or by Python's rules, where R could not be meant."""
        if is_rows(index) and operators.kind_of(index) == "b":  # as in mean(age[male == 1])
            return self._learn(node, lambda: whole[index.fillna(False)].to_numpy())
        source = node.parts[0]
        if not _is_python_index(source, index):
            raise InputError("R counts from 1 and Python from 0, so [ ] takes only a condition")
        if source.kind != "attribute":
            return self._in_python(node, operator.getitem, [whole, index], {})
        # Something like arm.str is no column, so it is the owner whose rows must be complete.
        owner = self._visit(source.parts[0])
        return self._in_python(node, lambda x: attribute(x, source.word)[index], [owner], {})

    def _call(self, node: Node) -> object:
        unnamed, named = arguments(node)
        if calls(node, "strata"):
            expressions = [argument.text for argument in unnamed]
            return self.groups(expressions, [self.formula.name_of(text) for text in expressions])
        if calls(node, *PENALISED) and node.text not in self.formula.penalised:
            raise InputError(f"write {node.word}(...) by itself between + signs")
        args = [self._visit(argument) for argument in unnamed]
        options = {key.replace(".", "_"): self._visit(argument) for key, argument in named.items()}

        name, callee = node.word, node.parts[0]
        if callee.kind == "attribute":  # (age - 60).abs()
            owner = self._visit(callee.parts[0])
            return self._in_python(node, _method(name), [owner, *args], options)
        if PLACEHOLDER.match(name):  # age.abs(), whose column and method are one word
            method = _method(name.partition(".")[2])
            return self._in_python(node, method, [self._visit(callee), *args], options)
        if name == "sum" and len(args) == 1 and isinstance(args[0], list):  # Python's sum([a, b])
            return reduce(partial(operators.binary, "+"), args[0])
        if name in FUNCTIONS:
            return self._in_r(node, args, options)
        return self._in_python(node, self._named(name), args, options)

    def _in_r(self, node: Node, args: list[object], options: dict[str, object]) -> object:
        """Call one of our own ``FUNCTIONS``."""
        name, function = node.word, FUNCTIONS[node.word]
        if name in LEARNERS:
            args = [partial(self._learn, node), *args]
        try:  # so that a wrong argument is reported under R's names
            inspect.signature(function).bind(*args, **options)
        except TypeError as error:
            raise InputError(f"{name}() {str(error).replace('_', '.')}") from None
        if name not in SUMMARIES:
            return function(*args, **options)
        if self.lenient:
            options["na_rm"] = True
        return self._learn(node, lambda: function(*args, **options))

    def _in_python(
        self,
        node: Node,
        function: Callable[..., Value],
        args: list[object],
        options: dict[str, object],
    ) -> object:
        """Call NumPy or pandas. A summary of a column, such as ``age.max()``, is learned."""
        if node.text in self.learned:
            return self.learned[node.text]
        if python_calls.columns_among(args, options):
            self.uses_python = True
            result, is_column = python_calls.call_on_complete_rows(
                function, node.word, args, options
            )
            return result if is_column else self._learn(node, lambda: result)
        result = function(*args, **options)
        if node.word in python_calls.SEQUENCES and np.shape(result) == (len(self.table),):
            self.uses_python = True
            return pd.Series(result)
        return result


def _method(path: str) -> Callable[..., Value]:
    """A method as a function of its owner, so that the owner is a column like any argument."""
    return lambda owner, /, *args, **options: attribute(owner, path)(*args, **options)


def _is_python_index(source: Node, index: Value | slice) -> bool:
    """Whether ``source[index]`` can only be Python. ``age[1]`` differs between the languages."""
    if source.kind in ("attribute", "list", "dict") or "." in source.word or isinstance(index, str):
        return True
    # R has no element 0, and no range with an open end.
    ends = (index.start, index.stop) if isinstance(index, slice) else (index,)
    return not all(np.all(end) for end in ends)
