"""The grand potential as a function of the reference system, and the search for its parameters."""
