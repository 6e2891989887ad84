"""Tree ensembles as flat arrays, and the numba kernels that predict and explain them.

Start at `forest.py` for the arrays, and `treeshap.py` for the formula.
"""
