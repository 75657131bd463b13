"""The backward sweep: the density matrix of the whole chain, and correlation functions in it.

The states that each shell drops, times all configurations of the modes after it, are a complete basis (Anders and
Schiller). The density matrix is taken as diagonal in it, and each matrix element of an operator is read in the first
shell that drops one of its two states (Weichselbaum and von Delft). Sum rules then hold exactly.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from triqs_vca.cluster.iterative.multiplets import Label, Operator
from triqs_vca.cluster.iterative.shells import Counts, Shell, Sweep
from triqs_vca.cluster.system import Terms
from triqs_vca.numerics.linalg import Array, square_root

IMPROBABLE = 1e-13
"""States that have less weight than this are never the initial state."""

Weights = dict[Label, Array]
"""Probabilities of whole multiplets by sector: a matrix on kept states, or a vector on the lowest dropped ones."""


class Transitions(NamedTuple):
    """Elements of operators A, times the root of rho on the initial side; and the energies of both sides."""

    row_energies: Array
    column_energies: Array
    amplitudes: Array


def _traced(shell: Shell, kept: Weights, dropped: Weights) -> Weights:
    """Trace a shell's new modes out of its density matrix, which leaves one on the kept states before it."""
    weighted = {}
    for label in {**kept, **dropped}:
        vectors, count = shell.vectors[label], shell.kept.get(label, 0)
        parts = [vectors[:, :count] @ kept[label] if label in kept else 0 * vectors[:, :count]]
        weights = dropped.get(label, np.zeros(0))
        weighted[label] = np.hstack([*parts, vectors[:, count : count + len(weights)] * weights])
    result: Weights = {}
    for old, states in shell.places.items():
        for label, rows, _ in (place for places in states for place in places if place.label in weighted):
            left = weighted[label][rows]
            result[old] = result.get(old, 0) + left @ shell.vectors[label][rows, : left.shape[1]].conj().T
    return result


class FullDensityMatrix:
    """The state of a chain at one temperature.

    Attributes:
        grand_potential: Omega of the cluster.
        impurity: The density matrix with the whole bath traced out, in Fock space.
    """

    def __init__(self, sweep: Sweep, shells: Sequence[Shell], temperature: float, ground: Counts) -> None:
        """At zero temperature the last shell's lowest states share the weight, `ground[label]` of each sector."""
        self.numbers, self.shells, self.temperature = sweep.numbers, shells, temperature
        self.grand_potential = float(sum(shell.shift for shell in shells))
        if temperature:
            self._dropped = self._boltzmann_weights(sweep, temperature)
        else:
            last = {s: np.full(n, s.spin + 1.0) for s, n in ground.items()}
            total = sum(map(np.sum, last.values()))
            self._dropped = [{}] * (len(shells) - 1) + [{label: x / total for label, x in last.items()}]
        self._kept: list[Weights] = [{}]
        for shell, dropped in zip(shells[::-1], self._dropped[::-1]):
            self._kept.insert(0, _traced(shell, self._kept[0], dropped))
        self.impurity = sweep.numbers.in_fock_space(self._kept.pop(0))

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
        total = logsumexp(np.concatenate([x for shell in logs for x in shell.values()]))
        self.grand_potential -= temperature * total
        least = total + np.log(IMPROBABLE)
        return [{s: np.exp(x[x > least] - total) for s, x in shell.items() if np.any(x > least)} for shell in logs]

    @cached_property
    def _roots(self) -> list[Weights]:
        return [{label: square_root(rho) for label, rho in kept.items()} for kept in self._kept]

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

        The usual weights conj(A) (rho A) are not positive, because rho is not diagonal on the kept states. Those of
        |sqrt(rho) A|^2 are, have the same sum for each dropped state, and are measured to be as accurate.
        """
        for shell, roots, dropped in zip(self.shells, self._roots, self._dropped):
            half, operator = shell.half_transformed(operator, only_kept=False), Operator(operator.rank, {})
            for (target, source), block in half.blocks.items():
                rows, columns = shell.kept.get(target, 0), shell.kept.get(source, 0)
                left, above, below = shell.vectors[target].conj().T, shell.energies[target], shell.energies[source]
                # The sums over the members of both multiplets give these factors on the weights of each.
                down, up = 1 / (half.rank + 1), (target.spin + 1) / (source.spin + 1) / (half.rank + 1)
                final, initial = (dropped.get(label, np.zeros(0)) for label in (target, source))
                upper = left[: rows + len(final)] @ block  # The rows that are kept or populated.
                if rows and columns:
                    operator.blocks[target, source] = np.ascontiguousarray(upper[:, :rows, :columns])
                if target in roots:
                    yield Transitions(
                        above[:rows], below[columns:], np.sqrt(down) * roots[target] @ upper[:, :rows, columns:]
                    )
                if source in roots:
                    leaving = left[rows:] @ block[:, :, :columns]
                    yield Transitions(above[rows:], below[:columns], leaving @ (np.sqrt(up) * roots[source]))
                if len(final):
                    populated = slice(rows, rows + len(final))
                    yield Transitions(above[populated], below, np.sqrt(down * final)[:, None] * upper[:, rows:])
                if len(initial):
                    populated = slice(columns, columns + len(initial))
                    yield Transitions(above, below[populated], left @ block[:, :, populated] * np.sqrt(up * initial))
