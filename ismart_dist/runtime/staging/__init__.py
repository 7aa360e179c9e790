"""The one way to make a function of tensors fast: plain, replayed, compiled, captured as a CUDA graph, or the last two.

`Stager` is the interface, and knows nothing of what the function computes. All ways begin with one `record`.
"""

from .stager import Stager
from .tiles import rows_of_tile

__all__ = ["Stager", "rows_of_tile"]
