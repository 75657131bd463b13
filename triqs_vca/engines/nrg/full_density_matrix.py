"""NRG's backward sweep: the full density matrix of the Wilson chain, and correlation functions in it.

The states that each shell drops, times all configurations of the modes after it, are a complete basis (Anders and
Schiller). The density matrix is taken as diagonal in it, and each matrix element of an operator is read in the first
shell that drops one of its two states (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402). Sum rules then hold.
The last shell drops all of its states.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.nrg.multiplets import Label, Operator
from triqs_vca.engines.nrg.recoupling import multiplicity
from triqs_vca.engines.nrg.shells import Counts, Shell, Sweep, applied
from triqs_vca.model.polarons import PolaronState
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array

IMPROBABLE = 1e-13
"""States that have less weight than this are never the initial state. That is most of those that a shell keeps."""

_IMPROBABLE_IF_TRUNCATED = 1e-8
"""If the sweep is not exact, dropped states below this Boltzmann weight get none, and the others share theirs."""

Weights = dict[Label, Array]
"""Probabilities of whole multiplets by sector: a matrix on kept states, or a vector on the lowest dropped ones."""


class Transitions(NamedTuple):
    """Terms of the Lehmann sum <{A_i(t), A_j^dagger}> = sum_k a_ik conj(a_jk) exp(-i e_k t), for some operators A_i.

    Attributes:
        energies: The energy e_k that the operators take away in each transition.
        amplitudes: The a_ik: the matrix element of A_i, times the root of the initial state's weight.
    """

    energies: Array
    amplitudes: Array

    def reversed(self) -> "Transitions":
        """Turn transitions that the adjoints A_i^dagger make into terms of the A_i, which go the other way."""
        return Transitions(-self.energies, self.amplitudes.conj())


class _InitialStates(NamedTuple):
    """The populated states of one sector of a shell: eigenstates of rho among the kept ones, then the dropped ones.

    Attributes:
        energies: The mean energy of each.
        vectors: Each as a column in the shell's product basis, times the root of its probability. So the sector's
            density matrix is vectors vectors^dagger.
        kept: How many are made of kept states.
    """

    energies: Array
    vectors: Array
    kept: int


def _ground_state_weights(n_shells: int, ground: Counts) -> list[Weights]:
    """Return the probabilities of each shell's dropped multiplets at T = 0: all ground states of the last are equal."""
    degeneracy = sum(count * label.multiplicity for label, count in ground.items())
    weights: list[Weights] = [{} for _ in range(n_shells)]
    for label, count in ground.items():
        weights[-1][label] = np.full(count, label.multiplicity / degeneracy)
    return weights


def _log_bath_partition_functions(sweep: Sweep, temperature: float) -> Array:
    """Return ln Z_bath = sum_k ln(1 + exp(-e_k / T)) for each shell, with the levels e_k of its bath modes alone."""
    size = sweep.reference.size
    logs = []
    for modes in sweep.chain.steps:
        bath = slice(size, modes.stop)
        levels = np.linalg.eigvalsh(sweep.chain.one_body[bath, bath])
        logs.append(np.logaddexp(0, -levels / temperature).sum())
    return np.array(logs)


def _boltzmann_weights(sweep: Sweep, shells: Sequence[Shell], temperature: float) -> tuple[list[Weights], float]:
    """Return the probabilities of each shell's dropped multiplets at T > 0, and ln Z.

        p(s, shell n) = (2 S_s + 1) exp(-E_s / T) Z_bath(all modes) / Z_bath(modes up to n) / Z

    S_s is the spin of the multiplet s, and E_s its energy from the ground state of the last shell. Z_bath is the
    partition function of the bath alone. The ratio stands for the modes after the shell. Unlike the usual count of
    their states, it includes their hopping. Improbable multiplets are left out.
    """
    log_Z_bath = _log_bath_partition_functions(sweep, temperature)
    # The last shell's ground-state energy less that of each shell, which is the sum of the shifts after it.
    shifts_backwards = [shell.shift for shell in reversed(shells[1:])]
    later_shifts = np.cumsum([0.0, *shifts_backwards])[::-1]
    offsets = later_shifts / temperature + log_Z_bath[-1] - log_Z_bath

    logs_by_shell = []
    all_logs: list[Array] = []
    for shell, offset in zip(shells, offsets):
        logs_by_sector = {}
        for label, energies in shell.energies.items():
            dropped = energies[shell.kept.get(label, 0) :]
            logs_by_sector[label] = offset + np.log(label.multiplicity) - dropped / temperature
        logs_by_shell.append(logs_by_sector)
        all_logs.extend(logs_by_sector.values())
    log_weights = np.concatenate(all_logs)
    log_Z = np.logaddexp.reduce(log_weights)

    is_truncated = any(shell.truncated for shell in shells[:-1])
    threshold = log_Z + np.log(_IMPROBABLE_IF_TRUNCATED if is_truncated else IMPROBABLE)
    log_norm = np.logaddexp.reduce(log_weights[log_weights > threshold])
    weights = []
    for logs_by_sector in logs_by_shell:
        probabilities = {}
        for label, logs in logs_by_sector.items():
            probable = logs[logs > threshold]
            if len(probable):
                probabilities[label] = np.exp(probable - log_norm)
        weights.append(probabilities)
    return weights, log_Z


