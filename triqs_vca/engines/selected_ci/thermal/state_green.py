"""The Green's function of one thermal state, for one block of modes, at frequencies off the real axis.

    g_m(z) = <m|c (z - H + E_m)^-1 c+|m> + <m|c+ (z + H - E_m)^-1 c|m>

It is not measured directly. Each state gets its own self-energy by the estimator of `blocks.py`, and
g_m = (z - h' - Delta' - Sigma_m)^-1. Truncation shifts the one-particle poles of each state differently, and a mean
that was taken before this step would take those shifts for a lifetime.
"""

from typing import NamedTuple

import numpy as np

from triqs_vca.engines.selected_ci.blocks import SigmaBlock
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, times
from triqs_vca.engines.selected_ci.impurity_state import hartree_of_bosons, polaron_state
from triqs_vca.engines.selected_ci.lanczos import block_lanczos
from triqs_vca.engines.selected_ci.orbitals import impurity_density
from triqs_vca.engines.selected_ci.satellites import satellites
from triqs_vca.engines.selected_ci.states import SectorStates, ensemble_of
from triqs_vca.numerics.linalg import Array, Samples, hermitian_part
from triqs_vca.numerics.self_energy import green

_RESIDUAL = 0.03
"""The residual of each seed at the first frequency at which a Lanczos run ends. The error is about its square."""

_FEWEST_STEPS = 16
"""A run of the first level takes at least so many steps, which resolve the Hubbard bands above the real axis."""


class Source(NamedTuple):
    """A state with what all its Lanczos runs need.

    Attributes:
        root: The state, with the energy of H itself and not of any penalty.
        density: Its one-body density matrix on the impurity.
        static: Its Hartree term.
        shift: The frequency for which determinants are selected. It makes H - E positive.
    """

    root: SectorStates
    density: Array
    static: Array
    shift: float

    @staticmethod
    def of(hamiltonian: Hamiltonian, whole: SectorStates, space: Array, shift: float) -> "Source":
        """Return a state that is cut down to some of its determinants.

        Its amplitudes stay as they are, since those of a large space are better than any that a small one can find.
        """
        vectors = whole.vectors[:, np.searchsorted(whole.space, space)]
        root = whole._replace(space=space, vectors=vectors / np.linalg.norm(vectors))
        model = hamiltonian.model
        vector = root.vectors[0]
        energy = np.vdot(vector, times(hamiltonian.matrix(root.space), vector)).real
        density = impurity_density(model, [root], ensemble_of([root]))
        of_bosons = hartree_of_bosons(model, polaron_state(model, [root], ensemble_of([root])), density)
        static = hermitian_part(model.reference.atom.hartree(density)) + of_bosons
        return Source(root._replace(energies=np.array([energy])), density, static, shift)


class StateGreen(NamedTuple):
    """One block of one state's Green's function, and the runs that gave it.

    Attributes:
        values: g_m at each frequency.
        static: The block of the state's Hartree term.
        mixing: The combinations of the seeds whose correction vectors are those of Sigma_m, as columns.
        spaces: The determinants for adding a particle (True) and for removing one (False).
        steps: The Lanczos steps for each.
        converged: False if a run was cut short.
    """

    values: Samples
    static: Array
    mixing: Array
    spaces: dict[bool, Array]
    steps: dict[bool, int]
    converged: bool


def _target(block: SigmaBlock, source: Source, adding: bool, before: StateGreen | None) -> CorrectionVectors:
    """Return the correction vectors of Sigma_m, or of the seeds q alone if there is no Sigma_m from `before`."""
    size = len(block.modes)
    mixing = np.eye(block.n_seeds)[:, -size:] if before is None else before.mixing
    shares = np.full(size, 1 / size)
    return CorrectionVectors(mixing if adding else mixing.conj(), np.full(size, source.shift), shares, slopes=False)


def state_green(
    hamiltonian: Hamiltonian, block: SigmaBlock, source: Source, z: Array, sizes: list[int], before: StateGreen | None
) -> StateGreen:
    """Return one block of a state's Green's function at the frequencies z, of which the first is i pi T.

    Args:
        hamiltonian: The system.
        block: The modes.
        source: The state.
        z: The frequencies.
        sizes: The determinants of each run after each round of selection. Without any, the spaces of `before` stay as
            they are, and no run is shorter than it was.
        before: An earlier result for this state and block, whose spaces are the start.
    """
    model = hamiltonian.model
    size = len(block.modes)
    checks = np.eye(block.n_seeds) / _RESIDUAL
    joint = np.zeros((len(z), block.n_seeds, block.n_seeds), complex)
    spaces = {}
    steps = {}
    converged = True
    for adding in (True, False):
        excitations = block.excitations(hamiltonian, source.root, 0, source.static, adding)
        space = None if before is None else before.spaces[adding]
        least_steps = _FEWEST_STEPS if before is None else 0
        if sizes:
            space = excitations.select(space, _target(block, source, adding, before), sizes)
        elif before is not None:
            least_steps = before.steps[adding]
        assert space is not None
        run, steps[adding] = block_lanczos(*excitations.within(space), z[0].imag, checks, least_steps)
        spaces[adding] = space
        runs = [] if run is None else [run]
        for part in runs + satellites(excitations, space):
            joint += part(z) if adding else -part(-z.conj()).conj()  # Holes give -G(-z)^T.
            converged = converged and part.converged

    # Sigma_m = Hartree + G_qq - G_qa G_aa^-1 G_aq, where a runs over c and the bath.
    ratio = np.linalg.solve(joint[:, :-size, :-size], joint[:, :-size, -size:])
    dynamic = block.strength**2 * (joint[:, -size:, -size:] - joint[:, -size:, :-size] @ ratio)
    rows, columns = np.ix_(block.modes, block.modes)
    static = source.static[rows, columns]
    one_body = (model.reference.levels + model.reference.bath(z))[:, rows, columns]

    ratio_at_minus_z = np.linalg.solve(joint[0, :-size, :-size].conj().T, joint[0, -size:, :-size].conj().T)
    mean_ratio = (ratio[0] + ratio_at_minus_z) / 2
    mixing = np.vstack([-mean_ratio if model.dtype.kind == "c" else -mean_ratio.real, np.eye(size)])
    return StateGreen(green(z, one_body, static + dynamic), static, mixing, spaces, steps, converged)
