"""The one evaluator of a formula's expressions, for the fitted rows and for new ones."""

import inspect
import operator
import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import InputError, unknown
from jaxsurv.formulas import operators
from jaxsurv.formulas.columns import first_word
from jaxsurv.formulas.factors import Coded, crossed
from jaxsurv.formulas.functions import FUNCTIONS, LEARNERS, SUMMARIES
from jaxsurv.formulas.operators import is_rows
from jaxsurv.formulas.parsing import Formula
from jaxsurv.formulas.syntax import Node, arguments, calls, tree
from jaxsurv.formulas.tokens import PLACEHOLDER
from jaxsurv.formulas.types import is_text, label, plain

_CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "True": True,
    "False": False,
    "None": None,
    "Inf": np.inf,
}
_CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
# These are columns if the table has them.
SOFT_NAMES = {"T": True, "F": False, "NA": np.nan, "pi": np.pi, **dict.fromkeys(_CODINGS)}
_BUILT_INS = {
    "float": float,
    "int": int,
    "list": list,
    "dict": dict,
    "range": lambda *a: np.array(range(*a)[: 10**5]),
}
_SEES_MISSING = ("isna", "isnull", "notna", "notnull", "fillna", "isnan", "nan", "fmin", "fmax")
_NEVER_ROWS = ("quantile", "percentile", "unique", "linspace", "arange")
_SEQUENCES = ("np.arange", "np.linspace", "np.ones", "np.zeros", "np.repeat", "np.tile")
_INSTEAD = {
    **dict.fromkeys(("pspline", "rcs", "s", "nsk"), "Use ns(x, df=4)."),
    **dict.fromkeys(("frailty", "frailty.gamma"), "There are no frailties. Use cluster(id)."),
    "tt": "Cut the follow-up with js.split_follow_up, and use an ordinary term.",
    **{name: f"Write {name}(...) between + signs." for name in ("offset", "cluster")},
}


