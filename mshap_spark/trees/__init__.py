"""Tree ensembles as flat arrays, and the numba kernels over them."""
