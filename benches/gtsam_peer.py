"""Times GTSAM on a pose graph or a bundle, on one thread, to within GAP of its own minimum.

Usage: gtsam_peer.py KIND FILE GAP SECONDS, with KIND planar or spatial for g2o, or bundle for BAL.
Prints the time, the minimum and the name of each set-up that arrives in SECONDS, the fastest first.
Reading the file and building the graph are not counted; ordering and factorising are.
`cargo bench -p sgn-benches --bench speed -- nonconvex --gtsam` calls this.
"""

import math
import os
import sys
import time
from functools import partial
from itertools import product

# GTSAM's newer solver starts threads, and Python cannot set their number.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import gtsam

# The benchmark's anchor, 5e5·‖first pose − its start‖², as a standard deviation.
ANCHOR_SIGMA = 1e-3
# A run has converged when an iteration changes f by less than this share of the gap.
SETTLED = 1e-2
# A set-up that ends above this multiple of the lowest f seen has stalled, and is not counted.
SAME_MINIMUM = 1.01
# One run is too noisy to rank close set-ups by, so those within this factor of the best are repeated.
CONTENDER_FACTOR = 1.5
GAUSS_NEWTON = "Gauss-Newton", gtsam.GaussNewtonOptimizer, gtsam.GaussNewtonParams
DOGLEG = "dogleg", gtsam.DoglegOptimizer, gtsam.DoglegParams


def pose_graph(path, is_spatial):
    """The graph, the start, and the methods: each a name, an optimizer and a maker of its settings."""
    graph, start = gtsam.readG2o(path, is_spatial)
    first = min(start.keys())
    anchor = gtsam.noiseModel.Isotropic.Sigma(6 if is_spatial else 3, ANCHOR_SIGMA)
    if is_spatial:
        graph.addPriorPose3(first, start.atPose3(first), anchor)
    else:
        graph.addPriorPose2(first, start.atPose2(first), anchor)
    damped = "LM", gtsam.LevenbergMarquardtOptimizer, gtsam.LevenbergMarquardtParams
    return graph, start, [GAUSS_NEWTON, damped, DOGLEG]


def bundle(path):
    """As `pose_graph`. The usual winner is first, as it bounds the others' time."""
    data = gtsam.readBal(path)
    plain, sfm = gtsam.LevenbergMarquardtOptimizer, gtsam.SfmLevenbergMarquardtOptimizer

    def points_first(graph, start, settings):
        cameras = sfm.CreateReducedOrdering(graph, start)
        settings.setOrdering(sfm.CreateSchurOrdering(graph, cameras))
        return plain(graph, start, settings)

    def schur_settings():
        settings = gtsam.SfmLevenbergMarquardtParams.ceresDefaults()
        settings.setEliminationMode(gtsam.SfmEliminationMode.Schur)
        return settings

    # These settings scale the damping by the diagonal, which a bundle's mixed units call for.
    scaled = gtsam.LevenbergMarquardtParams.CeresDefaults
    methods = [
        ("LM, COLAMD", plain, scaled),
        ("LM, points first", points_first, scaled),
        ("LM, Schur complement", sfm, schur_settings),
    ]
    start = gtsam.initialCamerasAndPointsEstimate(data)
    return data.generalSfmFactors(), start, methods + [GAUSS_NEWTON, DOGLEG]


def setups(graph, start, methods, orderings):
    """Each method with each linear solver and ordering: a name, and a maker of its optimizer."""
    solvers = ["MULTIFRONTAL_CHOLESKY", "MULTIFRONTAL_SOLVER"]
    for (name, optimizer, params), solver, ordering in product(methods, solvers, orderings):
        settings = params()
        settings.setLinearSolver(getattr(settings.LinearSolverType, solver))
        if ordering:
            settings.setOrderingType(ordering)
        label = ", ".join(filter(None, [name, ordering, solver.lower()]))
        yield label, partial(optimizer, graph, start, settings)


def descend(make, gap, limit):
    """The time to within `gap` of where the run settles, infinite if over `limit`; and its last f."""
    begun, history = time.perf_counter(), []
    try:
        optimizer = make()
        value = optimizer.error()
        while True:
            optimizer.iterate()
            before, value = value, optimizer.error()
            history.append((time.perf_counter() - begun, value))
            # The run may go on past the limit, to confirm a minimum that it had reached in time.
            arrival = next((t for t, f in history if f <= value * (1 + gap)), math.inf)
            if arrival > limit:
                return math.inf, value
            if abs(before - value) <= SETTLED * gap * value:
                return arrival, value
    except RuntimeError:  # An undamped system can be singular.
        return math.inf, math.inf


def main():
    if len(sys.argv) != 5 or sys.argv[1] not in ("planar", "spatial", "bundle"):
        sys.exit(__doc__)
    kind, path, gap, limit = *sys.argv[1:3], *map(float, sys.argv[3:])
    if kind == "bundle":
        candidates = setups(*bundle(path), [None])
    else:
        candidates = setups(*pose_graph(path, kind == "spatial"), ["METIS", "COLAMD"])

    runs, lowest, cutoff = [], math.inf, limit
    for name, make in candidates:
        seconds, value = descend(make, gap, cutoff)
        runs.append((seconds, value, name, make))
        lowest = min(lowest, value)
        runs = [run for run in runs if run[1] <= SAME_MINIMUM * lowest]
        cutoff = min([limit] + [CONTENDER_FACTOR * run[0] for run in runs])

    results = []
    for seconds, value, name, make in (run for run in runs if run[0] <= cutoff):
        times = [seconds]
        while len(times) < 7 and sum(times) < 2:
            times.append(descend(make, gap, limit)[0])
        results.append((min(times), value, name))
    for result in sorted(results):
        print(*result, sep="\t")


if __name__ == "__main__":
    main()
