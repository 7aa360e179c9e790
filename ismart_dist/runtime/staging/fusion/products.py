"""Small products of matrices, in C.

A step has dozens, each of some microseconds. BLAS spends most of that on packing them and on waking its threads. These
kernels read the factors where they lie, and keep a tile of the result in twelve vector registers. A tile that would
reach beyond an edge repeats the last row or column, so there is no other code for the edges.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .library import vector_bytes
from .loops import Array, Buffer
from .source import ARGUMENTS, C_TYPES

MOST_TERMS = 2**24
"""In all entries of a product. A larger one is left to BLAS, which cuts it up for the cache and for the threads."""
FEWEST_VECTORS = 4
"""In the sum for an entry, if that is to run along vectors: adding up the lanes costs about as much."""

_FRAME = """{arguments} {{
typedef {kind} real;
typedef real vector __attribute__((vector_size({size}), aligned(sizeof(real))));
typedef real half __attribute__((vector_size({size} / 2)));
const long W = {size} / sizeof(real), M = places[7], N = places[8], K = places[9];
const long am = places[11], ak = places[12], bk = places[14], bn = places[15], cm = places[17], cn = places[18];
for (long layer = 0; layer < places[6]; layer++) {{
const real *A = (real *)(addresses[places[0]] + places[1]) + layer * places[10];
const real *B = (real *)(addresses[places[2]] + places[3]) + layer * places[13];
real *C = (real *)(addresses[places[4]] + places[5]) + layer * places[16];
{body}
}}}}"""
"""C = A·B, for each layer of a stack. A is M × K, with the strides am and ak; and likewise for B and C."""


def _each(line: str, rows: int = 1, columns: int = 1) -> str:
    return "\n".join(line.format(i=i, j=j) for i, j in itertools.product(range(rows), range(columns)))


_BY_COLUMNS = f"""for (long m = 0; m < M; m += 2 * W) for (long n = 0; n < N; n += 6) {{
{_each("long m{i} = m + {i} * W < M - W ? m + {i} * W : M - W;", 2)}
{_each("long n{j} = n + {j} < N ? n + {j} : N - 1; const real *b{j} = B + n{j} * bn;", 1, 6)}
{_each("vector c{i}{j} = {{0}};", 2, 6)}
const real *a = A + m0;
for (long k = K, at = 0; k; k--, a += ak, at += bk) {{
vector a0 = *(vector *)a, a1 = *(vector *)(a + (m1 - m0));
{_each("c0{j} += a0 * b{j}[at]; c1{j} += a1 * b{j}[at];", 1, 6)}
}}
{_each("*(vector *)(C + m{i} + n{j} * cn) = c{i}{j};", 2, 6)}
}}"""
"""For am = cm = 1: columns of A, times entries of B."""

_BY_SUMS = f"""for (long m = 0; m < M; m += 4) for (long n = 0; n < N; n += 3) {{
{_each("long m{i} = m + {i} < M ? m + {i} : M - 1; const real *a{i} = A + m{i} * am;", 4)}
{_each("long n{j} = n + {j} < N ? n + {j} : N - 1; const real *b{j} = B + n{j} * bn;", 1, 3)}
{_each("vector c{i}{j} = {{0}};", 4, 3)}
for (long k = 0; k <= K - W; k += W) {{
{_each("vector y{j} = *(vector *)(b{j} + k);", 1, 3)}
{_each("vector x{i} = *(vector *)(a{i} + k); c{i}0 += x{i} * y0; c{i}1 += x{i} * y1; c{i}2 += x{i} * y2;", 4)}
}}
union {{ vector whole; half halves[2]; }} tile[12];
{_each("tile[3 * {i} + {j}].whole = c{i}{j};", 4, 3)}
for (long i = 0; i < 4 && m + i < M; i++) for (long j = 0; j < 3 && n + j < N; j++) {{
half lanes = tile[3 * i + j].halves[0] + tile[3 * i + j].halves[1];
real sum = 0;
_Pragma("GCC unroll 8") for (long lane = 0; lane < W / 2; lane++) sum += lanes[lane];
for (long k = K / W * W; k < K; k++) sum += A[(m + i) * am + k] * B[k + (n + j) * bn];
C[(m + i) * cm + (n + j) * cn] = sum;
}}}}"""
"""For ak = bk = 1: rows of A, times columns of B."""


class Kernel(NamedTuple):
    """One way to take a product. It needs some of the arrays to be contiguous along certain axes."""

    body: str
    transposed: bool
    """Whether it takes Cᵀ = Bᵀ·Aᵀ."""
    contiguous: tuple[int | None, int | None]
    """That axis of each factor, counted from the end."""

    def copied(self, factors: Sequence[Array]) -> list[bool]:
        """Which factors must first be laid out anew."""
        return [
            not isinstance(part.source, Buffer) or (axis is not None and part.layout.stride(axis) != 1)
            for part, axis in zip(factors, self.contiguous)
        ]


def kernel_for(left: Array, right: Array, result: Array) -> Kernel | None:
    """That which copies least; None if the product is left to BLAS."""
    (*_, rows, columns), terms = result.shape, left.shape[-1]
    if not result.dtype.is_floating_point or math.prod(result.shape) * terms > MOST_TERMS:
        return None
    lanes, strides = vector_bytes() // result.dtype.itemsize, result.layout.stride()
    kernels = [Kernel(_BY_COLUMNS, False, (-2, None))] * (strides[-2] == 1 and rows >= lanes)
    kernels += [Kernel(_BY_COLUMNS, True, (None, -1))] * (strides[-1] == 1 and columns >= lanes)
    kernels += [Kernel(_BY_SUMS, False, (-1, -2))] * (terms >= FEWEST_VECTORS * lanes or not kernels)

    def work(kernel: Kernel) -> int:
        return sum(part.layout.numel() * copied for part, copied in zip((left, right), kernel.copied((left, right))))

    return min(kernels, key=work)


class Product:
    """As a `Source` is for a loop."""

    def __init__(self, kernel: Kernel, arrays: Sequence[Array], place: Callable[[Buffer], tuple[int, int]]) -> None:
        """`arrays` are the two factors and the result."""
        if kernel.transposed:
            arrays = [Array(arrays[index].source, arrays[index].layout.mT) for index in (1, 0, 2)]
        layouts = [array.layout if array.layout.ndim > 2 else array.layout[None] for array in arrays]
        dtype, self.places, self.numbers = layouts[0].dtype, list[int](), list[float]()
        for source, layout, _ in arrays:
            assert isinstance(source, Buffer)
            address, offset = place(source)
            self.places += [address, offset + int(layout.storage_offset()) * dtype.itemsize]
        self.places += [*layouts[2].shape, layouts[0].shape[2], *(own for part in layouts for own in part.stride())]
        self.definition = _FRAME.format(arguments=ARGUMENTS, kind=C_TYPES[dtype], size=vector_bytes(), body=kernel.body)
