"""Runs MINPACK's hybrid method on systems that the caller evaluates.

Usage: scipy_hybr.py differences|exact|unscaled, for its Jacobian. The last is exact, with the variables left unscaled.
Reads a start from each line. Prints `residuals X` or `columns X` and reads the answer, until it prints `end X`.
`cargo bench -p sgn-benches --bench speed -- roots --scipy` calls this.
"""

import sys

import numpy as np
from scipy.optimize import root


def say(word, x):
    print(word, ",".join(map(repr, x.tolist())), flush=True)


def ask(word, x):
    say(word, x)
    return np.array(sys.stdin.readline().split(","), float)


def main():
    if sys.argv[1:] not in (["differences"], ["exact"], ["unscaled"]):
        sys.exit(__doc__)
    while line := sys.stdin.readline():
        start = np.array(line.split(","), float)
        size = len(start)
        options = {"xtol": 1e-14, "maxfev": 1000 * (size + 1), "diag": np.ones(size) if sys.argv[1] == "unscaled" else None}
        jacobian = None if sys.argv[1] == "differences" else lambda x: ask("columns", x).reshape(size, size).T
        say("end", root(lambda x: ask("residuals", x), start, jac=jacobian, method="hybr", options=options).x)


if __name__ == "__main__":
    main()
