"""Run a trial as a chain of stages: each estimator that it calls, and the code between them.

Every stage takes a few hundred replicates at a time, in lanes if it can and by XLA if not. So an
operation that lanes lack costs only its own stage, and a nested vmap is just more replicates.
What passes between stages is NumPy arrays, whose first axis runs over the replicates.
"""

import math
import threading
from collections.abc import Collection, Sequence
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, Var

from jaxsurv import lanes
from jaxsurv.core.fingerprint import describe
from jaxsurv.core.jaxprs import Atom, type_of
from jaxsurv.runtime.backends import Choice, in_words, report
from jaxsurv.runtime.batching import Batched, make_plan, power_of_two_within, spans
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.splitting import Piece, split

_ELEMENTS_AT_ONCE = 1 << 19  # in an array that passes between stages
_LARGEST_KEPT = 8 * _ELEMENTS_AT_ONCE  # bytes; only a huge replicate has a larger array
_TYPICAL_STUDY = 10_000  # replicates, for weighing compiling against running
_MOST_CHUNKS = 8  # in one call of a stage that XLA runs


def _on_host(value: object, atom: Atom) -> np.ndarray:
    """The value of a constant as a NumPy array. It is a copy, as the user may change the array."""
    if lanes.is_key(atom.aval):
        return np.array(jax.random.key_data(cast(Array, value)))
    return np.array(value, type_of(atom).dtype)


