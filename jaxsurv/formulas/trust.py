"""Tell a formula that only computes on columns from one that could do more."""

import re

from jaxsurv.formulas.functions import FUNCTIONS
from jaxsurv.formulas.parsing import SPECIALS
from jaxsurv.formulas.tokens import PLACEHOLDER, tokens

_NUMPY = (
    "log log2 log10 log1p exp sqrt abs minimum maximum where floor ceil sin cos inf pi mean std"
)
_HARMLESS = {*FUNCTIONS, *SPECIALS, *(f"np.{name}" for name in [*_NUMPY.split(), "median"])}
_HARMLESS |= {"Surv", "cbind", "TRUE", "FALSE", "Inf", "True", "False", "None"}
_HARMLESS |= {"na.rm", "include.lowest", "Boundary.knots", "length.out", "ordered_result"}
_HARMLESS |= {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_HARMLESS |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "poly")}


def risky_word(text: str) -> str | None:
    """The first word that could do more, for formulas from files. Python reads the oldest ones."""
    words = [word for word, _ in tokens(text)[0] if word.strip()]
    for i, word in enumerate(words):
        following = "".join(words[i + 1 : i + 3])
        if word[0] in "'\"":
            # Escapes, prefixes and triple quotes would let Python see other strings than we do.
            if re.search(r"[\\`{}()\r\n]", word) or (i and re.search(r"[\w'\"]$", words[i - 1])):
                return word
        elif word in ("#", "."):
            return word + following
        elif word.lstrip(".")[:1].isdigit():
            if not re.fullmatch(r"\d*\.?\d*([eE][-+]?\d+)?L?", word):
                return word
        elif word[0].isidentifier() and not PLACEHOLDER.fullmatch(word):
            keyword_argument = words[i + 1 : i + 2] == ["="] and "." not in word
            if word not in _HARMLESS and not keyword_argument:
                return word
    return None
