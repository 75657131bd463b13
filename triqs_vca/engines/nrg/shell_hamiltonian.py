"""The Hamiltonian of a shell in its product basis. Only the lower triangles, which LAPACK reads, are complete."""

from triqs_vca.engines.nrg.recoupling import transfer
from triqs_vca.engines.nrg.shell_arrays import Blocks, KeptOperator, ProductBasis, block
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array


@compiled(as_written=True)
def add_uncoupled(H: Blocks, basis: ProductBasis, old_energies: Blocks, of_the_site: Array) -> None:
    """Add H_n + H_site, given the energies of each old sector as one row, and the matrix between the site's states."""
    for source in range(len(basis.old)):
        old = basis.old[source]
        matrix = block(H, basis.sector[source])
        energies = block(old_energies, old)
        column = basis.start[source]
        for k in range(basis.length[source]):
            matrix[column + k, column + k] += energies[0, k]

        for target in range(basis.first_place[old], basis.first_place[old + 1]):
            if basis.sector[target] == basis.sector[source]:
                for k in range(basis.length[source]):
                    matrix[basis.start[target] + k, column + k] += of_the_site[basis.state[target], basis.state[source]]


@compiled(as_written=True)
def add_hopping(H: Blocks, basis: ProductBasis, c: KeptOperator, hopping: complex, f: Array, has_adjoint: bool) -> None:
    """Add hopping f+ c + h.c., for an earlier mode's annihilator c and the reduced elements `f` of a new one's.

    With the isospin, the operators' components include their adjoints. Then f+ c `has_adjoint` in it, and its own lower
    triangle is all.
    """
    for number in range(len(c.targets)):
        elements = block(c.blocks, number)
        old_target = c.targets[number]
        old_source = c.sources[number]
        for target in range(basis.first_place[old_target], basis.first_place[old_target + 1]):
            for source in range(basis.first_place[old_source], basis.first_place[old_source + 1]):
                element = hopping * f[basis.state[source], basis.state[target]]  # The creator f+ undoes it.
                if element == 0 or basis.sector[target] != basis.sector[source]:
                    continue
                factor = basis.sign[target] * element * transfer(c.rank, basis.spins[source], basis.spins[target])
                matrix = block(H, basis.sector[target])
                row = basis.start[target]
                column = basis.start[source]
                for i in range(elements.shape[0]):
                    for j in range(elements.shape[1]):
                        if row > column:
                            matrix[row + i, column + j] += factor * elements[i, j]
                        elif not has_adjoint:
                            matrix[column + j, row + i] += (factor * elements[i, j]).conjugate()
