"""The sum of many-body vectors that each have their own determinants.

Long lists are first dealt into buckets by their hash. Equal determinants meet in one bucket, whose hash table fits in
the cache, and the buckets are summed independently of each other.
"""

from collections.abc import Sequence

import numpy as np

from triqs_vca.engines.selected_ci.hash_tables import bucket_of, summed
from triqs_vca.numerics import parallel
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

SparseVector = tuple[Array, Array]
"""A many-body vector as a list of determinants and their amplitudes."""

_BUCKET = 20_000
"""The mean length of a bucket. Its table then takes half a megabyte."""

_FEWEST_BUCKETS = 8
"""A list that would fill fewer buckets is summed in one table."""


@compiled()
def _bucket_lengths(determinants: Array, n_buckets: int) -> Array:
    """Return how many of the determinants belong to each bucket."""
    lengths = np.zeros(n_buckets, np.int64)
    for determinant in determinants:
        lengths[bucket_of(determinant, n_buckets)] += 1
    return lengths


@compiled()
def _deal(vector: SparseVector, starts: Array, dealt: SparseVector) -> None:
    """Copy a vector's entries into `dealt`, those of each bucket from its place in `starts` on."""
    determinants, amplitudes = vector
    next_free = starts.copy()
    for k in range(len(determinants)):
        bucket = bucket_of(determinants[k], len(starts))
        dealt[0][next_free[bucket]] = determinants[k]
        dealt[1][next_free[bucket]] = amplitudes[k]
        next_free[bucket] += 1


def _in_buckets(vectors: Sequence[SparseVector], n_buckets: int) -> list[SparseVector]:
    """Return the entries of all vectors, bucket by bucket."""
    lengths = np.array(parallel.with_spare_threads(lambda vector: _bucket_lengths(vector[0], n_buckets), vectors))
    ends = lengths.T.cumsum().reshape(n_buckets, -1).T  # Within a bucket, the vectors follow each other.
    starts = np.ascontiguousarray(ends - lengths)

    total = lengths.sum()
    determinants = np.empty(total, vectors[0][0].dtype)
    amplitudes = np.empty(total, np.result_type(*{own.dtype for _, own in vectors}))
    dealt = (determinants, amplitudes)
    parallel.with_spare_threads(lambda k: _deal(vectors[k], starts[k], dealt), range(len(vectors)))
    return [(determinants[first:last], amplitudes[first:last]) for first, last in zip(starts[0], ends[-1])]


def _joined(vectors: Sequence[SparseVector]) -> SparseVector:
    """Return the entries of all vectors in one list."""
    determinants, amplitudes = zip(*vectors)
    return np.concatenate(determinants), np.concatenate(amplitudes)


def merged(vectors: Sequence[SparseVector], excluded: Array | None = None) -> SparseVector:
    """Return the sum of vectors that each have their own determinants, without any `excluded` determinants."""
    if excluded is None:
        excluded = vectors[0][0][:0]
    n_buckets = sum(len(determinants) for determinants, _ in vectors) // _BUCKET
    if n_buckets < _FEWEST_BUCKETS:
        return summed(*_joined(vectors), excluded)

    buckets = _in_buckets(vectors, n_buckets)
    to_exclude = _in_buckets([(excluded, np.zeros(len(excluded)))], n_buckets)
    sums = parallel.with_spare_threads(lambda k: summed(*buckets[k], to_exclude[k][0]), range(n_buckets))
    return _joined(sums)


def union_of(spaces: Sequence[Array]) -> Array:
    """Return the determinants that are in any of the lists, each once and in no particular order."""
    determinants, _ = merged([(space, np.ones(len(space))) for space in spaces])
    return determinants
