"""Times warm IPOPT, through CasADi, on the control of a quadrotor, on one thread.

Usage: ipopt_quadrotor.py SOLVES
Flies the loop of tests/common/quadrotor.rs, and prints the best total time of the warm solves and the sum of
their f. IPOPT has the exact Hessian, its default tolerances, the shifted plan with its multipliers, and the best
of a few first barrier parameters. Building its functions is not counted.
`cargo bench -p sgn-benches --bench speed -- quadrotor --ipopt` calls this.
"""

import math
import os
import sys
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import casadi
import numpy

STEPS, SECONDS, STATES, EACH = 25, 0.05, 12, 16
GRAVITY, ARM, DRAG, INERTIA, MOST_THRUST = 9.81, 0.2, 0.02, (0.01, 0.01, 0.02), 4.0
WEIGHTS, THRUST_WEIGHT = casadi.DM([10] * 3 + [1] * 3 + [5] * 3 + [0.1] * 3), 0.1
START = [2, -1.5, -1, 0, 0, 0, 0, 0, 0.5, 0, 0, 0]


def rates(state, u):
    _, _, _, vx, vy, vz, roll, pitch, yaw, p, q, r = casadi.vertsplit(state)
    (sr, cr), (sp, cp), (sy, cy) = [(casadi.sin(angle), casadi.cos(angle)) for angle in (roll, pitch, yaw)]
    lift, turn, (a, b, c) = casadi.sum1(u), (q * sr + r * cr) / cp, INERTIA
    return casadi.vertcat(
        vx, vy, vz,
        lift * (cr * sp * cy + sr * sy), lift * (cr * sp * sy - sr * cy), lift * cr * cp - GRAVITY,
        p + turn * sp, q * cr - r * sr, turn,
        ((u[1] - u[3]) * ARM + q * r * (b - c)) / a,
        ((u[2] - u[0]) * ARM + p * r * (c - a)) / b,
        ((u[0] - u[1] + u[2] - u[3]) * DRAG + p * q * (a - b)) / c,
    )


def problem():
    x, first = casadi.SX.sym("x", EACH * STEPS), casadi.SX.sym("state", STATES)
    state, cost, rows = first, 0, []
    for step in casadi.vertsplit(x, EACH):
        u, slopes = step[:4], [rates(state, step[:4])]
        for share in (0.5, 0.5, 1):
            slopes.append(rates(state + share * SECONDS * slopes[-1], u))
        rows.append(state + SECONDS / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) - step[4:])
        state = step[4:]
        cost += THRUST_WEIGHT * casadi.sumsqr(u - GRAVITY / 4) + casadi.dot(WEIGHTS, state**2)
    return {"x": x, "p": first, "f": cost, "g": casadi.vertcat(*rows)}


def shifted(values, each):
    values = values.full().ravel()
    return casadi.DM(numpy.concatenate([values[each:], values[-each:]]))


def fly(cold, warm, solves):
    ends = lambda thrust, state: casadi.DM(([thrust] * 4 + [state] * STATES) * STEPS)
    limits = {"lbx": ends(0, -math.inf), "ubx": ends(MOST_THRUST, math.inf), "lbg": 0, "ubg": 0}
    plan, seconds, total = cold(x0=([GRAVITY / 4] * 4 + START) * STEPS, p=START, **limits), 0.0, 0.0
    for k in range(solves):
        gust = [0.05 * (3 <= i < 6) * math.sin((3 * k + i) ** 2) for i in range(STATES)]
        arguments = {
            "p": plan["x"][4:EACH] + casadi.DM(gust),
            "x0": shifted(plan["x"], EACH),
            "lam_x0": shifted(plan["lam_x"], EACH),
            "lam_g0": shifted(plan["lam_g"], STATES),
        }
        begun = time.perf_counter()
        plan = warm(**arguments, **limits)
        seconds += time.perf_counter() - begun
        total += float(plan["f"])
    return seconds, total


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    model = problem()
    solver = lambda **more: casadi.nlpsol(
        "solver", "ipopt", model, {"print_time": False, "calc_lam_p": False, "ipopt": {"print_level": 0, "sb": "yes", **more}}
    )
    cold, flights = solver(), []
    for mu in (1e-4, 1e-6, 1e-9):
        pushes = {f"warm_start_{name}_push": mu for name in ("bound", "mult_bound")}
        flights.append(fly(cold, solver(warm_start_init_point="yes", mu_init=mu, **pushes), int(sys.argv[1])))
    print(*min(flights), sep="\t")


if __name__ == "__main__":
    main()
