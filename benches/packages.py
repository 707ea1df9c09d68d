"""Times a statistical package's whole fit of one model, on one thread.

Usage: packages.py MODEL FILE COLUMNS START MINIMUM, with FILE the model's table as little-endian doubles,
row by row, and START sgn's start with commas.
Prints the time of each method, the fastest first; those that miss MINIMUM by a relative 1e-6 come last.
`cargo bench -p sgn-benches --bench speed -- models large --packages` calls this.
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
from hmmlearn.hmm import GaussianHMM
from iminuit import Minuit
from scipy.special import ndtr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.linear_model import LogisticRegression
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


def events(values, start):
    def loss(signal, background, place, width, rate):
        inside = ndtr((10 - place) / width) - ndtr(-place / width)
        z = (values - place) * (1 / width)
        density = np.exp(-0.5 * z * z) * (signal / (width * inside * np.sqrt(2 * np.pi)))
        density += np.exp(-rate * values) * (background * rate / -np.expm1(-10 * rate))
        return signal + background - np.log(density).sum()

    def fit(strategy):
        minuit = Minuit(loss, *start)
        minuit.errordef, minuit.strategy = Minuit.LIKELIHOOD, strategy
        minuit.migrad()
        return minuit.hesse().fval

    return {f"iminuit, strategy {k}": lambda k=k: fit(k) for k in [0, 1]}


def logistic(labels, features):
    def fit(solver, tolerance):
        model = LogisticRegression(C=np.inf, fit_intercept=False, solver=solver, tol=tolerance)
        weights = model.fit(features, labels).coef_[0]
        return lambda: np.logaddexp(0, -labels * (features @ weights)).sum()

    ways = [(s, t) for s in ["lbfgs", "newton-cholesky", "newton-cg"] for t in [1e-3, 1e-4]]
    return {f"scikit-learn, {s}, tol {t}": lambda s=s, t=t: fit(s, t) for s, t in ways}


def hidden_markov(series, start):
    def fit(implementation, tolerance):
        model = GaussianHMM(
            3, params="tmc", init_params="", covars_prior=0, n_iter=5000, tol=tolerance, implementation=implementation
        )
        weights = np.ones((3, 3))
        weights[~np.eye(3, dtype=bool)] = np.exp(start[:6])
        model.startprob_, model.transmat_ = np.full(3, 1 / 3), weights / weights.sum(axis=1, keepdims=True)
        model.means_, model.covars_ = start[6:9, None], np.exp(2 * start[9:, None])
        model.fit(series)
        return lambda: -model.score(series)

    ways = [(i, t) for i in ["scaling", "log"] for t in [1e-1, 3e-2, 1e-2, 1e-3]]
    return {f"hmmlearn, {i}, tol {t}": lambda i=i, t=t: fit(i, t) for i, t in ways}


def fits(name, table, start):
    """For each method, a function that fits the model and returns its negative log-likelihood.

    Where the package does not give that, it returns a function for it, which is not timed.
    """
    first, rest = table[:, 0].copy(), table[:, 1:].copy()
    if name.startswith("events"):
        return events(first, start)
    if name.startswith("rows"):
        return logistic(first, rest)
    if name.startswith("hmm"):
        return hidden_markov(table, start)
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
    return min(times), value() if callable(value) else value


def main():
    if len(sys.argv) != 6:
        sys.exit(__doc__)
    name, path, columns, start, minimum = sys.argv[1:]
    table, minimum = np.fromfile(path, "<f8").reshape(-1, int(columns)), float(minimum)
    results = []
    for method, fit in fits(name, table, np.array(start.split(","), float)).items():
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
