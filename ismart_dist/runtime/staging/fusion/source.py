"""Loops as C. A loop reads from tables where its arrays lie, and every number of the problem.

So its source says only what it does, and one that recurs, as the network's do in each graph, is compiled once.
"""

import math
from collections.abc import Callable

import torch

from .formulas import LIBRARY
from .loops import Access, Buffer, Index, Loop, Statement

SHORTEST_VECTOR = 8
"""A shorter innermost loop is left as it is, which compiles sooner."""
LONGEST_SINGLE = 1024
"""A longer sum along the innermost counter is taken in double precision."""
SHARED_WORK, MOST_PARTS = 2**18, 16
"""A loop with so many operations is cut into parts for the threads. The parts do not depend on their number."""
C_TYPES = {torch.float32: "float", torch.float64: "double", torch.int64: "long long", torch.bool: "int"}
_REDUCTIONS = {False: ("+", "0", "{0} += {1};"), True: ("max", "-INFINITY", "{0} = {1} > {0} ? {1} : {0};")}
"""For a sum and for the largest value: its name in OpenMP, its start, and how it takes in a term."""
ARGUMENTS = "(char **addresses, const long long *places, const double *numbers)"
_DECLARATION = """
float single_{name}({floats}) __asm__(SYMBOL("{name}f")) __attribute__((const, nothrow)) {vectors};
double double_{name}({doubles}) __asm__(SYMBOL("{name}")) __attribute__((const, nothrow)) {vectors};
#define m_{name}(x, ...) _Generic((x), float: single_{name}, default: double_{name})(x, ##__VA_ARGS__)"""
PRELUDE = """
#include <limits.h>
#define TEXT(x) #x
#define EXPANDED(x) TEXT(x)
#define SYMBOL(name) EXPANDED(__USER_LABEL_PREFIX__) name
#define INFINITY __builtin_inff()
#define exact(name, x) _Generic((x), float: __builtin_##name##f(x), default: __builtin_##name(x))
#define copysign(x, y) _Generic((x), float: __builtin_copysignf(x, y), default: __builtin_copysign(x, y))
/* Where exp underflows or overflows, the library takes the lanes of a vector one by one. So it is not asked there. */
#define exponential(x) ({ typeof(x) x_ = x, end_ = _Generic(x_, float: 87, default: 708); \\
  typeof(x) y_ = m_exp((x_ < -end_) | (x_ > end_ + 2) ? 0 : x_); x_ < -end_ ? 0 : x_ > end_ + 2 ? INFINITY : y_; })
#if defined __x86_64__ && __GLIBC_MINOR__ >= 22  /* glibc's vector forms: the first five, and later the others */
#define EARLY __attribute__((simd("notinbranch")))
#else
#define EARLY
#endif
#if __GLIBC_MINOR__ >= 35
#define LATE EARLY
#else
#define LATE
#endif
""" + "".join(
    _DECLARATION.format(
        name=name,
        floats="float, float" if name == "pow" else "float",
        doubles="double, double" if name == "pow" else "double",
        vectors="EARLY" if index < 5 else "LATE",
    )
    for index, name in enumerate(LIBRARY)
)
"""The functions have names of their own, or the compiler would join sin and cos into one that has no vector form."""


def stored_type(buffer: Buffer) -> torch.dtype:
    """Truth values are as wide as a float, so that one vector holds as many of each."""
    return torch.int32 if buffer.dtype == torch.bool and not (buffer.is_torchs or buffer.is_outer) else buffer.dtype


DRIVER = f"""(char **addresses, const long long *strides, const long long *work, long long count, void **entries) {{
const long slots = work[0], first = work[1], last = work[2], lanes = work[3];
#define RUN(lane) \\
for (long tile = first + lane; tile < last; tile += lanes) {{ \\
char *own[slots]; \\
for (long slot = 0; slot < slots; slot++) own[slot] = addresses[slot] + (slot ? tile : lane) * strides[slot]; \\
for (void **entry = entries; entry < entries + 3 * count; entry += 3) \\
((void (*){ARGUMENTS})entry[0])(own, entry[1], entry[2]); }}
if (lanes == 1) {{ RUN(0) return; }}  /* and then long loops have the threads */
#pragma omp parallel for
for (long lane = 0; lane < lanes; lane++) RUN(lane)
}}"""
"""Calls loops in turn on each of some tiles. A loop has three entries: its function, its `places` and its `numbers`.

Each address moves by its stride from tile to tile, but the first, which is the memory of a lane of work."""


