//! Fits through an adaptive Runge–Kutta solver. Its step sizes are plain numbers, so f has noise
//! that its derivatives do not show.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::Real;

/// The rates of Lotka and Volterra's predators and prey.
pub const TRUTH: [f64; 4] = [1.1, 0.4, 0.4, 0.1];

/// Past this many steps, the parameters count as outside the domain.
const MOST_STEPS: usize = 20_000;

pub struct Fit {
    pub tolerance: f64,
    /// Whether steps only halve or double, so that f is smooth between jumps.
    pub halves: bool,
    pub start: Vec<f64>,
    /// The time between observations, and the two populations at each.
    interval: f64,
    data: Vec<[f64; 2]>,
}

impl Fit {
    /// The data have errors of up to `scatter`.
    pub fn generate(seed: u64, tolerance: f64, scatter: f64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut fit = Self {
            tolerance: 1e-10,
            halves: false,
            start: TRUTH.map(|p| p * rng.random_range(0.95..1.05)).to_vec(),
            interval: rng.random_range(0.5..1.5),
            data: vec![[0.0; 2]; 12],
        };
        let observe = |y: [f64; 2]| y.map(|y| y + scatter * rng.random_range(-1.0..1.0));
        fit.data = fit.solve(&TRUTH).into_iter().map(observe).collect();
        (fit.tolerance, fit.halves) = (tolerance, seed % 3 == 2);
        fit
    }

    pub fn residuals(&self) -> usize {
        2 * self.data.len()
    }

    pub fn squares<D: Real>(&self, p: &[D]) -> D {
        let misfit = |(y, d): ([D; 2], &[f64; 2])| (y[0] - d[0]).powi(2) + (y[1] - d[1]).powi(2);
        self.solve(p).into_iter().zip(&self.data).map(misfit).sum()
    }

    /// Bogacki and Shampine's pair of orders 3 and 2.
    fn solve<D: Real>(&self, p: &[D]) -> Vec<[D; 2]> {
        let rate = |[u, v]: [D; 2]| [(p[0] - p[1] * v) * u, (p[3] * u - p[2]) * v];
        let (mut t, mut h, mut y) = (0.0, 0.1f64, [D::from(10.0), D::from(5.0)]);
        let mut states = Vec::new();
        for _ in 0..MOST_STEPS {
            let left = self.interval * (states.len() + 1) as f64 - t;
            let (s, k1) = (h.min(left), rate(y));
            let k2 = rate([0, 1].map(|i| y[i] + k1[i] * (0.5 * s)));
            let k3 = rate([0, 1].map(|i| y[i] + k2[i] * (0.75 * s)));
            let next = [0, 1].map(|i| y[i] + (k1[i] * 2.0 + k2[i] * 3.0 + k3[i] * 4.0) * (s / 9.0));
            let k4 = rate(next);
            let errors = [0, 1].map(|i| {
                let error = k1[i] * (-5.0 / 72.0) + k2[i] / 12.0 + k3[i] / 9.0 - k4[i] / 8.0;
                s * error.re() / (self.tolerance * (1.0 + y[i].re().abs()))
            });
            let error = errors[0].hypot(errors[1]);
            if error <= 1.0 {
                (t, y) = (t + s, next);
                states.extend((s == left).then_some(y));
            }
            if states.len() == self.data.len() {
                return states;
            }
            h = match (self.halves, error) {
                (true, ..0.1) => (2.0 * h).min(self.interval),
                (true, ..=1.0) => h,
                (true, _) => 0.5 * s,
                (false, _) => s * (0.9 * error.powf(-1.0 / 3.0)).clamp(0.2, 5.0),
            };
        }
        vec![[D::from(f64::NAN); 2]; self.data.len()]
    }
}
