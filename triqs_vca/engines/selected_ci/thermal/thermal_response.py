"""The susceptibility of two impurity operators at T > 0, by the fluctuation-dissipation theorem.

    chi(z) = sum_n tanh(e_n / 2T) w_n / (e_n - z)

The w_n are the weights of <{A(t) - <A>, B - <B>}> at the energies e_n. The factor is smooth on the scale of T, so small
errors of the energies do not matter. Each state's own <A><B>, which is the Curie term of a moment, is taken exactly.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.response import Response, real_parts, split
from triqs_vca.engines.selected_ci.determinants import ClusterOperator, apply
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, ExcitationSeeds
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.hash_tables import index_of
from triqs_vca.engines.selected_ci.lanczos import block_lanczos
from triqs_vca.engines.selected_ci.merging import merged
from triqs_vca.engines.selected_ci.states import onto
from triqs_vca.engines.selected_ci.thermal.population import Population
from triqs_vca.engines.selected_ci.thermal.state_green import Source
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.fock import FockMatrix, fock_matrix, mean
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import ROUND_OFF, Array, Samples
from triqs_vca.numerics.pick import poles_through
from triqs_vca.numerics.poles import Poles

_RESIDUAL = 0.01
"""The residual of each seed at the first Matsubara frequency at which a Lanczos run ends."""

_SMALLEST_SPACE = 2000
"""A run has as many determinants as its state, but at least so many."""

_PRECISION = 1e-14
"""The round-off of the spectrum's values, relative to the largest."""


class _Probe(NamedTuple):
    """The parts of two operators that change the quantum numbers alike.

    Attributes:
        operators: The parts, with real coefficients and elements of at most one.
        coefficients: The matrix that sums them to the two operators, with a row for each part.
    """

    operators: Sequence[ClusterOperator]
    coefficients: Array


def _probes(model: AndersonModel, pair: Sequence[Terms]) -> Iterator[_Probe]:
    """Split two operators by the quantum numbers that they add."""
    charges = model.charges
    pieces = [split(operator, lambda monomial: charges.sector(charges.change(monomial))) for operator in pair]
    for added in sorted(pieces[0].keys() | pieces[1].keys()):
        operators = []
        coefficients = []
        for unit_vector, own_pieces in zip(np.eye(2), pieces):
            parts, phases = real_parts(own_pieces[added]) if added in own_pieces else ([], np.zeros(0))
            for part, phase in zip(parts, phases):
                matrix = fock_matrix(part, model.size)
                norm = abs(matrix).max()
                if norm > 0:
                    operators.append(model.local_operator(matrix / norm))
                    coefficients.append(norm * phase * unit_vector)
        if operators:
            yield _Probe(operators, np.array(coefficients))


def _spectrum(hamiltonian: Hamiltonian, source: Source, probe: _Probe, z: Array) -> tuple[Samples, Array]:
    """Return <m|O_i^dagger (z - H + E)^-1 O_j|m> without the state m itself, and <m|O_j|m>, for a probe's two O."""
    space = source.root.space
    vector = source.root.vectors[0]
    index = index_of(space)
    means = []
    seeds = []
    for operator in probe.operators:
        image = apply(operator, space, vector)
        means.append(np.vdot(vector, onto(index, len(space), *image)))
        determinants, amplitudes = merged([image, (space, -means[-1] * vector)])
        is_present = np.abs(amplitudes) > ROUND_OFF
        seeds.append((determinants[is_present], amplitudes[is_present]))

    n_seeds = len(seeds)
    excitations = ExcitationSeeds(hamiltonian, source.root.energies[0], seeds)
    target = CorrectionVectors(np.eye(n_seeds), np.full(n_seeds, source.shift), np.ones(n_seeds), slopes=False)
    size = max(len(space), _SMALLEST_SPACE)
    run_space = excitations.select(None, target, [size // 2, size])
    run, _ = block_lanczos(*excitations.within(run_space), z[0].imag, np.eye(n_seeds) / _RESIDUAL, 0)
    values = np.zeros((len(z), n_seeds, n_seeds)) if run is None else run(z)
    return probe.coefficients.conj().T @ values @ probe.coefficients, np.array(means) @ probe.coefficients


def thermal_response(
    hamiltonian: Hamiltonian, population: Population, pair: tuple[Terms, Terms], density_matrix: FockMatrix, z: Array
) -> Response:
    """Return the response of A and B, from states that stand only for such images as have the same <A B>.

    `density_matrix` is the impurity's in these states, and z are the imaginary frequencies from i pi T up.
    """
    model = hamiltonian.model
    temperature = population.temperature
    A, B = pair
    operators = (A.adjoint(), B)
    means = np.array([mean(density_matrix, fock_matrix(operator, model.size)) for operator in operators])
    forward = list(_probes(model, operators))
    backward = list(_probes(model, [operator.adjoint() for operator in operators]))
    shifts = population.shifts

    def of_state(number: int) -> tuple[Samples, Array]:
        root = population.states[number].root
        source = Source.of(hamiltonian, root, root.space, shifts[number])
        values = np.zeros((len(z), 2, 2), complex)
        deviations = -means.astype(complex)
        for probe in forward:
            own_values, own_means = _spectrum(hamiltonian, source, probe, z)
            values += own_values
            deviations += own_means
        for probe in backward:
            values -= _spectrum(hamiltonian, source, probe, z)[0].conj()
        return values, np.outer(deviations.conj(), deviations)

    results = spread(of_state, range(len(population.states)), int(population.mean_size))
    values = population.ensemble.mean(own_values for own_values, _ in results)
    curie = population.ensemble.mean(own_curie for _, own_curie in results)

    largest_values = np.abs(values).max(axis=(1, 2)).clip(np.finfo(float).tiny)
    poles = poles_through(z, values, _PRECISION * largest_values)
    poles = poles.select(poles.energies != 0)
    tanh = np.tanh(poles.energies / (2 * temperature))
    residues = tanh * poles.residues[:, 0, 1]

    weights, directions = np.linalg.eigh(curie / temperature)
    at_zero = Poles(np.zeros(2), directions * np.sqrt(weights.clip(0)))
    relaxation = Poles.joined([at_zero, Poles(poles.energies, poles.amplitudes * np.sqrt(tanh / poles.energies))])
    constant = complex(curie[0, 1] + means[0].conj() * means[1])
    return Response(poles.energies, residues, constant, relaxation if residues.any() else None)
