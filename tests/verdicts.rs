//! Families of problems whose truth is known, each also rotated, shifted and rescaled. None may get
//! a wrong verdict. `SGN_DRAWS` sets the number of problems in each family.

mod common;

use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::math::softplus;
use sgn::{Direct, Options, Real, Solution, Stop};

const DRAWS: u64 = 200;

/// A function of one variable, with its least value at 0 or its infimum at +∞; both are 0.
#[derive(Clone, Copy, Debug)]
enum Shape {
    Ignored,
    Power(i32),
    SquareAndPower(i32),
    Cosh,
    ExpLessLine,
    ExponentialTail,
    LogisticTail,
    AlgebraicTail,
}

/// The floor of a valley in the first two variables.
#[derive(Clone, Copy, Debug)]
enum Floor {
    Line,
    Parabola,
    Bend,
    Hyperbola,
    Circle,
}

#[derive(Debug)]
enum Function {
    Sum(Vec<Shape>),
    /// The squared distance from a floor, and a shape along it.
    Valley(Floor, Shape),
    /// Rows of a design, each with its response.
    Logistic(Vec<(Vec<f64>, f64)>),
    Poisson(Vec<(Vec<f64>, f64)>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Truth {
    /// The least value, if it is known.
    Minimum(Option<f64>),
    LineOfMinima,
    Asymptote,
}

/// The solver sees f(x) = factor·(g(y) + constant), with y = rotation·(x/units − shift).
#[derive(Debug)]
struct Problem {
    g: Function,
    truth: Truth,
    rotation: DMatrix<f64>,
    shift: Vec<f64>,
    units: Vec<f64>,
    factor: f64,
    constant: f64,
    start: Vec<f64>,
}

impl Shape {
    fn at<D: Real>(self, y: D) -> D {
        match self {
            Self::Ignored => D::zero(),
            Self::Power(p) => y.powi(p),
            Self::SquareAndPower(p) => y * y + y.powi(p),
            Self::Cosh => y.cosh() - 1.0,
            Self::ExpLessLine => y.exp() - y - 1.0,
            Self::ExponentialTail => (-y).exp(),
            Self::LogisticTail => softplus(-y),
            Self::AlgebraicTail => (-y.asinh()).exp(),
        }
    }
}

impl Function {
    fn at<D: Real>(&self, y: &[D]) -> D {
        let score = |row: &[f64]| y.iter().zip(row).map(|(&y, &a)| y * a).sum::<D>();
        match self {
            Self::Sum(shapes) => shapes.iter().zip(y).map(|(shape, &y)| shape.at(y)).sum(),
            Self::Valley(floor, along) => {
                let across = match floor {
                    Floor::Line => y[1] - y[0] * 0.5,
                    Floor::Parabola => y[1] - y[0] * y[0] * 0.25,
                    Floor::Bend => y[1] - y[0].asinh() * 2.0,
                    Floor::Hyperbola => y[0] * y[1] - 2.0,
                    Floor::Circle => y[0] * y[0] + y[1] * y[1] - 4.0,
                };
                across * across + along.at(y[0]) + y[2..].iter().map(|y| y.cosh() - 1.0).sum::<D>()
            }
            Self::Logistic(rows) => rows
                .iter()
                .map(|(row, sign)| softplus(score(row) * -*sign))
                .sum(),
            Self::Poisson(rows) => rows
                .iter()
                .map(|(row, count)| score(row).exp() - score(row) * *count)
                .sum(),
        }
    }
}

fn pick<T: Copy>(rng: &mut ChaCha8Rng, choices: &[T]) -> T {
    choices[rng.random_range(0..choices.len())]
}

fn uniform(rng: &mut ChaCha8Rng, size: usize, reach: f64) -> Vec<f64> {
    (0..size).map(|_| rng.random_range(-reach..reach)).collect()
}

impl Problem {
    /// Draws a frame for `g`, in which the start is at y.
    fn framed(g: Function, truth: Truth, y: Vec<f64>, rng: &mut ChaCha8Rng) -> Self {
        let size = y.len();
        let [rotates, shifts, rescales] = [(); 3].map(|()| rng.random::<bool>());
        let random = DMatrix::from_vec(size, size, uniform(rng, size * size, 1.0));
        let rotation = if rotates {
            random.qr().q()
        } else {
            DMatrix::identity(size, size)
        };
        let shift: Vec<f64> = uniform(rng, size, 20.0)
            .iter()
            .map(|shift| shift * f64::from(shifts))
            .collect();
        let powers = uniform(rng, size + 1, 6.0);
        let mut units: Vec<f64> = powers
            .iter()
            .map(|power| 10f64.powf(power * f64::from(rescales)))
            .collect();
        let (factor, turned) = (
            units.pop().unwrap(),
            rotation.transpose() * DVector::from_vec(y),
        );
        let start = (0..size)
            .map(|i| (turned[i] + shift[i]) * units[i])
            .collect();
        let constant = pick(rng, &[0.0, 0.0, 1.0, -30.0]);
        Self {
            g,
            truth,
            rotation,
            shift,
            units,
            factor,
            constant,
            start,
        }
    }

    fn value<D: Real>(&self, x: &[D]) -> D {
        let centred: Vec<D> = (0..x.len())
            .map(|i| x[i] / self.units[i] - self.shift[i])
            .collect();
        let entry = |i: usize| {
            let terms = (0..x.len()).filter(|&j| self.rotation[(i, j)] != 0.0);
            terms.map(|j| centred[j] * self.rotation[(i, j)]).sum()
        };
        (self.g.at(&(0..x.len()).map(entry).collect::<Vec<D>>()) + self.constant) * self.factor
    }

    fn is_judged_rightly(&self, solution: &Solution) -> bool {
        let excess = self.value(&solution.x) / self.factor - self.constant;
        let is_singular = match &solution.stop {
            Stop::Converged { undetermined, .. } | Stop::RoundingLimit { undetermined, .. } => {
                !undetermined.is_empty()
            }
            _ => false,
        };
        match self.truth {
            Truth::Minimum(least) => {
                solution.converged() && least.is_none_or(|least| excess - least < 1e-9)
            }
            Truth::LineOfMinima => is_singular && excess < 1e-9,
            Truth::Asymptote => matches!(solution.stop, Stop::Plateau { .. }),
        }
    }
}

/// Solves each problem of a family, a quarter of them under `Direct`. The `hard` seeds are rare draws
/// that only one part of the check gets right.
fn check(hard: &[u64], family: impl Fn(&mut ChaCha8Rng) -> (Function, Truth, Vec<f64>)) {
    let draws = common::draws(DRAWS);
    let mut wrong = Vec::new();
    for seed in (0..draws).chain(hard.iter().copied()) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let (g, truth, start) = family(rng);
        let (problem, options) = (Problem::framed(g, truth, start, rng), Options::default());
        let solution = match seed % 4 {
            0 => sgn::minimize(|x| problem.value(x), &problem.start, options.engine(Direct)),
            _ => sgn::minimize(|x| problem.value(x), &problem.start, options),
        };
        let solution = solution.unwrap();
        if !problem.is_judged_rightly(&solution) {
            wrong.push(format!(
                "seed {seed}: {:.80} has {truth:?}, but {}",
                format!("{:?}", problem.g),
                solution.stop
            ));
        }
    }
    assert!(
        wrong.is_empty(),
        "{} of {draws} are wrong:\n{}",
        wrong.len(),
        wrong.join("\n")
    );
}

/// A design with an intercept. Rows that have both responses pin their scores, so the coefficients
/// are finite exactly if those rows span the space.
#[test]
fn regressions_converge_unless_they_are_separable() {
    check(
        &[
            284, 1007, 1882, 2804, 3314, 6800, 10024, 10232, 10462, 15437, 18878,
        ],
        |rng| {
            let (size, is_logistic) = (rng.random_range(2..7), rng.random::<bool>());
            let pinned = if rng.random() {
                size
            } else {
                rng.random_range(0..size)
            };
            let mut rows = Vec::new();
            for k in 0..pinned {
                let mut row = uniform(rng, size, 1.0);
                row[k + 1..].fill(0.0);
                (row[k], row[0]) = (1.0, 1.0);
                rows.push((row.clone(), rng.random_range(1..5).into()));
                if is_logistic {
                    rows.last_mut().unwrap().1 = 1.0;
                    rows.push((row, -1.0));
                }
            }
            // The other rows all gain along one direction that the pinned ones do not see.
            let mut free = uniform(rng, size, 1.0);
            free[..pinned.min(size - 1)].fill(0.0);
            for _ in 0..rng.random_range(size..40) {
                let row = uniform(rng, size, 2.0);
                let sign = row
                    .iter()
                    .zip(&free)
                    .map(|(a, b)| a * b)
                    .sum::<f64>()
                    .signum();
                rows.push(match is_logistic {
                    true => (row, sign),
                    false => (row.iter().map(|a| -sign * a).collect(), 0.0),
                });
            }
            let g = if is_logistic {
                Function::Logistic(rows)
            } else {
                Function::Poisson(rows)
            };
            (
                g,
                if pinned == size {
                    Truth::Minimum(None)
                } else {
                    Truth::Asymptote
                },
                uniform(rng, size, 1.0),
            )
        },
    );
}

#[test]
fn convex_functions_converge_from_values_up_to_1e200() {
    check(&[647, 694, 814, 1561], |rng| {
        let choices = [
            Shape::Power(2),
            Shape::SquareAndPower(4),
            Shape::SquareAndPower(8),
            Shape::Cosh,
            Shape::ExpLessLine,
        ];
        let shapes: Vec<Shape> = (0..rng.random_range(1..6))
            .map(|_| pick(rng, &choices))
            .collect();
        let (mut start, height) = (
            uniform(rng, shapes.len(), 1.0),
            10f64.powf(rng.random_range(0.0..200.0)),
        );
        let g = Function::Sum(shapes);
        let mut next = start.clone();
        while g.at(&next) <= height {
            start.clone_from(&next);
            next.iter_mut().for_each(|y| *y *= 1.05);
        }
        (g, Truth::Minimum(Some(0.0)), start)
    });
}

#[test]
fn minima_of_high_order_converge() {
    check(&[286, 328, 418, 646], |rng| {
        let size = rng.random_range(1..6);
        let shapes = (0..size)
            .map(|_| Shape::Power(pick(rng, &[2, 4, 4, 6, 8, 12])))
            .collect();
        let g = match size > 1 && rng.random_ratio(1, 4) {
            true => Function::Valley(
                pick(rng, &[Floor::Parabola, Floor::Bend]),
                Shape::Power(pick(rng, &[4, 6])),
            ),
            false => Function::Sum(shapes),
        };
        (g, Truth::Minimum(Some(0.0)), uniform(rng, size, 3.0))
    });
}

#[test]
fn lines_of_minima_converge_and_say_that_they_are_singular() {
    check(&[2473], |rng| {
        let size = rng.random_range(2..6);
        let floors = [
            Floor::Line,
            Floor::Parabola,
            Floor::Bend,
            Floor::Hyperbola,
            Floor::Circle,
        ];
        let mut shapes: Vec<Shape> = (0..size)
            .map(|_| pick(rng, &[Shape::Ignored, Shape::Cosh, Shape::ExpLessLine]))
            .collect();
        shapes[0] = Shape::Ignored;
        let g = if rng.random_ratio(1, 4) {
            Function::Sum(shapes)
        } else {
            Function::Valley(pick(rng, &floors), Shape::Ignored)
        };
        (g, Truth::LineOfMinima, uniform(rng, size, 3.0))
    });
}

#[test]
fn asymptotes_in_curved_valleys_are_plateaus() {
    check(
        &[
            252, 487, 591, 1522, 2220, 5136, 6103, 12005, 12440, 15551, 16282, 16925, 17016, 17837,
            18843,
        ],
        |rng| {
            let floor = pick(
                rng,
                &[Floor::Line, Floor::Parabola, Floor::Bend, Floor::Hyperbola],
            );
            let tail = pick(
                rng,
                &[
                    Shape::ExponentialTail,
                    Shape::LogisticTail,
                    Shape::AlgebraicTail,
                ],
            );
            let size = rng.random_range(2..5);
            let mut start = uniform(rng, size, 3.0);
            // The hyperbola's other branch leads elsewhere.
            start[..2].iter_mut().for_each(|y| *y = y.abs());
            (Function::Valley(floor, tail), Truth::Asymptote, start)
        },
    );
}
