"""The steady state and the self-energy of a dot with a damped bath."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from triqs_vca.numerics.linalg import Array
from triqs_vca.transport.adaptive import tabulate
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.damped_bath import DampedBath
from triqs_vca.transport.keldysh_sigma import KeldyshSigma
from triqs_vca.transport.liouvillian import BRA, KELDYSH_ROTATION, KET, BothSpins, one_body_matrix, spin_states
from triqs_vca.transport.two_sided_lanczos import Resolvent, resolvents

_RESIDUAL = 1e-7
"""The steady state is found when |L rho| is this share of Gamma. Its error is larger by Gamma over the slowest rate."""

_MOST_RUNS = 4
"""A run of BiCGSTAB shrinks the residual by 1e-5, so two are needed. The others follow a breakdown."""

_MOST_ITERATIONS = 300
"""A run ends after so many iterations; about fifty are usual."""

_SETTLED = 3e-4
"""Lanczos's method ends when its further steps change G by less than this share, far below the error of the bath."""

_MOST_STEPS = 1000
"""It also ends after so many steps; a few hundred are usual."""


@dataclass(frozen=True, eq=False)
class OpenCluster:
    """A solved cluster.

    Attributes:
        sigmas: The self-energy of each spin. Without a field both are one object.
        unsettled: The relative change of G that the last steps of Lanczos's method, and making Sigma causal, brought.
        converged: Whether the steady state was found.
        steps: The steps that Lanczos's method took for one spin.
    """

    sigmas: tuple[KeldyshSigma, KeldyshSigma]
    unsettled: float
    converged: bool
    steps: int


def _trace(space: BothSpins) -> Array:
    """Return <1|, which is one for the states that have no depth."""
    first, second = space.pairs
    return (space.first.depths[first] + space.second.depths[second] == 0).astype(complex)


def _stationary_state(L: sparse.csr_array, trace: Array, Gamma: float) -> tuple[Array, bool]:
    """Return the rho with L rho = 0 and <1|rho> = 1, and whether the search converged.

    Since <1| L = 0, both conditions follow from (i L / Gamma + |s><1|) rho = |s>, for any s with a trace of one. Here
    s is the dot at infinite temperature. The diagonal is the preconditioner.
    """
    in_trace = np.flatnonzero(trace)
    source = trace / len(in_trace)

    def apply(x: Array) -> Array:
        y = 1j / Gamma * (L @ x)
        y[in_trace] += x[in_trace].mean()
        return y

    scale = 1 / (1j / Gamma * L.diagonal() + 1)
    operator = LinearOperator(L.shape, apply, dtype=complex)
    preconditioner = LinearOperator(L.shape, lambda x: scale * x, dtype=complex)
    rho = np.zeros_like(source)
    residual = source
    for _ in range(_MOST_RUNS):
        size = np.linalg.norm(residual)
        enough = _RESIDUAL / (2 * size)
        step, _ = bicgstab(operator, residual / size, M=preconditioner, atol=enough, maxiter=_MOST_ITERATIONS)
        rho += size * step
        residual = source - apply(rho)
        if np.linalg.norm(residual) < _RESIDUAL:
            return rho, True
    return rho, False


def _with_added(mode: int, state: Array, even: BothSpins, odd: BothSpins) -> Array:
    """Return c+ |state> for one of the dot's two modes of the first spin, which leads from `even` to `odd`."""
    first, second = even.pairs
    patterns = even.first.patterns[first]
    empty = np.flatnonzero((patterns >> mode & 1) == 0)
    _, targets = odd.first.find(patterns[empty] | 1 << mode)
    passed = even.first.ket[first[empty]] if mode == BRA else 0
    image = np.zeros(len(odd.pairs[0]), complex)
    image[odd.number(targets, second[empty])] = (-1) ** passed * state[empty]
    return image


