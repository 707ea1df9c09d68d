//! Each step rule against values worked out in 40-digit arithmetic from its published
//! formula, and snapshots of the traces of every sketch and method.

mod common;

use common::assert_close;
use common::phases::Phase;
use sgn::num_dual::DualNum;
use sgn::{Constant, Direct, Method, Options, Real, Sketch, Solution, Step};

const START: [f64; 3] = [1.0, -1.0, 0.5];
const L: Constant = Constant::Fixed(1.7);

fn f<D: Real>(x: &[D]) -> D {
    (x[0] - x[1]).cosh() + (x[2] - x[0] / 2.0).exp() + x.iter().map(|&x| x * x).sum::<D>() / 4.0
}

/// Columns that are neither orthogonal nor of unit length.
fn plane() -> Sketch {
    Sketch::custom(2, |_, _, s| {
        s.copy_from_slice(&[1.0, 1.0, 0.0, 0.0, 1.0, 2.0])
    })
}

fn on_both_engines(options: Options) -> [Solution; 2] {
    [
        sgn::minimize(f, START, options.clone()).unwrap(),
        sgn::minimize(f, START, options.engine(Direct)).unwrap(),
    ]
}

#[test]
fn one_step_of_each_rule() {
    // The rule, and the next x in the full space and in the plane.
    type Row = (fn(Constant) -> Step, [f64; 3], [f64; 3]);
    let table: [Row; 6] = [
        (
            Step::Sgn,
            [0.8023485668685, -0.6851859625663, 0.0130126950546],
            [1.3298999043786, -0.5433698764923, 0.753460438258],
        ),
        (
            Step::Rsn,
            [0.7699188944748, -0.6335328278677, -0.0668897802731],
            [1.2780133730586, -0.6151884884124, 0.7135962770579],
        ),
        (
            Step::Damped,
            [0.9197575981964, -0.8721919993955, 0.3022932068969],
            [1.2110320993011, -0.7079004501398, 0.6621349011183],
        ),
        (
            Step::Cubic,
            [0.6538598763231, -0.4390024034837, -0.126134206493],
            [1.2392542308219, -0.628849641754, 0.7637922548483],
        ),
        (
            Step::Polyak,
            [0.8036495223164, -0.7552063326313, 0.3783087123539],
            [1.1141555543006, -0.7927321893558, 0.6862245126871],
        ),
        (
            Step::Mishchenko,
            [0.7064169001146, -0.5891956230558, 0.1960152461762],
            [1.125833563154, -0.7765586318672, 0.6952156099577],
        ),
    ];
    for (rule, full, in_plane) in table {
        for (sketch, expected) in [
            (Sketch::Full, full),
            (Sketch::Coordinates(3), full),
            (plane(), in_plane),
        ] {
            for solution in on_both_engines(
                Options::default()
                    .sketch(sketch)
                    .step(rule(L))
                    .max_iterations(1),
            ) {
                assert_close(&solution.x, &expected, 1e-12);
                assert_eq!(solution.evaluations.values, 1);
            }
        }
    }
}

#[test]
fn a_trace_of_algorithm_1() {
    // f, δ and α after each step.
    let expected = [
        [5.0820259933997, 0.7291632153006, 0.6980195418176],
        [5.056232061156, 0.2292379071546, 0.8569182742683],
        [5.0556606288476, 0.0338111809853, 0.972802521543],
        [5.0556601835676, 0.0009436888161, 0.9991991487742],
    ];
    for solution in on_both_engines(
        Options::default()
            .sketch(plane())
            .step(Step::Sgn(L))
            .max_iterations(4),
    ) {
        assert_eq!(solution.trace.records().len(), 5);
        for (record, expected) in solution.trace.records()[1..].iter().zip(&expected) {
            assert_close(
                &[record.value, record.decrement, record.stepsize],
                expected,
                1e-12,
            );
        }
    }
}

#[test]
fn a_singular_model_takes_the_moore_penrose_step() {
    // H = vvᵀ and g = v with v = (1, 2), so H†g = v/5.
    let options = Options::default()
        .method(Method::ExactNewton, Constant::Fixed(1.0))
        .max_iterations(1);
    let solution =
        sgn::minimize(|x| (x[0] + x[1] * 2.0).powi(2) / 2.0, [1.0, 0.0], options).unwrap();
    assert_close(&solution.x, &[0.8, -0.4], 1e-14);
}

