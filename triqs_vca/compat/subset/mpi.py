"""The usual names of `triqs.utility.mpi`. Without an MPI launcher there is one rank and `world` is None."""

import sys
from typing import Any

from triqs_vca.numerics.parallel import world as _launched_world

world: Any = _launched_world()
"""The mpi4py communicator of all ranks, or None without a launcher."""

rank: int = 0 if world is None else world.Get_rank()
"""The number of this process, from zero."""

size: int = 1 if world is None else world.Get_size()
"""The number of processes."""


def is_master_node() -> bool:
    """Whether this process has rank zero."""
    return rank == 0


def bcast(x: Any, root: int = 0) -> Any:
    """The value that `x` has on the rank `root`."""
    return x if world is None else world.bcast(x, root=root)


def barrier() -> None:
    """Wait until every rank has arrived."""
    if world is not None:
        world.barrier()


def all_reduce(x: Any, comm: Any = world, op: Any = None) -> Any:
    """The sum of `x` over the ranks, or its reduction by the mpi4py operation or function `op`."""
    if x is world:
        raise TypeError("all_reduce takes the value first: all_reduce(x, comm=world, op=MPI.SUM).")
    if comm is None:
        return x
    return comm.allreduce(x) if op is None else comm.allreduce(x, op=op)


def report(*messages: Any, stderr: bool = False) -> None:
    """Print each message on a line of its own, on the master rank only."""
    if is_master_node():
        for message in messages:
            print(message, file=sys.stderr if stderr else sys.stdout, flush=True)
