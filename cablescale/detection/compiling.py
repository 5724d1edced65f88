"""How the loops of pass 2 are compiled.

A loop allocates nothing and checks no bounds: its caller hands it C-contiguous arrays of the right shapes, always of
the same types. That halves the time to compile it, and spares it the counting of references.

LLVM makes a masked store of `x[i] = max(x[i], y)`, which on AMD processors costs more than all the rest of a loop.
Where x is not negative, the loops therefore write `abs(max(x[i], y))`.
"""

from collections.abc import Callable
from typing import Any

import numba

from cablescale.filtering.kernels.lanes import LEAN, lean

Decorator = Callable[[Callable[..., Any]], Any]

_HIDDEN: dict[str, Any] = LEAN | {"no_cpython_wrapper": True}

# For arrays that hold no NaN. Sums may be reordered, so that they run on vectors.
vectorised: Decorator = numba.njit(cache=True, fastmath={"reassoc", "contract", "nsz", "arcp", "nnan"}, **LEAN)
# For arrays that hold no inf either. Only then does LLVM run a conditional sum on vectors.
vectorised_finite: Decorator = numba.njit(cache=True, fastmath=True, **LEAN)
# For a loop that goes cell by cell.
scalar: Decorator = lean
# For what only compiled code calls. It is compiled into its callers.
helper: Decorator = numba.njit(**_HIDDEN)
