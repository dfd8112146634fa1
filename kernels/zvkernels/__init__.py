"""Numba kernels over NumPy buffers. Private to zvnumba; callers check sizes first."""
