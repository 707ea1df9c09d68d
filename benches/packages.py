"""Times a statistical package's whole fit of one model, on one thread.

Usage: packages.py MODEL FILE MINIMUM, with FILE the model's table as CSV.
Prints the time of each method, the fastest first; those that miss MINIMUM by a relative 1e-6 come last.
`cargo bench -p sgn-benches --bench speed -- models --packages` calls this.
"""

import os
import sys
import time
import warnings

# `sklearn.py` beside this file would otherwise shadow the package.
HERE = os.path.dirname(os.path.realpath(__file__))
sys.path = [entry for entry in sys.path if os.path.realpath(entry) != HERE]

import numpy as np
from arch import arch_model
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from statsmodels.discrete.discrete_model import NegativeBinomial, Probit
from statsmodels.othermod.betareg import BetaModel
from threadpoolctl import threadpool_limits

GAP = 1e-6


def regression(model, *data):
    def fit(method):
        result = model(*data).fit(method=method, maxiter=5000, disp=0)
        return result.bse, -result.llf

    methods = ["newton", "bfgs", "lbfgs", "ncg"]
    return {f"statsmodels, {name}": lambda name=name: fit(name)[1] for name in methods}


def garch(returns):
    def fit():
        model = arch_model(returns, p=1, o=1, q=1)
        result = model.fit(disp="off", cov_type="classic", backcast=returns.var())
        return result.std_err, -result.loglikelihood

    return {"arch": lambda: fit()[1]}


def gaussian_process(times, values):
    kernel = ConstantKernel(4, (1e-9, 1e9)) * RBF(0.3) + WhiteKernel(0.25)
    model = GaussianProcessRegressor(kernel, alpha=0)
    return {"scikit-learn": lambda: -model.fit(times, values).log_marginal_likelihood_value_}


def fits(name, table):
    """For each method, a function that fits the model and returns its negative log-likelihood."""
    first, rest = table[:, 0].copy(), table[:, 1:].copy()
    if name == "gjr":
        return garch(first)
    if name.startswith("gp"):
        return gaussian_process(first[:, None], rest[:, 0])
    if name == "probit":
        return regression(Probit, 1.0 * (first > 0), rest)
    return regression({"negbin": NegativeBinomial, "beta": BetaModel}[name], first, rest)


def best_time(fit):
    """The best time, and the value that it ends at."""
    times = []
    while len(times) < 7 and sum(times) < 3:
        begun = time.perf_counter()
        try:
            value = fit()
        except (np.linalg.LinAlgError, ValueError):
            return np.inf, np.inf
        times.append(time.perf_counter() - begun)
    return min(times), value


def main():
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    table, minimum = np.loadtxt(sys.argv[2], delimiter=",", ndmin=2), float(sys.argv[3])
    results = []
    for method, fit in fits(sys.argv[1], table).items():
        seconds, value = best_time(fit)
        misses = not value <= minimum + GAP * abs(minimum)
        if np.isfinite(value):
            results.append((misses, seconds, method + f", f higher by {value - minimum:.3g}" * misses))
    for _, seconds, method in sorted(results):
        print(f"{seconds}\t{method}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
