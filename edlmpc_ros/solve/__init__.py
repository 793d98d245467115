"""A problem in, a plan out. It knows no history, no time, and no term by name.

`laws` is the one interface. A linear model without limits gets a `gain`. All else goes through
`stagewise`, which lays out the data for the compiled loops in `kernels`.
"""
