"""Trace a function once for every number of rows.

A *template* is a function together with its options and its arguments' types, in which the rows'
length is a symbol. JAX itself then refuses any code that would depend on the length's value, and
such a function is traced again for each length. A *call* is a template with its symbols' values.

>>> time = jax.numpy.ones(100)
>>> _, tree = jax.tree.flatten(((time,), {}))
>>> call = call_of(lambda t: -t, {}, tree, [jax.typeof(time)])
>>> call.template.outputs.shape, call.symbols
(('n0',), (('n0', 100),))
"""

import re
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from types import FunctionType
from typing import Any, NamedTuple

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, InconclusiveDimensionOperation
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxsurv import lanes
from jaxsurv.core.estimator import Estimator
from jaxsurv.core.fingerprint import describe, edition, edition_for
from jaxsurv.core.numerics.scans import PACKED_ROWS
from jaxsurv.core.parametric.family import Family, Varied, is_built_in
from jaxsurv.core.routines import outliner
from jaxsurv.runtime.backends import Compilable
from jaxsurv.runtime.cache import remembered
from jaxsurv.runtime.installed import build

# A vector of at most this length is more likely to hold parameters than rows, so it gets no symbol.
_SHORT = 16


@dataclass(frozen=True)
class Spec:
    """An array's shape, whose lengths are text and may hold symbols, and its type."""

    shape: tuple[str, ...]
    dtype: str
    weak: bool  # whether it takes on the dtype of what it is combined with, as a Python number does


class ClosesOverTracer(Exception):
    """The function uses a traced value that is not among its arguments."""


class _JaxSettings(NamedTuple):
    """JAX's settings that change a trace. One that this version of JAX lacks is None."""

    enable_x64: bool
    threefry_partitionable: bool | None
    default_prng_impl: str | None
    random_seed_offset: int | None


def _jax_settings() -> _JaxSettings:
    return _JaxSettings._make(
        getattr(jax.config, f"jax_{name}", None) for name in _JaxSettings._fields
    )


class _Signature(NamedTuple):
    """All that the trace of ``function(*args, **kwargs, **static)`` depends on."""

    function: Callable[..., object]
    static: tuple[tuple[str, object], ...]
    tree: PyTreeDef  # of (args, kwargs)
    specs: tuple[Spec, ...]  # of that tree's leaves
    bounds: tuple[str, ...]  # what is known of the symbols, such as "n0 <= 1024"
    settings: _JaxSettings
    edition: Hashable  # of the user's code, or None if all the code is ours, which cannot change


def _lasting_name(value: object) -> str | None:
    """A name that fixes the value's meaning within one build of jaxsurv, if it has one."""
    if isinstance(value, tuple):
        names = [_lasting_name(item) for item in value]
        return None if None in names else str(names)
    if isinstance(value, FunctionType):
        # A user's wrapper may have copied the name of one of our functions, so look it up.
        home = sys.modules.get(value.__module__ or "")
        is_at_home = getattr(home, value.__qualname__, None) is value
        name = f"{value.__module__}.{value.__qualname__}"
        return name if is_at_home and name.startswith("jaxsurv.") else None
    if isinstance(value, Varied):
        return _lasting_name((value.base, value.varying))
    if isinstance(value, Family):
        return repr(value) if is_built_in(value) else None
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    return None


def _spec(array: ShapedArray, length_names: Mapping[int, str]) -> Spec:
    shape = tuple(length_names.get(n, str(n)) for n in array.shape)
    return Spec(shape, array.dtype.name, bool(array.weak_type))


@cache
def _scope(bounds: tuple[str, ...]) -> jax.export.SymbolicScope:
    """Symbols are equal only within one scope, so sharing it lets JAX reuse its inner traces."""
    return jax.export.SymbolicScope(bounds)


