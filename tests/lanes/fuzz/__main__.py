"""Run the fuzzer: ``python -m tests.lanes.fuzz --help``."""

import argparse
import gc
import os
import sys
from collections import Counter
from contextlib import nullcontext

import jax
import numpy as np

from tests.lanes.fuzz.faults import FAULTS
from tests.lanes.fuzz.judging import judged
from tests.lanes.fuzz.shrinking import shrunk
from tests.lanes.fuzz.writing import written
from tests.support import QUICK_XLA


def main():
    parser = argparse.ArgumentParser(description="Hold the lanes to XLA on random programs.")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first program")
    parser.add_argument("--count", type=int, default=3000, help="how many programs to run")
    parser.add_argument("--most-faults", type=int, default=10, help="stop after so many")
    parser.add_argument("--put-back", choices=FAULTS, help="an old mistake, to see it found")
    options = parser.parse_args()
    os.environ["XLA_FLAGS"] = QUICK_XLA
    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(200_000, 50, 100)  # tracing makes millions of small objects
    np.set_printoptions(threshold=200, floatmode="unique", linewidth=100)

    kinds, reasons, faults = Counter(), Counter(), 0
    with FAULTS.get(options.put_back, nullcontext()):
        for seed in range(options.first, options.first + options.count):
            program = written(seed)
            verdict = judged(program)
            kinds[verdict.kind] += 1
            if verdict.kind == "fallback":
                reasons[verdict.detail] += 1
            if verdict.is_fault:
                faults += 1
                if verdict.kind != "hangs":  # each try would leave a thread spinning for ever
                    program, verdict = shrunk(program, verdict)
                print(f"Seed {seed} {verdict.kind}: {verdict.detail}\n{program}", flush=True)
            if faults == options.most_faults or verdict.kind == "hangs":
                break
            if kinds.total() % 100 == 0:
                print(f"After {kinds.total()} programs: {dict(kinds)}", flush=True)
                jax.clear_caches()
    print(f"{kinds.total()} programs: {dict(kinds)}")
    for reason, count in reasons.most_common():
        print(f"{count} went to XLA, because {reason}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
