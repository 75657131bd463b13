"""Selected configuration interaction (CI) in the bath's natural orbitals, for up to seven orbitals.

The Hamiltonian is diagonalised in a *space*: a list of the Slater determinants that matter most. The ground states and
their excitations each have spaces of their own, which grow in *stages* until the self-energy has converged.
doc/engines.md describes the method, and `engine.py` is its outline.
"""

NARROW_MODES = 63
"""Up to so many spin-orbitals, a determinant is an integer of 64 bits. The sign is left free, so that -1 can mark an
empty place in a hash table."""

WORD_MODES = 61
"""A larger cluster has determinants of 128 bits, in two words that each hold so many spin-orbitals; see `bits.py`."""

MOST_MODES = 2 * WORD_MODES
"""The most spin-orbitals of a cluster. That is seven sites for each orbital of an f shell."""

STAGE_RATIO = 2.5
"""Each stage has this many times as many determinants as the last. Errors fall about as the root of the size, so two
stages back the self-energy differs by a little more than the error that is left."""
