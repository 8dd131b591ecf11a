"""Compose a random program, and the data to run it on, from a seed."""

import itertools
import re
import warnings
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from tests.lanes.fuzz import vocabulary
from tests.lanes.fuzz.vocabulary import EXACT, ROUNDED

REPLICATES = 11  # the last vector is not full, with four lanes or with eight
# On both sides of each threshold: 4 cells, an axis of 16, a block of 32 cells, and a copy of 64.
LENGTHS = [1, 2, 3, 4, 5, 8, 15, 16, 16, 17, 17, 18, 32, 33, 40, 64, 65]
WIDTHS = [1, 2, 2, 3, 3, 3, 4, 5, 6, 16, 17]
_EDGES = [0.0, -0.0, 0.0, -0.0, 1.0, -1.0, 0.5, 2.0, 4.0, 100.0, np.inf, -np.inf, np.nan, 1e10]
_WILD = [-1, -3, 99, 2**31 - 1, -(2**31), 2**62, -(2**63), 2**63 - 1]
# For each letter that stands for an operand in a template, the kinds of NumPy type that suit it.
_KINDS = {"A": "f", "B": "f", "C": "f", "I": "iu", "J": "iu", "M": "b", "X": "fiub"}
_LARGEST = 2500  # elements in a value
# How often each group is drawn from, if not once. Draws and matrices take XLA long to compile.
_WEIGHTS = {"edges": 2, "places": 2, "sums": 1.5, "arithmetic": 1.5, "matrices": 0.4, "draws": 0.8}


def _unmarked(x, loosely=False):
    return x


@dataclass(frozen=True)
class Program:
    """Lines of source that each name a value, the data for them, and how lanes should compile it.

    In the source, R(x) marks a value that is rounded or about to be. It is just x, but for judging.
    """

    n: int
    p: int
    real: str
    data: dict  # each argument's values; the first axis is for the replicates unless it is shared
    shared: frozenset
    lines: dict = field(default_factory=dict)
    outputs: tuple = ()
    target: int = 0  # which processor, counted round those that this one can be
    mode: str = "plain"  # or "one lane", "dealt", "cut" or "symbolic"

    def source(self):
        """Return the program as the text of a Python function."""
        body = "".join(f"    {name} = {text}\n" for name, text in self.lines.items())
        return (
            f"def program({', '.join(self.data)}):\n{body}    return [{', '.join(self.outputs)}]\n"
        )

    def names(self, marked=_unmarked):
        """Return the globals of that text, in which R is ``marked``."""
        return vocabulary.names(self.real) | {"n": self.n, "p": self.p, "R": marked}

    def function(self, marked=_unmarked):
        scope = self.names(marked)
        exec(self.source(), scope)
        return scope["program"]

    def needed_for(self, names):
        """The lines that those values are computed from, and their own, in order."""
        needed = set(names)
        for name, text in reversed(self.lines.items()):
            if name in needed:
                needed.update(re.findall(r"\bv\d+\b", text))
        return [name for name in self.lines if name in needed]

    def example(self, replicate=0):
        """The arguments of one replicate."""
        return [a if name in self.shared else a[replicate] for name, a in self.data.items()]

    def __str__(self):
        data = [f"{name} = {values!r}" for name, values in self.data.items()]
        source = self.source().replace("R(", "(").replace(", loosely=True", "")
        setting = f"n, p, real = {self.n}, {self.p}, {self.real!r}"
        how = f"# shared: {sorted(self.shared)}; target {self.target}; {self.mode}"
        return "\n".join([setting, *data, how, source])


def _choose(rng, options):
    return options[rng.integers(len(options))]


def _floats(rng, shape):
    style = _choose(rng, ["normal", "tied", "edges", "edges", "mostly edges"])
    values = rng.normal(size=shape) * _choose(rng, [1, 1, 5])
    if style == "tied":
        return np.round(2 * values) / 2
    share = {"normal": 0, "edges": 0.15, "mostly edges": 0.8}[style]
    return np.where(rng.random(shape) < share, rng.choice(_EDGES, shape), values)


def _whole_numbers(rng, shape, n):
    values = rng.integers(_choose(rng, [1, 2, n, n + 2]), size=shape)
    return np.where(rng.random(shape) < _choose(rng, [0, 0, 0.2]), rng.choice(_WILD, shape), values)


def blank(rng):
    """A program with data and no lines."""
    n, p = _choose(rng, LENGTHS), _choose(rng, WIDTHS)
    real = "float32" if rng.random() < 0.12 else "float64"
    shapes = {
        "u": (n,),
        "v": (n,),
        "w": _choose(rng, [(n, p), (p, n)]),
        "s": _choose(rng, [(), (p,)]),
    }
    data = {name: _floats(rng, (REPLICATES, *shape)).astype(real) for name, shape in shapes.items()}
    data["i"] = _whole_numbers(rng, (REPLICATES, n), n)
    data["m"] = rng.random((REPLICATES, n)) < 0.5
    shared = frozenset(name for name in "vsm" if rng.random() < 0.15)
    data = {name: values[0, ...] if name in shared else values for name, values in data.items()}
    data["tiny"] = (rng.normal(size=(REPLICATES, n)) * np.finfo(real).tiny).astype(real)
    data["seed"] = rng.integers(2**32, size=REPLICATES).astype("uint32")
    mode = _choose(rng, [*["plain"] * 5, "one lane", "dealt", "cut", "symbolic"])
    if mode == "symbolic":  # JAX cuts an index to 32 bits only if it knows the array's length
        data["i"] = np.clip(data["i"], -99, 99)
    return Program(n, p, real, data, shared, target=int(rng.integers(6)), mode=mode)


