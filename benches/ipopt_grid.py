"""Times IPOPT, through CasADi, on AC optimal power flow, on one thread.

Usage: ipopt_grid.py FILE
Prints the best time of the solve alone, and f; or nothing if IPOPT fails or needs over a minute.
The model is that of examples/common/grid.rs. IPOPT has the exact Hessian and its default tolerances,
and building its functions is not counted.
`cargo bench -p sgn-benches --bench speed -- grids --ipopt` calls this.
"""

import math
import os
import sys
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import casadi

REPEATS, SECONDS = 5, 1.0
OPTIONS = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": 60}}


def read(path):
    """The problem, and the arguments of its solver."""
    with open(path) as file:
        lines = [list(map(float, line.split())) for line in file if line.strip() and line[0] != "#"]
    n, m, _, reference = map(int, lines[0][:4])
    base, buses, generators, branches = lines[0][4], lines[1 : 1 + n], lines[1 + n : 1 + n + m], lines[1 + n + m :]
    x = casadi.SX.sym("x", 2 * (n + m))
    entries = casadi.vertsplit(x)
    angle, voltage, real, reactive = entries[:n], entries[n : 2 * n], entries[2 * n : 2 * n + m], entries[2 * n + m :]
    squares = [v * v for v in voltage]
    balances = [[(bus[0] + bus[2] * s) / base, (bus[1] - bus[3] * s) / base] for bus, s in zip(buses, squares)]
    rows, cost = [], 0
    for i, j, r, reactance, charging, rating, tap, shift, low, high in branches:
        i, j, g, b = int(i), int(j), r / (r**2 + reactance**2), -reactance / (r**2 + reactance**2)
        difference, product = angle[i] - angle[j], voltage[i] * voltage[j] / tap
        phase = difference - math.radians(shift)
        cos, sin = product * casadi.cos(phase), product * casadi.sin(phase)
        for bus, side, ratio in [(i, 1, tap**-2), (j, -1, 1)]:
            p = g * ratio * squares[bus] - g * cos - side * b * sin
            q = -(b + charging / 2) * ratio * squares[bus] + b * cos - side * g * sin
            balances[bus] = [balances[bus][0] + p, balances[bus][1] + q]
            rows.append((p * p + q * q, -math.inf, (rating / base) ** 2))
        rows.append((difference, math.radians(low), math.radians(high)))
    for (bus, *_, c2, c1, c0), p, q in zip(generators, real, reactive):
        balances[int(bus)] = [balances[int(bus)][0] - p, balances[int(bus)][1] - q]
        cost += c2 * base**2 * p * p + c1 * base * p + c0
    values, lows, highs = zip(*[(own[part], 0, 0) for part in (0, 1) for own in balances], *rows)
    powers = [(own[k] / base, own[k + 1] / base) for k in (1, 3) for own in generators]
    angles = [(0, 0) if bus == reference else (-math.inf, math.inf) for bus in range(n)]
    lower, upper = zip(*angles, *[bus[4:] for bus in buses], *powers)
    start = [0] * n + [1] * n + [(low + high) / 2 for low, high in powers]
    arguments = {"x0": start, "lbx": lower, "ubx": upper, "lbg": lows, "ubg": highs}
    problem = {"x": x, "f": cost, "g": casadi.vertcat(*values)}
    return problem, {key: casadi.DM(list(value)) for key, value in arguments.items()}


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    problem, arguments = read(sys.argv[1])
    solver, times = casadi.nlpsol("solver", "ipopt", problem, OPTIONS), []
    while len(times) < REPEATS and sum(times) < SECONDS:
        begun = time.perf_counter()
        result = solver(**arguments)
        times.append(time.perf_counter() - begun)
    if solver.stats()["success"]:
        print(f"{min(times)}\t{float(result['f'])}")


if __name__ == "__main__":
    main()
