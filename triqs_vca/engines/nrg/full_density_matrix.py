"""The backward sweep: the density matrix of the whole chain, and correlation functions in it.

The states that each shell drops, times all configurations of the modes after it, are a complete basis (Anders and
Schiller). The density matrix is taken as diagonal in it, and each matrix element of an operator is read in the first
shell that drops one of its two states (Weichselbaum and von Delft). Sum rules then hold.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.nrg.multiplets import Label, Operator
from triqs_vca.engines.nrg.shells import Counts, Shell, Sweep, applied
from triqs_vca.model.fock import FockMatrix
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array

IMPROBABLE = 1e-13
"""States that have less weight than this are never the initial state. That is most of those that a shell keeps."""

Weights = dict[Label, Array]
"""Probabilities of whole multiplets by sector: a matrix on kept states, or a vector on the lowest dropped ones."""


class Transitions(NamedTuple):
    """The energies that operators A take away, and for each A its elements times the root of the initial weight."""

    energies: Array
    amplitudes: Array


class _Populated(NamedTuple):
    """The initial states of one sector of a shell: eigenstates of rho among the kept ones, then the dropped ones.

    Attributes:
        energies: The mean energy of each.
        vectors: Each as a column in the shell's product basis, times the root of its probability.
        kept: How many are made of kept states.
    """

    energies: Array
    vectors: Array
    kept: int


def _ensemble(shell: Shell, label: Label, rho: Array | None, dropped: Array) -> _Populated:
    count, energies, vectors = shell.kept.get(label, 0), shell.energies[label], shell.vectors[label]
    populated = slice(count, count + len(dropped))
    own = _Populated(energies[populated], vectors[:, populated] * np.sqrt(dropped), 0)
    if rho is None:
        return own
    weights, states = np.linalg.eigh(rho)
    first = weights.searchsorted(IMPROBABLE)
    states = states[:, first:]
    roots = vectors[:, :count] @ states * np.sqrt(weights[first:])
    means = energies[:count] @ np.abs(states) ** 2
    return _Populated(np.concatenate([means, own.energies]), np.concatenate([roots, own.vectors], axis=1), len(means))


def _traced(shell: Shell, ensembles: dict[Label, _Populated]) -> Weights:
    """Trace a shell's new modes out of its density matrix, which leaves one on the kept states before it."""
    result: Weights = {}
    for old, states in shell.places.items():
        if parts := [ensembles[p.label].vectors[p.rows] for places in states for p in places if p.label in ensembles]:
            roots = np.concatenate(parts, axis=1)
            result[old] = roots @ roots.conj().T
    return result


def _read(shell: Shell, final: Label, initial: _Populated, image: Array) -> Iterator[Transitions]:
    """Yield the transitions into a sector, given what the operators make of the initial states.

    Where both states are kept, a later shell reads the element.
    """
    kept, energies, bras = shell.kept.get(final, 0), shell.energies[final], shell.vectors[final].conj().T
    if kept < len(energies):
        A = (bras[kept:] @ image).reshape(len(energies) - kept, -1, len(initial.energies)).swapaxes(0, 1)
        yield Transitions((initial.energies - energies[kept:, None]).ravel(), A.reshape(len(A), -1))
    if kept and initial.kept < len(initial.energies):
        A = bras[:kept] @ image.reshape(len(image), -1, len(initial.energies)).swapaxes(0, 1)[:, :, initial.kept :]
        yield Transitions((initial.energies[initial.kept :] - energies[:kept, None]).ravel(), A.reshape(len(A), -1))


