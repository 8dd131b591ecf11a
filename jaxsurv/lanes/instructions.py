"""LLVM instructions as text. Pointers are written with their types, which every LLVM can read."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from jaxsurv.lanes.graph import COMPARISONS, INDEX
from jaxsurv.lanes.machine import Target

_ARITHMETIC = {"add": "fadd add add", "sub": "fsub sub sub", "mul": "fmul mul mul"}
_ARITHMETIC |= {"div": "fdiv sdiv udiv", "rem": "frem srem urem"}
_INTRINSICS = {"abs": "fabs", **{op: op for op in ("sqrt", "floor", "ceil", "rint", "round")}}
# The bits of the floating-point control register that XLA sets, to make subnormal numbers 0.
_FLUSH_X86, _FLUSH_ARM = 0x8040, 1 << 24


class Value(NamedTuple):
    """A register or a constant, which holds one number or one for each lane."""

    text: str
    dtype: str
    lanes: int = 1
    first: str = ""  # if its lanes count up by one, the register that holds the first

    @property
    def type(self) -> str:
        """Its type in LLVM."""
        return type_of(self.dtype, self.lanes)

    def like(self, text: str) -> "Value":
        """Another register of the same type."""
        return Value(text, self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def bits(dtype: str) -> int:
    """The size of a type in a register."""
    return 1 if dtype == "bool" else int(dtype.lstrip("floatuin"))


def type_of(dtype: str, lanes: int = 1) -> str:
    """LLVM's name for that many numbers."""
    one = {"float64": "double", "float32": "float"}.get(dtype) or f"i{bits(dtype)}"
    return one if lanes == 1 else f"<{lanes} x {one}>"


def constant(number: float, dtype: str) -> Value:
    """One number."""
    if dtype[0] == "f":
        return Value("0x" + struct.pack(">d", number).hex(), dtype)
    return Value(str(int(number)), dtype)


ZERO, ONE = constant(0, INDEX), constant(1, INDEX)


def _suffix(x: Value) -> str:
    one = f"{'f' if x.dtype[0] == 'f' else 'i'}{bits(x.dtype)}"
    return one if x.lanes == 1 else f"v{x.lanes}{one}"


