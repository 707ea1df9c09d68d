"""Times Clarabel on a quadratic, linear or cone program, on one thread.

Usage: clarabel_peer.py FILE | rendezvous | image
Prints the best time of its set-up and solve, and f, which is inf for an infeasible problem; or nothing if it
fails. It has its default tolerances, and building the matrices is not counted. tests/common/quadratic.rs
describes the file, and tests/common/norms.rs the two named problems.
`cargo bench -p sgn-benches --bench speed -- programs applications --clarabel` calls this.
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


def rendezvous(steps=100, n=0.00113, period=30.0):
    """Each step has a burn, the state after it, and one bound t on the burn, which serves both f and its limit."""
    angle = n * period
    s, c = numpy.sin(angle), numpy.cos(angle)
    coast = numpy.array([
        [4 - 3 * c, 0, 0, s / n, 2 * (1 - c) / n, 0],
        [6 * (s - angle), 1, 0, -2 * (1 - c) / n, (4 * s - 3 * angle) / n, 0],
        [0, 0, c, 0, 0, s / n],
        [3 * n * s, 0, 0, c, 2 * s, 0],
        [6 * n * (c - 1), 0, 0, -2 * s, 4 * c - 3, 0],
        [0, 0, -n * s, 0, 0, c],
    ])
    burn, state, t = numpy.split(numpy.eye(10), [3, 9])
    each = lambda block, lag=0: sparse.kron(sparse.eye(steps, k=-lag), sparse.csr_matrix(block), format="csr")
    dynamics = each(state - coast[:, 3:] @ burn) - each(coast @ state, 1)
    stacked = sparse.vstack([dynamics, each(state)[-6:], each(t), -each(numpy.vstack([t, burn]))]).tocsc()
    first = coast @ [-1500, -9000, 2000, 0, 2.5, 1]
    limits = numpy.concatenate([first, numpy.zeros(6 * steps), numpy.full(steps, 2.0), numpy.zeros(4 * steps)])
    cones = [clarabel.ZeroConeT(6 * steps + 6), clarabel.NonnegativeConeT(steps)] + [clarabel.SecondOrderConeT(4)] * steps
    return 0.0, (sparse.csc_matrix((10 * steps, 10 * steps)), numpy.tile(t[0], steps), stacked, limits, cones)


def image(side=128):
    """The pixels, and then a bound t on each gradient."""
    k = numpy.arange(side * side)
    u, v = k // side / side, k % side / side
    is_in_bar = (0.15 <= u) & (u < 0.85) & (0.7 <= v) & (v < 0.8)
    y = ((u - 0.4) ** 2 + (v - 0.35) ** 2 < 0.05) + 0.6 * is_in_bar + 0.15 * numpy.sin(k * k)
    inner = k[(k < len(k) - side) & ((k + 1) % side != 0)]
    count, pick = len(inner), sparse.eye(len(k) + len(inner), format="csr")
    rows = sparse.vstack([pick[len(k) :], pick[inner + 1] - pick[inner], pick[inner + side] - pick[inner]]).tocsr()
    stacked = -rows[numpy.arange(3 * count).reshape(3, count).T.ravel()].tocsc()
    squares = (pick[: len(k)].T @ pick[: len(k)]).tocsc()
    linear = numpy.concatenate([-y, numpy.full(count, 0.1)])
    return y @ y / 2, (squares, linear, stacked, numpy.zeros(3 * count), [clarabel.SecondOrderConeT(3)] * count)


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    named = {"rendezvous": rendezvous, "image": image}.get(sys.argv[1])
    offset, problem = named() if named else read(sys.argv[1])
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
