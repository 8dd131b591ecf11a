"""The one table from users' words to estimators, for arguments that name a model of survival."""

from collections.abc import Sequence

from jaxsurv.core.estimator import Estimator
from jaxsurv.core.parametric.family import BUILT_IN, Family, as_family
from jaxsurv.core.parametric.fit import parametric
from jaxsurv.core.semiparametric.cox import COX
from jaxsurv.errors import InputError, unknown

# Any other word names a family.
BY_WORD: dict[str, Estimator] = {"cox": COX}


def estimator_for(model: str | Family, other_words: Sequence[str] = ()) -> Estimator:
    """The estimator that a word or a ``Family`` stands for.

    It is for use where there are no data to look at, so a family's knots must be given as times.
    ``other_words`` are what else the caller's argument may be, for the message if it is unknown.
    """
    if isinstance(model, str) and model in BY_WORD:
        return BY_WORD[model]
    try:
        family = as_family(model)
    except InputError:
        if "(" in str(model):  # a mistake within a call such as "spline(-1)" has its own message
            raise
        kind = "test" if other_words else "family"
        raise unknown(kind, model, [*other_words, *BY_WORD, *BUILT_IN]) from None
    if family.learn is not None:
        raise InputError(
            f"Here {family.name} cannot take its knots from the data. Give its knots as times."
        )
    return parametric(family)
