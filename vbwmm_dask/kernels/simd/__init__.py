"""Vector arithmetic for numba, and the memory layout that it needs."""
