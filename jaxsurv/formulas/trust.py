"""Tell a formula that only computes on columns from one that could do more.

A formula is code: ``np.load(...)`` or ``x.to_pickle(...)`` would touch files. So one that comes
from a stored fit is first checked against a list of the words that are known to be harmless. The
oldest stored formulas are evaluated by Python itself (see ``first_meaning``), so anything that
Python could read otherwise than ``tokens`` does is risky too.
"""

import re

from jaxsurv.formulas.functions import FUNCTIONS
from jaxsurv.formulas.parsing import SPECIALS
from jaxsurv.formulas.tokens import PLACEHOLDER, tokens

_HARMLESS_IN_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil", "sin", "cos"),
    *("minimum", "maximum", "where", "inf", "pi", "mean", "median", "std"),
)
_HARMLESS = {
    *FUNCTIONS,
    *SPECIALS,
    *(f"np.{name}" for name in _HARMLESS_IN_NUMPY),
    *("Surv", "cbind", "TRUE", "FALSE", "Inf", "True", "False", "None"),
    *("na.rm", "include.lowest", "Boundary.knots", "length.out", "ordered_result"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *("contr.treatment", "contr.sum", "contr.helmert", "contr.poly"),
}
_PLAIN_NUMBER = re.compile(r"\d*\.?\d*([eE][-+]?\d+)?L?")


def risky_word(text: str) -> str | None:
    """The first word of a formula that could do more than compute, or None if there is none."""
    all_words, _ = tokens(text)
    words = [word.text for word in all_words if word.text.strip()]
    for k, word in enumerate(words):
        previous = words[k - 1] if k > 0 else ""
        following = words[k + 1 : k + 3]
        if word in ("#", "."):  # a comment could hide a quotation mark, and a dot reaches anything
            return word + "".join(following)
        if not _is_harmless(word, previous, names_argument=following[:1] == ["="]):
            return word
    return None


def _is_harmless(word: str, previous: str, names_argument: bool) -> bool:
    if word[0] in "'\"":
        # Escapes, prefixes and triple quotes would let Python see other strings than we do.
        return not (re.search(r"[\\`{}()\r\n]", word) or re.search(r"[\w'\"]$", previous))
    if word.lstrip(".")[:1].isdigit():
        return bool(_PLAIN_NUMBER.fullmatch(word))
    if word[0].isidentifier() and not PLACEHOLDER.fullmatch(word):
        return word in _HARMLESS or (names_argument and "." not in word)
    return True  # a column, an operator or a bracket
