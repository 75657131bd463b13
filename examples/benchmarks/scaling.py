"""What more cores would give a d shell, from the times of its tasks on one thread.

The model schedules the measured tasks as the solver would. It knows nothing of memory bandwidth or of Python's lock, so
it gives upper bounds. Run it with NUMBA_NUM_THREADS=1.
"""

import time
import warnings
from unittest.mock import patch

import d_shell
from tables import header, row

from triqs_vca import VCAWarning
from triqs_vca.impurity import solve
from triqs_vca.numerics import parallel

CORES = (2, 4, 16, 64)


class Work:
    """A task's seconds, and the lists of tasks and of pieces that it has handed out, each with its most threads."""

    running = None

    def __init__(self, function, *arguments):
        outer, Work.running, self.lists = Work.running, self, []
        start = time.process_time()
        self.result = function(*arguments)
        self.seconds, Work.running = time.process_time() - start, outer

    def on(self, cores):
        """Return the seconds on so many cores."""
        seconds = self.seconds
        for tasks, most in self.lists:
            loads = [0.0] * min(len(tasks), most, cores)
            for task in tasks:
                loads[loads.index(min(loads))] += task.on(cores // len(loads))
            seconds += max(loads, default=0) - sum(task.seconds for task in tasks)
        return seconds


def recorded(function, tasks, most=parallel.ALL_THREADS):
    done = [Work(function, task) for task in tasks]
    Work.running.lists.append((done, most))
    return [vars(work).pop("result") for work in done]


warnings.simplefilter("ignore", VCAWarning)  # The clusters that compile the kernels are rough, and say so.
d_shell.compile_kernels()
header("d shell", "serial share", *(f"{cores} cores" for cores in CORES))
for name, problem in d_shell.shells_for_cores().items():
    with patch.multiple(parallel, in_threads=recorded, with_spare_threads=recorded, thread_count=lambda: max(CORES)):
        whole = Work(solve, problem)
    speed_ups = (f"{whole.seconds / whole.on(cores):.1f}" for cores in CORES)
    row(name, f"{whole.on(10**6) / whole.seconds:.0%}", *speed_ups)
