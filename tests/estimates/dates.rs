//! Fits in raw dates, whose errors must be those of the same fit in centred ones.

use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::{Direct, Engine, Loss, Options, Real, Traced};

use crate::{assert_relative, common, errors, normal};

/// A covariate and a polynomial in the dates `first`, `first` + 1, …. The covariate's coefficient is variable 0.
struct Trend {
    first: f64,
    degree: usize,
    /// The covariate and y.
    rows: Vec<(f64, f64)>,
}

impl Trend {
    fn draw(first: f64, degree: usize, count: usize, rng: &mut ChaCha8Rng) -> Self {
        let weights: Vec<f64> = (0..=degree).map(|_| normal(rng)).collect();
        let row = |i: usize| {
            let u = 2.0 * i as f64 / count as f64 - 1.0;
            // The covariate follows the highest power, so its error depends on the weakest direction.
            let covariate = 3.0 * u.powi(degree as i32) + 0.4 * normal(rng);
            let trend = weights.iter().fold(0.0, |sum, weight| sum * u + weight);
            (covariate, trend + covariate + 0.3 * normal(rng))
        };
        let rows = (0..count).map(row).collect();
        Self {
            first,
            degree,
            rows,
        }
    }

    fn at<D: Real>(&self, p: &[D], day: f64) -> D {
        let term = |(k, &p): (usize, &D)| p * (self.first + day).powi(k as i32);
        p[1..].iter().enumerate().map(term).sum()
    }

    fn terms<D: Real>(&self, p: &[D]) -> Vec<D> {
        let rows = self.rows.iter().enumerate();
        rows.map(|(i, &(z, y))| (self.at(p, i as f64) + p[0] * z - y).powi(2))
            .collect()
    }

    /// The plain and the robust errors of each variable and then of the trend on a `day`, by the
    /// textbook's formulas in centred dates.
    fn centred_errors(&self, day: f64) -> [Vec<f64>; 2] {
        let (count, size) = (self.rows.len(), self.degree + 2);
        let half = count as f64 / 2.0;
        let power = |day: f64, k: usize| (day / half - 1.0).powi(k as i32 - 1);
        let design = DMatrix::from_fn(count, size, |i, k| match k {
            0 => self.rows[i].0,
            _ => power(i as f64, k),
        });
        let y = DVector::from_fn(count, |i, _| self.rows[i].1);
        let influence = design.clone().pseudo_inverse(0.0).unwrap();
        let residuals = &y - &design * (&influence * &y);
        let deviation = (residuals.norm_squared() / (count - size) as f64).sqrt();
        // The binomial theorem gives the raw coefficients from the centred ones.
        let choose =
            |n: usize, k: usize| (0..k).fold(1.0, |c, i| c * (n - i) as f64 / (i + 1) as f64);
        let raw = DMatrix::from_fn(size + 1, size, |j, k| match (j, k) {
            (0, _) | (_, 0) => f64::from(j == k),
            _ if j == size => power(day, k),
            _ if j > k => 0.0,
            _ => {
                choose(k - 1, j - 1) * (-self.first - half).powi((k - j) as i32)
                    / half.powi(k as i32 - 1)
            }
        });
        let influence = raw * influence;
        let rows = || influence.row_iter();
        [
            rows().map(|row| row.norm() * deviation).collect(),
            rows()
                .map(|row| row.transpose().component_mul(&residuals).norm())
                .collect(),
        ]
    }

