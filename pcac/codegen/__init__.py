"""From the compiled layer to C, and from that to an FMU.

Kernels keep to a subset of Python:

- types: `int`, `float`, `bool`, `Vector`, `Matrix`, `Stack`, `Integers`, a `Struct`, and in a
  struct also `X. Time: None` and `tuple[X, ...]`. Annotations are binding, and a variable keeps its
  first type.
- statements: assignment (also chained, augmented, and of written-out tuples or a shape), `if`,
  `while`, `for` over a `range`, `break`, `continue`, `return` of one value.
- arrays: `a[i]`, `a[i, j]`, `a[i:j]`, `len`, `.shape`, `.size`, `flat`. No negative index, and no
  check of bounds.
- numbers: arithmetic, comparisons, `and`, `or`, `not`, `x if c else y`, bit operations; `//` and
  `%` only without negative operands; `min`, `max`, `abs`, `int`, `float`; `sqrt`, `exp`, `log`,
  `floor`, `isnan`, `isfinite`, `inf` and `nan` from `math`; module constants.
- calls: other kernels, by position and without recursion, and the primitives in
  `_jit/primitives.py`.

Only `dot`, `add_tile` and the Cholesky factorisation are written in C by hand, in
`codegen/_support.py`. A condition on a part that a controller lacks, or on a field that no kernel
changes, is settled as the C is written.

The translator is our own, since Pyccel 2.2 puts a struct's arrays on the heap, needs the STC
library and a Fortran compiler, and has neither optional parts nor flat views.
"""

from .fmu import generate_fmu
from .generate import generate_c

__all__ = ["generate_c", "generate_fmu"]
