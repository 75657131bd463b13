"""A solver's retarded interaction, `D0_iw` or `D0_tau`, as the bosons that make it."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from triqs_vca.compat import Block2Gf, Gf
from triqs_vca.model.boson_fit import fit_bosons
from triqs_vca.model.bosons import Bosons
from triqs_vca.numerics.linalg import Array, Samples, block_slices, largest
from triqs_vca.solver.gf_arrays import matrix_shape, mesh_points

RETARDED = ("D0_iw", "D0_tau")
"""The attributes of a solver that can hold a retarded interaction. A solve reads at most one of them."""

_SAME_BETA = 1e-9
"""The relative difference between the beta of a mesh and the solver's that counts as round-off."""

_FEWEST_POINTS = 8
"""A mesh must have so many frequencies that are not negative, or twice as many times."""

_ASYMMETRY = 0.01
"""A D0 may be complex or asymmetric by this share of its largest value, as noise makes it. That part is dropped."""


def pair_function(mesh: Any, sizes: Mapping[str, int], values: Samples | None = None) -> Any:
    """Return a Block2Gf with a block for each pair of blocks, from matrices over all spin-orbitals or else zero."""
    places = block_slices(sizes)

    def block(first: str, second: str) -> Any:
        function = Gf(mesh=mesh, target_shape=[sizes[first], sizes[second]])
        if values is not None:
            function.data[:] = values[:, places[first], places[second]]
        return function

    names = list(sizes)
    return Block2Gf(names, names, [[block(first, second) for second in names] for first in names], make_copies=False)


def is_filled(function: Any, name: str) -> bool:
    """Tell whether the input `name` differs from zero anywhere. It may be None."""
    if function is None:
        return False
    if not isinstance(function, Block2Gf):
        raise TypeError(
            f"{name} must be a Block2Gf with a block for each pair of blocks; got {type(function).__name__}."
        )
    return any(block.data.any() for _, block in function)


def mesh_and_matrices(function: Any, name: str, sizes: Mapping[str, int]) -> tuple[Any, Samples]:
    """Return a Block2Gf's mesh, and its values as matrices over all spin-orbitals."""
    found = {tuple(names): matrix_shape(block.data) for names, block in function}
    expected = {(first, second): (sizes[first], sizes[second]) for first, second in product(sizes, repeat=2)}
    if found != expected:
        raise ValueError(f"{name} has the blocks {found}, but gf_struct calls for {expected}.")
    mesh, *others = [block.mesh for _, block in function]
    if not all(other == mesh for other in others):
        raise ValueError(f"The blocks of {name} are on different meshes; they must share one.")
    rows = [[function[a, b].data.reshape(len(mesh), *expected[a, b]) for b in sizes] for a in sizes]
    return mesh, np.block(rows)


def _check_mesh(mesh: Any, name: str, beta: float) -> None:
    """Refuse a mesh that is of the wrong kind for the input `name`, fermionic, at another beta, or too short."""
    kind = type(mesh).__name__
    expected = "MeshImFreq" if name == "D0_iw" else "MeshImTime"
    if kind != expected:
        raise ValueError(f"{name} is on a {kind}; it must be on a {expected}.")
    if not str(mesh.statistic).endswith("Boson"):
        raise ValueError(f"{name} is on a fermionic mesh; it must be bosonic.")
    if abs(mesh.beta / beta - 1) > _SAME_BETA:
        raise ValueError(f"{name} is on a mesh with beta = {mesh.beta:g}, but the solver has beta = {beta:g}.")
    if len(mesh) < 2 * _FEWEST_POINTS - 1:
        raise ValueError(f"{name} has {len(mesh)} points; it needs at least {2 * _FEWEST_POINTS - 1}.")


def _real_symmetric(values: Samples, at_minus: Samples, name: str) -> Samples:
    """Return the real, symmetric and even part of D0, given its values at the opposite frequencies or times too."""
    if not np.isfinite(values).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    transposed = values.swapaxes(1, 2)
    faults = {
        "is not real": values.imag,
        "is not symmetric in its two spin-orbitals: fill the block [B, A] as well as [A, B]": values - transposed,
        "is not even: bosons give D0(-iv) = D0(iv), and D0(beta - tau) = D0(tau)": values - at_minus,
    }
    for fault, difference in faults.items():
        if largest(difference) > _ASYMMETRY * largest(values):
            raise ValueError(f"No bosons can make {name}, because it {fault}.")
    even = (values + at_minus).real / 2
    return (even + even.swapaxes(1, 2)) / 2


def _from_frequencies(v: Array, values: Samples, name: str) -> Bosons:
    """Return the bosons for a D0 on a mesh that is symmetric around zero, or has no negative frequency."""
    at_minus = values[::-1] if v[0] < 0 else values
    D0 = _real_symmetric(values, at_minus, name)
    return fit_bosons(v[v >= 0], D0[v >= 0], name)


def _from_times(beta: float, values: Samples, name: str) -> Bosons:
    """Return the bosons for a D0 at evenly spaced times from 0 to beta."""
    one_period = _real_symmetric(values, values[::-1], name)[:-1]
    step = beta / len(one_period)
    fourier_sums = step * np.fft.rfft(one_period, axis=0).real
    v = 2 * np.pi / beta * np.arange(len(fourier_sums))
    return fit_bosons(v, fourier_sums, name, step)


def read_bosons(attributes: Mapping[str, Any], sizes: Mapping[str, int], beta: float) -> Bosons:
    """Return the bosons of the retarded interaction among a solver's `attributes`; none if that is zero."""
    given = [name for name in RETARDED if is_filled(attributes.get(name), name)]
    if not given:
        return Bosons.none(sum(sizes.values()))
    if len(given) > 1:
        raise ValueError("D0_iw and D0_tau are both filled and compete; keep one, and set the other to zero.")
    (name,) = given
    mesh, values = mesh_and_matrices(attributes[name], name, sizes)
    _check_mesh(mesh, name, beta)
    if name == "D0_tau":
        return _from_times(beta, values, name)
    return _from_frequencies(mesh_points(mesh), values, name)
