"""Run kernels with a forbidden page against one end of every array. A stray access kills us."""

import ctypes
import mmap
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np

import jaxsurv as js
from jaxsurv.core.numerics.running_sums import running_sum
from jaxsurv.lanes import graph, kernel as kernels, writer
from tests.lanes import programs
from tests.lanes.support import TARGETS, kernel

PAGE = mmap.PAGESIZE


def forbid(address):
    page = ctypes.c_void_p(address), ctypes.c_size_t(PAGE)
    if sys.platform == "win32":
        no_access, before = 1, ctypes.byref(ctypes.c_ulong())
        assert ctypes.windll.kernel32.VirtualProtect(*page, no_access, before)
    else:
        assert ctypes.CDLL(None).mprotect(*page, 0) == 0


def fenced(size, at_end):
    pages = -(-size // PAGE)
    block = np.frombuffer(mmap.mmap(-1, (pages + 2) * PAGE), np.uint8)
    for start in (0, (pages + 1) * PAGE):
        forbid(block.ctypes.data + start)
    start = (pages + 1) * PAGE - size if at_end else PAGE
    return block[start : start + size]


def guard(call):
    def twice(self, count, args, symbols, out=()):
        expected = call(self, count, args, symbols, out)
        for at_end in (False, True):

            def copy(array, at_end=at_end):
                own = fenced(array.nbytes, at_end).view(array.dtype).reshape(array.shape)
                own[...] = array
                return own

            def allocate(sizes, at_end=at_end):
                blocks = [fenced(size, at_end) for size in sizes]
                for block in blocks:
                    block[:] = 0xA5  # no result may depend on what scratch held
                return [block.ctypes.data for block in blocks], blocks

            plain, kernels.allocate = kernels.allocate, allocate
            inputs = [
                copy(np.asarray(a, p.dtype)) for a, p in zip(args, self.arguments, strict=True)
            ]
            walled = replace(self, constants=tuple(map(copy, self.constants)))
            found = call(walled, count, inputs, symbols, [copy(np.zeros_like(a)) for a in expected])
            kernels.allocate = plain
            for a, b in zip(found, expected, strict=True):
                np.testing.assert_array_equal(a, b)
            print("guarded")
        return expected

    return twice


def operations():
    for program in programs.PROGRAMS:
        for shape, target in zip([(2, 17), (19, 3), (17, 18)], TARGETS.values(), strict=False):
            args = programs.arguments(shape)
            kernel(program, args, target)(len(args[0]), args, ())
        writer.DEALT_FROM, args = 17, programs.arguments((2, 19))
        kernel(program, args, width=1)(len(args[0]), args, ())


def estimators():
    rng = np.random.default_rng(0)
    for n in (1, 2, 31):
        time, event, x = rng.exponential(size=(3, 5, n)).round(1)
        time[1, 0], time[2, -1], event, strata = np.nan, np.inf, event > 0.4, x > 1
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    kernels.Kernel.__call__ = guard(kernels.Kernel.__call__)
    if sys.argv[1] == "unchecked":  # the control: with its checks taken out, the code must fault
        graph.Graph.load = lambda self, pointer, at: self.node("load", pointer.dtype, pointer, at)
        v = np.ones((3, 20))
        kernel(lambda v: running_sum(v, segments=v), [v])(3, [v], ())
    else:
        {"operations": operations, "estimators": estimators}[sys.argv[1]]()
