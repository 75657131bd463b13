"""The kinds of bath that a cluster can get."""
