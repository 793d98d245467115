"""Machine code through llvmlite, with no C compiler.

`record` is the data that Python shares with it. `from_python` translates the solver's loops and
`from_casadi` a model's expressions, and `library` compiles, caches and loads the result.
"""