def _joined(parts: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Each result for all the replicates, from a list of results for each range of them."""
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


class _Workspace(threading.local):
    """A thread's memory for what passes between stages, which each chunk of replicates reuses.

    New arrays would cost as much as a log-rank test does, since the system clears each fresh page.
    """

    def __init__(self) -> None:
        self._blocks: list[np.ndarray] = []
        self._in_use = 0

    def release(self) -> None:
        """Say that nothing will read the arrays that have been handed out."""
        self._in_use = 0

    def empty(self, shape: tuple[int, ...], dtype: str) -> np.ndarray:
        """An array that lasts until the next ``release``."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > _LARGEST_KEPT:
            return np.empty(shape, dtype)
        if self._in_use == len(self._blocks):
            self._blocks.append(np.empty(0, np.uint8))
        if self._blocks[self._in_use].size < size:
            self._blocks[self._in_use] = np.empty(size, np.uint8)
        self._in_use += 1
        return self._blocks[self._in_use - 1][:size].view(dtype).reshape(shape)


_workspace = _Workspace()


class _Stage:
    """A piece of the trial, with the code that runs it.

    An estimator that the trial calls under ``vmap`` has several data sets in each replicate. Its
    code does not know that: it is given all the data sets along one axis.

    Args:
        piece: What to run.
        shared: The trial's variables that have one value for all the replicates.
        precision: "float64" or "float32".
    """

    def __init__(self, piece: Piece, shared: Collection[Var], precision: str) -> None:
        self.piece = piece
        self._precision = precision
        self._lock = threading.Lock()
        self._vmaps = piece.site.vmaps if piece.site else ()
        self._symbols = piece.site.call.symbols if piece.site else ()
        self._vmap_shape = piece.site.shape if piece.site else ()
        self._sets_per_replicate = math.prod(self._vmap_shape)

        # For each argument: whether the replicates share it, and whether data sets differ in it.
        self._is_shared = [isinstance(atom, Literal) or atom in shared for atom in piece.reads]
        self._is_mapped = tuple(
            not is_shared or any(vmap.mapped[k] for vmap in self._vmaps)
            for k, is_shared in enumerate(self._is_shared)
        )
        count = _TYPICAL_STUDY * self._sets_per_replicate
        wanted = tuple(piece.writes)
        self._use(
            piece.code.choose(self._is_mapped, self._symbols, count, wanted, may_decline=True)
        )

    def _use(self, choice: Choice) -> None:
        """From here on, run this code in lanes, or for this reason run by XLA."""
        report(self.piece.code.name, choice)
        if isinstance(choice, str):
            # A template's lengths are symbols, so its arguments' real sizes count too.
            sizes = [type_of(atom).size // self._sets_per_replicate for atom in self.piece.reads]
            elements = max([describe(self.piece.code.program()).elements, *sizes])
            # Its neighbours hand it only as many replicates as suit lanes, wherever it runs.
            plan = make_plan(elements, most_chunks=_MOST_CHUNKS, for_lanes=True)
            self._batched = Batched(plan, self._precision)
        self.choice = choice  # last, as another thread may act on it at once

    def _by_data_set(self, k: int, values: np.ndarray, replicates: int) -> np.ndarray:
        """Argument k with one first axis, which runs over the replicates and all the vmaps."""
        if not self._vmaps:
            return values
        if self._is_shared[k]:
            values = values[None]
        missing_axes = [axis for axis, vmap in enumerate(self._vmaps, 1) if not vmap.mapped[k]]
        values = np.expand_dims(values, tuple(missing_axes))
        shape_in_one_set = values.shape[1 + len(self._vmap_shape) :]
        values = np.broadcast_to(values, (replicates, *self._vmap_shape, *shape_in_one_set))
        return values.reshape(replicates * self._sets_per_replicate, *shape_in_one_set)

    def _by_xla(self, count: int, args: list[np.ndarray]) -> list[np.ndarray]:
        def one_set(shared: dict[int, Array], row: dict[int, Array]) -> tuple[list[Array], None]:
            by_position = shared | row
            leaves = [by_position[k] for k in range(len(args))]
            results = jax.tree.leaves(self.piece.code.inline(*leaves))
            return [results[position] for position in self.piece.writes], None

        shared = {k: values for k, values in enumerate(args) if not self._is_mapped[k]}
        mapped = {k: values for k, values in enumerate(args) if self._is_mapped[k]}
        if not mapped:
            mapped = {-1: np.zeros(count)}  # vmap needs something to map over
        parts = []
        for start, stop in spans(0, count, self._batched.plan.capacity):
            rows = {k: values[start:stop] for k, values in mapped.items()}
            results, _ = self._batched(one_set, shared, rows)
            parts.append(results)
        return _joined(parts)

    def _run(self, count: int, args: list[np.ndarray]) -> list[np.ndarray]:
        """The results for ``count`` data sets. If lanes decline them, XLA takes over for good."""
        choice = self.choice
        if isinstance(choice, lanes.Kernel):
            out = [
                _workspace.empty(*result) for result in choice.result_types(count, self._symbols)
            ]
            try:
                return choice(count, args, self._symbols, out)
            except lanes.Unsupported as reason:
                with self._lock:  # other threads may be declined at the same time
                    if self.choice is choice:
                        self._use(str(reason))
        return self._by_xla(count, args)

    def __call__(self, replicates: int, args: list[np.ndarray]) -> list[np.ndarray]:
        """The values of the variables that the piece writes, from those that it reads."""
        args = [
            self._by_data_set(k, values, replicates) if self._is_mapped[k] else values
            for k, values in enumerate(args)
        ]
        results = self._run(replicates * self._sets_per_replicate, args)
        return [a.reshape(replicates, *self._vmap_shape, *a.shape[1:]) for a in results]


class _Chain:
    """The stages of a program whose last argument is the replicate's index."""

    def __init__(self, program: ClosedJaxpr, precision: str) -> None:
        pieces, constants, self._outputs = split(program)
        *self._shared, self._index = program.jaxpr.invars
        self._constants = {var: _on_host(value, var) for var, value in constants.items()}
        self.stages = [_Stage(piece, {*self._shared, *constants}, precision) for piece in pieces]
        sizes = [type_of(result).size for piece in pieces for result in piece.writes.values()]
        self._replicates_at_once = power_of_two_within(_ELEMENTS_AT_ONCE // max([1, *sizes]))

    def _run_chunk(self, shared: dict[Var, np.ndarray], indices: np.ndarray) -> list[np.ndarray]:
        _workspace.release()
        values = shared | {self._index: indices}

        def value_of(atom: Atom) -> np.ndarray:
            return _on_host(atom.val, atom) if isinstance(atom, Literal) else values[atom]

        for stage in self.stages:
            results = stage(len(indices), [value_of(atom) for atom in stage.piece.reads])
            values.update(zip(stage.piece.writes.values(), results, strict=True))
        # An output may be a constant or a shared argument, which has no axis of replicates yet.
        return [
            np.broadcast_to(value_of(atom), (len(indices), *type_of(atom).shape)).copy()
            for atom in self._outputs
        ]

    def __call__(self, shared: Sequence[np.ndarray], indices: np.ndarray) -> list[np.ndarray]:
        values = self._constants | dict(zip(self._shared, shared, strict=True))
        chunks = spans(0, len(indices), self._replicates_at_once)
        return _joined([self._run_chunk(values, indices[start:stop]) for start, stop in chunks])


class Staged:
    """A compiled trial. Threads may share it, and it compiles once."""

    def __init__(self, precision: str) -> None:
        self._precision = precision
        self._lock = threading.Lock()
        self._chain: _Chain | None = None

    def backends(self) -> list[str]:
        """What has run each stage, in words."""
        if self._chain is None:
            return []
        return [in_words(stage.choice) for stage in self._chain.stages]

    def __call__(
        self, program: ClosedJaxpr, shared: Sequence[np.ndarray], indices: np.ndarray
    ) -> list[np.ndarray]:
        """Each output of the program, with a first axis over the replicates.

        Args:
            program: The trace of one replicate. It is read on the first call only.
            shared: The values of all its arguments but the last.
            indices: Each replicate's index, which is its last argument.
        """
        with self._lock, computing_in(self._precision):
            if self._chain is None:
                self._chain = _Chain(program, self._precision)
        return self._chain(shared, indices)
