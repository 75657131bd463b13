"""The cores, the memory and the MPI ranks that a solve may use."""
