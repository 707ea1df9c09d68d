//! The hand-written gradient of a sum over all pairs of points, in loops that vectorise.

/// Returns Σ φᵢⱼ(r) over j < i, for points of `N` coordinates at a distance r, and overwrites `g`
/// with its gradient.
///
/// `row(i, squared, terms)` is given r² for each j < i. It writes φ to `terms`, and replaces r² by
/// φ′(r)/r.
pub fn sum<const N: usize>(
    x: &[f64],
    g: &mut [f64],
    row: impl Fn(usize, &mut [f64], &mut [f64]),
) -> f64 {
    let (points, count) = (x.as_chunks::<N>().0, x.len() / N);
    let axes: [Vec<f64>; N] =
        std::array::from_fn(|k| points.iter().map(|point| point[k]).collect());
    let mut slopes: [Vec<f64>; N] = std::array::from_fn(|_| vec![0.0; count]);
    let (mut factors, mut terms, mut total) = (vec![0.0; count], vec![0.0; count], 0.0);
    for (i, point) in points.iter().enumerate() {
        let (factors, terms) = (&mut factors[..i], &mut terms[..i]);
        let others = axes.each_ref().map(|axis| &axis[..i]);
        for (j, squared) in factors.iter_mut().enumerate() {
            *squared = (0..N).map(|k| (point[k] - others[k][j]).powi(2)).sum();
        }
        row(i, factors, terms);
        total += add_up(terms);
        for k in 0..N {
            let pulls = terms.iter_mut().zip(&mut slopes[k]);
            for ((pull, slope), (factor, other)) in pulls.zip(factors.iter().zip(others[k])) {
                *pull = factor * (point[k] - other);
                *slope -= *pull;
            }
            slopes[k][i] += add_up(terms);
        }
    }
    for (i, slope) in g.as_chunks_mut::<N>().0.iter_mut().enumerate() {
        *slope = std::array::from_fn(|k| slopes[k][i]);
    }
    total
}

/// In eight running sums, so that each addition need not wait for the last.
fn add_up(terms: &[f64]) -> f64 {
    let (blocks, rest) = terms.as_chunks::<8>();
    let add = |sums: [f64; 8], block: &[f64; 8]| std::array::from_fn(|k| sums[k] + block[k]);
    blocks.iter().fold([0.0; 8], add).iter().chain(rest).sum()
}
