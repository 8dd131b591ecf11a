"""A user's trial, traced for one kind of cell and ready to run on any worker.

The trace is a function of ``(shared, index)``. ``shared`` holds what the replicates of a cell have
in common: the seed, the cell's name, and the cell's floats. ``index`` numbers the replicate.
"""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, TypeAlias

import cloudpickle
import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxsurv.core.fingerprint import describe, edition
from jaxsurv.errors import InputError
from jaxsurv.runtime.backends import against_lanes, in_words, report
from jaxsurv.runtime.batching import Batched, Plan, make_plan, spans
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.installed import build
from jaxsurv.runtime.outlines import outlining
from jaxsurv.runtime.stages import Staged
from jaxsurv.simulation.diagnosis import diagnosed
from jaxsurv.simulation.outputs import (
    Arrays,
    Outputs,
    OutputTypes,
    column_names,
    reduce_unit,
    split_outputs,
)

Trial: TypeAlias = Callable[..., object]

MOST_REPLICATES = 2**32 - 1  # in a cell, as an index is folded into the key as 32 bits
# The relative difference within which two runs of a trial count as the same, in each precision.
AGREEMENT = {"float64": 1e-6, "float32": 1e-2}

# The caches below do not keep two threads from each making an entry, and so compiling twice.
_lock = threading.Lock()
_elements_by_digest: dict[str, int] = {}


def is_float(leaf: object) -> bool:
    """Whether a part of a cell's values is a float, or an array of them."""
    return isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"


def with_floats(values: Mapping[str, object], names: tuple[str, ...]) -> dict[str, object]:
    """A cell's values, in which the ints under those names have become floats."""

    def converted(leaf: object) -> object:
        return float(leaf) if type(leaf) is int else leaf

    return {
        name: jax.tree.map(converted, value) if name in names else value
        for name, value in values.items()
    }


@lru_cache(maxsize=64)
def _batched(identity: str, plan: Plan, precision: str, refusal: str) -> Batched:
    """The one holder of XLA's code for the trial with that identity."""
    report("trial", refusal)
    return Batched(plan, precision)


@lru_cache(maxsize=64)
def _staged(identity: str, precision: str) -> Staged:
    """The one holder of the stages of the trial with that identity."""
    return Staged(precision)


class Settings(NamedTuple):
    """What all the programs of a study share."""

    precision: str = "float64"
    chunk_size: int | None = None
    replicates: int | None = None  # in each cell
    edition: str = ""  # new for each study, so that JAX reads the user's globals again
    cells: int = 1


class _Shared(NamedTuple):
    """The arguments of the trace that are the same throughout a cell."""

    seed_words: np.ndarray  # the seed's upper and lower 32 bits
    cell_words: np.ndarray
    floats: list[np.ndarray]


def _shared(seed: int, cell_words: np.ndarray, floats: list[np.ndarray]) -> _Shared:
    return _Shared(np.array(divmod(seed, 1 << 32), np.uint32), cell_words, floats)


def _evaluate(program: ClosedJaxpr, shared: _Shared, index: ArrayLike) -> list[Array]:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(shared), index)