class FullDensityMatrix:
    """The state of a chain at one temperature.

    Attributes:
        grand_potential: Omega of the cluster.
    """

    def __init__(self, sweep: Sweep, shells: Sequence[Shell], temperature: float, ground: Counts) -> None:
        """At zero temperature the last shell's lowest states share the weight, `ground[label]` of each sector."""
        self.numbers, self.shells, self.temperature = sweep.numbers, shells, temperature
        self.grand_potential = float(sum(shell.shift for shell in shells))
        if temperature:
            weights = self._boltzmann_weights(sweep, temperature)
        else:
            total = sum(n * (s.spin + 1) for s, n in ground.items())
            weights = [{}] * (len(shells) - 1) + [{s: np.full(n, (s.spin + 1) / total) for s, n in ground.items()}]
        self._ensembles: list[dict[Label, _Populated]] = []
        kept: Weights = {}
        for shell, dropped in zip(shells[::-1], weights[::-1]):
            labels = {s: None for s, rho in kept.items() if rho.trace().real > IMPROBABLE} | dropped
            found = {s: _ensemble(shell, s, kept.get(s), dropped.get(s, np.zeros(0))) for s in labels}
            found = {s: ensemble for s, ensemble in found.items() if len(ensemble.energies)}
            self._ensembles.insert(0, found)
            kept = _traced(shell, found)
        self._impurity = kept

    @cached_property
    def impurity(self) -> FockMatrix:
        """The density matrix with the whole bath traced out, in Fock space."""
        return self.numbers.in_fock_space(self._impurity)

    def _boltzmann_weights(self, sweep: Sweep, temperature: float) -> list[Weights]:
        """Return the probability of each dropped state, and add the entropy's part to the grand potential.

            p(s, shell n) ~ (2 S_s + 1) exp(-E_s / T) Z_bath(all modes) / Z_bath(modes up to n)

        Z_bath is the partition function of the bath alone. The ratio stands for the modes after the shell. Unlike the
        usual count of their states, it includes their hopping.
        """
        size, h = sweep.reference.size, sweep.chain.one_body
        spectra = (np.linalg.eigvalsh(h[size : modes.stop, size : modes.stop]) for modes in sweep.chain.steps)
        bath = np.array([np.logaddexp(0, -levels / temperature).sum() for levels in spectra])
        later = np.cumsum([0.0] + [shell.shift for shell in self.shells[:0:-1]])[::-1]
        logs = [
            {
                s: offset + np.log(s.spin + 1) - e[shell.kept.get(s, 0) :] / temperature
                for s, e in shell.energies.items()
            }
            for shell, offset in zip(self.shells, later / temperature + bath[-1] - bath)
        ]
        total = np.logaddexp.reduce(np.concatenate([x for shell in logs for x in shell.values()]))
        self.grand_potential -= temperature * total
        bound = total + np.log(IMPROBABLE)
        return [{s: np.exp(x[x > bound] - total) for s, x in shell.items() if np.any(x > bound)} for shell in logs]

    @property
    def highest_energy(self) -> float:
        return max(energies[-1] for shell in self.shells for energies in shell.energies.values())

    def transitions(self, operators: Sequence[Terms], odd: bool) -> Iterator[Transitions]:
        """Yield the terms of <{A_i(t), A_j^dagger}> for operators on the impurity that remove a particle or none."""
        parts = [self.numbers.reduced(operators, self.numbers.rank)] if odd else self.numbers.components(*operators)
        for part in parts:
            yield from self._transitions(part)

    def _transitions(self, operator: Operator) -> Iterator[Transitions]:
        """Yield the terms of one component.

        The usual weights conj(A) (rho A) are not positive, because rho is not diagonal on the kept states. Here the
        eigenstates of rho are the initial states, each at its mean energy. Their weights are positive and have the
        same sum for each dropped state. They are measured to be as accurate, and few of them matter.
        """
        for shell, ensembles in zip(self.shells, self._ensembles):
            roots, terms = {label: found.vectors for label, found in ensembles.items()}, shell.terms(operator)
            for (final, initial), image in applied(terms, roots, shell.sizes).items():
                # The sums over the members of both multiplets give this factor on the weight.
                factor = (final.spin + 1) / (initial.spin + 1) / (operator.rank + 1)
                yield from _read(shell, final, ensembles[initial], factor**0.5 * image)
            for (final, initial), image in applied(shell.terms(operator, adjoint=True), roots, shell.sizes).items():
                for lost, A in _read(shell, final, ensembles[initial], (operator.rank + 1) ** -0.5 * image):
                    yield Transitions(-lost, A.conj())
            operator = shell.between_kept(operator.rank, terms)
