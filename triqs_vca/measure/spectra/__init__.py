"""From a solved cluster to a continuous self-energy and susceptibility on the real axis."""
