"""Wilson's numerical renormalisation group (NRG) with the full density matrix, on the chain of a fitted bath.

This is the option `engine="iterative"`. `engine.py` has the outline: `wilson_chain.py` orders the bath by energy,
`shells.py` diagonalises it site by site, `full_density_matrix.py` weights the states of all shells, and
`measurements.py` turns their transitions into the self-energy and the susceptibility. The loops over a shell's blocks
are compiled, and are in the files `shell_*.py` and `transitions.py`.

The method is reviewed by Bulla, Costi and Pruschke, Rev. Mod. Phys. 80, 395 (2008).
"""
