"""Run kernels with a forbidden page against one end of every array. A stray access kills us.

That is why test_memory.py runs this file in a process of its own.
"""

import ctypes
import mmap
import sys
import warnings
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import jax
import numpy as np

import jaxsurv as js
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.lanes import graph, kernel as kernels, writer
from tests.lanes import programs
from tests.lanes.support import TARGETS, in_lanes

PAGE = mmap.PAGESIZE


def forbid(address):
    """Make any access to the page at that address a fault."""
    page = ctypes.c_void_p(address), ctypes.c_size_t(PAGE)
    if sys.platform == "win32":
        no_access = 1
        old_protection = ctypes.byref(ctypes.c_ulong())
        assert ctypes.windll.kernel32.VirtualProtect(*page, no_access, old_protection)
    else:
        assert ctypes.CDLL(None).mprotect(*page, 0) == 0


def end_at_the_first_fault():
    """Windows would look for a handler by unwinding the stack, which it cannot do in a kernel."""
    access_violation, keep_looking = 0xC0000005, 0
    kernel32 = ctypes.windll.kernel32

    # The argument points to a pointer to the exception's record, which starts with its code.
    @ctypes.WINFUNCTYPE(ctypes.c_long, ctypes.POINTER(ctypes.POINTER(ctypes.c_uint32)))
    def handler(exception):
        if exception[0][0] == access_violation:
            kernel32.TerminateProcess(ctypes.c_void_p(-1), ctypes.c_uint32(access_violation))
        return keep_looking

    kernel32.AddVectoredExceptionHandler(1, handler)
    return handler


def fenced(size, at_end):
    """Return that many bytes, which touch a forbidden page at their end or else at their start."""
    pages = -(-size // PAGE)
    block = np.frombuffer(mmap.mmap(-1, (pages + 2) * PAGE), np.uint8)
    last_page = (pages + 1) * PAGE
    forbid(block.ctypes.data)
    forbid(block.ctypes.data + last_page)
    start = last_page - size if at_end else PAGE
    return block[start : start + size]


def fenced_copy(array, at_end):
    copy = fenced(array.nbytes, at_end).view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def fenced_scratch(sizes, at_end):
    """Stand in for the kernels' own ``allocate``."""
    blocks = [fenced(size, at_end) for size in sizes]
    for block in blocks:
        block[:] = 0xA5  # no result may depend on what scratch held
    return [block.ctypes.data for block in blocks], blocks


def guard(call):
    """Make each call of a kernel run twice more, with a fence at each end of its arrays in turn."""

    def guarded_call(self, count, args, symbols, out=(), threads=1):
        expected = call(self, count, args, symbols, out, threads)
        for at_end in (False, True):
            copy = partial(fenced_copy, at_end=at_end)
            inputs = [
                copy(np.asarray(array, port.dtype))
                for array, port in zip(args, self.arguments, strict=True)
            ]
            outputs = [copy(np.zeros_like(array)) for array in expected]
            fenced_kernel = replace(self, constants=tuple(map(copy, self.constants)))
            with patch.object(kernels, "allocate", partial(fenced_scratch, at_end=at_end)):
                results = call(fenced_kernel, count, inputs, symbols, outputs)
            for ours, unfenced in zip(results, expected, strict=True):
                np.testing.assert_array_equal(ours, unfenced)
            print("guarded")
        return expected

    return guarded_call


def operations():
    """Run every primitive, with wild indices among its data."""
    writer.DEALT_FROM = 17  # so that even a short lone replicate has its rows dealt
    for program in programs.PROGRAMS:
        for shape, target in zip([(2, 17), (19, 3), (17, 18)], TARGETS.values(), strict=False):
            in_lanes(program, *programs.arguments(shape), target=target)
        in_lanes(program, *programs.arguments((2, 19)), width=1)


def estimators():
    """Run the estimators on tiny and on bad data, and with labels that make no sense."""
    rng = np.random.default_rng(0)
    for n in (1, 2, 31):
        time, event, x = rng.exponential(size=(3, 5, n)).round(1)
        time[1, 0] = np.nan
        time[2, -1] = np.inf
        event = event > 0.4
        strata = x > 1
        js.fit_many(time, event, x, entry=time / 2)
        js.cox_many(time, event, x, entry=time / 2, strata=strata)
        js.fine_gray_many(time, event * (1 + strata), x)
        js.kaplan_meier_many(time, event, [0.5, 9.0])
        js.logrank_many(time, event, np.arange(5 * n).reshape(5, n) % 2, strata=strata, rho=1)

    def trial(key):
        time, event = js.sample(key, 20, js.Weibull(2), js.FixedTime(1.0))
        wild = jax.random.bits(key, (20,), "uint32").astype("int32")
        return {
            "cox": js.core.cox(time, event, time**2, cluster=wild, strata=wild).se_sandwich,
            "curve": js.core.kaplan_meier(time, event, order=wild).survival,
            "incidence": js.core.cumulative_incidence(
                time, event, order=wild, cluster=wild
            ).variance,
        }

    js.simulate(trial, None, 5)


def unchecked():
    """The control: with the clamping of its loads taken out, the code must fault."""

    def load_anywhere(self, pointer, offset):
        return self.node("load", pointer.dtype, pointer, offset)

    graph.Graph.load = load_anywhere
    # The first row compares its label with that of the row before.
    in_lanes(lambda v: running_sum(v, segments=v), np.ones((3, 20)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if sys.platform == "win32":
        handler = end_at_the_first_fault()  # which must outlive the kernels
    kernels.Kernel.__call__ = guard(kernels.Kernel.__call__)
    parts = {"operations": operations, "estimators": estimators, "unchecked": unchecked}
    parts[sys.argv[1]]()