class Evaluator:
    """Computes on ``table``. An evaluator made by ``on`` uses what this one has learned.

    ``lenient`` summaries skip missing values, to find the rows that are missing in themselves.
    """

    def __init__(self, formula: Formula, table: pd.DataFrame, lenient: bool = False) -> None:
        self.formula, self.table, self.lenient = formula, table, lenient
        self.learned: dict[str, Any] = {}
        self.uses_python = False  # whose functions may look across the rows
        self._found: dict[str, Any] = {}

    def on(self, table: pd.DataFrame) -> "Evaluator":
        """For other rows."""
        other = type(self)(self.formula, table)
        other.learned = self.learned
        return other

    def value(self, expression: str) -> Any:
        """A Series, a DataFrame for a basis, or a ``Coded`` factor. Its rows count from 0."""
        if expression not in self._found:
            try:
                with np.errstate(all="ignore"), warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)
                    self._found[expression] = self._for_each_row(self._compute(expression))
            except Exception as error:  # NumPy, pandas and formulaic each have their own
                raise InputError(self._explained(expression, error)) from error
        return self._found[expression]

    def column(self, expression: str) -> pd.Series:
        """The value of an expression that must be a single column."""
        value = self.value(expression)
        if isinstance(value, pd.DataFrame):
            raise InputError(f"{self.formula.shown(expression)} must be one column, not several.")
        return value.column if isinstance(value, Coded) else value

    def absent(self, expression: str) -> np.ndarray:
        """The rows in which it is missing."""
        value = self.value(expression)
        flags = (value.column if isinstance(value, Coded) else value).isna()
        return (flags if flags.ndim == 1 else flags.any(axis=1)).to_numpy()  # type: ignore[no-any-return]

    def groups(self, expressions: Any, names: list[str]) -> pd.Series:
        """The combinations that occur, as a factor with levels such as "arm=a, sex=1"."""

        def name(levels: list[Any]) -> str:
            return ", ".join(f"{a}={label(b)}" for a, b in zip(names, levels, strict=True))

        return crossed([self.column(expression) for expression in expressions], name)

    def _explained(self, expression: str, error: Exception) -> str:
        reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
        for name in self.formula.used_by(expression) if "text" in reason else ():
            if name in self.table and is_text(self.table[name]):
                reason += f"; note that {name!r} holds text, such as {first_word(self.table[name])}"
        return self.formula.shown(f"Cannot compute {expression}: {reason}.")

    def _for_each_row(self, value: Any) -> Any:
        if isinstance(value, Coded | pd.DataFrame):
            return value
        if not is_rows(value) and np.size(value) != 1:
            raise InputError("it does not have one value for each row")
        column = value if is_rows(value) else pd.Series(np.ravel(value)[0], range(len(self.table)))
        return column if column.dtype in (float, "int64", bool) else pd.Series(plain(column))

    def _compute(self, expression: str) -> Any:
        return self._visit(tree(expression))

    def _learn(self, node: Node) -> Callable[[Callable[[], Any]], Any]:
        def learn(find: Callable[[], Any]) -> Any:
            if node.text not in self.learned:
                self.learned[node.text] = find()
            return self.learned[node.text]

        return learn

    def _visit(self, node: Node) -> Any:
        if node.kind == "value":
            return float(node.word) if isinstance(node.word, int) and node.word >> 63 else node.word
        if node.kind == "slice":
            return node.word
        if node.kind == "name":
            return self._named(node.word)
        if node.kind == "call":
            return self._call(node)
        if node.kind == "dict":
            return dict(map(self._visit, pair.parts) for pair in node.parts)  # type: ignore[misc]
        parts = [self._visit(part) for part in node.parts]
        if any(isinstance(part, Coded) for part in parts) and node.kind != "group":
            raise InputError("a factor with contrasts must be a term of its own")
        match node.kind:
            case "group":
                return parts[0]
            case "list":
                return parts
            case "attribute":
                return self._in_python(node, lambda x: _attribute(x, node.word), parts, {})
            case "if":
                if is_rows(parts[0]):
                    raise InputError("for a condition on each row, write ifelse(test, yes, no)")
                return parts[1] if parts[0] else parts[2]
            case "item":
                return self._item(node, *parts)
            case "%in%":
                return operators.among(parts[0], self._learn(node)(lambda: parts[1]))
        return (operators.unary if len(parts) == 1 else operators.binary)(node.kind, *parts)

    def _named(self, word: str) -> Any:
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        if PLACEHOLDER.match(word):
            word = word.partition(".")[0]
            name = self.formula.shown(word)
            if name in self.table:
                return self.table[name].reset_index(drop=True)
            if name not in _CODINGS:
                return SOFT_NAMES[name]
            word = name
        if word.startswith("np."):
            return _attribute(np, word[3:])
        if word in _BUILT_INS:
            return _BUILT_INS[word]
        if word.partition(".")[0] in (*_CODINGS, "contr", "lag"):
            from formulaic.transforms import TRANSFORMS

            return _attribute(TRANSFORMS["contr"], word[6:]) if "." in word else TRANSFORMS[word]
        raise (
            InputError(_INSTEAD[word]) if word in _INSTEAD else unknown("function", word, FUNCTIONS)
        )

    def _item(self, node: Node, whole: Any, which: Any) -> Any:
        """By a condition; or by Python's rules, where R could not be meant."""
        if is_rows(which) and operators.kind_of(which) == "b":
            return self._learn(node)(lambda: whole[which.fillna(False)].to_numpy())
        ends = (which.start, which.stop) if isinstance(which, slice) else (which,)
        source = node.parts[0]
        pythonic = source.kind in ("attribute", "list", "dict") or "." in str(source.word)
        pythonic |= isinstance(which, str)
        if not pythonic and all(np.all(end) for end in ends):
            raise InputError("R counts from 1 and Python from 0, so [ ] takes only a condition")
        if source.kind == "attribute":  # such as arm.str, which is not a column itself
            owner = self._visit(source.parts[0])
            return self._in_python(node, lambda x: _attribute(x, source.word)[which], [owner], {})
        return self._in_python(node, operator.getitem, [whole, which], {})

    def _call(self, node: Node) -> Any:
        (unnamed, named), name, callee = arguments(node), node.word, node.parts[0]
        if calls(node, "strata"):
            return self.groups(
                [a.text for a in unnamed], [self.formula.name_of(a.text) for a in unnamed]
            )
        args = [self._visit(part) for part in unnamed]
        options = {key.replace(".", "_"): self._visit(part) for key, part in named.items()}
        if callee.kind == "attribute" or PLACEHOLDER.match(name):
            owner = self._visit(callee.parts[0] if callee.parts else callee)
            path = name if callee.parts else name.partition(".")[2]
            return self._in_python(
                node, lambda x, *a, **k: _attribute(x, path)(*a, **k), [owner, *args], options
            )
        if name == "sum" and len(args) == 1 and isinstance(args[0], list):  # Python's
            return reduce(partial(operators.binary, "+"), args[0])
        if name not in FUNCTIONS:
            return self._in_python(node, self._named(name), args, options)
        function = FUNCTIONS[name]
        args = [self._learn(node), *args] if name in LEARNERS else args
        try:
            inspect.signature(function).bind(*args, **options)
        except TypeError as error:
            raise InputError(f"{name}() {str(error).replace('_', '.')}") from None
        if name in SUMMARIES:
            options |= {"na_rm": True} if self.lenient else {}
            return self._learn(node)(lambda: function(*args, **options))
        return function(*args, **options)

    def _in_python(
        self, node: Node, function: Any, args: list[Any], options: dict[str, Any]
    ) -> Any:
        """Call NumPy or pandas on the rows that are complete. Anything but a column is learned."""
        if node.text in self.learned:
            return self.learned[node.text]
        columns = [a for a in (*args, *options.values()) if is_rows(a)]
        columns += [item for a in args if isinstance(a, list) for item in a if is_rows(item)]
        if not columns:
            value = function(*args, **options)
            if node.word in _SEQUENCES and np.shape(value) == (len(self.table),):
                self.uses_python, value = True, pd.Series(value)
            return value
        self.uses_python, word = True, (node.word or "").rpartition(".")[2]
        rows = columns[0].index
        complete = pd.concat(columns, axis=1).notna().all(axis=1) | word.startswith(_SEES_MISSING)

        def present(a: Any) -> Any:
            if isinstance(a, pd.Series):
                return (
                    a[complete].astype(bool)
                    if a.dtype == "boolean" and not a[complete].hasnans
                    else a[complete]
                )
            return [*map(present, a)] if isinstance(a, list) else a[complete] if is_rows(a) else a

        value = function(*map(present, args), **{key: present(a) for key, a in options.items()})
        if np.shape(value)[:1] != (complete.sum(),) or word.endswith(_NEVER_ROWS):
            return self._learn(node)(lambda: value.to_numpy() if is_rows(value) else value)
        if np.ndim(value) > 1:
            return pd.DataFrame(np.asarray(value, float), rows[complete]).reindex(rows)
        return pd.Series(plain(pd.Series(plain(pd.Series(value)), rows[complete]).reindex(rows)))


def _attribute(owner: Any, path: str) -> Any:
    if any(name.startswith("_") for name in path.split(".")):
        raise InputError(f"{path} is private")
    return operator.attrgetter(path)(owner)
