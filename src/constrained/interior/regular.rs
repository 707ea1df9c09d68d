//! Whether a stationary point is a regular minimum: feasible, with a Lagrangian that curves upwards along
//! all that the constraints allow, and whose values follow that model.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::scaled::{ACCURATE, Linearization, PrimalDual, Scaled};
use crate::error::Abort;
use crate::linalg::vector::{dot, largest, max_abs, over, scaled as multiple, times};
use crate::point::Iterate;
use crate::problem::is_feasible;

/// A bound that holds with less than this share of the largest force gives way to any curvature.
const WEAK: f64 = 1e-9;

/// The terms of a force are taken to be at least this share of the largest, and that at least this.
const LEAST_TERMS: f64 = 1e-6;

/// A force is 0 below this share of its terms.
const LEVEL: f64 = 1e-7;

/// Values are compared with the model within these shares of the lengths, where it rises by so many
/// times their rounding.
const PROBES: (f64, f64) = (1e-5, 3e-2);
const PLAIN: f64 = 16.0;

/// No variable goes more than this share of the way to a bound, near which f may be anything but quadratic.
const ROOM: f64 = 1e-2;

/// They may miss it by these shares of its linear and its quadratic term, and of the size of their own terms.
const AGREEMENT: [f64; 3] = [1e-3, 0.25, 16.0 * f64::EPSILON];

/// The forces on the variables v, with the scales to judge them by.
pub(super) struct Balance {
    pub(super) forces: Vec<f64>,
    /// For a slack, how much its constraint changes over the lengths of x.
    pub(super) lengths: Vec<f64>,
    /// The sum of the magnitudes of each force's terms, times its length; and the largest of these.
    terms: Vec<f64>,
    pub(super) largest: f64,
    steepest: f64,
}

impl Balance {
    pub(super) fn new(point: &Iterate<'_>, linear: &Linearization, at: &PrimalDual) -> Self {
        let (size, mut lengths) = (linear.gradient.len(), point.scales_at(at.x()));
        let magnitudes: Vec<f64> = lengths
            .iter()
            .copied()
            .chain(at.y.iter().map(|y| y.abs()))
            .collect();
        let mut terms = linear.entries.multiply_magnitudes(&magnitudes);
        lengths.extend(
            terms
                .drain(size..)
                .zip(&at.c)
                .map(|(change, c)| change.max(c.abs()).max(f64::MIN_POSITIVE)),
        );
        (0..size).for_each(|j| terms[j] = (terms[j] + linear.gradient[j].abs()) * lengths[j]);
        terms.resize(lengths.len(), 0.0);
        let largest = largest(terms.iter().map(|term| term.abs())).max(LEAST_TERMS);
        Self {
            forces: linear.forces(&at.y),
            lengths,
            terms,
            largest,
            steepest: max_abs(&linear.gradient).max(LEAST_TERMS.sqrt()),
        }
    }

    /// The force on variable `j` over its length, against the largest.
    pub(super) fn share(&self, j: usize) -> f64 {
        self.forces[j] * self.lengths[j] / self.largest
    }

    /// Whether a `force` on it is nothing beside its terms.
    pub(super) fn is_level(&self, j: usize, force: f64) -> bool {
        force.abs() * self.lengths[j] <= LEVEL * (self.terms[j] + LEAST_TERMS * self.largest)
    }

    /// The largest of these `forces` on x, each against its own terms or the steepest slope of f.
    pub(super) fn excess(&self, forces: &[f64]) -> f64 {
        let share = |(j, force): (usize, &f64)| {
            force.abs() / (self.terms[j] / self.lengths[j]).max(self.steepest)
        };
        forces.iter().enumerate().map(share).fold(0.0, f64::max)
    }

    /// The largest share of its length by which a variable moves.
    pub(super) fn relative_length(&self, step: &[f64]) -> f64 {
        largest(
            step.iter()
                .zip(&self.lengths)
                .map(|(step, length)| step.abs() / length),
        )
    }
}

