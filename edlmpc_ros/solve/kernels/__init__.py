"""The stage-wise solver's loops, in the subset of Python that `native.from_python` compiles.

`restart` is the entry. `sqp` improves the `iterates`, each a `rollout` of the `prediction`. Their
`qp` is solved by an `active_set` or else an `interior_point` method, on the `riccati` recursion.
"""
