"""Spell LLVM's instructions as text. This file knows LLVM's language, and nothing of the schedule.

In LLVM IR each register is assigned once (static single assignment), and there are as many as one
likes. Pointers are written with their types, which every version of LLVM can read.
"""

import math
import string
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from jaxsurv.lanes.graph import COMPARISONS, INDEX, is_float, is_signed
from jaxsurv.lanes.machine import Target

# LLVM's intrinsic function for each operation on one float.
_INTRINSICS = {
    "abs": "fabs",
    "sqrt": "sqrt",
    "floor": "floor",
    "ceil": "ceil",
    "rint": "rint",
    "round": "round",
}
# The bits of the floating-point control register that XLA sets, to make subnormal numbers 0.
_FLUSH_X86 = 0x8040  # "flush to zero" for results, and "denormals are zero" for operands
_FLUSH_ARM = 1 << 24  # "flush to zero", which covers both
ADDRESS = "address"  # stands for the dtype of a register that holds one
_UNALIGNED = "i32 1"  # the alignment in bytes that a gather or a scatter may assume


class Value(NamedTuple):
    """A register or a constant, which holds one number or one for each lane."""

    text: str  # such as "%v7", "3" or "<i64 0, i64 1, i64 2, i64 3>"
    dtype: str
    lanes: int = 1
    # If its lanes count up by one, the register that holds the first. As an offset, it then needs
    # only a plain load and not a gather.
    counts_from: str = ""

    @property
    def type(self) -> str:
        """Its type in LLVM."""
        return type_of(self.dtype, self.lanes)

    def like(self, text: str) -> "Value":
        """Return another register of the same type."""
        return Value(text, self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def _size_in_bits(dtype: str) -> int:
    """Return the size of a type in a register, which is the number that ends its name."""
    return 1 if dtype == "bool" else int(dtype.lstrip(string.ascii_lowercase))


def size_in_bytes(dtype: str) -> int:
    """Return the size of a type in memory, where a condition takes a whole byte."""
    return max(_size_in_bits(dtype) // 8, 1)


def type_of(dtype: str, lanes: int = 1) -> str:
    """Return LLVM's name for that many numbers. Its whole types do not say if they are signed."""
    if dtype == ADDRESS:
        return "i8*"
    if is_float(dtype):
        scalar = "double" if dtype == "float64" else "float"
    else:
        scalar = f"i{_size_in_bits(dtype)}"
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


def constant(number: float, dtype: str) -> Value:
    """Return one number. LLVM reads a float of either size exactly from the bits of a double."""
    if is_float(dtype):
        return Value("0x" + struct.pack(">d", number).hex(), dtype)
    return Value(str(int(number)), dtype)


ZERO, ONE = constant(0, INDEX), constant(1, INDEX)


def _known_float(x: Value) -> float | None:
    """Return the number of a float that ``constant`` made, or None for any other value."""
    if not x.text.startswith("0x"):
        return None
    (number,) = struct.unpack(">d", bytes.fromhex(x.text[2:]))
    return number


def _suffix(dtype: str, lanes: int = 1) -> str:
    """Return the ending that picks an intrinsic's version for a type, such as "v4f64"."""
    scalar = f"{'f' if is_float(dtype) else 'i'}{_size_in_bits(dtype)}"
    return scalar if lanes == 1 else f"v{lanes}{scalar}"


def _masked_intrinsic(name: str, x: Value) -> str:
    """Return the name of the "gather" or "scatter" of such values, through a vector of pointers."""
    return f"llvm.masked.{name}.{_suffix(x.dtype, x.lanes)}.v{x.lanes}p0{_suffix(x.dtype)}"


def _sign_letter(dtype: str) -> str:
    return "s" if is_signed(dtype) else "u"


def _comparison_opcode(op: str, dtype: str) -> str:
    if is_float(dtype):
        # An "ordered" comparison with NaN is false, and an "unordered" one is true.
        return "fcmp une" if op == "ne" else f"fcmp o{op}"
    if op in ("eq", "ne"):
        return f"icmp {op}"
    return f"icmp {_sign_letter(dtype)}{op}"


def _arithmetic_opcode(op: str, dtype: str) -> str:
    if is_float(dtype):
        return f"f{op}"
    if op in ("div", "rem"):
        return f"{_sign_letter(dtype)}{op}"
    return op


def _conversion_opcode(source: str, destination: str) -> str:
    is_longer = _size_in_bits(destination) > _size_in_bits(source)
    if is_float(source) and is_float(destination):
        return "fpext" if is_longer else "fptrunc"
    if is_float(source):
        return f"fpto{_sign_letter(destination)}i"
    if is_float(destination):
        return f"{_sign_letter(source)}itofp"
    if not is_longer:
        return "trunc"
    return "sext" if is_signed(source) else "zext"


class Assembler:
    """The body of one function. Each method appends instructions, and returns their result.

    Where a scalar meets a vector, it is first copied to every lane.
    """

    def __init__(self, target: Target, in_subroutine: bool = False) -> None:
        self.target = target
        self.avx512 = target.lanes == 8
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}  # of the functions it calls; a set that keeps order
        self.block = "entry"  # the label of the basic block that is being written
        # A subroutine would have to fill its stack again at every call.
        self._stacks_constants = not (self.avx512 or in_subroutine)
        self._stacked: dict[Value, str] = {}  # constants, and their places on the stack
        self._names_used = 0

    # Registers, blocks and calls

    def new_name(self, prefix: str = "%v") -> str:
        """Return the name for a new register, or with another prefix for a new label."""
        self._names_used += 1
        return f"{prefix}{self._names_used}"

    def let(self, instruction: str) -> str:
        """Add an instruction, and return the register that holds its result."""
        register = self.new_name()
        self.lines.append(f"{register} = {instruction}")
        return register

    def start_block(self, label: str) -> None:
        """Begin a basic block."""
        self.lines.append(f"{label}:")
        self.block = label

    def loop(self, initial: list[Value]) -> "OpenLoop":
        """Begin a loop that carries these values."""
        return OpenLoop(self, initial)

    def only_if(self, condition: Value, write: Callable[[], Sequence[Value]]) -> list[Value]:
        """Add the code of ``write``, which is skipped unless the condition is true in some lane.

        Returns:
            The values that ``write`` returns, or zeros if it is skipped.
        """
        label, block_before = self.new_name("branch"), self.block
        self.lines.append(f"br {self.any_lane(condition)}, label %{label}, label %{label}.end")
        self.start_block(label)
        results = write()
        last_block = self.block
        self.lines.append(f"br label %{label}.end")
        self.start_block(f"{label}.end")
        skipped = f"[zeroinitializer, %{block_before}]"
        return [
            x.like(self.let(f"phi {x.type} [{x.text}, %{last_block}], {skipped}")) for x in results
        ]

    def _call(self, function: str, return_type: str, *args: Value | str) -> str:
        """Call a function that is defined elsewhere, and return the register of any result."""
        # An argument is written as its type, a space and its name; the declaration has the type.
        types = ", ".join(a.type if isinstance(a, Value) else a.rpartition(" ")[0] for a in args)
        self.declarations[f"declare {return_type} @{function}({types})"] = None
        instruction = f"call {return_type} @{function}({', '.join(map(str, args))})"
        if return_type != "void":
            return self.let(instruction)
        self.lines.append(instruction)
        return ""

    def c_function(self, name: str, *args: Value) -> Value:
        """Call a function of doubles in the C library, once for each lane."""
        results = [
            Value(self._call(name, "double", *(self.lane(x, k) for x in args)), "float64")
            for k in range(max(x.lanes for x in args))
        ]
        return results[0] if len(results) == 1 else self.joined(results)

    def stack_frame(self) -> list[str]:
        """Return the instructions that set up a function's stack, once its body is written."""
        lines = ["%control = alloca i32"]  # x86 moves its control register only through memory
        for x, place in self._stacked.items():
            lines += [f"{place} = alloca {x.type}", f"store {x}, {x.type}* {place}"]
        return lines

    # Moving numbers between lanes

    def splat(self, x: Value, lanes: int) -> Value:
        """Return a scalar copied to that many lanes. A vector is returned as it is."""
        if x.lanes > 1 or lanes == 1:
            return x
        if not x.text.startswith("%"):  # a constant
            return Value(f"<{', '.join([str(x)] * lanes)}>", x.dtype, lanes)
        if x.dtype == "bool" and not self.avx512:  # LLVM would copy a byte, and then widen it
            return self.from_kept(self.splat(self.as_kept(x), lanes), x.dtype)
        vector = type_of(x.dtype, lanes)
        in_first_lane = self.let(f"insertelement {vector} undef, {x}, i32 0")
        all_from_first = f"<{lanes} x i32> zeroinitializer"
        shuffle = f"shufflevector {vector} {in_first_lane}, {vector} undef, {all_from_first}"
        return Value(self.let(shuffle), x.dtype, lanes)

    def same_width(self, *values: Value) -> list[Value]:
        """Return each value with as many lanes as the widest."""
        lanes = max(x.lanes for x in values)
        return [self.splat(x, lanes) for x in values]

    def lane(self, x: Value, k: int) -> Value:
        """Return the number in one lane."""
        return x if x.lanes == 1 else Value(self.let(f"extractelement {x}, i32 {k}"), x.dtype)

    def joined(self, scalars: list[Value]) -> Value:
        """Return the vector that has one of these in each lane."""
        vector = Value("undef", scalars[0].dtype, len(scalars))
        if not any(x.text.startswith("%") for x in scalars):  # they are all constants
            return vector.like(f"<{', '.join(map(str, scalars))}>")
        for k, x in enumerate(scalars):
            vector = vector.like(self.let(f"insertelement {vector}, {x}, i32 {k}"))
        return vector

    def shuffle(self, a: Value, b: Value, picks: Sequence[int]) -> Value:
        """Return those lanes of ``a``, whose numbering runs on into ``b``."""
        if len(picks) == 1:
            return self.lane(a, picks[0])
        order = f"<{len(picks)} x i32> <{', '.join(f'i32 {k}' for k in picks)}>"
        return Value(self.let(f"shufflevector {a}, {b}, {order}"), a.dtype, len(picks))

    @staticmethod
    def lane_numbers(lanes: int) -> Value:
        """Return the vector 0, 1, 2 and so on."""
        if lanes == 1:
            return ZERO
        return Value(f"<{', '.join(f'i64 {k}' for k in range(lanes))}>", INDEX, lanes)

    def any_lane(self, condition: Value) -> Value:
        """Return whether a condition is true in some lane."""
        if condition.lanes == 1:
            return condition
        packed = self.let(f"bitcast {condition} to i{condition.lanes}")
        return Value(self.let(f"icmp ne i{condition.lanes} {packed}, 0"), "bool")

    # Arithmetic

    def select(self, condition: Value, yes: Value, no: Value) -> Value:
        """Return ``yes`` where the condition is true, and ``no`` elsewhere."""
        condition, yes, no = self.same_width(condition, yes, no)
        instruction = f"select {condition}, {yes}, {no}"
        if condition.lanes == 1:  # or LLVM may make it a branch, which data would often mispredict
            instruction += ", !unpredictable !{}"
        return yes.like(self.let(instruction))

    def select_by_branch(self, condition: Value, yes: Value, no: Value) -> Value:
        """``select`` for a scalar condition that the processor will predict."""
        yes, no = self.same_width(yes, no)
        return yes.like(self.let(f"select {condition}, {yes}, {no}"))

    def binary(self, op: str, a: Value, b: Value, may_fuse: bool = True) -> Value:
        """Apply an operation to two values. ``may_fuse`` lets a product and a sum round once."""
        if op == "add" and a.counts_from and b.lanes == 1:
            return self._shifted_count(a, b)
        if op == "add" and b.counts_from and a.lanes == 1:
            return self._shifted_count(b, a)
        if op in ("min", "max"):
            return self.extreme(op, a, b)
        a, b = self.same_width(a, b)
        if op == "rotl":  # a rotation is a "funnel shift" of a word joined to itself
            return a.like(self._call(f"llvm.fshl.{_suffix(a.dtype, a.lanes)}", a.type, a, a, b))
        if op in COMPARISONS:
            opcode = _comparison_opcode(op, a.dtype)
            return Value(self.let(f"{opcode} {a}, {b.text}"), "bool", a.lanes)
        opcode = _arithmetic_opcode(op, a.dtype)
        if is_float(a.dtype):
            if op in ("add", "sub", "mul"):
                a, b = self._as_operand(a), self._as_operand(b)
            if may_fuse:
                opcode += " contract"
        return a.like(self.let(f"{opcode} {a}, {b.text}"))

    def _shifted_count(self, counting: Value, shift: Value) -> Value:
        """Add a scalar to lanes that count up by one, and remember that they still do."""
        first = self.binary("add", Value(counting.counts_from, INDEX), shift)
        shifted = self.binary("add", counting._replace(counts_from=""), shift)
        return shifted._replace(counts_from=first.text)

    def _as_operand(self, x: Value) -> Value:
        """Read a constant vector from the stack, where that saves an instruction.

        Only AVX-512 can splat a constant as it computes. Others can take a vector from memory.
        """
        if not self._stacks_constants or not x.text.startswith("<"):
            return x
        place = self._stacked.setdefault(x, f"%constant{len(self._stacked)}")
        return x.like(self.let(f"load {x.type}, {x.type}* {place}"))

    def extreme(self, op: str, a: Value, b: Value) -> Value:
        """Return the "min" or "max". As in XLA, NaN wins, and -0.0 is less than 0.0."""
        loses, loses_or_ties = ("gt", "ge") if op == "min" else ("lt", "le")
        if not is_float(a.dtype):
            return self.select(self.binary(loses, a, b), b, a)

        number = _known_float(b)
        if number is not None:
            if math.isnan(number):
                return self.splat(b, a.lanes)
            # One comparison is enough. It is false if a is NaN, so that NaN is kept. A tie
            # matters only between the two zeros.
            is_minus_zero = math.copysign(1, number) < 0
            wins_tie = number == 0 and is_minus_zero == (op == "min")
            return self.select(self.binary(loses_or_ties if wins_tie else loses, a, b), b, a)

        if op == "max":
            negated = self.extreme("min", self.unary("neg", a), self.unary("neg", b))
            return self.unary("neg", negated)
        # The two orders disagree only on a NaN or on the sign of a zero. Their bits together keep
        # the NaN, or the minus sign.
        integer = f"int{_size_in_bits(a.dtype)}"
        a_if_tied = self.bitcast(self.select(self.binary("gt", a, b), b, a), integer)
        b_if_tied = self.bitcast(self.select(self.binary("gt", b, a), a, b), integer)
        return self.bitcast(self.binary("or", a_if_tied, b_if_tied), a.dtype)

    def unary(self, op: str, x: Value) -> Value:
        """Apply an operation to one value."""
        if op == "neg":
            return x.like(self.let(f"fneg {x}"))
        if op == "freeze":  # it changes no number, and only hides from LLVM where it came from
            return x.like(self.let(f"freeze {x}"))
        if op in ("floor", "ceil") and not self.target.rounds:
            # The C library does it, and may not take a subnormal for 0. A product with 0.0 does.
            zero = constant(0.0, x.dtype)
            counts_as_zero = self.binary("eq", x, zero)
            x = self.select(counts_as_zero, self.binary("mul", x, zero, may_fuse=False), x)
        return x.like(self._call(f"llvm.{_INTRINSICS[op]}.{_suffix(x.dtype, x.lanes)}", x.type, x))

    def bitcast(self, x: Value, dtype: str) -> Value:
        """Return the same bits in another type."""
        return Value(self.let(f"bitcast {x} to {type_of(dtype, x.lanes)}"), dtype, x.lanes)

    def convert(self, x: Value, dtype: str) -> Value:
        """Return the same number in another type."""
        new_type = type_of(dtype, x.lanes)
        if new_type == x.type:  # signed and unsigned numbers of one size are the same to LLVM
            return Value(x.text, dtype, x.lanes)
        opcode = _conversion_opcode(x.dtype, dtype)
        return Value(self.let(f"{opcode} {x} to {new_type}"), dtype, x.lanes)

    # Memory

    def kept_dtype(self, dtype: str) -> str:
        """Return the type in which wide scratch keeps such numbers.

        A condition is kept as a word of all ones or all zeros. Without AVX-512's mask registers,
        that is the form in which a select takes it.
        """
        if dtype != "bool":
            return dtype
        return "int8" if self.avx512 else INDEX

    def as_kept(self, x: Value) -> Value:
        """Return a value in the form in which wide scratch keeps it."""
        if x.dtype != "bool":
            return x
        dtype = self.kept_dtype(x.dtype)
        return Value(self.let(f"sext {x} to {type_of(dtype, x.lanes)}"), dtype, x.lanes)

    def from_kept(self, x: Value, dtype: str) -> Value:
        """Return the value of that type which wide scratch keeps as ``x``."""
        return self.binary("lt", x, constant(0, x.dtype)) if dtype == "bool" else x

    def advanced(self, address: str, size: Value) -> str:
        """Return the address that is so many bytes further on."""
        return self.let(f"getelementptr i8, i8* {address}, {size}")

    def _pointer(self, address: str, offset: Value, dtype: str, lanes: int) -> str:
        """Return a pointer, with its type, to that many numbers; or one for each lane's offset."""
        scalar, vector = type_of(dtype), type_of(dtype, lanes)
        start = self.let(f"bitcast i8* {address} to {scalar}*")
        pointer = self.let(f"getelementptr {scalar}, {scalar}* {start}, {offset}")
        if offset.lanes > 1:
            return f"<{lanes} x {scalar}*> {pointer}"
        if lanes > 1:
            pointer = self.let(f"bitcast {scalar}* {pointer} to {vector}*")
        return f"{vector}* {pointer}"

    def _every_lane(self, lanes: int) -> Value:
        return self.splat(constant(True, "bool"), lanes)

    def load(self, address: str, offset: Value, dtype: str, lanes: int) -> Value:
        """Load neighbouring numbers from one offset, or gather one from each lane's own offset."""
        if dtype == "bool":  # as in NumPy, each takes a byte
            return self.binary("ne", self.load(address, offset, "int8", lanes), constant(0, "int8"))
        if offset.counts_from:
            offset = Value(offset.counts_from, INDEX)
        if offset.lanes > 1 and not self.avx512:  # where a gather, if there is one, is no faster
            offsets = [self.lane(offset, k) for k in range(lanes)]
            return self.joined([self.load(address, in_lane, dtype, 1) for in_lane in offsets])
        pointer = self._pointer(address, offset, dtype, lanes)
        x = Value("undef", dtype, lanes)  # what a gather would give a lane that was masked off
        if offset.lanes == 1:
            return x.like(self.let(f"load {x.type}, {pointer}, align 1"))
        gather = _masked_intrinsic("gather", x)
        return x.like(self._call(gather, x.type, pointer, _UNALIGNED, self._every_lane(lanes), x))

    def store(self, address: str, offset: Value, x: Value) -> None:
        """Store neighbouring numbers at one offset, or scatter one to each lane's own offset."""
        if x.dtype == "bool":
            x = self.convert(x, "int8")
        x, _ = self.same_width(x, offset)
        if offset.counts_from:
            offset = Value(offset.counts_from, INDEX)
        if offset.lanes > 1 and not self.avx512:
            for k in range(x.lanes):
                self.store(address, self.lane(offset, k), self.lane(x, k))
            return
        pointer = self._pointer(address, offset, x.dtype, x.lanes)
        if offset.lanes > 1:
            scatter = _masked_intrinsic("scatter", x)
            self._call(scatter, "void", x, pointer, _UNALIGNED, self._every_lane(x.lanes))
        elif x.lanes > 1 and not self.avx512:
            # Unless it is volatile, LLVM may mask the store, which is very slow on AMD's AVX2.
            self.lines.append(f"store volatile {x}, {pointer}, align 1")
        else:
            self.lines.append(f"store {x}, {pointer}, align 1")

    # The floating-point control register

    def _float_control(self) -> Value:
        """Read the register that says how floats are computed."""
        if self.target.arm:
            return Value(self._call("llvm.aarch64.get.fpcr", "i64"), "int64")
        address = self.let("bitcast i32* %control to i8*")
        self._call("llvm.x86.sse.stmxcsr", "void", f"i8* {address}")
        return self.load(address, ZERO, "int32", 1)

    @contextmanager
    def subnormals(self, flushed: bool) -> Iterator[None]:
        """Say whether subnormal numbers count as 0 in the code that is written within."""
        before = self._float_control()
        flush = _FLUSH_ARM if self.target.arm else _FLUSH_X86
        op, bits = ("or", flush) if flushed else ("and", ~flush)
        self._set_float_control(self.binary(op, before, constant(bits, before.dtype)))
        yield
        self._set_float_control(before)

    def _set_float_control(self, setting: Value) -> None:
        if self.target.arm:
            self._call("llvm.aarch64.set.fpcr", "void", setting)
        else:
            address = self.let("bitcast i32* %control to i8*")
            self.store(address, ZERO, setting)
            self._call("llvm.x86.sse.ldmxcsr", "void", f"i8* {address}")


class OpenLoop:
    """A loop that tests before each turn. Call ``test``, add the body, and call ``close``.

    ``values`` holds what the loop carries, at the start of a turn and also once it has ended. Each
    is a phi node, which takes its initial value on entry and its following one after a turn.
    """

    def __init__(self, code: Assembler, initial: list[Value]) -> None:
        self._code = code
        self._initial = [self._as_carried(x) for x in initial]
        self._entry_block = code.block
        self._label = code.new_name("loop")
        code.lines.append(f"br label %{self._label}")
        code.start_block(self._label)
        self._phis = [x.like(code.new_name()) for x in self._initial]
        # The phi nodes come first, but name values from the end of the body. A line is kept free.
        self._phi_line = len(code.lines)
        code.lines.append("")
        self.values = [
            phi if phi.dtype == x.dtype else code.from_kept(phi, x.dtype)
            for phi, x in zip(self._phis, initial, strict=True)
        ]

    def _as_carried(self, x: Value) -> Value:
        """Carry a vector of conditions as words. LLVM would narrow and widen it in every turn."""
        return x if x.lanes == 1 or self._code.avx512 else self._code.as_kept(x)

    def test(self, going: Value) -> None:
        """Leave the loop unless the condition is true in some lane."""
        code, label = self._code, self._label
        code.lines.append(f"br {code.any_lane(going)}, label %{label}.body, label %{label}.end")
        code.start_block(f"{label}.body")

    def close(self, following: list[Value]) -> None:
        """End the turn, with these values for the next."""
        code = self._code
        phis = []
        for phi, initial, x in zip(self._phis, self._initial, following, strict=True):
            on_entry = f"[{initial.text}, %{self._entry_block}]"
            after_turn = f"[{self._as_carried(code.splat(x, phi.lanes)).text}, %{code.block}]"
            phis.append(f"{phi.text} = phi {phi.type} {on_entry}, {after_turn}")
        code.lines[self._phi_line] = "\n".join(phis)
        code.lines.append(f"br label %{self._label}")
        code.start_block(f"{self._label}.end")
