//! Functions of a positive definite matrix K. faer factors its values, K₀ = L·Lᵀ, and the derivatives
//! come from an expansion about K₀ that is exact to second order. Numbers of a higher order are
//! eliminated in their own arithmetic.

use faer::Mat;
use nalgebra::{Dim, Matrix, RawStorage};
use num_dual::DualNum;

use super::argument::Argument;
use super::elimination::Elimination;
use super::triangle::{Triangle, combination, places};
use crate::engine::expansion::{increment, localize, peek, tangents};
use crate::error::size::MATRIX_ENTRIES;
use crate::linalg::dense::Cholesky;
use crate::linalg::vector::dot;

/// Tangents serve while they are at most this many times as many as K has rows.
const TANGENTS_FOR_A_ROW: usize = 4;

/// ln det K for a positive definite K, of which only the lower triangle is read.
///
/// It is NaN for any other matrix, which the solver takes as outside the domain of f.
pub fn ln_determinant<D: Argument, R: Dim, C: Dim, S: RawStorage<D, R, C>>(
    matrix: &Matrix<D, R, C, S>,
) -> D {
    let result = Triangle::of(matrix, matrix.nrows())
        .and_then(Definite::new)
        .and_then(|k| k.ln_determinant());
    D::of_dual(result.unwrap_or(f64::NAN.into()))
}

/// K⁻¹·b for a positive definite K, of which only the lower triangle is read.
///
/// It is all NaN for any other matrix, or one of another size than `b`.
pub fn solve<D: Argument, R: Dim, C: Dim, S: RawStorage<D, R, C>>(
    matrix: &Matrix<D, R, C, S>,
    b: &[D],
) -> Vec<D> {
    let x = Triangle::of(matrix, b.len())
        .and_then(Definite::new)
        .map(|k| k.solve(D::as_duals(b)));
    let x = x.unwrap_or_else(|| vec![f64::NAN.into(); b.len()]);
    x.into_iter().map(D::of_dual).collect()
}

/// The log-density of a multivariate normal distribution, −(rᵀK⁻¹r + ln det K + n·ln 2π)/2, at the
/// `residuals` r from its mean. Only the lower triangle of the `covariance` K is read.
///
/// It is NaN unless K is positive definite, and of the size of r.
pub fn normal_log_density<D: Argument, R: Dim, C: Dim, S: RawStorage<D, R, C>>(
    residuals: &[D],
    covariance: &Matrix<D, R, C, S>,
) -> D {
    let constant = residuals.len() as f64 * std::f64::consts::TAU.ln();
    let twice = Triangle::of(covariance, residuals.len())
        .and_then(Definite::new)
        .and_then(|k| Some(k.deviance(D::as_duals(residuals))? + constant));
    D::of_dual(twice.map_or(f64::NAN.into(), |twice| twice * -0.5))
}

struct Definite<'a, N> {
    matrix: Triangle<'a, N>,
    factor: Cholesky,
}

/// The weight of a place of the lower triangle in a sum over the whole matrix.
fn multiplicity((i, j): (usize, usize)) -> f64 {
    if i == j { 1.0 } else { 2.0 }
}

impl<'a, N: DualNum<Primitive = f64>> Definite<'a, N> {
    fn new(matrix: Triangle<'a, N>) -> Option<Self> {
        Some(Self {
            factor: Cholesky::new(matrix.values()?)?,
            matrix,
        })
    }

    /// ln det K₀ + tr(K₀⁻¹·δK) − ‖L⁻¹·δK·L⁻ᵀ‖²/2.
    fn ln_determinant(&self) -> Option<N> {
        let (value, size) = (self.factor.ln_determinant(), self.matrix.size);
        if !self.matrix.varies {
            return Some(value.into());
        } else if N::NDERIV > 2 {
            return Some(Elimination::new(&self.matrix).ln_determinant());
        } else if let Some(expansion) = self.by_tangents(&[]) {
            return Some(expansion);
        }
        let whitened = self.matrix.congruence(self.factor.inverse_factor())?;
        let squares = whitened.iter().zip(places(size));
        let squares: N = squares
            .map(|(entry, place)| entry.powi(2) * multiplicity(place))
            .sum();
        Some(increment(self.trace_less(&[])) - squares * 0.5 + value)
    }

    /// tr((K₀⁻¹ − x·xᵀ)·K). An empty x stands for 0.
    fn trace_less(&self, x: &[f64]) -> N {
        let inverse = self.factor.inverse();
        let outer = |(i, j): (usize, usize)| x.get(i).map_or(0.0, |left| left * x[j]);
        let slopes = places(self.matrix.size)
            .map(|place| (inverse[place] - outer(place)) * multiplicity(place));
        combination(slopes.zip(self.matrix.entries.iter().copied()))
    }

    /// ln det K + bᵀK⁻¹b.
    fn deviance(&self, b: &[N]) -> Option<N> {
        if N::NDERIV > 2 {
            let factor = Elimination::new(&self.matrix);
            let form: N = factor.solve(b).into_iter().zip(b).map(|(x, b)| x * b).sum();
            return Some(factor.ln_determinant() + form);
        }
        let fused = self.matrix.varies.then(|| self.by_tangents(b)).flatten();
        fused.or_else(|| Some(self.ln_determinant()? + self.inverse_form(b)))
    }

