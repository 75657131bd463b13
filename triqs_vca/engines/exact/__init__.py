"""Exact diagonalisation: the Lanczos method in the whole of each sector, without storing the Hamiltonian's matrix.

`engine.py` has the outline. `ground.py` finds the ground states and `lanczos.py` their excitations. `basis.py`,
`hamiltonian.py` and `kernel.py` provide the product of H with a vector.
"""
