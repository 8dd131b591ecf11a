"""Cut a program that shows a fault down to a small one that still shows it."""

import re
from dataclasses import replace

from tests.lanes.fuzz.judging import by_xla, judged


def _pruned(program):
    """Without the lines and the data that no output needs."""
    lines = {name: program.lines[name] for name in program.needed_for(program.outputs)}
    words = {*re.findall(r"\w+", " ".join(lines.values())), "seed"}
    return replace(program, lines=lines, data={k: v for k, v in program.data.items() if k in words})


def _one_replicate(program, k):
    data = {name: a if name in program.shared else a[k : k + 1] for name, a in program.data.items()}
    return replace(program, data=data)


def _shorter(program, size, length):
    """With ``size``, which is "n" or "p", cut to that length."""

    def cut(name, values):
        shape_of_one = values.shape if name in program.shared else values.shape[1:]
        ends = [length if k == getattr(program, size) else k for k in shape_of_one]
        return values[(..., *map(slice, ends))]

    return replace(program, **{size: length}, data={k: cut(k, v) for k, v in program.data.items()})


def _as_data(program, name):
    """With that line's value, as XLA computes it, among the data."""
    (values,) = by_xla(replace(program, outputs=(name,)))
    lines = {other: text for other, text in program.lines.items() if other != name}
    return _pruned(replace(program, lines=lines, data={**program.data, name: values}))


def shrunk(program, verdict):
    """Return the smallest program found that fails in the same way, and its verdict."""

    def attempt(change, *args, **options):
        """Keep a change if the fault survives it, and return whether it did."""
        nonlocal program, verdict
        try:
            smaller = _pruned(change(program, *args, **options))
            by_xla(smaller)  # it must still be a sound program
            new_verdict = judged(smaller)
        except Exception:
            return False
        if new_verdict.kind != verdict.kind:
            return False
        program, verdict = smaller, new_verdict
        return True

    # The first line that shows the fault may come well before the output that did.
    for name in list(program.lines):
        if attempt(replace, outputs=(name,)):
            break
    attempt(replace, mode="plain")
    attempt(replace, target=0)
    attempt(_one_replicate, verdict.replicate)
    for size, lengths in {"n": (1, 2, 3, 5, 17), "p": (1, 2, 3)}.items():
        for length in lengths:
            if length < getattr(program, size) and attempt(_shorter, size, length):
                break
    for name in reversed(list(program.lines)):
        if name in program.lines and name not in program.outputs:
            attempt(_as_data, name)
    return program, verdict