def _seeds(rho: Array, U: float, even: BothSpins, odd: BothSpins) -> tuple[Array, Array]:
    """Return <1| a for the dot's retarded mode a, and the three states whose overlaps with it give G, K and F.

    They are a+ |rho>, the same for the advanced mode, and [L_U, a+] |rho> for the interaction's part L_U.
    """
    _, second = odd.pairs
    created = np.array([_with_added(mode, rho, even, odd) for mode in (KET, BRA)])
    other_spin = np.array([odd.second.ket[second], odd.second.bra[second]])
    commutator = KELDYSH_ROTATION[0] @ (U * other_spin * created)
    left = KELDYSH_ROTATION[0] @ [_with_added(mode, _trace(even), even, odd) for mode in (KET, BRA)]
    return left, np.vstack([KELDYSH_ROTATION @ created, commutator])


def _self_energy(resolvent: Resolvent, bath: DampedBath, w: Array) -> Array:
    """Return a row (Sigma, Im Sigma^K / 2) for each real w.

    Sigma = F / G. The Keldysh function is G^K = 2i Im K, and its Dyson equation is G^K = |G|^2 (Delta^K + Sigma^K).
    """
    G, K, F = resolvent(w)
    keldysh = K.imag / np.abs(G) ** 2 - bath(w)[:, 1].imag
    return np.c_[F / G, keldysh]


def _causal(raw: Callable[[Array], Array], static: float, dot: BiasedDot) -> KeldyshSigma:
    """Tabulate Sigma, and bring its two rates within their bounds.

    Where a rate should vanish, the fit's error gives it either sign. Outside the bands that can put a narrow pole of
    Sigma just above the axis. The modulus of the rate mirrors such a pole, whose weight would be lost by clipping.
    """

    def weighted(w: Array) -> Array:
        return (raw(w)[:, :1] - static) / dot.resolution(w)[:, None]

    w = np.unique(tabulate(weighted, dot.nodes).w)
    Sigma, keldysh = raw(w).T
    rate = np.abs(Sigma.imag)
    filled = np.clip((rate - np.sign(Sigma.imag) * keldysh.real) / 2, 0, rate)
    return KeldyshSigma(static, w, rate, filled)


def _sigma_of_first_spin(
    dot: BiasedDot, bath: DampedBath, level: float, L: sparse.csr_array, left: Array, probes: Array
) -> tuple[KeldyshSigma, float, int]:
    """Return the self-energy from `_seeds`, with what `OpenCluster` calls `unsettled` and `steps`."""
    w = dot.checkpoints
    inverse_G0 = w - level - dot.Delta(dot.above(w))
    # The weight of a peak counts, but not its shape below the resolution.
    blur = 1j * dot.resolution(w)

    values = np.full((len(w), 2), np.inf)
    for resolvent in resolvents(L, left, probes, _MOST_STEPS):
        before = values
        values = _self_energy(resolvent, bath, w)
        size_of_G = 1 / np.abs(inverse_G0 + blur - values[:, 0])
        change = 0.0 if resolvent.is_exact else np.max(np.abs(values - before).T * size_of_G)
        if change < _SETTLED:
            break

    hartree = (left @ probes[2]).real
    sigma = _causal(partial(_self_energy, resolvent, bath), hartree, dot)
    repair = np.abs(sigma.retarded(w) - values[:, 0]) * size_of_G
    return sigma, float(max(change, repair.max())), len(resolvent.overlaps)


def solve_cluster(dot: BiasedDot, bath: DampedBath, depth: int) -> OpenCluster:
    """Return the self-energy that the dot has with this bath in place of its leads."""
    neutral = spin_states(len(bath.poles), depth, 0)
    even = BothSpins(neutral, neutral, depth)
    odd = BothSpins(spin_states(len(bath.poles), depth, 1), neutral, depth)
    h = [one_body_matrix(level, bath) for level in dot.levels]
    rho, converged = _stationary_state(even.generator(h[0], h[1], dot.U), _trace(even), dot.Gamma)

    def solve_spin(spin: int, state: Array) -> tuple[KeldyshSigma, float, int]:
        L = odd.generator(h[spin], h[1 - spin], dot.U)
        return _sigma_of_first_spin(dot, bath, dot.levels[spin], L, *_seeds(state, dot.U, even, odd))

    up, error_up, steps = solve_spin(0, rho)
    if not dot.B:
        return OpenCluster((up, up), error_up, converged, steps)
    first, second = even.pairs
    down, error_down, _ = solve_spin(1, rho[even.number(second, first)])
    return OpenCluster((up, down), max(error_up, error_down), converged, steps)
