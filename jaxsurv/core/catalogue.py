"""The one table from users' words to estimators, for arguments that name a model of survival.

A word is looked up once. After that, code asks the ``Estimator`` what it needs to know.
"""

from collections.abc import Sequence

from jaxsurv.core.estimator import Columns, Estimator
from jaxsurv.core.models.large_sample import for_a_population
from jaxsurv.core.models.model import Model
from jaxsurv.core.parametric.family import BUILT_IN, Family, as_family
from jaxsurv.core.parametric.fit import parametric
from jaxsurv.core.parametric.problem import knots_of
from jaxsurv.core.semiparametric.cox import COX
from jaxsurv.errors import InputError, unknown

# Any other word names a family.
BY_WORD: dict[str, Estimator] = {"cox": COX}


def listed_words() -> list[str]:
    """Every word for an estimator, but for families that are made to order, such as "spline(2)"."""
    return [*BY_WORD, *BUILT_IN]


def _look_up(word: str | Family, other_words: Sequence[str] = ()) -> Estimator | Family:
    if isinstance(word, str) and word in BY_WORD:
        return BY_WORD[word]
    try:
        return as_family(word)
    except InputError:
        if "(" in str(word):  # a mistake within a call such as "spline(-1)" has its own message
            raise
        raise unknown("estimator", word, [*other_words, *listed_words()]) from None


def estimator_for(
    word: str | Family | Model,
    other_words: Sequence[str] = (),
    covariates: Sequence[str] | None = None,
) -> Estimator:
    """The estimator that a word, a ``Family`` or a ``Model`` stands for.

    It is for use where there are no data to look at, so a family's knots must be given as times.
    ``other_words`` are what else the caller's argument may be, for the message if it is unknown.
    A model is taken only where there is a population, whose ``covariates`` it may ask for.
    """
    if isinstance(word, Model):
        if covariates is None:
            raise InputError(
                "A js.Model makes no predictions of its own, so it cannot be used here."
            )
        return for_a_population(word, covariates)
    entry = _look_up(word, other_words)
    if isinstance(entry, Estimator):
        return entry
    if entry.learn is not None:
        raise InputError(
            f"Here {entry.name} cannot take its knots from the data. Give its knots as times."
        )
    return parametric(entry)


def estimator_for_data(word: str | Family, columns: Columns | None) -> Estimator:
    """The estimator of that word for one data set, from which a family may take its knots.

    If ``columns`` is None, such a family has stand-in knots. The estimator can then name its
    parameters and describe itself before there are data, but it must not be fitted.
    """
    entry = _look_up(word)
    if isinstance(entry, Estimator):
        return entry
    if entry.learn is not None and columns is not None:
        entry = entry.learn(knots_of(columns, entry))
    return parametric(entry)
