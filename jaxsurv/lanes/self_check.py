"""A small kernel with a known answer, to try a machine before its code is trusted.

It does what depends most on the system: it takes arguments, calls a subroutine and the C library,
reads and writes at computed places, loops, and sets the processor to flush subnormal numbers.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxsurv.lanes.kernel import build
from jaxsurv.lanes.machine import Target

_REPLICATES, _ROWS = 11, 17  # so that the last vector is not full, and the rows need a loop


def _probe(x: Array, tiny: Array) -> tuple[Array, ...]:
    total = lax.reduce_sum(x, (0,))
    halved = lax.while_loop(lambda a: lax.gt(a, 1.0), lambda a: lax.mul(a, 0.5), total)
    in_order = lax.sort(lax.convert_element_type(x, np.int64))  # as floats, they are subnormal
    return in_order, halved, lax.exp(lax.sin(total)), lax.mul(tiny, 0.25)


def self_check(target: Target) -> Callable[[], str | None]:
    """Compile the kernel, but do not run it yet.

    The two steps are apart so that a caller can leave a note before the one that could crash.

    Args:
        target: The processor to try.

    Returns:
        A function that runs the kernel, and returns what was wrong, or None if nothing was.
    """
    # Whole numbers in a jumbled order, whose sums are exact.
    x = np.arange(_REPLICATES * _ROWS).reshape(_REPLICATES, _ROWS) * 7.0 % 23
    tiny = np.full(_REPLICATES, np.finfo(float).tiny)  # any fraction of it is subnormal
    with jax.enable_x64(True):
        kernel = build(jax.make_jaxpr(_probe)(x[0], tiny[0]), [True, True], target.lanes, target)
    total = x.sum(axis=1)
    expected = {
        "a sort": np.sort(x),
        "a loop": total / 2 ** np.ceil(np.log2(total)),
        "a call of a function": np.exp(np.sin(total)),
        "a subnormal number": np.zeros(_REPLICATES),
    }

    def run() -> str | None:
        results = kernel(_REPLICATES, [x, tiny], ())
        for (what, answer), result in zip(expected.items(), results, strict=True):
            if not np.allclose(result, answer, rtol=1e-12, atol=0):
                return f"the answer for {what} was wrong"
        return None

    return run
