"""Causal matrix functions of frequency with a discrete spectrum, such as a cluster's self-energy."""
