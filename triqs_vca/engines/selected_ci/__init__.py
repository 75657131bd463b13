"""Selected configuration interaction in the bath's natural orbitals, for three to seven orbitals."""

MOST_MODES = 63
"""A determinant is an integer of 64 bits. The sign is left free, so that -1 can mark an empty place in a hash table."""

STAGE_RATIO = 2.5
"""Each stage is this much larger than the last. Errors fall about as the root of the size, so two stages back the
self-energy differs by a little more than the error that is left."""
