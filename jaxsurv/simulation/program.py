"""A user's trial, traced for one shape of cell and ready to run on any worker."""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from jaxsurv.core.fingerprint import describe, edition
from jaxsurv.errors import InputError
from jaxsurv.runtime.backends import against_lanes, in_words, report
from jaxsurv.runtime.batching import Batched, Plan, make_plan
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.installed import build
from jaxsurv.runtime.outlines import outlining
from jaxsurv.runtime.stages import Staged
from jaxsurv.simulation.diagnosis import diagnosed
from jaxsurv.simulation.outputs import entry_names, reduce_unit, split_outputs

_lock = threading.Lock()
_elements: dict[str, int] = {}  # by a trial's digest


def is_float(leaf: Any) -> bool:
    """Whether a part of a cell's values is a float, or an array of them."""
    return isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"


def with_floats(values: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """A cell's values, in which the ints under those names have become floats."""

    def converted(leaf: Any) -> Any:
        return float(leaf) if type(leaf) is int else leaf

    return {k: jax.tree.map(converted, v) if k in names else v for k, v in values.items()}


@lru_cache(maxsize=64)
def _batched(identity: str, plan: Plan, precision: str, why: str) -> Batched:
    report("trial", why)
    return Batched(plan, precision)


@lru_cache(maxsize=64)
def _staged(identity: str, precision: str) -> Staged:
    return Staged(precision)


class Settings(NamedTuple):
    """What all the programs of a study share."""

    precision: str = "float64"
    chunk_size: int | None = None
    replicates: int | None = None
    edition: str = ""  # new for each study
    cells: int = 1


class Program:
    """Cells share a program when they differ only in floats, and in ``ints``, which stay traced.

    The trial is traced afresh for each study and compiled code is found by the trace's digest, so
    a global that was edited in a notebook can never meet stale code.
    """

    def __init__(
        self,
        trial: Callable[..., Any],
        values: dict[str, Any],
        settings: Settings,
        trace_floats: bool = True,
        ints: tuple[str, ...] = (),
    ) -> None:
        self._arguments = trial, values, settings, trace_floats, ints
        self._trial, self._settings = trial, settings
        self.trace_floats, self.ints = trace_floats, ints
        self._leaves, self._tree = jax.tree.flatten(with_floats(values, ints))
        self.columns: list[str] = []
        with self._context():
            with outlining():
                self.traced, self.outputs = self._trace()
            with edition(None):
                self._jaxpr, self._outputs, self._causes = diagnosed(self.traced, self.outputs)
            traced = describe(self._jaxpr)
            self.digest = f"{traced.digest}:{','.join(self.columns)}"
            self._identity = self.digest + (uuid.uuid4().hex if traced.calls_python else "")
            replicates = (settings.replicates or 1) * settings.cells
            self._refusal = against_lanes(work=replicates * traced.elements)
            if traced.calls_python or self._jaxpr.effects:
                self._refusal = "the trial has a side effect, such as a callback"
            self.elements = self._elements_in_xla() if self._refusal else traced.elements
        self.plan = make_plan(
            self.elements,
            settings.chunk_size,
            count=settings.replicates,
            for_lanes=not self._refusal,
        )

    def _elements_in_xla(self) -> int:
        """XLA holds the estimators' own arrays too. Tracing those is slow, so is done once."""
        if self.digest not in _elements:
            _elements[self.digest] = describe(self._trace()[0]).elements
        return _elements[self.digest]

    @contextmanager
    def _context(self) -> Iterator[None]:
        """Draws do not depend on the user's choice of Threefry's layout."""
        precision, own = self._settings.precision, self._settings.edition
        with computing_in(precision), edition(own), jax.threefry_partitionable(True):
            yield

    def _trace(self) -> Any:
        example = self._shared(0, np.zeros(2, np.uint32), self.floats(self._arguments[1]))
        trace = jax.make_jaxpr(lambda *args: self._as_written(*args), return_shape=True)
        return trace(example, np.uint32(0))

    def floats(self, values: dict[str, Any]) -> list[np.ndarray]:
        """The traced part of a cell's values."""
        leaves = jax.tree.leaves(with_floats(values, self.ints)) if self.trace_floats else []
        return [np.asarray(leaf, self._settings.precision) for leaf in leaves if is_float(leaf)]

    @staticmethod
    def _shared(seed: int, cell_words: np.ndarray, floats: list[np.ndarray]) -> Any:
        return np.array(divmod(seed, 1 << 32), np.uint32), cell_words, floats

    def _as_written(self, shared: Any, index: jax.Array) -> Any:
        """One replicate. Its key depends on the seed, the cell's values and the index alone."""
        seed, words, floats = shared
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        for word in (words[0], words[1], index):
            key = jax.random.fold_in(key, word)
        given = iter(floats)
        leaves = [next(given) if self.trace_floats and is_float(a) else a for a in self._leaves]
        own, common = split_outputs(self._trial(key, **jax.tree.unflatten(self._tree, leaves)))
        self.columns = [
            entry.removeprefix("column/")
            for name, value in own.items()
            if name.startswith("column/")
            for entry in entry_names(name, value.shape)
        ]
        return own, common

    def replicate(self, shared: Any, index: jax.Array) -> Any:
        """One replicate with its diagnosis, as plain JAX."""
        return jax.tree.unflatten(self._outputs, _evaluate(self._jaxpr, shared, index))

    def _call(self, shared: Any, indices: np.ndarray) -> tuple[Any, Any]:
        precision = self._settings.precision
        with _lock:
            if self._refusal:
                batched = _batched(self._identity, self.plan, precision, self._refusal)
            staged = _staged(self._identity, precision)
        with self._context():
            if self._refusal:
                return batched(self.replicate, shared, indices)
            leaves = staged(self._jaxpr, jax.tree.leaves(shared), indices)
        own, common = jax.tree.unflatten(self._outputs, leaves)
        return own, {name: values[0].copy() for name, values in common.items()}

    def backends(self) -> list[str]:
        """What has run the trial, in words."""
        if self._refusal:
            return [in_words(self._refusal)]
        return _staged(self._identity, self._settings.precision).backends()

    def run(
        self, seed: int, words: np.ndarray, floats: list[np.ndarray], start: int, stop: int
    ) -> dict[str, np.ndarray]:
        """The unit that holds replicates ``start`` to ``stop`` - 1 of a cell."""
        shared, step = self._shared(seed, words, floats), self.plan.capacity
        calls = [
            self._call(shared, np.arange(i, min(i + step, stop), dtype=np.uint32))
            for i in range(start, stop, step)
        ]
        own, common = calls[0]
        if len(calls) > 1:
            own = {name: np.concatenate([call[0][name] for call in calls]) for name in own}
        return {**reduce_unit(own, start, self._causes), **common}

    def run_part(
        self, part: Any, seed: int, words: np.ndarray, floats: list[np.ndarray], index: int
    ) -> list[np.ndarray]:
        """One replicate of a jaxpr that was cut from ``traced``."""
        shared = self._shared(seed, words, floats)
        with self._context():
            if self._refusal:
                found = jax.jit(partial(_evaluate, part))(shared, np.uint32(index))
                return [np.asarray(values) for values in found]
            staged = _staged(describe(part).digest, self._settings.precision)
            found = staged(part, jax.tree.leaves(shared), np.array([index], np.uint32))
        return [values[0] for values in found]

    @cached_property
    def payload(self) -> bytes:
        """What a worker needs to trace it again."""
        return cloudpickle.dumps(self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shipped, (self.payload, self.digest, build())


def _evaluate(program: Any, shared: Any, index: Any) -> Any:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(shared), index)


class _Shipped:
    """A program on its way to a worker, which traces it on first use and compiles it once."""

    def __init__(self, *identity: Any) -> None:
        self._identity = identity

    def arrived(self) -> Program:
        with _lock:
            return _receive(*self._identity)


@lru_cache(maxsize=64)
def _receive(payload: bytes, digest: str, sender: str) -> Program:
    if sender != build():
        raise InputError(f"A worker has {build()}, but the study was started with {sender}.")
    program = Program(*pickle.loads(payload))
    if program.digest != digest:
        raise InputError("The trial differs on a worker. Restart the workers to reload its module.")
    return program


def run_unit(program: Program | _Shipped, *unit: Any) -> tuple[dict[str, np.ndarray], list[str]]:
    """The one function that executors are given. It returns the unit, and what ran it."""
    program = program.arrived() if isinstance(program, _Shipped) else program
    return program.run(*unit[:-1]), program.backends()
