"""Times Clarabel on a quadratic or linear program, on one thread.

Usage: clarabel_peer.py FILE
Prints the best time of its set-up and solve, and f, which is inf for an infeasible problem; or nothing if it
fails. It has its default tolerances, and building the matrices is not counted. tests/common/quadratic.rs
describes the file. `cargo bench -p sgn-benches --bench speed -- programs --clarabel` calls this.
"""

import sys

import clarabel
import numpy
from scipy import sparse

REPEATS, SECONDS = 7, 0.5


def matrix(rows, size):
    """From rows that each alternate indices and entries."""
    starts = numpy.cumsum([0] + [len(row) // 2 for row in rows])
    pairs = numpy.array([number for row in rows for number in row])
    return sparse.csr_matrix((pairs[1::2], pairs[::2].astype(int), starts), (len(rows), size))


def read(path):
    """The constant of f, and Clarabel's P, q, A, b and cones."""
    with open(path) as file:
        (size, _, offset), *lines = [list(map(float, line.split())) for line in file if line[0] != "#"]
    size = int(size)
    variables, constraints = lines[:size], lines[size:]
    upper_triangle = matrix([line[4:] for line in variables], size).T.tocsc()
    rows = sparse.vstack([sparse.eye(size), matrix([line[3:] for line in constraints], size)]).tocsr()
    low, high = numpy.array([line[:2] for line in lines]).T
    is_equal = low == high
    has_high, has_low = numpy.isfinite(high) & ~is_equal, numpy.isfinite(low) & ~is_equal
    stacked = sparse.vstack([rows[is_equal], rows[has_high], -rows[has_low]]).tocsc()
    limits = numpy.concatenate([high[is_equal], high[has_high], -low[has_low]])
    cones = [clarabel.ZeroConeT(int(is_equal.sum())), clarabel.NonnegativeConeT(int(has_high.sum() + has_low.sum()))]
    return offset, (upper_triangle, numpy.array([line[2] for line in variables]), stacked, limits, cones)


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    offset, problem = read(sys.argv[1])
    settings, times = clarabel.DefaultSettings(), []
    settings.verbose, settings.max_threads = False, 1
    while len(times) < REPEATS and sum(times) < SECONDS:
        result = clarabel.DefaultSolver(*problem, settings).solve()
        times.append(result.solve_time)
    ending = str(result.status).removeprefix("Almost")
    if ending in ("Solved", "PrimalInfeasible"):
        print(f"{min(times)}\t{result.obj_val + offset if ending == 'Solved' else numpy.inf}")


if __name__ == "__main__":
    main()
