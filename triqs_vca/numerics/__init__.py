"""Matrices, sums of poles, frequency integrals, threads and ranks."""
