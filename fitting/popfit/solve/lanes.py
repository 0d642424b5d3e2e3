"""Arithmetic on SIMD lanes, recorded as LLVM code.

Ordinary Python run on `Lanes` values writes the code that does the same sums on many parameter sets at once.
A model goes this way, not through generated Python for Numba, because it skips Numba's type inference, is
certain to use vector instructions, and lets no text of the user's into any source: only numbers get here.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass

from popfit.solve.processor import features

ENTRY_POINT = "kernel"
# Lanes in a block: one register's worth. Two measured slower, as the code outgrows the instruction cache.
WIDTH = 8 if "+avx512f" in features() else 4
_VECTOR = f"<{WIDTH} x double>"
_FLAGS = f"<{WIDTH} x i1>"


class Program:
    """Code over a float64 array [block][row][lane], called as `kernel(address, number of blocks)`."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self._registers: dict[str, str] = {}  # instruction -> its result, so that nothing is computed twice
        self._stores: list[str] = []
        self._declarations: set[str] = set()

    def emit(self, instruction: str) -> str:
        return self._registers.setdefault(instruction, f"%v{len(self._registers)}")

    def lanes(self, value: Lanes | float) -> Lanes:
        if isinstance(value, Lanes):
            return value
        return Lanes(self, f"splat (double 0x{struct.pack('>d', value).hex()})")

    def never(self) -> Flags:
        return Flags(self, "zeroinitializer")

    def load(self, row: int) -> Lanes:
        return Lanes(self, self.emit(f"load {_VECTOR}, ptr {self._address(row)}, align 8"))

    def store(self, row: int, value: Lanes | float) -> None:
        """Stores take effect at the end, so a load always sees the row as it was on entry."""
        self._stores.append(f"store {_VECTOR} {self.lanes(value).name}, ptr {self._address(row)}, align 8")

    def call(self, intrinsic: str, *arguments: Lanes | float) -> Lanes:
        function = f"{_VECTOR} @llvm.{intrinsic}.v{WIDTH}f64"
        self._declarations.add(f"declare {function}({', '.join([_VECTOR] * len(arguments))})")
        listed = ", ".join(f"{_VECTOR} {self.lanes(argument).name}" for argument in arguments)
        return Lanes(self, self.emit(f"call {function}({listed})"))

    def text(self) -> str:
        return "\n".join(
            [
                *sorted(self._declarations),
                f"define void @{ENTRY_POINT}(ptr noalias %array, i64 %blocks) nounwind {{",
                "entry:\nbr label %loop\nloop:",
                "%block = phi i64 [0, %entry], [%next, %loop]",
                f"%work = getelementptr [{self.rows * WIDTH} x double], ptr %array, i64 %block",
                *(f"{name} = {instruction}" for instruction, name in self._registers.items()),
                *self._stores,
                "%next = add i64 %block, 1",
                "%more = icmp slt i64 %next, %blocks",
                "br i1 %more, label %loop, label %done\ndone:\nret void\n}",
            ]
        )

    def _address(self, row: int) -> str:
        return self.emit(f"getelementptr double, ptr %work, i64 {row * WIDTH}")


@dataclass(frozen=True, eq=False)
class Lanes:
    """One number in each lane."""

    program: Program
    name: str

    def _apply(self, operation: str, left: Lanes | float, right: Lanes | float) -> str:
        program = self.program
        return program.emit(f"{operation} {_VECTOR} {program.lanes(left).name}, {program.lanes(right).name}")

    # `contract` allows fused multiply-adds. The other fast-math flags would lose NaN and infinity.
    def __add__(self, other: Lanes | float) -> Lanes:
        return Lanes(self.program, self._apply("fadd contract", self, other))

    def __sub__(self, other: Lanes | float) -> Lanes:
        return Lanes(self.program, self._apply("fsub contract", self, other))

    def __mul__(self, other: Lanes | float) -> Lanes:
        return Lanes(self.program, self._apply("fmul contract", self, other))

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return Lanes(self.program, self._apply("fdiv", self, other))

    def __rtruediv__(self, other: float) -> Lanes:
        return Lanes(self.program, self._apply("fdiv", other, self))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Lanes:
        return Lanes(self.program, self.program.emit(f"fneg {_VECTOR} {self.name}"))

    def __abs__(self) -> Lanes:
        return self.program.call("fabs", self)

    # Every comparison with NaN is false.
    def __lt__(self, other: Lanes | float) -> Flags:
        return Flags(self.program, self._apply("fcmp olt", self, other))

    def __le__(self, other: Lanes | float) -> Flags:
        return Flags(self.program, self._apply("fcmp ole", self, other))

    def __gt__(self, other: Lanes | float) -> Flags:
        return Flags(self.program, self._apply("fcmp ogt", self, other))

    def __ge__(self, other: Lanes | float) -> Flags:
        return Flags(self.program, self._apply("fcmp oge", self, other))

    def is_zero(self) -> Flags:
        return Flags(self.program, self._apply("fcmp oeq", self, 0.0))

    def sqrt(self) -> Lanes:
        return self.program.call("sqrt", self)

    def at_least(self, bound: Lanes | float) -> Lanes:
        """The larger of the two; `bound` if either is NaN."""
        return (self > bound).choose(self, bound)

    def at_most(self, bound: Lanes | float) -> Lanes:
        """The smaller of the two; `bound` if either is NaN."""
        return (self < bound).choose(self, bound)


@dataclass(frozen=True, eq=False)
class Flags:
    """A yes or no in each lane."""

    program: Program
    name: str

    def _apply(self, operation: str, other: str) -> Flags:
        return Flags(self.program, self.program.emit(f"{operation} {_FLAGS} {self.name}, {other}"))

    def __and__(self, other: Flags) -> Flags:
        return self._apply("and", other.name)

    def __or__(self, other: Flags) -> Flags:
        return self._apply("or", other.name)

    def __invert__(self) -> Flags:
        return self._apply("xor", "splat (i1 true)")

    def choose(self, yes: Lanes | float, no: Lanes | float) -> Lanes:
        program = self.program
        options = ", ".join(f"{_VECTOR} {program.lanes(value).name}" for value in (yes, no))
        return Lanes(program, program.emit(f"select {_FLAGS} {self.name}, {options}"))


def total(terms: list[Lanes]) -> Lanes:
    return sum(terms[1:], terms[0])
