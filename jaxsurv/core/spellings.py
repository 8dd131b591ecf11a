"""The other spellings of arguments, which are all listed here.

How subjects are followed is a ``design``, and what is done with their data is an ``estimator``.
Programs that were written against a release may use other words, so those are accepted too.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from jaxsurv.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

# Each alias, and the word that it stands for.
ALIASES = {"censoring": "design", "family": "estimator", "model": "estimator", "test": "estimator"}


def both_spellings(alias: str) -> InputError:
    """The error for giving an alias together with the word that it stands for."""
    return InputError(f"{alias} is another spelling of {ALIASES[alias]}. Give only one of them.")


def either_spelling(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function be given each of its arguments under an alias, but not under both names.

    The function declares both the alias and the usual word, so that ``help`` and type checkers
    show all that it accepts. Its body reads only the usual word, to which this passes a value that
    came under the alias. So if one of the two is positional, the other must be keyword-only.
    """
    declared = inspect.signature(function).parameters
    pairs = [(alias, word) for alias, word in ALIASES.items() if {alias, word} <= declared.keys()]
    assert pairs, f"{function.__name__} declares no alias beside its usual word"
    positional = [name for name in declared if declared[name].kind != declared[name].KEYWORD_ONLY]

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arguments = dict(zip(positional, args, strict=False), **kwargs)
        for alias, word in pairs:
            if alias in arguments:
                if word in arguments:
                    raise both_spellings(alias)
                kwargs[word] = arguments[alias]
        return function(*args, **kwargs)

    return call
