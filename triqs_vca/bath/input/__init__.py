"""From a user's values of Delta, on any axis, to a causal function of z."""