def _initial_states(shell: Shell, label: Label, rho: Array | None, dropped: Array) -> _InitialStates:
    """Return the populated states of one sector of a shell.

    Args:
        shell: The shell.
        label: The sector.
        rho: The reduced density matrix that the later shells leave on its kept states, if any.
        dropped: The probabilities of its lowest dropped states.
    """
    n_kept = shell.kept.get(label, 0)
    energies = shell.energies[label]
    vectors = shell.vectors[label]
    populated = slice(n_kept, n_kept + len(dropped))
    dropped_energies = energies[populated]
    dropped_vectors = vectors[:, populated] * np.sqrt(dropped)
    if rho is None:
        return _InitialStates(dropped_energies, dropped_vectors, kept=0)

    weights, states = np.linalg.eigh(rho)
    first_probable = weights.searchsorted(IMPROBABLE)
    states = states[:, first_probable:]
    kept_vectors = vectors[:, :n_kept] @ states * np.sqrt(weights[first_probable:])
    mean_energies = energies[:n_kept] @ np.abs(states) ** 2
    return _InitialStates(
        energies=np.concatenate([mean_energies, dropped_energies]),
        vectors=np.concatenate([kept_vectors, dropped_vectors], axis=1),
        kept=len(mean_energies),
    )


def _populated_sectors(shell: Shell, kept: Weights, dropped: Weights) -> dict[Label, _InitialStates]:
    """Return the populated states of each sector that has any, given the weights on kept and on dropped states."""
    labels = [label for label, rho in kept.items() if rho.trace().real > IMPROBABLE]
    labels.extend(dropped)
    sectors = {}
    for label in dict.fromkeys(labels):
        initial = _initial_states(shell, label, kept.get(label), dropped.get(label, np.zeros(0)))
        if len(initial.energies):
            sectors[label] = initial
    return sectors


def _trace_out_site(shell: Shell, populated: dict[Label, _InitialStates]) -> Weights:
    """Trace a shell's new modes out of its density matrix, which leaves one on the kept states of the shell before.

    rho'_kl = sum_s <k, s|rho|l, s>, where k and l are those kept states, and s are the states of the new modes.
    """
    reduced: Weights = {}
    for old_label, places_by_state in shell.places.items():
        parts = []
        for places in places_by_state:
            for place in places:
                if place.label in populated:
                    parts.append(populated[place.label].vectors[place.rows])
        if parts:
            roots = np.concatenate(parts, axis=1)
            reduced[old_label] = roots @ roots.conj().T
    return reduced


def _transitions_into(shell: Shell, final: Label, initial: _InitialStates, image: Array) -> Iterator[Transitions]:
    """Yield the transitions into the sector `final` of which at least one state is dropped in this shell.

    Where both states are kept, a later shell reads the element. The `image` is what the operators make of the
    `initial` states; its columns run over those states within each operator.
    """
    energies = shell.energies[final]
    bras = shell.vectors[final].conj().T
    n_kept = shell.kept.get(final, 0)
    n_dropped = len(energies) - n_kept
    n_initial = len(initial.energies)

    if n_dropped > 0:  # From any state to a dropped one.
        elements = (bras[n_kept:] @ image).reshape(n_dropped, -1, n_initial).swapaxes(0, 1)
        energy_lost = initial.energies - energies[n_kept:, None]
        yield Transitions(energy_lost.ravel(), elements.reshape(len(elements), -1))

    if n_kept > 0 and initial.kept < n_initial:  # From a dropped state to a kept one.
        by_operator = image.reshape(len(image), -1, n_initial).swapaxes(0, 1)
        elements = bras[:n_kept] @ by_operator[:, :, initial.kept :]
        energy_lost = initial.energies[initial.kept :] - energies[:n_kept, None]
        yield Transitions(energy_lost.ravel(), elements.reshape(len(elements), -1))


