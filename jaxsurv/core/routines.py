"""Mark an estimator as a unit that can be compiled apart from the code that calls it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# While a trial is traced, this holds ``outline(function, static, args, kwargs)``, which records the
# call without tracing it. It is part of jit's cache key, so the two kinds of trace never mix.
outliner: Any = jax.make_user_context(None)


def routine(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """``jax.jit`` with those static arguments."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted: Any = jax.jit(function, static_argnames=static)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            outline = outliner.value
            return (
                jitted(*args, **kwargs) if outline is None else outline(call, static, args, kwargs)
            )

        return call

    return decorate