class Program:
    """One trace of a trial, which serves all the cells that differ only in its placeholders.

    The trial is traced afresh for each study and compiled code is found by the trace's digest, so
    a global that was edited in a notebook can never meet stale code.

    Args:
        trial: The user's function.
        values: The values of one of those cells.
        settings: The study's settings.
        trace_floats: Whether the floats among the values are placeholders.
        ints: The names of the values whose ints are turned into floats, to be placeholders too.

    Attributes:
        traced: The trace, in which each call of an estimator is one equation.
        outputs: The shapes and types of what it returns.
        columns: The names of the scalar outputs, in the order in which the trial gave them.
        digest: What identifies the computation within one build, or None if that cannot be told.
        elements: The size of one replicate's largest array.
        plan: How many replicates one call computes.
    """

    def __init__(
        self,
        trial: Trial,
        values: Mapping[str, object],
        settings: Settings,
        trace_floats: bool = True,
        ints: tuple[str, ...] = (),
    ) -> None:
        self._trial = trial
        self._values = values
        self._settings = settings
        self.trace_floats = trace_floats
        self.ints = ints
        self.columns: list[str] = []
        with self._context():
            with outlining():
                self.traced, self.outputs = self._trace()
            # The diagnosis is our own code, whose traces JAX may keep from study to study.
            with edition(None):
                self._diagnosed = diagnosed(self.traced, self.outputs)
            description = describe(self._diagnosed.program)
            digest = f"{description.digest}:{','.join(self.columns)}"
            self.digest = digest if description.is_readable else None
            # The digest cannot see a callback's code, so such a trial shares no compiled code.
            self._identity = digest + uuid.uuid4().hex if description.calls_python else digest

            # The reason for XLA to run the whole trial, or None if it runs in stages.
            replicates = (settings.replicates or 1) * settings.cells
            self._refusal = against_lanes(work=replicates * description.elements)
            if description.calls_python or self._diagnosed.program.effects:
                self._refusal = "the trial has a side effect, such as a callback"
            self.elements = self._elements_in_xla(digest) if self._refusal else description.elements
        self.plan = make_plan(
            self.elements,
            settings.chunk_size,
            count=settings.replicates,
            for_lanes=not self._refusal,
        )

    def _elements_in_xla(self, digest: str) -> int:
        """XLA holds the estimators' own arrays too. Tracing those is slow, so is done once."""
        if digest not in _elements_by_digest:
            with_estimators, _ = self._trace()
            _elements_by_digest[digest] = describe(with_estimators).elements
        return _elements_by_digest[digest]

    @contextmanager
    def _context(self) -> Iterator[None]:
        """The study's precision and edition, and one layout of Threefry's bits.

        JAX lets the user choose between two layouts, and a seed's draws must not depend on that.
        """
        with (
            computing_in(self._settings.precision),
            edition(self._settings.edition),
            jax.threefry_partitionable(True),
        ):
            yield

    def _trace(self) -> tuple[ClosedJaxpr, OutputTypes]:
        example = _shared(0, np.zeros(2, np.uint32), self.floats(self._values))
        # A new lambda, since make_jaxpr keeps the traces of functions that it has seen.
        trace = jax.make_jaxpr(lambda *args: self._as_written(*args), return_shape=True)
        return trace(example, np.uint32(0))

    def floats(self, values: Mapping[str, object]) -> list[np.ndarray]:
        """The numbers that a cell with those values puts in the trace's placeholders."""
        if not self.trace_floats:
            return []
        leaves = jax.tree.leaves(with_floats(values, self.ints))
        return [np.asarray(leaf, self._settings.precision) for leaf in leaves if is_float(leaf)]

    def _as_written(self, shared: _Shared, index: Array) -> Outputs:
        """One replicate. Its key depends on the seed, the cell's values and the index alone."""
        key = jax.random.wrap_key_data(jax.numpy.asarray(shared.seed_words), impl="threefry2x32")
        for word in (shared.cell_words[0], shared.cell_words[1], index):
            key = jax.random.fold_in(key, word)

        leaves, tree = jax.tree.flatten(with_floats(self._values, self.ints))
        if self.trace_floats:
            placeholders = iter(shared.floats)
            leaves = [next(placeholders) if is_float(leaf) else leaf for leaf in leaves]
        own, common = split_outputs(self._trial(key, **jax.tree.unflatten(tree, leaves)))
        self.columns = column_names(own)  # noted here, as JAX sorts the keys of what is returned
        return own, common

    def replicate(self, shared: _Shared, index: Array) -> Outputs:
        """One replicate with its diagnosis, as plain JAX."""
        leaves = _evaluate(self._diagnosed.program, shared, index)
        return jax.tree.unflatten(self._diagnosed.tree, leaves)

    def _stages(self, identity: str) -> Staged:
        with _lock:
            return _staged(identity, self._settings.precision)

    def _call(self, shared: _Shared, indices: np.ndarray) -> tuple[Arrays, Arrays]:
        """The outputs of up to ``plan.capacity`` replicates, and those common to the cell."""
        with self._context():
            if self._refusal:
                precision = self._settings.precision
                with _lock:
                    batched = _batched(self._identity, self.plan, precision, self._refusal)
                return batched(self.replicate, shared, indices)
            stages = self._stages(self._identity)
            leaves = stages(self._diagnosed.program, jax.tree.leaves(shared), indices)
        own, common = jax.tree.unflatten(self._diagnosed.tree, leaves)
        return own, {name: values[0].copy() for name, values in common.items()}

    def backends(self) -> list[str]:
        """What has run the trial, in words."""
        if self._refusal:
            return [in_words(self._refusal)]
        return self._stages(self._identity).backends()

    def run(
        self, seed: int, cell_words: np.ndarray, floats: list[np.ndarray], start: int, stop: int
    ) -> Arrays:
        """The unit that holds replicates ``start`` to ``stop`` - 1 of a cell."""
        shared = _shared(seed, cell_words, floats)
        calls = [
            self._call(shared, np.arange(*span, dtype=np.uint32))
            for span in spans(start, stop, self.plan.capacity)
        ]
        own, common = calls[0]
        if len(calls) > 1:
            own = {name: np.concatenate([arrays[name] for arrays, _ in calls]) for name in own}
        return reduce_unit(own, start, self._diagnosed.causes) | common

    def run_part(
        self,
        part: ClosedJaxpr,
        seed: int,
        cell_words: np.ndarray,
        floats: list[np.ndarray],
        index: int,
    ) -> list[np.ndarray]:
        """One replicate's results of a program that was cut from ``traced``."""
        shared = _shared(seed, cell_words, floats)
        with self._context():
            if self._refusal:
                results = jax.jit(partial(_evaluate, part))(shared, np.uint32(index))
                return [np.asarray(values) for values in results]
            stages = self._stages(describe(part).digest)
            results = stages(part, jax.tree.leaves(shared), np.array([index], np.uint32))
        return [values[0] for values in results]

    @cached_property
    def payload(self) -> bytes:
        """What a worker needs to trace it again, since a trace cannot be pickled."""
        arguments = self._trial, self._values, self._settings, self.trace_floats, self.ints
        return cloudpickle.dumps(arguments)

    def __reduce__(self) -> tuple[type["_Shipped"], tuple[bytes, str | None, str]]:
        return _Shipped, (self.payload, self.digest, build())


