"""A user's trial, traced for one shape of cell and ready to run on any worker."""

import inspect
import pickle
import threading
import uuid
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxsurv.errors import InputError
from jaxsurv.runtime.backends import against_lanes, in_words, report
from jaxsurv.runtime.batching import Batched, Plan, make_plan
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.fingerprint import build, describe
from jaxsurv.runtime.outlines import outlining
from jaxsurv.runtime.stages import Staged
from jaxsurv.simulation.grid import Cell, label
from jaxsurv.simulation.outputs import entry_names, reduce_unit, split_outputs

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_lock = threading.Lock()


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"


@lru_cache(maxsize=64)
def _batched(identity: str, plan: Plan, precision: str, why: str) -> Batched:
    report("trial", why)
    return Batched(plan, precision)


@lru_cache(maxsize=64)
def _staged(identity: str, precision: str) -> Staged:
    return Staged(precision)


class Program:
    """Cells share a program when they differ only in floats, which stay traced.

    The trial is traced afresh for each study and compiled code is found by the trace's digest, so
    a global that was edited in a notebook can never meet stale code.
    """

    def __init__(
        self,
        trial: Callable[..., Any],
        values: dict[str, Any],
        trace_floats: bool,
        precision: str,
        chunk_size: int | None,
    ) -> None:
        self._arguments = trial, values, trace_floats, precision, chunk_size
        self._trial, self.trace_floats, self._precision = trial, trace_floats, precision
        self._leaves, self._tree = jax.tree.flatten(values)
        self.columns: list[str] = []
        with computing_in(precision), outlining():
            self._jaxpr, self._outputs = self._trace()
        traced = describe(self._jaxpr)
        self.digest = f"{traced.digest}:{','.join(self.columns)}"
        self._identity = self.digest + (uuid.uuid4().hex if traced.calls_python else "")
        self._refusal = against_lanes()
        if traced.calls_python or self._jaxpr.effects:
            self._refusal = "the trial has a side effect, such as a callback"
        if self._refusal:  # XLA holds the estimators' own arrays too
            with computing_in(precision):
                traced = describe(self._trace()[0])
        self.elements, self.plan = traced.elements, make_plan(traced.elements, chunk_size)

    def _trace(self) -> Any:
        example = self._shared(0, np.zeros(2, np.uint32), self.floats(self._arguments[1]))
        trace = jax.make_jaxpr(lambda *args: self.replicate(*args), return_shape=True)
        return trace(example, np.uint32(0))

    def floats(self, values: dict[str, Any]) -> list[np.ndarray]:
        """The traced part of a cell's values."""
        leaves = jax.tree.leaves(values) if self.trace_floats else []
        return [np.asarray(leaf, self._precision) for leaf in leaves if _is_traced(leaf)]

    @staticmethod
    def _shared(seed: int, cell_words: np.ndarray, floats: list[np.ndarray]) -> Any:
        return np.array(divmod(seed, 1 << 32), np.uint32), cell_words, floats

    def replicate(self, shared: Any, index: jax.Array) -> Any:
        """One replicate. Its key depends on the seed, the cell's values and the index alone."""
        seed, words, floats = shared
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        for word in (words[0], words[1], index):
            key = jax.random.fold_in(key, word)
        given = iter(floats)
        leaves = [next(given) if self.trace_floats and _is_traced(a) else a for a in self._leaves]
        own, common = split_outputs(self._trial(key, **jax.tree.unflatten(self._tree, leaves)))
        self.columns = [
            entry.removeprefix("column/")
            for name, value in own.items()
            if name.startswith("column/")
            for entry in entry_names(name, value.shape)
        ]
        return own, common

    def _call(self, shared: Any, indices: np.ndarray) -> tuple[Any, Any]:
        with _lock:
            if self._refusal:
                batched = _batched(self._identity, self.plan, self._precision, self._refusal)
            staged = _staged(self._identity, self._precision)
        if self._refusal:
            return batched(self.replicate, shared, indices)
        leaves = staged(self._jaxpr, jax.tree.leaves(shared), indices)
        own, common = jax.tree.unflatten(jax.tree.structure(self._outputs), leaves)
        return own, {name: values[0].copy() for name, values in common.items()}

    def backends(self) -> list[str]:
        """What has run the trial, in words."""
        if self._refusal:
            return [in_words(self._refusal)]
        return _staged(self._identity, self._precision).backends()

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
        return {**reduce_unit(own, start), **common}

    @cached_property
    def _payload(self) -> bytes:
        return cloudpickle.dumps(self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shipped, (self._payload, self.digest, build())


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


def trace_cells(
    trial: Callable[..., Any], cells: list[Cell], precision: str, chunk_size: int | None
) -> list[Program]:
    """Each cell's program. A trial that needs a float's value gets one program per cell."""
    try:
        inspect.signature(trial).bind(None, **cells[0].values)
    except TypeError as error:
        names = ", ".join(["key", *cells[0].values])
        raise InputError(f"The trial must accept ({names}), as the grid says: {error}.") from error
    shapes: dict[Any, Program] = {}
    programs = []
    for cell in cells:
        leaves, tree = jax.tree.flatten(cell.values)
        shape = tree, tuple(np.shape(a) if _is_traced(a) else (type(a), label(a)) for a in leaves)
        program = shapes.get(shape)
        if program is None:
            try:
                program = shapes[shape] = Program(trial, cell.values, True, precision, chunk_size)
            except (*_NEEDS_A_VALUE, TypeError):
                program = None
        if program is None or not program.trace_floats:
            program = shapes[shape] = Program(trial, cell.values, False, precision, chunk_size)
        programs.append(program)
    return programs