class Template(Compilable):
    """A function for all the arguments that one signature describes.

    Attributes:
        name: The function's full name, for the log.
        estimator: The word for it in the reason for a failure, such as "cox".
        outputs: What it returns, with a ``Spec`` in place of each array. It is False if the
            function cannot be traced without the values of its lengths.
    """

    def __init__(self, signature: _Signature) -> None:
        super().__init__()
        self._signature = signature
        self._traced: tuple[ClosedJaxpr, object] | None = None
        function, static, tree, specs, bounds, settings, _ = signature
        # A regression is named by its record. Any other estimator's file has its name.
        regressions = [value.name for _, value in static if isinstance(value, Estimator)]
        self.name = ".".join([function.__module__, *regressions, function.__name__])
        self.estimator = regressions[-1] if regressions else function.__module__.rpartition(".")[2]
        # Our own functions are known by name. A user's family is known only by its trace.
        source = _lasting_name((function, static)) or describe(self.program()).digest
        # An address in the tree's text would differ in each process, and so defeat the cache.
        self._identity = re.sub(r" at 0x\w+", "", f"{source} {tree} {specs} {bounds} {settings}")
        self.outputs: object = remembered((build(), self._identity), self._output_specs)

    def identity(self) -> str:
        return self._identity

    def program(self) -> ClosedJaxpr:
        program, _ = self._trace()
        return program

    def inline(self, *leaves: ArrayLike) -> object:
        signature = self._signature
        args, kwargs = jax.tree.unflatten(signature.tree, leaves)
        # Any estimators that this one calls are a part of it, so they are not outlined.
        with outliner(None), edition(signature.edition or edition.value):
            return signature.function(*args, **kwargs, **dict(signature.static))

    def argument_names(self) -> list[str]:
        """For each leaf, its keyword or the field that holds it, or "" if it has neither."""
        arguments = jax.tree.unflatten(self._signature.tree, self._signature.specs)
        last_steps = [path[-1] for path, _ in jax.tree.leaves_with_path(arguments)]
        return [str(getattr(step, "key", getattr(step, "name", ""))) for step in last_steps]

    def _placeholder(self, spec: Spec) -> jax.ShapeDtypeStruct:
        scope = _scope(self._signature.bounds)
        shape = jax.export.symbolic_shape(",".join(spec.shape), scope=scope)
        return jax.ShapeDtypeStruct(shape, spec.dtype, weak_type=spec.weak)

    def _trace(self) -> tuple[ClosedJaxpr, object]:
        """The trace, and the shapes of what it returns. It is made when it is first needed."""
        with self._lock, jax.enable_x64(self._signature.settings.enable_x64):
            if self._traced is None:
                placeholders = map(self._placeholder, self._signature.specs)
                program, shapes = jax.make_jaxpr(self.inline, return_shape=True)(*placeholders)
                if any(isinstance(value, jax.core.Tracer) for value in program.consts):
                    raise ClosesOverTracer
                self._traced = program, shapes
            return self._traced

    def _output_specs(self) -> object:
        try:
            _, shapes = self._trace()
        except InconclusiveDimensionOperation:
            return False  # which is stored too, so that no later process tries again
        return jax.tree.map(lambda array: _spec(array, {}), shapes)


@lru_cache(maxsize=256)
def _exact_template(signature: _Signature) -> Template:
    """The template of a signature that has no symbols."""
    return Template(signature)


@lru_cache(maxsize=256)
def _symbolic_template(signature: _Signature) -> Template | None:
    """None if it cannot be traced with symbols. A real mistake shows when it is traced without."""
    try:
        template = Template(signature)
    except Exception:
        return None
    return None if template.outputs is False else template


class Call(NamedTuple):
    """A template with the values of its symbols."""

    template: Template
    symbols: lanes.Symbols

    def results(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each leaf of what it returns."""
        return [
            jax.ShapeDtypeStruct(
                tuple(lanes.length(text, self.symbols) for text in spec.shape),
                spec.dtype,
                weak_type=spec.weak,
            )
            for spec in jax.tree.leaves(self.template.outputs)
        ]

    def unflatten(self, leaves: Sequence[ArrayLike]) -> Any:
        """What it returns, from the leaves."""
        return jax.tree.unflatten(jax.tree.structure(self.template.outputs), leaves)


def _symbols_for(types: Sequence[ShapedArray]) -> tuple[dict[int, str], dict[str, int]]:
    """The text that stands for each length that is to be a symbol, and the value of each symbol.

    Those are the lengths of the long vectors, or of the longest if all are short. One that is twice
    another, as when each row has a second one for its entry, is written in the same symbol.
    """
    lengths = sorted({array.shape[0] for array in types if array.ndim == 1} - {0})
    long_lengths = [n for n in lengths if n > _SHORT]
    length_names: dict[int, str] = {}
    symbols: dict[str, int] = {}
    for n in long_lengths or lengths[-1:]:
        if n % 2 == 0 and n // 2 in symbols.values():
            length_names[n] = f"2*{length_names[n // 2]}"
        else:
            length_names[n] = f"n{len(symbols)}"
            symbols[length_names[n]] = n
    return length_names, symbols


def _bounds(symbols: Mapping[str, int]) -> tuple[str, ...]:
    """On which side each symbol lies of the lengths at which the core's code changes.

    Sorts pack an index into each key if there is room, with or without a row for each entry.
    """
    return tuple(
        f"{symbol} <= {edge}" if n <= edge else f"{symbol} >= {edge + 1}"
        for symbol, n in symbols.items()
        for edge in (PACKED_ROWS // 2, PACKED_ROWS)
    )


def call_of(
    function: Callable[..., object],
    static: Mapping[str, object],
    tree: PyTreeDef,
    types: Sequence[ShapedArray],
    any_length: bool = True,
) -> Call:
    """The call ``function(*args, **kwargs, **static)``, with the most general template it can have.

    Args:
        function: A pure JAX function.
        static: Its hashable options, by name.
        tree: The structure of ``(args, kwargs)``.
        types: The shape and type of each leaf of that.
        any_length: Whether to try for a template in which the lengths are symbols.
    """
    options = tuple(static.items())
    is_all_ours = _lasting_name((function, options)) is not None
    users_edition = None if is_all_ours else edition_for(static.values())

    def signature(length_names: Mapping[int, str], bounds: tuple[str, ...]) -> _Signature:
        specs = tuple(_spec(array, length_names) for array in types)
        return _Signature(function, options, tree, specs, bounds, _jax_settings(), users_edition)

    if any_length:
        length_names, symbols = _symbols_for(types)
        if symbols and (template := _symbolic_template(signature(length_names, _bounds(symbols)))):
            return Call(template, tuple(symbols.items()))
    return Call(_exact_template(signature({}, ())), ())