    /// Checks every error that is given, and says whether all are.
    fn check<E: Engine>(&self, engine: E, name: &str) -> bool {
        let (size, day) = (self.degree + 2, 2.0 * self.rows.len() as f64);
        let f = |p: &[E::Number]| self.terms(p).into_iter().sum();
        let options = Options::default().engine(engine).max_iterations(300);
        let fit = sgn::minimize(f, vec![0.0; size], options).unwrap();
        let Ok(plain) = fit.estimates(f, Loss::SumOfSquares(self.rows.len()), engine) else {
            return false;
        };
        let robust = plain.robust(|p| self.terms(p)).unwrap();
        let mut has_all = true;
        for (estimates, expected) in [plain, robust].iter().zip(self.centred_errors(day)) {
            let forecast = estimates.derived(|p| self.at(p, day)).ok();
            let found = (0..size).map(|i| estimates.standard_error(i));
            for (found, expected) in found.chain([forecast.map(|pair| pair.1)]).zip(&expected) {
                has_all &= found.is_some();
                assert!(
                    found.is_none_or(|found| (found / expected - 1.0).abs() < 0.01),
                    "{name}: {found:?} for {expected}\n{estimates}\n{fit}"
                );
            }
        }
        has_all
    }
}

#[test]
fn a_line_in_julian_dates_has_the_errors_of_the_centred_one() {
    fn f<D: Real>(p: &[D]) -> D {
        let days = (0..30).map(f64::from);
        days.map(|i| (p[0] + p[1] * (2_460_000.0 + i) - 0.1 * i - (i * i).sin()).powi(2))
            .sum()
    }
    let fit = sgn::minimize(f, [0.0; 2], Options::default()).unwrap();
    let estimates = fit.estimates(f, Loss::SumOfSquares(30), Traced).unwrap();
    // The days have the mean 14.5, and Σ (i − mean)² = 2247.5.
    let variance = fit.value / 28.0;
    let on_day = |i: f64| (variance * (1.0 / 30.0 + (i - 14.5).powi(2) / 2247.5)).sqrt();
    let forecast = estimates.derived(|p| p[0] + p[1] * 2_460_060.0).unwrap().1;
    assert_relative(&[forecast], &[on_day(60.0)], 1e-8);
    let expected = [on_day(-2_460_000.0), (variance / 2247.5).sqrt()];
    assert_relative(&errors(&estimates, 2), &expected, 1e-8);
    let (profile, wald) = (
        estimates.profile(1).unwrap(),
        estimates.interval(1).unwrap(),
    );
    assert_relative(
        &<[f64; 2]>::from(profile.interval),
        &<[f64; 2]>::from(wald),
        1e-6,
    );
}

#[test]
fn a_logistic_trend_in_julian_dates_has_the_error_of_the_centred_one() {
    let slope_error = |first: f64| {
        let f = |p: &[sgn::Tracer]| {
            let label = |i: f64| (0.05 * (i - 20.0) + (i * i).sin()).signum();
            let term = |i: f64| sgn::math::softplus((p[0] + p[1] * (first + i)) * -label(i));
            (0..40).map(f64::from).map(term).sum()
        };
        let fit = sgn::minimize(f, [0.0; 2], Options::default()).unwrap();
        errors(&fit.estimates(f, crate::LIKELIHOOD, Traced).unwrap(), 2)[1]
    };
    assert_relative(&[slope_error(2_460_000.0)], &[slope_error(-20.0)], 1e-4);
}

#[test]
fn a_covariate_beside_a_cubic_in_calendar_years_has_its_error() {
    let trend = Trend::draw(1990.0, 3, 30, &mut ChaCha8Rng::seed_from_u64(0));
    assert!(trend.check(Traced, "traced") && trend.check(Direct, "direct"));
}

#[test]
fn a_polynomial_in_raw_dates_has_the_right_errors_or_none() {
    // Calendar years, a spreadsheet's days, Julian dates and Unix seconds, each with the degree that is easy.
    const FIRSTS: [(f64, usize); 4] = [(1950.0, 3), (45_000.0, 2), (2_460_000.0, 1), (1.7e9, 1)];
    for seed in 0..common::draws(200) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (first, easy) = FIRSTS[rng.random_range(0..FIRSTS.len())];
        let (degree, count) = (rng.random_range(1..=6), rng.random_range(20..200));
        let name = format!("seed {seed}, degree {degree} in {count} dates from {first}");
        let has_all = Trend::draw(first, degree, count, &mut rng).check(Traced, &name);
        assert!(has_all || degree > easy, "{name}");
    }
}
