"""Code names as a journal would print them."""

from collections.abc import Mapping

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


def words(name: object) -> str:
    """A name or a value, as it is written in the middle of a sentence."""
    if isinstance(name, float):
        return f"{name:.6g}"
    text = str(name)
    if not text.isidentifier():  # It is an expression, or is in words already.
        return text
    if text in _SYMBOLS:
        return _SYMBOLS[text]
    return _WORDS.get(text, text.replace("_", " "))


def title(name: object) -> str:
    """``words``, to begin a label. A single letter is a symbol, and keeps its case."""
    text = words(name)
    return text[0].upper() + text[1:] if len(text) > 1 else text


def model_name(name: str) -> str:
    """A family's name in words, without its knots."""
    maker, _, arguments = name.partition("(")
    if maker == "cure" and arguments:
        return f"{model_name(arguments.removesuffix(')'))} with a cure"
    if maker == "piecewise":
        return "piecewise exponential"
    return _WORDS.get(maker, maker)


def setting(labels: Mapping[str, object]) -> str:
    """The labels of a study's cell or method in one phrase, such as "Cox, n = 100".

    A value that is text stands for itself, and any other needs its column's name.
    """
    phrases: list[str] = []
    for column, value in labels.items():
        if not isinstance(value, str):
            name = "n" if column == "n" else words(column)
            phrases.append(f"{name} = {words(value)}")
        elif phrases:
            phrases.append(words(value))
        else:
            phrases.append(title(value))
    return ", ".join(phrases)
