"""A recording as a few fused loops in C, for a CPU.

Two thirds of a replayed step go to its thousand small operators, each of which allocates its result and passes through
memory. Inductor would fuse them, but takes a minute, which is the whole of a default run. All shapes are fixed here,
so little is left to decide, and plain C with no headers compiles in a second or two.

`lowering` turns operators into the statements of `loops`, by the formulas of `formulas`. `source` writes those in C,
`library` compiles that, and `program` runs it. Large products, and any operator without a formula, stay torch's.
"""

from .program import Program, fused

__all__ = ["Program", "fused"]
