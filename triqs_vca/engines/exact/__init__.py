"""Exact diagonalisation: matrix-free Lanczos in the whole of each sector."""
