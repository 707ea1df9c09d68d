//! One problem for each phase that a run can be in. Checkpoints of earlier releases hold runs on
//! these, so no problem here may change.

use sgn::math::softplus;
use sgn::{Constraint, Error, Options, Real, Sketch, Solver, Tracer};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// `Auto` in a thin sketch.
    Thin,
    /// `Auto` along the direction of L-BFGS.
    Lbfgs,
    /// The full space, with an adaptive constant above 0.
    Full,
    /// Another way from the start, after a runaway.
    Restart,
    Interior,
    Multipliers,
    L1,
    SmoothedKinks,
}

/// Numbers in [−1, 1] that look random.
fn scatter(k: usize) -> f64 {
    ((k * k) as f64).sin()
}

/// The logistic loss of so many dense rows, whose columns shrink.
fn logistic<D: Real>(w: &[D], rows: usize) -> D {
    let entry = |i: usize, j: usize| scatter(1 + i * w.len() + j) / (1.0 + 0.1 * j as f64);
    let margin = |i: usize| (0..w.len()).map(|j| w[j] * entry(i, j)).sum::<D>();
    (0..rows).map(|i| softplus(margin(i))).sum()
}

fn squares<D: Real>(x: &[D]) -> D {
    x.iter().map(|&x| x * x).sum()
}

/// Points in the plane with a spring between every two, each of a length that is a little off.
fn springs<D: Real>(x: &[D]) -> D {
    let distance = |i: usize, j: usize| {
        ((x[2 * i] - x[2 * j]).powi(2) + (x[2 * i + 1] - x[2 * j + 1]).powi(2)).sqrt()
    };
    let length = |i: usize, j: usize| {
        let along = |axis: usize| scatter(2 * i + axis) - scatter(2 * j + axis);
        (10.0 * along(0)).hypot(along(1)) + 0.1 + 0.1 * scatter(i + 3 * j)
    };
    let pairs = (0..x.len() / 2).flat_map(|i| (0..i).map(move |j| (i, j)));
    pairs
        .map(|(i, j)| (distance(i, j) - length(i, j)).powi(2))
        .sum()
}

impl Phase {
    pub const ALL: [Self; 8] = [
        Self::Thin,
        Self::Lbfgs,
        Self::Full,
        Self::Restart,
        Self::Interior,
        Self::Multipliers,
        Self::L1,
        Self::SmoothedKinks,
    ];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn value<D: Real>(self, x: &[D]) -> D {
        match self {
            Self::Thin => logistic(x, 40) + squares(x) * 1e-4,
            Self::Lbfgs => springs(x),
            Self::Full => {
                let link = |x: &[D]| (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2);
                x.windows(2).map(link).sum()
            }
            // From its start it first runs off towards a straight line.
            Self::Restart => {
                let misfit = |(t, y): (u8, f64)| x[0] * (-x[1] * f64::from(t)).exp() + x[2] - y;
                let data = (0..).zip([1.0, 5.0, 7.0, 8.0]);
                data.map(|point| misfit(point).powi(2)).sum()
            }
            Self::Interior | Self::Multipliers => logistic(x, 30) + x[1].cos(),
            Self::L1 => logistic(x, 30) + x.iter().map(|x| x.abs()).sum::<D>() * 0.3,
            Self::SmoothedKinks => {
                let jumps: D = x.windows(2).map(|x| (x[0] - x[1]).abs()).sum();
                logistic(x, 30) + jumps * 0.3
            }
        }
    }

    fn constraints(self, x: &[Tracer]) -> Vec<Constraint<Tracer>> {
        match self {
            Self::Interior | Self::Multipliers => vec![
                Constraint::at_most(squares(x), 1.0),
                Constraint::at_least(x[0] + x[1], 0.5),
                Constraint::equal(x[2] * x[3] + x[4], 0.1),
            ],
            _ => Vec::new(),
        }
    }

    fn start(self) -> Vec<f64> {
        match self {
            Self::Thin => vec![0.0; 500],
            Self::Lbfgs => (0..200)
                .map(|k| [10.0, 1.0][k % 2] * scatter(k) + 0.5 * scatter(k + 200))
                .collect(),
            Self::Full => vec![-1.2, 1.0, 0.0, 0.5],
            Self::Restart => vec![1.0, -1.0, 1.0],
            _ => vec![0.0; 10],
        }
    }

    /// The run, with the default options but for the sketch that leads to the multipliers.
    pub fn solver(self, options: Options) -> Result<Solver<'static>, Error> {
        let options = match self {
            Self::Multipliers => options.sketch(Sketch::Coordinates(10)),
            _ => options,
        };
        Solver::subject_to(
            move |x| self.value(x),
            move |x| self.constraints(x),
            self.start(),
            options,
        )
    }
}
