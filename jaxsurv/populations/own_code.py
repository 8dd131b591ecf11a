"""Recognise the user's functions inside truths and designs by what they compute now."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax

from jaxsurv.core.parametric.family import Family, is_built_in
from jaxsurv.populations.settings import is_known
from jaxsurv.runtime.fingerprint import describe, edition


@dataclass(frozen=True)
class OwnCode:
    """Compiled code that is kept under this is never stale after a global is edited."""

    digest: str
    traced: bool  # a function closes over a value that JAX is tracing


def _functions(value: Any) -> Iterator[tuple[Any, Any]]:
    """Each function of the user's, with arguments to trace it on."""
    if hasattr(value, "_users_functions"):  # a Hazard
        yield from value._users_functions()
    elif isinstance(value, Family):
        functions = (
            () if is_built_in(value) else (value.log_density, value.log_survival, value.inverse)
        )
        for function in filter(None, functions):
            yield (lambda *args, f=function: f(*args)), (1.0,) * (2 + len(value.parameters))
    elif isinstance(value, tuple | dict) or hasattr(value, "__dataclass_fields__"):
        parts = value if isinstance(value, tuple) else getattr(value, "__dict__", value).values()
        for part in parts:
            yield from _functions(part)


def own_code(value: Any) -> OwnCode | None:
    """For a nest of truths, designs and families; None if all its code is jaxsurv's."""
    with edition(object()), jax.enable_x64(jax.config.jax_enable_x64 or is_known(value)):  # type: ignore[attr-defined]
        programs = [jax.make_jaxpr(function)(*args) for function, args in _functions(value)]
    if not all(is_known(program.consts) for program in programs):
        return OwnCode(str(id(programs)), traced=True)
    digest = " ".join(describe(program).digest for program in programs)
    return OwnCode(digest, traced=False) if programs else None