class Source:
    """Of one loop. Its lines go before all counters, before the innermost one, within that, or after it."""

    def __init__(
        self, loop: Loop, place: Callable[[Buffer], tuple[int, int]], is_stored: Callable[[Buffer, Loop], bool]
    ) -> None:
        """A buffer's `place` is the number of an address, and the bytes from there."""
        self.loop, self.place, self.is_stored, self._names = loop, place, is_stored, dict[object, str]()
        self.places, self.numbers = list[int](), list[float]()
        self.first, self.before, self.within, self.after = (list[str]() for _ in range(4))
        self._running: list[str] = []
        for statement in loop.statements.values():
            self._add(statement)
        self.definition = "\n".join([ARGUMENTS + " {", *self._lines(), "}"])
        """Of its function, from the name on."""

    def _name(self, key: object, lines: list[str], kind: str, value: str) -> str:
        if key not in self._names:
            self._names[key] = f"v{len(self._names)}"
            lines.append(f"{kind} {self._names[key]} = {value};")
        return self._names[key]

    def _pointer(self, buffer: Buffer) -> str:
        kind = {**C_TYPES, torch.int32: "int", torch.bool: "unsigned char"}[stored_type(buffer)] + " *"
        if buffer not in self._names:
            self.places += self.place(buffer)
        last = len(self.places) - 1
        return self._name(buffer, self.first, kind, f"({kind})(addresses[places[{last - 1}]] + places[{last}])")

    def _entry(self, access: Access) -> str:
        terms = [f"{stride} * i{counter}" for counter, stride in enumerate(access.strides) if stride]
        if (index := access.indexed) is not None:  # no memory is touched beyond the ends
            place = self._operand(index.places, torch.int64)
            terms.append(f"{index.stride} * ({self._is_within(index)} ? {place} : 0)")
        return f"{self._pointer(access.buffer)}[{' + '.join([str(access.offset), *terms])}]"

    def _is_within(self, index: Index) -> str:
        return f"(unsigned long long){self._operand(index.places, torch.int64)} < {index.length}"

    def _read(self, access: Access) -> str:
        """Beyond the ends of a table, torch would raise an error. Here a real entry is NaN, so that the fault shows."""
        if access.indexed is None or not access.buffer.dtype.is_floating_point:
            return self._entry(access)
        return f'{self._is_within(access.indexed)} ? {self._entry(access)} : __builtin_nanf("")'

    def _operand(self, operand: Access | float, dtype: torch.dtype) -> str:
        kind = C_TYPES[dtype]
        if isinstance(operand, Access):
            name = self._names.get(operand)
            if name is None:
                lines = self.within if _moves(operand) else self.before
                name = self._name(operand, lines, C_TYPES[operand.buffer.dtype], self._read(operand))
            return name if operand.buffer.dtype == dtype else _converted(name, dtype)
        if not dtype.is_floating_point or operand in (0, 1):
            return f"(({kind}){int(bool(operand) if dtype == torch.bool else operand)}LL)"
        if (key := (repr(operand), dtype)) not in self._names:
            self.numbers.append(operand)
        return self._name(key, self.first, kind, f"numbers[{len(self.numbers) - 1}]")

    def _add(self, statement: Statement) -> None:
        target, kind = statement.target, C_TYPES[statement.target.buffer.dtype]
        value = statement.formula.format(**{name: self._operand(*pair) for name, pair in statement.operands.items()})
        if not statement.sums:
            name = self._name(target, self.within, kind, value)
            if self.is_stored(target.buffer, self.loop):
                self.within.append(f"{self._entry(target)} = {name};")
            return
        pointer = self._pointer(target.buffer)
        size, entry = target.buffer.size, self._entry(target)
        if statement.largest:
            self.first.append(f"for (long i = 0; i < {size}; i++) {pointer}[i] = -INFINITY;")
            value = self._name((target, "term"), self.within, kind, value)
        else:
            self.first.append(f"__builtin_memset({pointer}, 0, {size} * sizeof *{pointer});")
        operator, start, update = _REDUCTIONS[statement.largest]
        if _moves(target):
            self.within.append(update.format(entry, value))
            return
        wide = kind == "float" and self.loop.lengths[-1] > LONGEST_SINGLE and not statement.largest
        name = self._name((target, "sum"), self.before, "double" if wide else kind, start)
        self._running.append(f"{operator}:{name}")
        self.within.append(update.format(name, value))
        self.after.append(update.format(entry, name))

    def _lines(self) -> list[str]:
        lengths, (shared, size) = self.loop.lengths, self._parts()
        ranges = [("0", str(length)) for length in lengths]
        opening = ["{"]
        if shared is not None:
            length, ranges[shared] = lengths[shared], ("start", "stop")
            opening = ["#pragma omp parallel for", f"for (long start = 0; start < {length}; start += {size}) {{"]
            opening.append(
                f"long stop = start + {size}" + f" < {length} ? start + {size} : {length}" * bool(length % size) + ";"
            )
        *outer, inner = [f"for (long i{k} = {a}; i{k} < {b}; i{k}++)" for k, (a, b) in enumerate(ranges)] or [""]
        collides = any(target.indexed and _moves(target.indexed.places) for target in self.loop.statements)
        if lengths and lengths[-1] >= SHORTEST_VECTOR and not collides:
            inner = "#pragma omp simd" + "".join(f" reduction({clause})" for clause in self._running) + f"\n{inner}"
        return [*self.first, *opening, *outer, "{", *self.before, inner, "{", *self.within, "}", *self.after, "}}"]

    def _parts(self) -> tuple[int | None, int]:
        """A counter over which nothing is summed, and the length of a part along it."""
        lengths, statements = self.loop.lengths, self.loop.statements
        if math.prod(lengths) * len(self.within) >= SHARED_WORK:
            for counter, length in enumerate(lengths):
                grain = 64 if counter == len(lengths) - 1 else 1
                if length >= 4 * grain and all(target.strides[counter] for target in statements):
                    return counter, grain * math.ceil(length / MOST_PARTS / grain)
        return None, 0


def _moves(access: Access) -> bool:
    """Whether the innermost counter changes it."""
    return (
        not access.strides or bool(access.strides[-1]) or (access.indexed is not None and _moves(access.indexed.places))
    )


def _converted(name: str, dtype: torch.dtype) -> str:
    return f"({name} != 0)" if dtype == torch.bool else f"(({C_TYPES[dtype]}){name})"