    /// The same, where K and b depend on few variables. δK is then Σ δxₖ·Tₖ to first order, so the n³ work
    /// is faer's, and only one term is recorded for each entry of K. An empty b stands for 0.
    fn by_tangents(&self, b: &[N]) -> Option<N> {
        let (size, entries) = (self.matrix.size, self.matrix.entries.len());
        let most = (TANGENTS_FOR_A_ROW * size).min(MATRIX_ENTRIES / (size * size));
        let numbers: Vec<&N> = self.matrix.entries.iter().copied().chain(b).collect();
        let (steps, mut tangents): (Vec<N>, Vec<Vec<f64>>) =
            tangents(&numbers, most, size.saturating_pow(3))?
                .into_iter()
                .unzip();
        let values: Vec<f64> = b.iter().map(peek).collect();
        let x = if b.is_empty() {
            Vec::new()
        } else {
            self.factor.solve(values.clone())
        };
        // For each variable: the change r of b − K·x with K₀⁻¹·r, and L⁻¹·T·L⁻ᵀ in place of T.
        let mut residuals = Vec::new();
        let (mut matrix, mut scratch) = (Mat::zeros(size, size), Mat::zeros(size, size));
        for tangent in &mut tangents {
            let mut r = tangent.split_off(entries);
            if tangent.iter().all(|&entry| entry == 0.0) {
                tangent.clear();
            } else {
                for ((i, j), &entry) in places(size).zip(&*tangent) {
                    matrix[(i, j)] = entry;
                    if !b.is_empty() {
                        r[i] -= entry * x[j];
                        r[j] -= if i == j { 0.0 } else { entry * x[i] };
                    }
                }
                self.factor.whiten(&mut matrix, &mut scratch);
                for (place, entry) in places(size).zip(tangent) {
                    *entry = matrix[place] * multiplicity(place).sqrt();
                }
            }
            let solved = if b.is_empty() {
                Vec::new()
            } else {
                self.factor.solve(r.clone())
            };
            residuals.push((r, solved));
        }
        let term = |(k, l): (usize, usize)| {
            let shared = tangents[k].len().min(tangents[l].len());
            let bend = dot(&residuals[k].0, &residuals[l].1)
                - 0.5 * dot(&tangents[k][..shared], &tangents[l]);
            steps[k].clone() * steps[l].clone() * (multiplicity((k, l)) * bend)
        };
        let linear = self.trace_less(&x) + combination(x.iter().map(|x| 2.0 * x).zip(b));
        let value = self.factor.ln_determinant() + dot(&x, &values);
        Some(increment(linear) + places(steps.len()).map(term).sum::<N>() + value)
    }

    /// b − K·x less its value, where `times(entry, j)` is an entry times xⱼ.
    fn residuals(&self, b: &[N], times: impl Fn(N, usize) -> N) -> Vec<N> {
        let entry = |i: usize, j: usize| self.matrix.entries[self.matrix.index(i, j)].clone();
        let row = |i: usize| (0..b.len()).map(|j| times(entry(i, j), j)).sum::<N>();
        (0..b.len())
            .map(|i| increment(b[i].clone() - row(i)))
            .collect()
    }

    /// Each step of iterative refinement with K₀ makes one more derivative exact.
    fn solve(&self, b: &[N]) -> Vec<N> {
        if N::NDERIV > 2 {
            return Elimination::new(&self.matrix).solve(b);
        }
        let values = self.factor.solve(b.iter().map(peek).collect());
        let mut x: Vec<N> = values.iter().map(|&x| x.into()).collect();
        if !(localize(b) || self.matrix.varies) {
            return x;
        }
        let inverse = self.factor.inverse();
        for _ in 0..1 + usize::from(self.matrix.varies) {
            let residuals = self.residuals(b, |entry, j| entry * x[j].clone());
            for (i, x) in x.iter_mut().enumerate() {
                *x += combination(
                    residuals
                        .iter()
                        .enumerate()
                        .map(|(j, r)| (inverse[(i.max(j), i.min(j))], r)),
                );
            }
        }
        x
    }

    /// bᵀK⁻¹b. With x = K₀⁻¹b₀ and r = b − K·x, it is xᵀ(b + r) + rᵀK⁻¹r, and r vanishes at the point.
    fn inverse_form(&self, b: &[N]) -> N {
        let values: Vec<f64> = b.iter().map(peek).collect();
        let x = self.factor.solve(values.clone());
        if !(localize(b) || self.matrix.varies) {
            return dot(&x, &values).into();
        }
        let (residuals, whitening) = (
            self.residuals(b, |entry, j| entry * x[j]),
            self.factor.inverse_factor(),
        );
        let whitened = |i: usize| combination((0..=i).map(|j| (whitening[(i, j)], &residuals[j])));
        let squares: N = (0..b.len()).map(|i| whitened(i).powi(2)).sum();
        let linear = combination(x.iter().copied().cycle().zip(b.iter().chain(&residuals)));
        increment(linear) + squares + dot(&x, &values)
    }
}
