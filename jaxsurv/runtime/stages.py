"""Run a trial as a chain of stages: each estimator that it calls, and the code between them.

Every stage takes a few hundred replicates at a time, in lanes if it can and by XLA if not. So an
operation that lanes lack costs only its own stage, and a nested vmap is just more replicates.
"""

import math
import threading
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

from jaxsurv import lanes
from jaxsurv.core.fingerprint import describe
from jaxsurv.runtime.backends import in_words, report
from jaxsurv.runtime.batching import Batched, make_plan
from jaxsurv.runtime.compiling import computing_in
from jaxsurv.runtime.equations import is_literal
from jaxsurv.runtime.splitting import Piece, split

_ELEMENTS_AT_ONCE = 1 << 20  # in an array that passes between stages
_TYPICAL_STUDY = 10_000  # replicates, for weighing compiling against running


def _on_host(value: Any, aval: Any) -> np.ndarray:
    """A copy, since the user may change an array after the trace."""
    return (
        np.array(jax.random.key_data(value)) if lanes.is_key(aval) else np.array(value, aval.dtype)
    )


class _Stage:
    """A piece of the trial, with the code that runs it. ``shared`` variables have no replicates."""

    def __init__(self, piece: Piece, shared: Collection[Any], precision: str) -> None:
        self.piece, site = piece, piece.site
        self.vmaps, self.symbols = (site.vmaps, site.call.symbols) if site else ((), ())
        self.shape = site.shape if site else ()
        self.shared = [is_literal(v) or v in shared for v in piece.reads]
        self.mapped = tuple(
            not own or any(mapped[k] for _, mapped in self.vmaps)
            for k, own in enumerate(self.shared)
        )
        count = _TYPICAL_STUDY * math.prod(self.shape)
        self._precision, self._lock, wanted = precision, threading.Lock(), tuple(piece.writes)
        self._use(piece.code.choose(self.mapped, self.symbols, count, wanted, may_decline=True))

    def _use(self, choice: lanes.Kernel | str) -> None:
        """From now on, run this code in lanes, or for this reason run by XLA."""
        report(self.piece.code.name, choice)
        if isinstance(choice, str):
            sizes = [v.aval.size // math.prod(self.shape) for v in self.piece.reads]
            elements = max([describe(self.piece.code.program()).elements, *sizes])
            # Its neighbours hand it only as many replicates as suit lanes, wherever it runs.
            plan = make_plan(elements, most_chunks=8, for_lanes=True)
            self.batched = Batched(plan, self._precision)
        self.choice = choice

    def _run(self, count: int, args: list[np.ndarray]) -> list[np.ndarray]:
        if isinstance(kernel := self.choice, lanes.Kernel):
            try:
                return kernel(count, args, self.symbols)
            except lanes.Unsupported as reason:
                with self._lock:  # other threads may be declined at the same time
                    if self.choice is kernel:
                        self._use(str(reason))
        return self._by_xla(count, args)

    def _spread(self, k: int, values: np.ndarray, count: int) -> np.ndarray:
        """An argument with one first axis, over the replicates and all the vmaps."""
        if not self.vmaps:
            return values
        values = values[None] if self.shared[k] else values
        absent = tuple(j for j, (_, mapped) in enumerate(self.vmaps, 1) if not mapped[k])
        values = np.expand_dims(values, absent)
        own = values.shape[1 + len(self.shape) :]
        every = np.broadcast_to(values, (count, *self.shape, *own))
        return every.reshape(count * math.prod(self.shape), *own)

    def _by_xla(self, count: int, args: list[np.ndarray]) -> list[np.ndarray]:
        def one(shared: dict[int, Any], own: dict[int, Any]) -> Any:
            given = shared | own
            results = jax.tree.leaves(self.piece.code.inline(*(given[k] for k in range(len(args)))))
            return [results[k] for k in self.piece.writes], None

        shared = {k: a for k, a in enumerate(args) if not self.mapped[k]}
        own = {k: a for k, a in enumerate(args) if self.mapped[k]} or {-1: np.zeros(count)}
        step = self.batched.plan.capacity
        parts = [
            self.batched(one, shared, {k: a[i : i + step] for k, a in own.items()})[0]
            for i in range(0, count, step)
        ]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def __call__(self, count: int, args: list[np.ndarray]) -> list[np.ndarray]:
        args = [self._spread(k, a, count) if self.mapped[k] else a for k, a in enumerate(args)]
        results = self._run(count * math.prod(self.shape), args)
        return [a.reshape(count, *self.shape, *a.shape[1:]) for a in results]


class Staged:
    """A compiled trial. Threads may share it, and it compiles once."""

    def __init__(self, precision: str) -> None:
        self._precision, self._lock = precision, threading.Lock()
        self._stages: list[_Stage] | None = None

    def _compile(self, program: Any) -> list[_Stage]:
        with self._lock, computing_in(self._precision):
            if self._stages is None:
                pieces, constants, self._outputs = split(program)
                *self._shared, self._index = program.jaxpr.invars
                self._constants = {v: _on_host(value, v.aval) for v, value in constants.items()}
                shared = {*self._shared, *constants}
                self._stages = [_Stage(piece, shared, self._precision) for piece in pieces]
        return self._stages

    def backends(self) -> list[str]:
        """What has run the stages, in words."""
        return [in_words(stage.choice) for stage in self._stages or ()]

    def _chunk(self, stages: list[_Stage], values: dict[Any, Any], count: int) -> list[np.ndarray]:
        def value(v: Any) -> np.ndarray:
            return _on_host(v.val, v.aval) if is_literal(v) else values[v]

        for stage in stages:
            results = stage(count, [value(v) for v in stage.piece.reads])
            values.update(zip(stage.piece.writes.values(), results, strict=True))
        return [np.broadcast_to(value(v), (count, *v.aval.shape)) for v in self._outputs]

    def __call__(
        self, program: Any, shared: Sequence[Any], indices: np.ndarray
    ) -> list[np.ndarray]:
        """Each output of a closed jaxpr, whose last argument is the replicate's index.

        ``program`` is read on the first call only.
        """
        stages = self._compile(program)
        given = self._constants | dict(zip(self._shared, shared, strict=True))
        largest = max([1, *(v.aval.size for s in stages for v in s.piece.writes.values())])
        step = 1 << max(0, (_ELEMENTS_AT_ONCE // largest).bit_length() - 1)
        chunks = (indices[i : i + step] for i in range(0, len(indices), step))
        parts = [self._chunk(stages, given | {self._index: own}, len(own)) for own in chunks]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]
