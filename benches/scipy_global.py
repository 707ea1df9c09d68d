"""Times SciPy's global methods to a target value, on one thread.

Usage: scipy_global.py PROBLEM DATA LOWER UPPER POINT TARGET,SEEDS,SECONDS,VALUE, with commas in each list. VALUE is f at POINT.
Each method gets a hand-written gradient for its local runs, stops at the first value that reaches TARGET, and begins again if it ends above.
Prints the mean time over the seeds of the fastest method, if that is within SECONDS.
`cargo bench -p sgn-benches --bench speed -- searches --scipy` calls this.
"""

import itertools
import os
import sys
import time
import warnings

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy import optimize

# The triangulation of `shgo` takes minutes with more variables.
MOST_SHGO_VARIABLES = 6


def sinusoid(data):
    times, values = data[0::2].copy(), data[1::2].copy()

    def f(p, with_gradient):
        angles = p[1] * times + p[2]
        sines = np.sin(angles)
        misses = p[0] * sines + p[3] - values
        if not with_gradient:
            return misses @ misses, None
        turns = misses * np.cos(angles)
        return misses @ misses, 2 * np.array([misses @ sines, p[0] * (turns @ times), p[0] * turns.sum(), misses.sum()])

    return f


def mixture(data):
    def f(p, with_gradient):
        weights, precisions = np.exp(np.append(p[8:], 0)), np.exp(-p[4:8])
        z = (p[:4, None] - data) * precisions[:, None]
        parts = (weights * precisions)[:, None] * np.exp(-0.5 * z * z)
        density = parts.sum(axis=0)
        value = len(data) * np.log(weights.sum()) - np.log(density).sum()
        if not with_gradient:
            return value, None
        parts /= density
        counts, pulls = parts.sum(axis=1), parts * z
        of_weights = len(data) * weights / weights.sum() - counts
        return value, np.concatenate([pulls.sum(axis=1) * precisions, counts - (pulls * z).sum(axis=1), of_weights[:3]])

    return f


def cluster13(_):
    first, second = np.triu_indices(13, 1)
    pairs = np.eye(13)[first] - np.eye(13)[second]

    def f(x, with_gradient):
        gaps = pairs @ x.reshape(13, 3)
        inverse = 1 / np.einsum("ij,ij->i", gaps, gaps)
        sixth = inverse * inverse * inverse
        value = 4 * (sixth @ (sixth - 1))
        if not with_gradient:
            return value, None
        return value, (pairs.T @ (gaps * ((24 - 48 * sixth) * sixth * inverse)[:, None])).ravel()

    return f


class Arrived(Exception):
    pass


class Late(Exception):
    pass


def methods(f, lower, upper, target, is_late):
    """For each method, a function of a generator and of the number of attempts so far."""
    box = list(zip(lower, upper))

    def both(x, with_gradient=True):
        result = f(x, with_gradient)
        if result[0] <= target:
            raise Arrived
        if is_late():
            raise Late
        return result

    def value(x):
        return both(x, False)[0]

    def local(_, x0, **__):
        return optimize.minimize(both, x0, jac=True, method="L-BFGS-B", bounds=box)

    def hop(rng, step):
        optimize.basinhopping(value, rng.uniform(lower, upper), stepsize=step, minimizer_kwargs=inner, rng=rng)

    def divide(_, k):
        try:
            end = optimize.direct(value, box, maxfun=250 << k, maxiter=10**5, locally_biased=k % 2 == 1)
        except SystemError:
            # Its C code fails so on the cluster, whose atoms all coincide at the centre of the box.
            raise Late from None
        local(None, end.x)

    inner = {"method": local}
    ways = {
        "dual_annealing": lambda rng, _: optimize.dual_annealing(value, box, minimizer_kwargs=inner, rng=rng),
        "basinhopping": lambda rng, _: hop(rng, 0.5),
        "basinhopping, wide steps": lambda rng, _: hop(rng, np.mean(upper - lower) / 3),
        "differential_evolution": lambda rng, _: local(None, optimize.differential_evolution(value, box, polish=False, rng=rng).x),
        "direct": divide,
    }
    if len(box) <= MOST_SHGO_VARIABLES:
        named = {"method": "L-BFGS-B", "jac": lambda x: both(x)[1]}
        ways["shgo"] = lambda _, k: optimize.shgo(value, box, n=128 << k, sampling_method="sobol", minimizer_kwargs=dict(named))
    return ways


def check(f, point, expected):
    value, gradient = f(point, True)
    differences = [f(point + step, False)[0].imag * 1e30 for step in 1e-30j * np.eye(len(point))]
    if not (np.isclose(value, expected, rtol=1e-10) and np.allclose(gradient, differences, rtol=1e-8)):
        sys.exit("this script's f or its gradient differs from that of the benchmark")


def main():
    if len(sys.argv) != 7:
        sys.exit(__doc__)
    data, lower, upper, point, (target, seeds, limit, value) = (np.array(own.split(",") if own else [], float) for own in sys.argv[2:])
    f = {"sinusoid": sinusoid, "mixture": mixture, "cluster13": cluster13}[sys.argv[1]](data)
    check(f, point, value)
    end = 0
    ways = methods(f, lower, upper, target, lambda: time.perf_counter() > end)
    # All get the same budget, which doubles until one has arrived from every seed.
    times, budget = {name: [] for name in ways}, 0.5
    while all(len(own) < seeds for own in times.values()) and budget < seeds * limit:
        budget *= 2
        for name, own in times.items():
            while len(own) < seeds:
                rng, begun = np.random.default_rng(len(own)), time.perf_counter()
                end = begun + budget - sum(own)
                try:
                    for attempt in itertools.count():
                        ways[name](rng, attempt)
                except Arrived:
                    own.append(time.perf_counter() - begun)
                except Late:
                    break
    for seconds, name in sorted((np.mean(own), name) for name, own in times.items() if len(own) == seeds):
        print(f"{seconds}\t{name}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
