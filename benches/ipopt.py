"""Times IPOPT, through CasADi, on problems that are stored as graphs, on one thread.

Usage: ipopt.py FILE...
Prints a line for each: the best time of the solve alone, f, and whether IPOPT reports success.
It has the exact Hessian and a tolerance of 1e-10, and building its functions is not counted.
`cargo bench -p sgn-benches --bench speed -- constrained --ipopt` calls this.
"""

import os
import sys
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import casadi

REPEATS, SECONDS = 5, 0.2
OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0},
}
BINARY = {"mul": casadi.times, "div": casadi.rdivide, "pow": casadi.power, "atan2": casadi.atan2}


def operation(name, words, nodes):
    if name == "sum":
        terms = (float(weight) * nodes[int(a)] for weight, a in zip(words[1::2], words[2::2]))
        return sum(terms, casadi.SX(float(words[0])))
    if name == "powk":
        return nodes[int(words[0])] ** float(words[1])
    operands = [nodes[int(word)] for word in words]
    if name == "if":
        return casadi.if_else(operands[0] > 0, *operands[1:])
    return (BINARY.get(name) or getattr(casadi, "fabs" if name == "abs" else name))(*operands)


def read(path):
    """The problem, and the arguments of its solver."""
    rows, arguments = [], {"lbg": [], "ubg": []}
    keys = {"x0": "x0", "lower": "lbx", "upper": "ubx"}
    with open(path) as file:
        for name, *words in map(str.split, file):
            if name == "problem":
                x = casadi.SX.sym("x", int(words[1]))
                nodes = casadi.vertsplit(x)
            elif name in keys:
                arguments[keys[name]] = casadi.DM([float(word) for word in words])
            elif name == "objective":
                f = nodes[int(words[0])]
            elif name == "constraint":
                rows.append(nodes[int(words[0])])
                arguments["lbg"].append(float(words[1]))
                arguments["ubg"].append(float(words[2]))
            elif name != "f0":
                nodes.append(operation(name, words, nodes))
    problem = {"x": x, "f": f, "g": casadi.vertcat(*rows)}
    return problem, {key: casadi.DM(value) for key, value in arguments.items()}


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for path in sys.argv[1:]:
        problem, arguments = read(path)
        solver, times = casadi.nlpsol("solver", "ipopt", problem, OPTIONS), []
        while len(times) < REPEATS and sum(times) < SECONDS:
            begun = time.perf_counter()
            result = solver(**arguments)
            times.append(time.perf_counter() - begun)
        print(f"{min(times)}\t{float(result['f'])}\t{int(solver.stats()['success'])}", flush=True)


if __name__ == "__main__":
    main()