def _of_the_adjoints(
    shell: Shell, populated: dict[Label, _InitialStates], operator: Operator, share: float
) -> Iterator[Transitions]:
    """Yield a shell's terms in which A^dagger acts on the populated states. The multiplicities then cancel."""
    vectors = {label: states.vectors for label, states in populated.items()}
    for (final, initial), image in applied(shell.terms(operator, adjoint=True), vectors, shell.sizes).items():
        for transitions in _transitions_into(shell, final, populated[initial], share**0.5 * image):
            yield transitions.reversed()


class FullDensityMatrix:
    """The state of a Wilson chain at one temperature, made of the dropped states of all NRG shells.

        rho = sum_n sum_s p(s, n) |s, n><s, n| x (the normalised unit matrix of the modes after the shell n)

    Here s runs over the states that the shell n drops. At T > 0 the p are Boltzmann weights. At T = 0 the last shell's
    lowest states share all the weight.

    Attributes:
        numbers: The chain's quantum numbers.
        shells: The shells of the forward sweep.
        temperature: T, which may be zero.
        grand_potential: Omega of the cluster.
    """

    def __init__(self, sweep: Sweep, shells: Sequence[Shell], temperature: float, ground: Counts) -> None:
        """Sweep backwards. `ground` counts the ground multiplets in each sector, and is used at T = 0 only."""
        self.numbers = sweep.numbers
        self.shells = shells
        self.temperature = temperature
        self.grand_potential = float(sum(shell.shift for shell in shells))
        if temperature:
            weights, log_Z = _boltzmann_weights(sweep, shells, temperature)
            self.grand_potential -= temperature * log_Z
        else:
            weights = _ground_state_weights(len(shells), ground)

        self._populated: list[dict[Label, _InitialStates]] = []
        kept: Weights = {}
        for shell, dropped in zip(reversed(shells), reversed(weights)):
            populated = _populated_sectors(shell, kept, dropped)
            self._populated.insert(0, populated)
            kept = _trace_out_site(shell, populated)
        self._impurity = kept

    @cached_property
    def impurity(self) -> PolaronState:
        """The density matrix with the whole bath traced out."""
        return PolaronState(self.numbers.polarons, self.numbers.density_matrix(self._impurity))

    @property
    def highest_energy(self) -> float:
        """The largest excitation energy in any shell, which no transition exceeds."""
        return max(energies[-1] for shell in self.shells for energies in shell.energies.values())

    def electron_transitions(self, modes: Array) -> Iterator[Transitions]:
        """Yield the Lehmann terms of <{A_i(t), A_j^dagger}> for the c and the q = [c, H_int] of some modes.

        With the isospin only half of them are made, with twice their weight. The caller's average over particle-hole
        symmetry gives the others.
        """
        matrices = self.numbers.polarons.with_commutators(modes)
        first_annihilator = (-int(modes[0]) - 1,)
        operator = self.numbers.reduced_matrices(matrices, first_annihilator, self.numbers.rank)
        return self._transitions(operator, one_sided=self.numbers.has_isospin)

    def transitions(self, operators: Sequence[Terms]) -> Iterator[Transitions]:
        """Yield the Lehmann terms of <{A_i(t), A_j^dagger}> for operators that conserve the particle number."""
        for component in self.numbers.components(*operators):
            yield from self._transitions(component)

    def _transitions(self, operator: Operator, one_sided: bool = False) -> Iterator[Transitions]:
        """Yield the terms of operators with one spin rank, shell by shell, while carrying them along the chain.

        The usual weights conj(A) (rho A) are not positive, because rho is not diagonal on the kept states. Here the
        eigenstates of rho are the initial states, each at its mean energy. Their weights are positive and have the
        same sum for each dropped state. They are measured to be as accurate, and few of them matter.
        """
        share = (2 if one_sided else 1) / multiplicity(operator.rank)
        for shell, populated in zip(self.shells, self._populated):
            vectors = {label: states.vectors for label, states in populated.items()}

            # A acts on the populated states. The sums over the members of both multiplets give a factor on the weight.
            terms = shell.terms(operator)
            for (final, initial), image in applied(terms, vectors, shell.sizes).items():
                factor = share * final.multiplicity / initial.multiplicity
                yield from _transitions_into(shell, final, populated[initial], factor**0.5 * image)

            if not one_sided:
                yield from _of_the_adjoints(shell, populated, operator, share)
            operator = shell.between_kept(operator.rank, terms)
