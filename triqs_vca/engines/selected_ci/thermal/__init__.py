"""Selected CI at T > 0: the same spaces and Lanczos runs, for many states with Boltzmann weights.

The cluster's bath is short, and has few levels within some T of zero. `census.py` lists its thermal states roughly.
`population.py` keeps some tens of them to stand for all, and refines their weights. `state_green.py` gives the Green's
function of one state, and `thermal_mean.py` the mean over all. `thermal_solve.py` is the outline, and
doc/engines.md describes the method.
"""
