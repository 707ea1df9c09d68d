//! Many small fits: a·e^(−bt) + c to the 30 points of each of 10,000 pixels.
//!
//! Each side goes from the same start to its own end with its default tolerances, and both must end at
//! the same minimum. The peer has a hand-written Jacobian that shares its exponentials with the
//! residuals, and matrices of a fixed size, so it never allocates.

use levenberg_marquardt::{LeastSquaresProblem, LevenbergMarquardt};
use peer_nalgebra::{Const, Owned, SMatrix, SVector, U3, Vector3};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use rayon::prelude::*;
use sgn::{Options, Real};

use crate::race::{Timing, best_time};
use crate::report::{self, Table};
use crate::{Arguments, Result};

pub const NAME: &str = "pixels";

const FITS: usize = 10_000;
const POINTS: usize = 30;
const INTERVAL: f64 = 0.15;
const NOISE: f64 = 0.02;
const START: [f64; 3] = [2.0, 1.0, 0.5];

/// The relative difference in f up to which two fits are at the same minimum.
const SAME: f64 = 1e-9;

/// The times and the values of one pixel.
type Pixel = [(f64, f64); POINTS];

fn generate() -> Vec<Pixel> {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let pixel = |_| {
        let [a, b, c] = [1.0..3.0, 0.5..2.0, 0.0..1.0].map(|range| rng.random_range(range));
        std::array::from_fn(|k| {
            let (t, noise) = (INTERVAL * k as f64, rng.sample::<f64, _>(StandardNormal));
            (t, a * (-b * t).exp() + c + NOISE * noise)
        })
    };
    (0..FITS).map(pixel).collect()
}

fn squares<D: Real>(p: &[D], pixel: &Pixel) -> D {
    let square = |&(t, y): &(f64, f64)| (p[0] * (-p[1] * t).exp() + p[2] - y).powi(2);
    pixel.iter().map(square).sum()
}

/// The least f, or NaN if the fit did not converge, and the iterations.
fn by_sgn(pixel: &Pixel) -> (f64, usize) {
    match sgn::minimize(|p| squares(p, pixel), START, Options::default()) {
        Ok(fit) if fit.converged() => (fit.value, fit.iterations),
        _ => (f64::NAN, 0),
    }
}

struct Decay<'a> {
    pixel: &'a Pixel,
    p: Vector3<f64>,
    decays: [f64; POINTS],
}

impl LeastSquaresProblem<f64, Const<POINTS>, U3> for Decay<'_> {
    type ResidualStorage = Owned<f64, Const<POINTS>>;
    type JacobianStorage = Owned<f64, Const<POINTS>, U3>;
    type ParameterStorage = Owned<f64, U3>;

    fn set_params(&mut self, p: &Vector3<f64>) {
        (self.p, self.decays) = (*p, self.pixel.map(|(t, _)| (-p[1] * t).exp()));
    }

    fn params(&self) -> Vector3<f64> {
        self.p
    }

    fn residuals(&self) -> Option<SVector<f64, POINTS>> {
        let residual = |k: usize, _| self.p[0] * self.decays[k] + self.p[2] - self.pixel[k].1;
        Some(SVector::from_fn(residual))
    }

    fn jacobian(&self) -> Option<SMatrix<f64, POINTS, 3>> {
        Some(SMatrix::from_fn(|k, j| match j {
            0 => self.decays[k],
            1 => -self.p[0] * self.pixel[k].0 * self.decays[k],
            _ => 1.0,
        }))
    }
}

/// The least f, and the evaluations.
fn by_peer(pixel: &Pixel) -> (f64, usize) {
    let mut problem = Decay {
        pixel,
        p: Vector3::zeros(),
        decays: [0.0; POINTS],
    };
    problem.set_params(&START.into());
    let (_, report) = LevenbergMarquardt::new().minimize(problem);
    (
        2.0 * report.objective_function,
        report.number_of_evaluations,
    )
}

/// The time of one fit with the mean of its count, and each fit's f.
fn time(fit_all: impl Fn() -> Vec<(f64, usize)>) -> Result<(Timing, Vec<f64>)> {
    let (seconds, fits) = best_time(|| Result::Ok(fit_all()))?;
    let count = fits.iter().map(|fit| fit.1).sum::<usize>() as f64 / FITS as f64;
    let timing = Timing {
        seconds: Some(seconds / FITS as f64),
        detail: format!("{count:.1}"),
        minimum: None,
    };
    Ok((timing, fits.iter().map(|fit| fit.0).collect()))
}

/// Prints the time of a fit on one thread, and how a pool of the user's speeds the fits up.
pub fn run(arguments: &Arguments) -> Result<()> {
    if !arguments.wants(NAME, NAME) {
        return Ok(());
    }
    let (pixels, peers) = (
        generate(),
        &["levenberg-marquardt"][..usize::from(!arguments.sgn_only)],
    );
    let mut table = Table::begin("Many small fits", peers);
    let (sgn, ours) = time(|| pixels.iter().map(by_sgn).collect())?;
    if arguments.sgn_only {
        table.add_row(NAME, START.len(), &sgn, &[]);
        return Ok(());
    }
    let (peer, theirs) = time(|| pixels.iter().map(by_peer).collect())?;
    let is_same = |k: &usize| (ours[*k] - theirs[*k]).abs() <= SAME * theirs[*k];
    if let Some(k) = (0..FITS).find(|k| !is_same(k)) {
        return Err(format!(
            "pixel {k}: f is {}, but {} for the peer",
            ours[k], theirs[k]
        )
        .into());
    }
    table.add_row(NAME, START.len(), &sgn, &[peer]);
    let (pooled, _) = time(|| pixels.par_iter().map(by_sgn).collect())?;
    if let (Some(alone), Some(pooled)) = (sgn.seconds, pooled.seconds) {
        println!(
            "\nOn rayon's {} threads a fit takes {}, which is {:.2} times as fast.",
            rayon::current_num_threads(),
            report::duration(pooled),
            alone / pooled
        );
    }
    Ok(())
}
