"""The stage-wise solver's loops, in the subset of Python that `native.from_python` compiles.

`sqp` iterates along the `prediction`. Each iteration's `qp` is solved by an `active_set` method or
else an `interior_point` one, and both take their steps from the `riccati` recursion.
"""
