"""Trace a function once for every number of rows.

The rows' length is a symbol, so JAX itself refuses any code that would depend on its value. Such a
function is traced again for each length.
"""

import re
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from types import FunctionType
from typing import Any, NamedTuple

import jax
from jax.extend.core import InconclusiveDimensionOperation

from jaxsurv import lanes
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.fingerprint import describe, edition, edition_for
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.core.parametric.family import Family, Varied, is_built_in
from jaxsurv.core.routines import outliner
from jaxsurv.runtime.backends import Compilable
from jaxsurv.runtime.cache import remembered
from jaxsurv.runtime.installed import build

_SHORT = 16


@dataclass(frozen=True)
class Spec:
    """An array's shape, whose lengths are text and may hold symbols, and its type."""

    shape: tuple[str, ...]
    dtype: str
    weak: bool


class ClosesOverTracer(Exception):
    """The function uses a traced value that is not among its arguments."""


def _lasting_name(value: Any) -> str | None:
    """A name that fixes the value's meaning within one build of jaxsurv, if it has one."""
    if isinstance(value, tuple):
        names = [_lasting_name(item) for item in value]
        return None if None in names else str(names)
    if isinstance(value, FunctionType):
        # A user's wrapper may have copied the name of one of our functions, so look it up.
        home = sys.modules.get(value.__module__ or "")
        is_ours = getattr(home, value.__qualname__, None) is value
        name = f"{value.__module__}.{value.__qualname__}"
        return name if is_ours and name.startswith("jaxsurv.") else None
    if isinstance(value, Varied):
        return _lasting_name((value.base, value.varying))
    if isinstance(value, Family):
        return repr(value) if is_built_in(value) else None
    return repr(value) if value is None or type(value) in (bool, int, float, str) else None


def _settings() -> tuple[Any, ...]:
    """JAX's settings that change a trace."""
    names = "enable_x64", "threefry_partitionable", "default_prng_impl", "random_seed_offset"
    return tuple(getattr(jax.config, f"jax_{name}", None) for name in names)


def _bounds(name: str, n: int) -> tuple[str, ...]:
    """Sorts pack an index into each key if there is room, with or without a row for each entry."""
    edges = PACKED_ROWS // 2, PACKED_ROWS
    return tuple(f"{name} <= {edge}" if n <= edge else f"{name} >= {edge + 1}" for edge in edges)


@cache
def _scope(bounds: tuple[str, ...]) -> Any:
    return jax.export.SymbolicScope(bounds)


class Template(Compilable):
    """``function(*args, **kwargs, **static)``, for the arguments that ``specs`` describe."""

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[tuple[str, Any], ...],
        tree: Any,
        specs: tuple[Spec, ...],
        bounds: tuple[str, ...],
        settings: tuple[Any, ...],
        own_edition: Hashable,
    ) -> None:
        """``own_edition`` is None if all the code is ours, which cannot change."""
        super().__init__()
        self._edition = own_edition
        # The last word but one says what is computed: the estimator, or else the module.
        estimators = [value.name for _, value in static if isinstance(value, Estimator)]
        self.name = ".".join([function.__module__, *estimators, function.__name__])
        self._function, self._static, self._tree = function, dict(static), tree
        self._specs, self._bounds, self._x64 = specs, bounds, settings[0]
        self._traced: Any = None
        # Our own functions are known by name. A user's family is known only by its trace.
        source = _lasting_name((function, static)) or describe(self.program()).digest
        self._identity = re.sub(r" at 0x\w+", "", f"{source} {tree} {specs} {bounds} {settings}")
        self.outputs = remembered((build(), self._identity), self._outputs)

    def identity(self) -> str:
        return self._identity

    def argument_names(self) -> list[str]:
        """For each leaf, its keyword or the field that holds it."""
        leaves = jax.tree.leaves_with_path(jax.tree.unflatten(self._tree, self._specs))
        return [str(getattr(path[-1], "key", getattr(path[-1], "name", ""))) for path, _ in leaves]

    def inline(self, *leaves: Any) -> Any:
        """Call the function, as plain JAX."""
        args, kwargs = jax.tree.unflatten(self._tree, leaves)
        with outliner(None), edition(self._edition or edition.value):
            return self._function(*args, **kwargs, **self._static)

    def _trace(self) -> tuple[Any, Any]:
        def aval(spec: Spec) -> Any:
            shape = jax.export.symbolic_shape(",".join(spec.shape), scope=_scope(self._bounds))
            return jax.ShapeDtypeStruct(shape, spec.dtype, weak_type=spec.weak)

        with self._lock, jax.enable_x64(self._x64):
            if self._traced is None:
                traced = jax.make_jaxpr(self.inline, return_shape=True)(*map(aval, self._specs))
                if any(isinstance(value, jax.core.Tracer) for value in traced[0].consts):
                    raise ClosesOverTracer
                self._traced = traced
        return self._traced  # type: ignore[no-any-return]

    def program(self) -> Any:
        return self._trace()[0]

    def _outputs(self) -> Any:
        """A tree of Spec, or False if the function needs its lengths' values."""
        try:
            return jax.tree.map(_spec, self._trace()[1])
        except InconclusiveDimensionOperation:
            return False


