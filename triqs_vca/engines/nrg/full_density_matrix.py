"""NRG's backward sweep: the full density matrix of the Wilson chain, and correlation functions in it.

The states that each shell drops, times all configurations of the modes after it, are a complete basis (Anders and
Schiller). The density matrix is taken as diagonal in it, and each matrix element of an operator is read in the first
shell that drops one of its two states (Weichselbaum and von Delft, Phys. Rev. Lett. 99, 076402). Sum rules then hold.
The last shell drops all of its states.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from triqs_vca.engines.nrg.multiplets import Label, Operator
from triqs_vca.engines.nrg.recoupling import multiplicity
from triqs_vca.engines.nrg.shell_operators import ProductOperator, adjoint, between_kept, extended
from triqs_vca.engines.nrg.shells import Counts, Shell, Sweep
from triqs_vca.engines.nrg.transitions import FinalStates, InitialStates, Transitions, transitions_from
from triqs_vca.model.polarons import PolaronState
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array

IMPROBABLE = 1e-13
"""States that have less weight than this are never the initial state. That is most of those that a shell keeps."""

_IMPROBABLE_IF_TRUNCATED = 1e-8
"""If the sweep is not exact, dropped states below this Boltzmann weight get none, and the others share theirs."""

Weights = dict[Label, Array]
"""By sector, the probabilities of the lowest dropped multiplets."""

Populated = dict[int, InitialStates]
"""A shell's populated states, by the number of each sector that has any."""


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


def _initial_states(energies: Array, bras: Array, n_kept: int, rho: Array | None, dropped: Array) -> InitialStates:
    """Return the populated states of one sector of a shell.

    Args:
        energies: The energies of all its eigenstates.
        bras: Their bras, as rows.
        n_kept: How many of them are kept.
        rho: The reduced density matrix that the later shells leave on those, if any.
        dropped: The probabilities of its lowest dropped states.
    """
    mean_energies = []
    columns = []
    if rho is not None:
        weights, states = np.linalg.eigh(rho)
        first_probable = weights.searchsorted(IMPROBABLE)
        states = states[:, first_probable:]
        mean_energies.append(energies[:n_kept].dot(np.abs(states) ** 2))
        columns.append(bras[:n_kept].conj().T.dot(states * np.sqrt(weights[first_probable:])))
    if len(dropped):
        populated = slice(n_kept, n_kept + len(dropped))
        mean_energies.append(energies[populated])
        columns.append(bras[populated].conj().T * np.sqrt(dropped))
    vectors = np.ascontiguousarray(np.concatenate(columns, axis=1))
    return InitialStates(np.concatenate(mean_energies), vectors, kept=vectors.shape[1] - len(dropped))


def _populated_sectors(shell: Shell, on_kept: dict[int, Array], dropped: Weights) -> Populated:
    """Return a shell's populated states, given the density matrices on its kept ones and the weights of the rest."""
    populated = {}
    for sector, (label, bras) in enumerate(zip(shell.labels, shell.bras.views())):
        rho = on_kept.get(sector)
        if rho is not None or label in dropped:
            weights = dropped.get(label, np.zeros(0))
            initial = _initial_states(shell.energies[label], bras, shell.kept.get(label, 0), rho, weights)
            if len(initial.energies):
                populated[sector] = initial
    return populated


def _trace_out_site(shell: Shell, populated: Populated) -> dict[int, Array]:
    """Trace a shell's new modes out of its density matrix, which leaves one on the kept states of each old sector.

    rho'_kl = sum_s <k, s|rho|l, s>, where k and l are those kept states, and s are the states of the new modes.
    """
    basis = shell.basis
    parts = defaultdict(list)
    places = zip(basis.old.tolist(), basis.sector.tolist(), basis.start.tolist(), basis.length.tolist())
    for old, sector, start, length in places:
        if sector in populated:
            parts[old].append(populated[sector].vectors[start : start + length])

    reduced = {}
    for old, of_places in parts.items():
        roots = np.concatenate(of_places, axis=1)
        if np.vdot(roots, roots).real > IMPROBABLE:
            reduced[old] = roots.dot(roots.conj().T)
    return reduced


def _shell_transitions(
    shell: Shell, populated: Populated, operator: ProductOperator, share: float, multiplicities: Array
) -> Iterator[Transitions]:
    """Yield a shell's terms in which some operators act on its populated states, sector by sector.

    Each weight is multiplied by the `share`, and by the final sector's multiplicity over that of the initial one.
    """
    dtype = operator.old.blocks.elements.dtype
    final = FinalStates(shell.levels, shell.bras.astype(dtype), shell.n_kept, np.sqrt(share * multiplicities))
    divisors = np.sqrt(multiplicities).tolist()
    first_pair = operator.sources.searchsorted(np.arange(len(shell.labels) + 1)).tolist()
    for sector, initial in populated.items():
        if initial.vectors.dtype != dtype:
            initial = initial._replace(vectors=initial.vectors.astype(dtype))
        pairs = (first_pair[sector], first_pair[sector + 1])
        yield Transitions(*transitions_from(initial, shell.basis, operator, pairs, final, divisors[sector]))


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
        self._sweep = sweep
        self.numbers = sweep.numbers
        self.shells = shells
        self.temperature = temperature
        self.grand_potential = float(sum(shell.shift for shell in shells))
        if temperature:
            weights, log_Z = _boltzmann_weights(sweep, shells, temperature)
            self.grand_potential -= temperature * log_Z
        else:
            weights = _ground_state_weights(len(shells), ground)

        self._populated: list[Populated] = []
        on_kept: dict[int, Array] = {}
        for shell, dropped in zip(reversed(shells), reversed(weights)):
            populated = _populated_sectors(shell, on_kept, dropped)
            self._populated.insert(0, populated)
            on_kept = _trace_out_site(shell, populated)
        labels = list(self.numbers.members)
        self._impurity = {labels[sector]: rho for sector, rho in on_kept.items()}

    @cached_property
    def impurity(self) -> PolaronState:
        """The density matrix with the whole bath traced out."""
        return PolaronState(self.numbers.polarons, self.numbers.density_matrix(self._impurity))

    @property
    def highest_energy(self) -> float:
        """The largest excitation energy in any shell, which no transition exceeds."""
        return max(shell.levels.elements.max() for shell in self.shells)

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
        carried = self._sweep.packed(operator)
        dtype = carried.blocks.elements.dtype
        for shell, populated in zip(self.shells, self._populated):
            A = extended(shell.basis, carried)

            # The sums over the members of both multiplets give A the ratio of their multiplicities, and A^dagger none.
            multiplicities = np.array([label.multiplicity for label in shell.labels])
            yield from _shell_transitions(shell, populated, A, share, multiplicities)
            if not one_sided:
                ones = np.ones(len(shell.labels))
                of_adjoint = _shell_transitions(shell, populated, adjoint(shell.basis, A), share, ones)
                yield from map(Transitions.reversed, of_adjoint)

            carried = between_kept(shell.basis, A, shell.bras.astype(dtype), shell.n_kept)
