"""Code names as a journal would print them."""

from collections.abc import Mapping
from typing import Any

_GREEK = "alpha beta gamma delta eta theta kappa lambda lam mu nu rho sigma tau phi omega"
_SYMBOLS = dict(zip(_GREEK.split(), "αβγδηθκλλμνρστφω", strict=True))
_WORDS = {
    "n": "Sample size",
    "mse": "Mean squared error",
    "mise": "Mean integrated squared error",
    "iv": "Integrated variance",
    "isb": "Integrated squared bias",
    "sd": "Standard deviation",
    "empirical_se": "Empirical standard error",
    "model_se": "Model standard error",
    "model_se_error": "Relative error of the model standard error (%)",
    "relative_precision": "Gain in precision (%)",
    "bias_eliminated_coverage": "Bias-eliminated coverage",
    "width": "Interval width",
    "power_difference": "Difference in power",
    "boxcox": "Box-Cox",
    "cox": "Cox",
    "weibull": "Weibull",
    "weibull_ph": "Weibull",
    "gompertz": "Gompertz",
    "lognormal": "log-normal",
    "loglogistic": "log-logistic",
    "gengamma": "generalised gamma",
    "logrank": "log-rank",
    "maxcombo": "max-combo",
    "kaplan_meier": "Kaplan-Meier",
    "buckley_james": "Buckley-James",
}


def words(name: Any) -> str:
    """A name or a value, for the middle of a sentence."""
    if isinstance(name, float):
        return f"{name:.6g}"
    text = str(name)
    if text.isidentifier():
        return _SYMBOLS.get(text) or _WORDS.get(text) or text.replace("_", " ")
    return text


def model_name(name: str) -> str:
    """A family's name, without its knots."""
    if name.startswith("cure("):
        return f"{model_name(name[5:-1])} with a cure"
    kind = name.partition("(")[0]
    return "piecewise exponential" if kind == "piecewise" else _WORDS.get(kind, kind)


def title(name: Any) -> str:
    """The same, to begin a label."""
    text = words(name)
    return text[0].upper() + text[1:] if len(text) > 1 else text


def setting(labels: Mapping[str, Any]) -> str:
    """Such as "Cox, n = 100". Text stands for itself."""
    parts = (
        (words if i else title)(value)
        if isinstance(value, str)
        else f"{'n' if k == 'n' else words(k)} = {words(value)}"
        for i, (k, value) in enumerate(labels.items())
    )
    return ", ".join(parts)
