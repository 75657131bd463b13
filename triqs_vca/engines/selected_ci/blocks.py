"""The self-energy from spaces with one particle more and one less.

With q = [c, H_int] and a running over c and all bath modes that c hops to, Sigma = Hartree + G_qq - G_qa G_aa^-1 G_aq.
In the full space the bath modes make no difference. In a truncated one they take up the error of the one-particle
poles, which would otherwise appear as false poles of Sigma next to zero and spoil Z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.estimator import schur_complement
from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.selected_ci.determinants import apply, with_particle
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, Excitations
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.invariants import RESOLUTION
from triqs_vca.engines.selected_ci.lanczos import spectrum
from triqs_vca.engines.selected_ci.orbitals import impurity_density
from triqs_vca.engines.selected_ci.states import States
from triqs_vca.model.symmetry import Symmetry, own_particle_hole
from triqs_vca.numerics.linalg import Array, Samples, dagger, hermitian_part, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_LOWEST_FREQUENCY = 1e-3
"""In units of the hybridization. No excitation below this survives truncation."""


def hartree(model: Model, multiplet: Sequence[States], ensemble: Ensemble) -> Array:
    """Return Sigma(inf)_ac = sum U_abcd <c+_b c_d> in an ensemble, with every symmetry exact."""
    half, everything = np.eye(model.size) / 2, np.arange(model.size)
    excess = model.invariants.project(impurity_density(model, multiplet, ensemble)) - half
    for exchange in [s for s in model.reference.symmetries if s.particle_hole][:1]:  # Others differ by a rotation.
        excess = (excess + exchange.carry_samples(excess, everything)) / 2
    return hermitian_part(model.reference.atom.hartree(excess + half))


def _lift(lowest: float) -> float:
    """Return what is added to all excitation energies if the lowest is negative.

    The ground state's energy is then further from converged than theirs, and particles and holes would mix into false
    poles. The true value is positive and smaller than these errors, so it is put as far above zero as it was below.
    """
    return -2 * min(lowest, 0.0)


class Spectrum(NamedTuple):
    """What the runs of one block give.

    Attributes:
        poles: The block of Sigma, less its constant.
        w: The energy of the lowest excitations, which is the lowest frequency that matters.
        mixing: The combinations q - Re Sigma(iw) c of the seeds, whose correction vectors are those of Sigma.
        lowest: The lowest excitation energy of all, as it came out.
    """

    poles: Poles
    w: float
    mixing: Array
    lowest: float

    def target(self, adding: bool) -> CorrectionVectors:
        return CorrectionVectors(
            self.mixing if adding else self.mixing.conj(), np.full(self.mixing.shape[1], self.w + _lift(self.lowest))
        )


class Block:
    """Impurity modes that Sigma connects, with their bath.

    Attributes:
        modes: The impurity modes.
        bath: The bath modes.
        unit: The size of their interaction, by which q is divided.
        sides: True for adding a particle and False for removing one, unless symmetry gives the second.
    """

    def __init__(self, model: Model, modes: Array) -> None:
        self.model, self.modes, reference = model, modes, model.reference
        self.bath = np.concatenate([model.baths[s] for s in np.unique(model.charges.species[modes])])
        self.unit = largest(reference.atom.strengths[modes])
        self._exchange = self._exchange_matrix(own_particle_hole(modes, reference.symmetries))
        self.sides = (True, False) if self._exchange is None else (True,)
        atom = reference.atom
        self._commutators = [atom.matrix(atom.commutator(a)) for a in modes]
        self._plain = [atom.matrix(atom.annihilator(a)) for a in range(model.size)]

    @property
    def n_seeds(self) -> int:
        return 2 * len(self.modes) + len(self.bath)

    def _exchange_matrix(self, exchange: Symmetry | None) -> Array | None:
        """Return what particle-hole exchange does to c, the bath levels and q."""
        if exchange not in self.model.transformations:
            return None
        whole, own = self.model.transformations[exchange], np.concatenate([self.modes, self.bath])
        return block_diag(whole[np.ix_(own, own)], -whole[np.ix_(self.modes, self.modes)])

    def excitations(
        self, hamiltonian: Hamiltonian, states: States, root: int, static: Array, adding: bool
    ) -> Excitations:
        """Return what c, the bath modes and (q - Hartree c) / U make of one state, or else their adjoints."""
        space, vector = states.space, states.vectors[root]
        seeds = [with_particle(space, vector, mode, adding) for mode in (*self.modes, *self.bath)]
        for a, commutator in zip(self.modes, self._commutators):
            q = (commutator - sum(value * c for value, c in zip(static[a], self._plain))) / self.unit
            seeds.append(apply(self.model.local_operator(q.conj().T if adding else q), space, vector))
        return Excitations(hamiltonian, states.energies[root], seeds)

    def spectrum(self, hamiltonian: Hamiltonian, runs: dict[bool, list[LanczosRun]], depth: int) -> Spectrum:
        """Return the block of Sigma from the Lanczos runs of each side, which carry the weights of their states."""
        size, floor = len(self.modes), _LOWEST_FREQUENCY * self.model.coupling
        found = {adding: spectrum(own, depth, floor) for adding, own in runs.items() if own}
        edges = [
            poles.energies[poles.weights > RESOLUTION].min(initial=poles.energies.max()) for poles in found.values()
        ]
        lift = _lift(min(edges))
        sides = [Poles(poles.energies + lift, poles.amplitudes) for poles in found.values()]
        sides = [poles if adding else poles.particle_hole_image() for poles, adding in zip(sides, found)]
        if self._exchange is not None:
            to_levels = block_diag(np.eye(size), hamiltonian.orbitals[np.ix_(self.bath, self.bath)], np.eye(size))
            sides.append(
                sides[0].particle_hole_image().transformed(dagger(to_levels) @ self._exchange @ to_levels.conj())
            )
        joint = Poles.joined(sides)
        w = max(float(min(edges)) + lift, floor)
        G = joint(np.array([1j * w, -1j * w]))
        sigma = np.mean(np.linalg.pinv(G[:, :-size, :-size]) @ G[:, :-size, -size:], axis=0)
        mixing = np.vstack([-(sigma if np.iscomplexobj(joint.amplitudes) else sigma.real), np.eye(size)])
        norms = np.linalg.norm(dagger(joint.amplitudes) @ mixing / (w + np.abs(joint.energies))[:, None], axis=0)
        mixing /= np.maximum(norms, RESOLUTION / self.model.reference.scale) * np.sqrt(size)
        poles = schur_complement(joint, size, self.model.margin).poles
        return Spectrum(poles.transformed(self.unit * np.eye(size)), w, mixing, float(min(edges)))


class DistinctBlocks:
    """The fewest blocks that give the whole self-energy.

    Attributes:
        computed: The blocks for which Lanczos is run.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._known: list[Array] = []
        self.computed: list[Block] = []
        self._images: list[tuple[int, Symmetry]] = []
        exchanges = [symmetry for symmetry in model.reference.symmetries if symmetry.particle_hole]
        for group in sorted(model.invariants.groups, key=len):
            covered = np.linalg.eigvalsh(model.invariants.coverage(self._known)[np.ix_(group, group)])[0]
            if covered > np.sqrt(RESOLUTION):
                continue
            self._known.append(group)
            sources = (
                (k, exchange)
                for k, block in enumerate(self.computed)
                for exchange in exchanges
                if set(exchange.image[block.modes]) == set(group)
            )
            if source := next(sources, None):
                self._images.append(source)
            elif model.reference.atom.interacting_modes[group].any():
                self.computed.append(Block(model, group))

    def assemble(self, static: Array, spectra: Sequence[Spectrum]) -> SelfEnergy:
        """Return the self-energy of all modes."""
        unit = np.eye(self.model.size)
        parts = [found.poles.transformed(unit[:, block.modes]) for found, block in zip(spectra, self.computed)]
        parts += [exchange.carry(parts[k], np.arange(len(unit))) for k, exchange in self._images]
        known = Poles.joined([Poles.none(len(unit)), *parts])
        return SelfEnergy(static, self.model.invariants.completed(known, self._known))

    def assemble_samples(self, parts: Sequence[Samples]) -> Samples:
        """Do the same for values of the blocks, if the system is real and has no particle-hole symmetry."""
        known = np.zeros((len(parts[0]), self.model.size, self.model.size), complex)
        for values, block in zip(parts, self.computed):
            known[:, block.modes[:, None], block.modes] = values
        real, imaginary = (self.model.invariants.filled_in(part, self._known) for part in (known.real, known.imag))
        return real + 1j * imaginary
