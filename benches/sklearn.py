"""Times scikit-learn's logistic regression to a target value, on one thread.

Usage: sklearn.py FILE FEATURES LAMBDA TARGET SECONDS [l1], with FILE zero-based and labelled -1, +1.
With `l1` the penalty is that of the lasso, and the solver is liblinear.
Prints the time of each solver and layout that arrives within SECONDS, the fastest first.
`cargo bench -p sgn-benches --bench speed -- libsvm --sklearn` calls this.
"""

import os
import sys
import time
import warnings

# This file would otherwise shadow the package of the same name.
HERE = os.path.dirname(os.path.realpath(__file__))
sys.path = [entry for entry in sys.path if os.path.realpath(entry) != HERE]

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

MAX_DENSE_ENTRIES = 5e7
MAX_CHOLESKY_FEATURES = 4000
IS_LASSO = sys.argv[6:] == ["l1"]
TOLERANCES = [10 ** (-k / 2) for k in range(4, 27)]


def best_time(solver, rows, signs, penalty, target, limit):
    """The best time at the loosest tolerance that reaches the target, or None."""

    def fit(tolerance):
        model = LogisticRegression(
            solver=solver,
            C=1 / (penalty * len(signs)),
            l1_ratio=float(IS_LASSO),
            random_state=0,
            tol=tolerance,
            fit_intercept=False,
            max_iter=1000,
        )
        begun = time.perf_counter()
        model.fit(rows, signs)
        return time.perf_counter() - begun, model.coef_[0]

    for tolerance in TOLERANCES:
        seconds, w = fit(tolerance)
        if seconds > limit:
            return None
        size = np.abs(w).sum() if IS_LASSO else w @ w / 2
        if np.logaddexp(0, -signs * (rows @ w)).mean() + penalty * size <= target:
            times = [seconds]
            while len(times) < 7 and sum(times) < 2:
                times.append(fit(tolerance)[0])
            return min(times)
    return None


def main():
    if len(sys.argv) != 6 + IS_LASSO:
        sys.exit(__doc__)
    features = int(sys.argv[2])
    penalty, target, limit = map(float, sys.argv[3:6])
    rows, signs = load_svmlight_file(sys.argv[1], n_features=features, zero_based=True)
    # liblinear takes only 32-bit indices.
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    layouts = {"sparse": rows}
    if len(signs) * features <= MAX_DENSE_ENTRIES:
        layouts["dense"] = rows.toarray()
    solvers = ["newton-cholesky"] if features <= MAX_CHOLESKY_FEATURES else []

    results = []
    for solver in ([] if IS_LASSO else solvers + ["newton-cg"]) + ["liblinear"]:
        for layout, matrix in layouts.items():
            seconds = best_time(solver, matrix, signs, penalty, target, limit)
            if seconds is not None:
                results.append((seconds, f"{solver}, {layout}"))
                # A solver far behind the leader cannot be the fastest, and need not finish.
                limit = min(limit, 10 * seconds)
    for seconds, method in sorted(results):
        print(f"{seconds}\t{method}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