class Assembler:
    """The body of one function. An operand of one lane is spread over the others as needed."""

    def __init__(self, target: Target, in_subroutine: bool = False) -> None:
        self.target, self.avx512 = target, target.lanes == 8
        # A subroutine would have to fill its stack again at every call.
        self.stacks_constants = not (self.avx512 or in_subroutine)
        self.lines: list[str] = []
        self.stacked: dict[Value, str] = {}  # constants, and their places on the stack
        self.declarations: dict[str, None] = {}
        self.block = "entry"
        self._count = 0

    def name(self, prefix: str = "%v") -> str:
        """A new register, or label."""
        self._count += 1
        return f"{prefix}{self._count}"

    def let(self, instruction: str) -> str:
        """Add an instruction, and return its register."""
        register = self.name()
        self.lines.append(f"{register} = {instruction}")
        return register

    def start(self, label: str) -> None:
        """Begin a block."""
        self.lines.append(f"{label}:")
        self.block = label

    def call(self, function: str, returns: str, *args: Value | str) -> str:
        """Call a function that is defined elsewhere."""
        types = ", ".join(a.type if isinstance(a, Value) else a.rpartition(" ")[0] for a in args)
        self.declarations[f"declare {returns} @{function}({types})"] = None
        text = f"call {returns} @{function}({', '.join(map(str, args))})"
        if returns != "void":
            return self.let(text)
        self.lines.append(text)
        return ""

    def spread(self, x: Value, lanes: int) -> Value:
        """The same number in that many lanes."""
        if x.lanes > 1 or lanes == 1:
            return x
        if x.text[0] != "%":
            return Value(f"<{', '.join([str(x)] * lanes)}>", x.dtype, lanes)
        vector = type_of(x.dtype, lanes)
        first = self.let(f"insertelement {vector} undef, {x}, i32 0")
        text = f"shufflevector {vector} {first}, {vector} undef, <{lanes} x i32> zeroinitializer"
        return Value(self.let(text), x.dtype, lanes)

    def operand(self, x: Value) -> Value:
        """Only AVX-512 can spread a constant as it computes. Others read it from the stack."""
        if not self.stacks_constants or x.text[0] != "<":
            return x
        place = self.stacked.setdefault(x, f"%constant{len(self.stacked)}")
        return x.like(self.let(f"load {x.type}, {x.type}* {place}"))

    def preamble(self) -> list[str]:
        """The instructions that put those constants on the stack."""
        stacked = self.stacked.items()
        return [f"{at} = alloca {x.type}\nstore {x}, {x.type}* {at}" for x, at in stacked]

    def lane(self, x: Value, k: int) -> Value:
        """One lane's number."""
        return x if x.lanes == 1 else Value(self.let(f"extractelement {x}, i32 {k}"), x.dtype)

    def shuffle(self, a: Value, b: Value, picks: Sequence[int]) -> Value:
        """Those lanes of ``a``, whose numbering runs on into ``b``."""
        if len(picks) == 1:
            return self.lane(a, picks[0])
        order = f"<{len(picks)} x i32> <{', '.join(f'i32 {k}' for k in picks)}>"
        return Value(self.let(f"shufflevector {a}, {b}, {order}"), a.dtype, len(picks))

    @staticmethod
    def lane_numbers(lanes: int) -> Value:
        """0, 1, 2 and so on."""
        return (
            Value(f"<{', '.join(f'i64 {k}' for k in range(lanes))}>", INDEX, lanes)
            if lanes > 1
            else ZERO
        )

    def joined(self, parts: list[Value]) -> Value:
        """A number for each lane."""
        vector = Value("undef", parts[0].dtype, len(parts))
        for k, x in enumerate(parts):
            vector = vector.like(self.let(f"insertelement {vector}, {x}, i32 {k}"))
        return vector

    def alike(self, *values: Value) -> list[Value]:
        """Each with as many lanes as the widest."""
        lanes = max(x.lanes for x in values)
        return [self.spread(x, lanes) for x in values]

    def select(self, which: Value, yes: Value, no: Value) -> Value:
        """``yes`` where ``which`` is true."""
        which, yes, no = self.alike(which, yes, no)
        no_branch = ", !unpredictable !{}" * (which.lanes == 1)
        return yes.like(self.let(f"select {which}, {yes}, {no}{no_branch}"))

    def any(self, x: Value) -> Value:
        """Whether it is true in some lane."""
        if x.lanes == 1:
            return x
        packed = self.let(f"bitcast {x} to i{x.lanes}")
        return Value(self.let(f"icmp ne i{x.lanes} {packed}, 0"), "bool")

    def binary(self, op: str, a: Value, b: Value, fuses: bool = True) -> Value:
        """``fuses`` lets a product and a sum round once."""
        if op == "add" and (a.first or b.first) and min(a.lanes, b.lanes) == 1:
            run, by = (a, b) if a.first else (b, a)
            first = self.binary(op, Value(run.first, INDEX), by)
            return self.binary(op, run.like(run.text), by)._replace(first=first.text)
        if op in ("min", "max"):
            return self.extreme(op, a, b)
        real = a.dtype[0] == "f"
        a, b = self.alike(a, b)
        if op == "rotl":
            return a.like(self.call(f"llvm.fshl.{_suffix(a)}", a.type, a, a, b))
        if op in COMPARISONS:
            order = "" if op in ("eq", "ne") else "s" if a.dtype[0] == "i" else "u"
            how = f"fcmp {'u' if op == 'ne' else 'o'}{op}" if real else f"icmp {order}{op}"
            return Value(self.let(f"{how} {a}, {b.text}"), "bool", a.lanes)
        if real and op in ("add", "sub", "mul"):
            a, b = self.operand(a), self.operand(b)
        how = _ARITHMETIC[op].split()["fiu".index(a.dtype[0])] if op in _ARITHMETIC else op
        return a.like(self.let(f"{how}{' contract' * (real and fuses)} {a}, {b.text}"))

    def extreme(self, op: str, a: Value, b: Value) -> Value:
        """The "min" or "max". As in XLA, NaN wins, and -0.0 is less than 0.0."""
        loses, loses_or_ties = ("gt", "ge") if op == "min" else ("lt", "le")
        if a.dtype[0] != "f":
            return self.select(self.binary(loses, a, b), b, a)
        if b.text.startswith("0x"):  # a constant, so one comparison is enough
            (number,) = struct.unpack(">d", bytes.fromhex(b.text[2:]))
            if math.isnan(number):
                return self.spread(b, a.lanes)
            wins_tie = number == 0 and (math.copysign(1, number) < 0) == (op == "min")
            return self.select(self.binary(loses_or_ties if wins_tie else loses, a, b), b, a)
        if op == "max":
            return self.unary(
                "neg", self.extreme("min", self.unary("neg", a), self.unary("neg", b))
            )
        # The two orders disagree only on a NaN or on the sign of a zero. Their bits together keep
        # the NaN, or the minus sign.
        whole = f"int{bits(a.dtype)}"
        one = self.bitcast(self.select(self.binary("gt", a, b), b, a), whole)
        other = self.bitcast(self.select(self.binary("gt", b, a), a, b), whole)
        return self.bitcast(self.binary("or", one, other), a.dtype)

    def unary(self, op: str, x: Value) -> Value:
        """An operation on one number. "freeze" only hides where the number came from."""
        if op in ("neg", "freeze"):
            return x.like(self.let(f"{'fneg' if op == 'neg' else op} {x}"))
        if op in ("floor", "ceil") and not self.target.rounds:
            # The C library does it, and may not take a subnormal for 0. A product with 0.0 does.
            zero = constant(0.0, x.dtype)
            x = self.select(self.binary("eq", x, zero), self.binary("mul", x, zero, fuses=False), x)
        return x.like(self.call(f"llvm.{_INTRINSICS[op]}.{_suffix(x)}", x.type, x))

    def bitcast(self, x: Value, dtype: str) -> Value:
        """The same bits in another type."""
        return Value(self.let(f"bitcast {x} to {type_of(dtype, x.lanes)}"), dtype, x.lanes)

    def convert(self, x: Value, dtype: str) -> Value:
        """The same number in another type."""
        signs, longer = {"i": "s", "u": "u", "b": "u"}, bits(dtype) > bits(x.dtype)
        if x.dtype[0] == "f":
            how = f"fpto{signs[dtype[0]]}i" if dtype[0] != "f" else "fpext" if longer else "fptrunc"
        elif dtype[0] == "f":
            how = f"{signs[x.dtype[0]]}itofp"
        elif bits(dtype) == bits(x.dtype):
            return Value(x.text, dtype, x.lanes)
        else:
            how = "trunc" if not longer else "sext" if x.dtype[0] == "i" else "zext"
        return Value(self.let(f"{how} {x} to {type_of(dtype, x.lanes)}"), dtype, x.lanes)

    def c_function(self, name: str, *args: Value) -> Value:
        """Call the C library for each lane."""
        parts = [
            Value(self.call(name, "double", *(self.lane(x, k) for x in args)), "float64")
            for k in range(max(x.lanes for x in args))
        ]
        return parts[0] if len(parts) == 1 else self.joined(parts)

    def _address(self, memory: str, offset: Value, dtype: str, lanes: int) -> str:
        one, whole = type_of(dtype), type_of(dtype, lanes)
        start = self.let(f"bitcast i8* {memory} to {one}*")
        place = self.let(f"getelementptr {one}, {one}* {start}, {offset}")
        if offset.lanes > 1:
            return f"<{lanes} x {one}*> {place}"
        return f"{whole}* {self.let(f'bitcast {one}* {place} to {whole}*') if lanes > 1 else place}"

    def load(self, memory: str, offset: Value, dtype: str, lanes: int) -> Value:
        """Numbers in a row from one offset, or one from each lane's own offset."""
        if dtype == "bool":
            return self.binary("ne", self.load(memory, offset, "int8", lanes), constant(0, "int8"))
        offset = Value(offset.first, INDEX) if offset.first else offset
        x, address = Value("undef", dtype, lanes), self._address(memory, offset, dtype, lanes)
        if offset.lanes == 1:
            return x.like(self.let(f"load {x.type}, {address}, align 1"))
        name = f"llvm.masked.gather.{_suffix(x)}.v{lanes}p0{_suffix(x._replace(lanes=1))}"
        every = self.spread(constant(1, "bool"), lanes)
        return x.like(self.call(name, x.type, address, "i32 1", every, x))

    def store(self, memory: str, offset: Value, x: Value) -> None:
        """The reverse of ``load``."""
        x = self.alike(self.convert(x, "int8") if x.dtype == "bool" else x, offset)[0]
        offset = Value(offset.first, INDEX) if offset.first else offset
        address = self._address(memory, offset, x.dtype, x.lanes)
        if offset.lanes == 1:
            # Unless it is volatile, LLVM may mask the store, which is very slow on AMD's AVX2.
            volatile = "volatile " * (x.lanes > 1 and not self.avx512)
            self.lines.append(f"store {volatile}{x}, {address}, align 1")
        else:
            name = f"llvm.masked.scatter.{_suffix(x)}.v{x.lanes}p0{_suffix(x._replace(lanes=1))}"
            self.call(name, "void", x, address, "i32 1", self.spread(constant(1, "bool"), x.lanes))

    def prefetch(self, memory: str, offset: Value, dtype: str) -> None:
        """A hint, which is harmless at any address."""
        scaled = self.binary("mul", offset, constant(max(bits(dtype) // 8, 1), INDEX))
        address = self._address(memory, scaled, "int8", 1)
        self.call("llvm.prefetch.p0i8", "void", address, "i32 0", "i32 2", "i32 1")

    def flush_subnormals(self) -> Value:
        """Make subnormal numbers count as 0 from here on, and return the setting before that."""
        if self.target.arm:
            before, flush = Value(self.call("llvm.aarch64.get.fpcr", "i64"), "int64"), _FLUSH_ARM
        else:
            place = self.let("bitcast i32* %control to i8*")
            self.call("llvm.x86.sse.stmxcsr", "void", f"i8* {place}")
            before, flush = self.load(place, ZERO, "int32", 1), _FLUSH_X86
        self.set_control(self.binary("or", before, constant(flush, before.dtype)))
        return before

    def set_control(self, setting: Value) -> None:
        """Write the register that says how floats are computed."""
        if self.target.arm:
            self.call("llvm.aarch64.set.fpcr", "void", setting)
        else:
            place = self.let("bitcast i32* %control to i8*")
            self.store(place, ZERO, setting)
            self.call("llvm.x86.sse.ldmxcsr", "void", f"i8* {place}")

    def loop(self, first: list[Value]) -> "OpenLoop":
        """Begin a loop that carries these values."""
        return OpenLoop(self, first)


class OpenLoop:
    """A loop that tests before each turn. Call ``test``, add the body, and call ``close``."""

    def __init__(self, code: Assembler, first: list[Value]) -> None:
        self._code, self._label, before = code, code.name("loop"), code.block
        code.lines.append(f"br label %{self._label}")
        code.start(self._label)
        self.values = [x.like(code.name()) for x in first]
        self._phis = [
            f"{x.text} = phi {x.type} [{start.text}, %{before}]"
            for x, start in zip(self.values, first, strict=True)
        ]
        self._line = len(code.lines)
        code.lines.append("")

    def test(self, going: Value) -> None:
        """Leave unless it is true in some lane."""
        code, label = self._code, self._label
        code.lines.append(f"br {code.any(going)}, label %{label}.body, label %{label}.end")
        code.start(f"{label}.body")

    def close(self, last: list[Value]) -> None:
        """End the turn with these values."""
        code = self._code
        last = [code.spread(x, old.lanes) for x, old in zip(last, self.values, strict=True)]
        phis = (
            f"{phi}, [{x.text}, %{code.block}]" for phi, x in zip(self._phis, last, strict=True)
        )
        code.lines[self._line] = "\n".join(phis)
        code.lines.append(f"br label %{self._label}")
        code.start(f"{self._label}.end")
