"""The self-energy, block by block, from spaces with one particle more and one less.

With q = [c, H_int] and a running over c and all bath modes that c hops to, Sigma = Hartree + G_qq - G_qa G_aa^-1 G_aq.
In the full space the bath modes make no difference. In a truncated one they take up the error of the one-particle
poles, which would otherwise appear as false poles of Sigma next to zero and spoil Z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.engines.estimator import schur_complement
from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.selected_ci.determinants import ClusterOperator, apply, with_particle
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, ExcitationSeeds
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.invariants import RESOLUTION
from triqs_vca.engines.selected_ci.lanczos import poles_of_runs
from triqs_vca.engines.selected_ci.merging import merged
from triqs_vca.engines.selected_ci.states import SectorStates
from triqs_vca.model.symmetry import Symmetry, own_particle_hole
from triqs_vca.numerics.linalg import Array, Samples, dagger, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_LOWEST_FREQUENCY = 1e-3
"""No excitation below this energy survives truncation. It is in units of the hybridization."""


def _lift(lowest: float) -> float:
    """Return what is added to all excitation energies if the lowest is negative, and else zero.

    The ground state's energy is then further from converged than theirs, and particles and holes would mix into false
    poles. The true value is positive and smaller than these errors, so it is put as far above zero as it was below.
    """
    return -2 * min(lowest, 0.0)


def _lowest_excitation(poles: Poles) -> float:
    """Return the energy of the lowest pole that has a noticeable weight, or of the highest if none has."""
    noticeable = poles.energies[poles.weights > RESOLUTION]
    return noticeable.min(initial=poles.energies.max())


class BlockSelfEnergy(NamedTuple):
    """One block of Sigma as a sum of poles, and what the next stage needs to select determinants for it.

    Attributes:
        poles: The block of Sigma, less its constant.
        w: The energy of the lowest excitations, which is the lowest frequency that matters.
        mixing: The combinations q - Re Sigma(iw) c of the seeds, whose correction vectors are those of Sigma.
        lowest: The lowest excitation energy of all as it came out, which truncation can make negative.
    """

    poles: Poles
    w: float
    mixing: Array
    lowest: float

    def target(self, adding: bool) -> CorrectionVectors:
        """Return the correction vectors of Sigma at w, for `adding` a particle or else for removing one."""
        mixing = self.mixing if adding else self.mixing.conj()
        shifts = np.full(mixing.shape[1], self.w + _lift(self.lowest))
        return CorrectionVectors(mixing, shifts)


class _SeedOperators(NamedTuple):
    """The c and the q of one impurity mode, or their adjoints.

    Attributes:
        c: The first, with its bosons' factors; None without bosons, where a simpler kernel serves.
        q: The terms whose sum is the second, over the strength of the interaction.
    """

    c: ClusterOperator | None
    q: list[ClusterOperator]

    @staticmethod
    def of(model: AndersonModel, mode: int, strength: float, adding: bool) -> "_SeedOperators":
        """Return the operators of a mode that add an electron, or else remove one."""
        atom = model.reference.atom
        quanta = model.quanta
        c = atom.matrix(atom.annihilator(mode))
        q = atom.matrix(atom.commutator(mode))
        if adding:
            c = c.T
            q = q.conj().T
        of_electrons = model.local_operator(q / strength, quanta.removal)
        if not quanta:
            return _SeedOperators(None, [of_electrons])
        of_bosons = model.local_operator(c / strength, quanta.recoil)
        return _SeedOperators(model.local_operator(c, quanta.removal), [of_electrons, of_bosons])


class SigmaBlock:
    """Impurity modes that Sigma connects, with their bath: the operators whose spectrum gives one block of Sigma.

    The operators, and so the seeds of a Lanczos run, are in this order: the c of the impurity modes, those of the bath
    modes, and (q - Hartree c) / `strength` for each impurity mode.

    Attributes:
        modes: The impurity modes.
        bath: The bath modes.
        strength: The size of their interaction, by which q is divided.
        sides: True for adding a particle and False for removing one, unless particle-hole symmetry gives the second.
    """

    def __init__(self, model: AndersonModel, modes: Array) -> None:
        atom = model.reference.atom
        species = np.unique(model.charges.species[modes])
        self.model = model
        self.modes = modes
        self.bath = np.concatenate([model.baths[one] for one in species])
        self.strength = largest(atom.strengths[modes])

        self._exchange = self._exchange_matrix(own_particle_hole(modes, model.reference.symmetries))
        self.sides = (True, False) if self._exchange is None else (True,)

        self._operators = {
            adding: [_SeedOperators.of(model, a, self.strength, adding) for a in modes] for adding in (False, True)
        }

    @property
    def n_seeds(self) -> int:
        """The number of operators: c and q for each impurity mode, and c for each bath mode."""
        return 2 * len(self.modes) + len(self.bath)

    def _exchange_matrix(self, exchange: Symmetry | None) -> Array | None:
        """Return what particle-hole exchange does to c, the bath levels and q; or None if it cannot be used."""
        if exchange not in self.model.transformations:
            return None
        on_all_modes = self.model.transformations[exchange]
        own_modes = np.concatenate([self.modes, self.bath])
        on_c = on_all_modes[np.ix_(own_modes, own_modes)]
        on_q = -on_all_modes[np.ix_(self.modes, self.modes)]
        return block_diag(on_c, on_q)

    def excitations(
        self, hamiltonian: Hamiltonian, states: SectorStates, root: int, static: Array, adding: bool
    ) -> ExcitationSeeds:
        """Return what the block's operators make of one ground state, or their adjoints if `adding` a particle.

        Args:
            hamiltonian: The system.
            states: The ground states of a sector.
            root: Which of them.
            static: The Hartree term Sigma(inf).
            adding: Whether a particle is added, rather than removed.
        """
        space = states.space
        vector = states.vectors[root]
        operators = self._operators[adding]
        of_impurity = []
        for mode, (c, _) in zip(self.modes, operators):
            of_impurity.append(with_particle(space, vector, mode, adding) if c is None else apply(c, space, vector))
        seeds = of_impurity + [with_particle(space, vector, mode, adding) for mode in self.bath]

        own_static = static[np.ix_(self.modes, self.modes)] / self.strength
        for row, (_, q) in zip(own_static.conj() if adding else own_static, operators):
            minus_hartree = [(own, -value * amplitudes) for value, (own, amplitudes) in zip(row, of_impurity)]
            seeds.append(merged([*(apply(term, space, vector) for term in q), *minus_hartree]))
        return ExcitationSeeds(hamiltonian, states.energies[root], seeds)

    def _joint_green(self, hamiltonian: Hamiltonian, spectra: dict[bool, Poles], lift: float) -> Poles:
        """Return the Green's function of all of the block's operators, with particles above zero and holes below.

        Args:
            hamiltonian: The system, in whose orbitals the bath's operators are.
            spectra: The excitations for adding a particle (True) and for removing one (False).
            lift: What is added to all excitation energies.
        """
        sides = []
        for adding, poles in spectra.items():
            lifted = Poles(poles.energies + lift, poles.amplitudes)
            sides.append(lifted if adding else lifted.particle_hole_image())

        if self._exchange is not None:  # The holes are the image of the particles.
            identity = np.eye(len(self.modes))
            to_levels = block_diag(identity, hamiltonian.orbitals[np.ix_(self.bath, self.bath)], identity)
            exchange_in_orbitals = dagger(to_levels) @ self._exchange @ to_levels.conj()
            sides.append(sides[0].particle_hole_image().transformed(exchange_in_orbitals))
        return Poles.joined(sides)

    def _mixing(self, joint: Poles, w: float) -> Array:
        """Return as columns the combinations q - a G_aa^-1 G_aq of the operators, given their Green's function.

        G_aa^-1 G_aq is averaged over iw and -iw. The columns are scaled so that their correction vectors at the
        frequency w have the norm one between them.
        """
        size = len(self.modes)
        G = joint(np.array([1j * w, -1j * w]))
        G_aa = G[:, :-size, :-size]
        G_aq = G[:, :-size, -size:]
        ratio = np.mean(np.linalg.pinv(G_aa) @ G_aq, axis=0)
        if not np.iscomplexobj(joint.amplitudes):
            ratio = ratio.real
        mixing = np.vstack([-ratio, np.eye(size)])

        denominators = w + np.abs(joint.energies)
        correction_vectors = (dagger(joint.amplitudes) @ mixing) / denominators[:, None]
        norms = np.linalg.norm(correction_vectors, axis=0)
        mixing /= np.maximum(norms, RESOLUTION / self.model.reference.scale) * np.sqrt(size)
        return mixing

    def self_energy(self, hamiltonian: Hamiltonian, runs: dict[bool, list[LanczosRun]], depth: int) -> BlockSelfEnergy:
        """Return G_qq - G_qa G_aa^-1 G_aq, which is this block of Sigma less its constant.

        Args:
            hamiltonian: The system.
            runs: The Lanczos runs for each of the `sides`, which carry the weights of their ground states.
            depth: The number of poles wanted on the real axis.
        """
        floor = _LOWEST_FREQUENCY * self.model.coupling
        spectra = {adding: poles_of_runs(own_runs, depth, floor) for adding, own_runs in runs.items() if own_runs}
        lowest = min(_lowest_excitation(poles) for poles in spectra.values())
        lift = _lift(lowest)
        w = max(float(lowest) + lift, floor)

        joint = self._joint_green(hamiltonian, spectra, lift)
        mixing = self._mixing(joint, w)

        size = len(self.modes)
        scaled_poles = schur_complement(joint, size, self.model.margin).poles
        poles = scaled_poles.transformed(self.strength * np.eye(size))
        return BlockSelfEnergy(poles, w, mixing, float(lowest))


class DistinctBlocks:
    """The fewest blocks from which symmetry gives the whole self-energy.

    Attributes:
        computed: The blocks for which Lanczos is run. The others are their images, or have no interaction.
    """

    def __init__(self, model: AndersonModel) -> None:
        self.model = model
        self.computed: list[SigmaBlock] = []
        self._known: list[Array] = []  # The groups of modes that are computed, particle-hole images, or free.
        self._particle_hole_images: list[tuple[int, Symmetry]] = []

        for group in sorted(model.invariants.groups, key=len):
            if model.invariants.follows_from(group, self._known):
                continue
            self._known.append(group)
            source = self._particle_hole_source(group)
            if source is not None:
                self._particle_hole_images.append(source)
            elif model.reference.atom.interacting_modes[group].any():
                self.computed.append(SigmaBlock(model, group))

    def _particle_hole_source(self, group: Array) -> tuple[int, Symmetry] | None:
        """Return the number of a computed block and a particle-hole symmetry that takes it to the group, if any."""
        for number, block in enumerate(self.computed):
            for symmetry in self.model.reference.symmetries:
                if symmetry.particle_hole and set(symmetry.image[block.modes]) == set(group):
                    return number, symmetry
        return None

    def assemble(self, static: Array, block_sigmas: Sequence[BlockSelfEnergy]) -> SelfEnergy:
        """Return the self-energy of all modes, from its constant and the poles of each computed block."""
        size = self.model.size
        parts = []
        for sigma, block in zip(block_sigmas, self.computed):
            to_all_modes = np.eye(size)[:, block.modes]
            parts.append(sigma.poles.transformed(to_all_modes))
        images = [exchange.carry(parts[number], np.arange(size)) for number, exchange in self._particle_hole_images]

        known = Poles.joined([Poles.none(size), *parts, *images])
        return SelfEnergy(static, self.model.invariants.completed(known, self._known))

    def assemble_samples(self, parts: Sequence[Samples]) -> Samples:
        """Return Sigma(z) - Sigma(inf) of all modes, from its values in each computed block.

        The system must be real, and have no particle-hole symmetry.
        """
        size = self.model.size
        known = np.zeros((len(parts[0]), size, size), complex)
        for values, block in zip(parts, self.computed):
            known[:, block.modes[:, None], block.modes] = values

        real_part = self.model.invariants.filled_in(known.real, self._known)
        imaginary_part = self.model.invariants.filled_in(known.imag, self._known)
        return real_part + 1j * imaginary_part
