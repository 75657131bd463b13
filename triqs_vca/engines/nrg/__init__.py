"""Iterative diagonalisation: Wilson's numerical renormalisation group, on the chain of a fitted bath."""
