//! A step stays where its model can be trusted.

use super::*;

/// The sum of an `energy` of the squared distance, over all pairs of atoms with so many coordinates.
fn pair_energy<D: Real>(x: &[D], axes: usize, energy: impl Fn(D) -> D) -> D {
    let pairs = (0..x.len() / axes).flat_map(|i| (0..i).map(move |j| (i, j)));
    pairs
        .map(|(i, j)| energy(squared_distance(x, axes, i, j)))
        .sum()
}

fn squared_distance<D: Real>(x: &[D], axes: usize, i: usize, j: usize) -> D {
    (0..axes)
        .map(|k| (x[axes * i + k] - x[axes * j + k]).powi(2))
        .sum()
}

fn lennard_jones<D: Real>(squared: D) -> D {
    (squared.powi(-6) - squared.powi(-3)) * 4.0
}

/// Whether bonds of at most 1.5 units join all atoms.
fn is_whole(x: &[f64], unit: f64) -> bool {
    let (mut joined, mut rest) = (vec![0], (1..x.len() / 3).collect::<Vec<_>>());
    while let Some(i) = joined.pop() {
        joined.extend(rest.extract_if(.., |j| squared_distance(x, 3, i, *j).sqrt() < 1.5 * unit));
    }
    rest.is_empty()
}

#[test]
fn three_atoms_form_a_triangle() {
    for start in [
        [0.0, 0.0, 1.5, 0.8, 0.7, 1.2],
        [0.0, 0.0, 1.6, 0.9, 1.3, 0.9],
    ] {
        for solution in on_both!(|x| pair_energy(x, 2, lennard_jones), start) {
            assert_minimum(&solution, -3.0, 1e-10);
        }
    }
}

#[test]
fn thirteen_atoms_come_out_whole() {
    for (width, k) in [0.8, 1.2, 2.0]
        .into_iter()
        .flat_map(|w| (1..=40).map(move |k| (w, k)))
    {
        let start: Vec<f64> = (1..=39)
            .map(|i| width * f64::from(k * i * i).sin())
            .collect();
        let solution = sgn::minimize(
            |x| pair_energy(x, 3, lennard_jones),
            start,
            Options::default(),
        )
        .unwrap();
        assert!(
            solution.converged() && is_whole(&solution.x, 1.0),
            "{width}, {k}: {solution}"
        );
    }
}

#[test]
fn pair_energies_keep_their_atoms_in_any_unit_and_place() {
    for seed in 0..common::draws(240) / 2 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (unit, centre) =
            [(1.0, 0.0), (1e-10, 0.0), (3.4, 0.0), (1.0, 20.0)][rng.random_range(0..4)];
        let energy = |squared: Tracer| {
            let squared = squared / (unit * unit);
            let morse = || DualNum::exp(&((1.0 - DualNum::sqrt(&squared)) * 3.0));
            match seed % 3 {
                0 => lennard_jones(squared),
                1 => (morse() - 1.0).powi(2),
                _ => squared.powi(-5) * 2.0 - squared.powi(-3) * 3.0,
            }
        };
        let size = 3 * rng.random_range(3..12);
        let start = uniform(rng, size, unit * (centre - 1.2)..unit * (centre + 1.2));
        let solution =
            sgn::minimize(|x| pair_energy(x, 3, energy), start, Options::default()).unwrap();
        assert!(
            solution.converged() && is_whole(&solution.x, unit),
            "seed {seed}: {solution}"
        );
    }
}

#[test]
fn an_amplitude_may_grow_a_millionfold_in_one_step() {
    let data: Vec<_> = (0..10)
        .map(f64::from)
        .map(|t| (t, 3e6 * (-0.5 * t).exp()))
        .collect();
    let f = |p: &[Tracer]| misfit(&data, |t| p[0] * DualNum::exp(&(-p[1] * t)));
    let solution = sgn::minimize(f, [1.0, 0.5], Options::default()).unwrap();
    assert_close(&solution.x, &[3e6, 0.5], 1e-10);
    assert!(
        solution.converged() && solution.iterations < 6,
        "{solution}"
    );
}

/// Newton's iteration for Kepler's equation is chaotic past an eccentricity of 1.
#[test]
#[ignore = "needs SGN_DATA"]
fn a_first_step_does_not_leave_the_orbits_that_exist() {
    use num_dual::{Dual, implicit_derivative};
    let text = std::fs::read_to_string(data_dir().join("models/elnino.csv")).unwrap();
    let months = (0..).map(|t| f64::from(t) * std::f64::consts::FRAC_PI_6);
    let data: Vec<(f64, f64)> = months
        .zip(text.lines().map(|line| line.parse().unwrap()))
        .collect();
    let kepler = |z: Dual<Tracer>, [e, mean]: &[Dual<Tracer>; 2]| z - *e * DualNum::sin(&z) - *mean;
    let f = |p: &[Tracer]| {
        misfit(&data, |t| {
            let (e, mean) = (sgn::math::value(p[2]), sgn::math::value(p[3]) + t);
            let newton = |z: f64, _| z - (z - e * z.sin() - mean) / (1.0 - e * z.cos());
            let anomaly: Tracer =
                implicit_derivative(kepler, (0..50).fold(mean, newton), &[p[2], p[3] + t]);
            p[0] + p[1] * DualNum::cos(&anomaly)
        })
    };
    let solution = sgn::minimize(f, [20.0, 2.0, 0.1, 0.0], Options::default()).unwrap();
    assert_minimum(&solution, 226.778_489, 1e-6);
}