/// Whether the constraints hold at `at`.
pub(super) fn holds(
    scaled: &Scaled<'_>,
    point: &Iterate<'_>,
    at: &PrimalDual,
    balance: &Balance,
) -> Result<bool, Abort> {
    let (estimate, scales) = (
        scaled.estimate(at),
        over(&balance.lengths[scaled.size..], &scaled.row_weights),
    );
    Ok(is_feasible(
        point,
        &*scaled.functions,
        (&estimate.x, &estimate.constraints),
        Some(&scales),
    )?)
}

/// The second-order test, where `sides` is the active set.
pub(super) fn is_regular(
    scaled: &mut Scaled<'_>,
    point: &Iterate<'_>,
    at: &PrimalDual,
    linear: &Linearization,
    balance: &Balance,
    sides: &[Option<f64>],
) -> Result<bool, Abort> {
    let size = scaled.size;
    let is_firm =
        |j: usize| sides[j].is_some_and(|side| side == 0.0 || side * balance.share(j) > WEAK);
    let stiffness: Vec<f64> = (0..sides.len())
        .map(|j| if is_firm(j) { f64::INFINITY } else { 0.0 })
        .collect();

    if point.oracle.dropped_curvature()
        || scaled.derivatives.oracle.dropped_curvature()
        || !scaled.factor(&stiffness, 0.0, true)
    {
        return Ok(false);
    }
    // A solve turns a random direction towards the softest that the constraints allow.
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let random: Vec<f64> = (0..size).map(|_| rng.random_range(-1.0..1.0)).collect();
    let push = [
        over(&random, &balance.lengths[..size]),
        vec![0.0; at.y.len()],
    ]
    .concat();
    let softest = scaled.saddle.solve(push.clone(), ACCURATE).0;

    // f itself has the last word, so these are plain calls.
    let lagrangian = |x: &[f64]| -> Result<[f64; 2], Abort> {
        let changes = times(&scaled.functions.constraints(x)?, &scaled.row_weights)
            .into_iter()
            .zip(&at.c)
            .map(|(there, c)| there - c);
        let f = scaled.weight * scaled.functions.value(x);
        Ok([f, dot(&changes.collect::<Vec<_>>(), &at.y)])
    };
    let terms = at.f.abs()
        + balance.terms.iter().sum::<f64>()
        + at.y
            .iter()
            .zip(&at.c)
            .map(|(y, c)| (y * c).abs())
            .sum::<f64>();
    let (softest, random) = (&softest[..size], times(&random, &balance.lengths[..size]));
    let (mut probes, bend) = (
        vec![multiple(
            PROBES.0 / balance.relative_length(&random),
            &random,
        )],
        linear.bend(softest),
    );
    // At a vertex the constraints allow nothing, and the solve leaves only rounding.
    if bend > 0.0 && (0.5..2.0).contains(&(dot(softest, &push[..size]) / bend)) {
        let (unit, plain) = (
            balance.relative_length(softest),
            (2.0 * PLAIN * AGREEMENT[2] * terms / bend).sqrt(),
        );
        if plain * unit > PROBES.1 {
            return Ok(false);
        }
        probes.push(multiple(plain.max(PROBES.0 / unit), softest));
    }
    let room = |j: usize| {
        let distances = [
            at.v[j] - scaled.bounds.lower[j],
            scaled.bounds.upper[j] - at.v[j],
        ];
        distances
            .into_iter()
            .filter(|&distance| distance > 0.0)
            .fold(f64::INFINITY, |room, distance| room.min(ROOM * distance))
    };
    for step in &probes {
        for sign in [1.0, -1.0] {
            let x: Vec<f64> = (0..size)
                .map(|j| {
                    scaled
                        .bounds
                        .clamp(j, at.v[j] + sign * step[j].max(-room(j)).min(room(j)))
                })
                .collect();
            let change: Vec<f64> = (0..size).map(|j| x[j] - at.v[j]).collect();
            let (slope, bend) = (
                dot(&change, &balance.forces[..size]),
                0.5 * linear.bend(&change),
            );
            let [f, pull] = lagrangian(&x)?;
            let allowed = dot(&AGREEMENT, &[slope.abs(), bend.abs(), terms]);
            if !(..=allowed).contains(&(f - at.f + pull - slope - bend).abs()) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
