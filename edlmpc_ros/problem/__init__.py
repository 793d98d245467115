"""What is asked: a model and a list of terms, each of which gives residuals or limits' rows.

`problem` has the list. `term` says what a term is, and `layout` where its rows find their values.
"""