class _Shipped:
    """A program on its way to a worker, which traces it on first use and compiles it once."""

    def __init__(self, payload: bytes, digest: str | None, senders_build: str) -> None:
        self._payload = payload
        self._digest = digest
        self._senders_build = senders_build

    def arrived(self) -> Program:
        with _lock:
            return _receive(self._payload, self._digest, self._senders_build)


@lru_cache(maxsize=64)
def _receive(payload: bytes, digest: str | None, senders_build: str) -> Program:
    if senders_build != build():
        raise InputError(f"A worker has {build()}, but the study was started with {senders_build}.")
    program = Program(*pickle.loads(payload))
    can_compare = digest is not None and program.digest is not None
    if can_compare and program.digest != digest:
        raise InputError("The trial differs on a worker. Restart the workers to reload its module.")
    return program


class Task(NamedTuple):
    """The arguments of ``run_unit``: all that a worker needs to compute one unit."""

    program: Program
    seed: int
    cell_words: np.ndarray
    floats: list[np.ndarray]
    start: int
    stop: int
    cell: int  # its position in the grid, by which the caller files the result


def run_unit(
    program: Program | _Shipped,
    seed: int,
    cell_words: np.ndarray,
    floats: list[np.ndarray],
    start: int,
    stop: int,
    cell: int,
) -> tuple[Arrays, list[str]]:
    """The one function that executors are given. It returns a task's unit, and what ran it."""
    if isinstance(program, _Shipped):
        program = program.arrived()
    return program.run(seed, cell_words, floats, start, stop), program.backends()