#[test]
fn the_cubic_step_of_a_large_model_solves_its_equation() {
    fn chain<D: Real>(x: &[D]) -> D {
        x.windows(2)
            .zip(1..)
            .map(|(x, k)| (x[0] - x[1] * 0.5).cosh() * f64::from(k))
            .sum()
    }
    let start: Vec<f64> = (0..200).map(|k| f64::from(k).sin()).collect();
    let options = Options::default()
        .method(Method::CubicNewton, L)
        .max_iterations(1);
    let next = sgn::minimize(chain, &start, options).unwrap().x;
    let h = nalgebra::DVector::from_fn(200, |i, _| next[i] - start[i]);
    let (_, gradient, hessian) = common::exact(chain, &start);
    assert!(
        (&gradient + hessian * &h + 1.7 / 2.0 * h.norm() * &h).norm() <= 1e-8 * gradient.norm()
    );
}

/// A trace, rounded so that every processor agrees.
fn rounded(solution: &Solution) -> String {
    let line = |r: &sgn::Record| {
        format!(
            "{}  f {:.6}  δ {:.4}  α {:.4}  L {:.3}\n",
            r.iteration, r.value, r.decrement, r.stepsize, r.constant
        )
    };
    solution.trace.records().iter().map(line).collect()
}

/// The first steps. Both engines must give them.
fn trace(options: Options) -> String {
    let [traced, direct] =
        on_both_engines(options.seed(7).max_iterations(4)).map(|solution| rounded(&solution));
    assert_eq!(traced, direct);
    traced
}

#[test]
fn the_trace_of_each_sketch() {
    let sketches = [
        ("auto", Sketch::Auto),
        ("full", Sketch::Full),
        ("coordinates", Sketch::Coordinates(2)),
        ("gaussian", Sketch::Gaussian(2)),
        ("importance", Sketch::Importance(2)),
        ("weighted", Sketch::Weighted(2, vec![1.0, 2.0, 3.0])),
        ("sparse_sign", Sketch::SparseSign(2)),
        ("whitened", Sketch::Whitened(2)),
        (
            "custom",
            Sketch::custom(1, |seed, _, s| s[seed as usize % 256 % 3] = 2.0),
        ),
    ];
    for (name, sketch) in sketches {
        let options = Options::default().sketch(sketch);
        let text = format!(
            "adaptive\n{}fixed\n{}",
            trace(options.clone()),
            trace(options.clone().step(Step::Sgn(L)))
        );
        insta::assert_snapshot!(format!("sketch_{name}"), text);
        assert!(
            on_both_engines(options).iter().all(Solution::converged),
            "{name}"
        );
    }
}

#[test]
fn the_trace_of_each_method() {
    let methods = [
        ("sgn", Method::Sgn(2)),
        ("aicn", Method::Aicn),
        ("rsn", Method::Rsn(2)),
        ("exact_newton", Method::ExactNewton),
        ("damped_newton", Method::DampedNewton),
        ("sscn", Method::Sscn(2)),
        ("cubic_newton", Method::CubicNewton),
        ("polyak", Method::Polyak),
        ("mishchenko", Method::Mishchenko),
    ];
    let least = sgn::minimize(f, START, Options::default()).unwrap().value;
    for (name, method) in methods {
        let [adaptive, fixed] =
            [Constant::Adaptive, L].map(|constant| Options::default().method(method, constant));
        insta::assert_snapshot!(
            format!("method_{name}"),
            format!(
                "adaptive\n{}fixed\n{}",
                trace(adaptive.clone()),
                trace(fixed.clone())
            )
        );
        for solution in [adaptive.clone(), fixed]
            .into_iter()
            .flat_map(on_both_engines)
        {
            assert!(
                solution.converged() && (solution.value - least).abs() < 1e-11,
                "{name}: {solution}"
            );
        }
        // The adaptive form is safeguarded where f is not convex.
        let solution =
            sgn::minimize(|x| x[0].cos() + (x[0] + x[1]).cos(), [0.1, 0.0], adaptive).unwrap();
        assert!(
            solution.converged() && (solution.value + 2.0).abs() < 1e-11,
            "{name}: {solution}"
        );
    }
}

/// The function above is so small and so tame that `Auto` takes the full space, and L stays 0.
#[test]
fn the_trace_of_each_phase() {
    for phase in Phase::ALL {
        let iterations = match phase {
            Phase::Thin => 16,
            Phase::Lbfgs => 12,
            Phase::Full | Phase::Restart => 8,
            // It shows a point at the end of each round.
            Phase::Multipliers => 30,
            Phase::Interior | Phase::L1 | Phase::SmoothedKinks => 4,
        };
        let options = Options::default().max_iterations(iterations);
        let solution = phase.solver(options).unwrap().run();
        // A step of L-BFGS takes no model.
        assert_eq!(
            solution.evaluations.models < iterations / 2,
            phase == Phase::Lbfgs
        );
        insta::assert_snapshot!(format!("phase_{}", phase.name()), rounded(&solution));
    }
}