class Writer:
    """Adds lines to a program, and knows the shape and type of each value so far."""

    def __init__(self, rng):
        self.rng = rng
        self.program = blank(rng)
        self.streams = itertools.count()  # gives each draw a key of its own
        arguments = zip(self.program.data, self.program.example(), strict=True)
        self.types = {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in arguments}

    def template(self, nested):
        """Draw a template, and say if it rounds. ``nested`` rules out constants and control."""
        groups = [g for g in EXACT | ROUNDED if not (nested and g in ("constants", "control"))]
        weights = np.array([_WEIGHTS.get(group, 1.0) for group in groups])
        group = self.rng.choice(groups, p=weights / weights.sum())
        return _choose(self.rng, (EXACT | ROUNDED)[group]), group in ROUNDED

    def operand(self, kinds, model):
        """Recent values are favoured, and so are those whose shape is that of the model."""
        fitting = [name for name, value in self.types.items() if value.dtype.kind in kinds]
        fitting = [name for name in fitting if name not in ("seed", "tiny")]
        if model in self.types and self.rng.random() < 0.8:
            shape = self.types[model].shape
            fitting = [name for name in fitting if self.types[name].shape == shape] or fitting
        return fitting[-1] if self.rng.random() < 0.45 else _choose(self.rng, fitting)

    def expression(self, template, rounds, start=None):
        """The template filled in. ``start`` takes the place of its first operand."""
        text = re.sub("«(.*?)»", lambda m: _choose(self.rng, m[1].split("¦")), template)
        operands = {}
        for slot in re.findall(r"\b[ABCIJMX]\b", text):
            if slot not in operands:
                model = next(iter(operands.values()), None)
                is_start = start is not None and not operands
                operands[slot] = start if is_start else self.operand(_KINDS[slot], model)

        def filled(match):
            if match[0] == "KEY":
                return f"random.fold_in(random.key(seed), {next(self.streams)})"
            if match[0] == "BODY":
                return self.body(deep=start is None)
            return f"R({operands[match[0]]})" if rounds else f"({operands[match[0]]})"

        text = re.sub(r"\b([ABCIJMX]|KEY|BODY)\b", filled, text)
        if rounds:
            text = f"R({text})"
        # Drop the brackets around a lone name, unless they are those of a call.
        return re.sub(r"(?<![\w)\]])\((\w+)\)", r"\1", text)

    def body(self, deep):
        """Write the body of a loop or branch, in x. Only a ``deep`` one may hold another."""
        text = "x"
        steps = self.rng.integers(1, 3) if deep else 1
        for _ in range(steps):
            template, rounds = self.template(nested=not deep or self.rng.random() < 0.8)
            text = self.expression(template, rounds, start=text)
        return text

    def add(self, template, rounds):
        """Add a line from that template, if JAX accepts it and its value is of a handy size."""
        text = self.expression(template, rounds)
        scope = self.program.names()

        def value(values):
            return jax.numpy.asarray(eval(text, scope | values))

        try:
            with warnings.catch_warnings(action="error"):
                result = jax.eval_shape(value, self.types)
        except Exception:  # the operands do not suit it
            return False
        is_other_float = result.dtype.kind == "f" and result.dtype != self.program.real
        if is_other_float or not 0 < result.size <= _LARGEST or result.ndim > 3:
            return False
        name = f"v{len(self.program.lines)}"
        self.types[name] = jax.ShapeDtypeStruct(result.shape, result.dtype)
        self.program = replace(self.program, lines={**self.program.lines, name: text})
        return True

    def add_within(self, attempts, template, rounds):
        """Try a template with fresh operands until it is accepted, and return whether it was."""
        return any(self.add(template, rounds) for _ in range(attempts))

    def finish(self):
        """Return each value that no line uses, and a few that are used."""
        lines = self.program.lines
        used = set(re.findall(r"\bv\d+\b", " ".join(lines.values())))
        outputs = [name for name in lines if name not in used or self.rng.random() < 0.3]
        return replace(self.program, outputs=tuple(outputs))


def written(seed):
    """The program of that seed."""
    rng = np.random.default_rng(seed)
    writer = Writer(rng)
    for _ in range(rng.integers(3, 11)):
        template, rounds = writer.template(nested=False)
        writer.add_within(6, template, rounds)
    if not writer.program.lines:  # try again, with a seed that no run will reach
        return written(seed + 2**32)
    return writer.finish()