def _spec(aval: Any, names: Mapping[int, str] | None = None) -> Spec:
    shape = tuple((names or {}).get(n, str(n)) for n in aval.shape)
    return Spec(shape, aval.dtype.name, bool(aval.weak_type))


@lru_cache(maxsize=256)
def _template(symbolic: bool, *arguments: Any) -> Template | None:
    """None if it cannot be traced with symbols. A real mistake shows when it is traced without."""
    try:
        template = Template(*arguments)
    except Exception:
        if not symbolic:
            raise
        return None
    return None if template.outputs is False else template


class Call(NamedTuple):
    """A template with the values of its symbols."""

    template: Template
    symbols: lanes.Symbols

    def results(self) -> list[jax.ShapeDtypeStruct]:
        """The leaves of what it returns."""
        return [
            jax.ShapeDtypeStruct(
                tuple(lanes.length(n, self.symbols) for n in spec.shape),
                spec.dtype,
                weak_type=spec.weak,
            )
            for spec in jax.tree.leaves(self.template.outputs)
        ]

    def unflatten(self, leaves: Sequence[Any]) -> Any:
        """What it returns, from the leaves."""
        return jax.tree.unflatten(jax.tree.structure(self.template.outputs), leaves)


def call_of(
    function: Callable[..., Any],
    static: Mapping[str, Any],
    tree: Any,
    avals: Any,
    any_length: bool = True,
) -> Call:
    """``tree`` holds ``(args, kwargs)``. The lengths of long vectors among them become symbols."""
    vectors = [aval.shape[0] for aval in avals if len(aval.shape) == 1 and aval.shape[0] > 0]
    names: dict[int, str] = {}
    symbols: dict[str, int] = {}
    for n in sorted({n for n in vectors if n > _SHORT}) or sorted(vectors)[-1:]:
        if names.get(n / 2) in symbols:
            names[n] = f"2*{names[n // 2]}"
        else:
            names[n] = f"n{len(symbols)}"
            symbols[names[n]] = n

    fixed = tuple(static.items())
    own_edition = None if _lasting_name((function, fixed)) else edition_for(static.values())

    def template(names: dict[int, str], symbols: dict[str, int]) -> Template | None:
        specs = tuple(_spec(aval, names) for aval in avals)
        bounds = tuple(bound for pair in symbols.items() for bound in _bounds(*pair))
        return _template(
            bool(symbols), function, fixed, tree, specs, bounds, _settings(), own_edition
        )

    if any_length and (general := template(names, symbols)):
        return Call(general, tuple(symbols.items()))
    return Call(template({}, {}), ())  # type: ignore[arg-type]
