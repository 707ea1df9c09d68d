//! Ten problems from CUTEst that are defined at any size, with hand-written gradients.

use sgn::Real;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Arwhead,
    Bdqrtic,
    Cosine,
    Dixon3dq,
    Engval1,
    Liarwhd,
    Nondia,
    Tridia,
    Powellsg,
    Woods,
}

/// One problem at one size.
#[derive(Clone, Debug)]
pub struct Problem {
    /// The name in CUTEst.
    pub name: String,
    /// The standard start.
    pub start: Vec<f64>,
    /// The minimum, where it is known at this size.
    pub minimum: Option<f64>,
    kind: Kind,
}

/// The ten problems in `n` variables. `n` is a multiple of 4, and at least 8.
pub fn problems(n: usize) -> Vec<Problem> {
    assert!(
        n >= 8 && n.is_multiple_of(4),
        "n = {n} must be 8, 12, 16, ..."
    );
    let problem = |kind: Kind, pattern: &[f64], minimum| Problem {
        name: format!("{kind:?}").to_uppercase(),
        start: pattern.iter().copied().cycle().take(n).collect(),
        minimum,
        kind,
    };
    vec![
        problem(Kind::Arwhead, &[1.0], Some(0.0)),
        problem(Kind::Bdqrtic, &[1.0], (n == 100).then_some(378.76919181)),
        problem(Kind::Cosine, &[1.0], Some(1.0 - n as f64)),
        problem(Kind::Dixon3dq, &[-1.0], Some(0.0)),
        problem(Kind::Engval1, &[2.0], (n == 100).then_some(109.08813614)),
        problem(Kind::Liarwhd, &[4.0], Some(0.0)),
        problem(Kind::Nondia, &[-1.0], Some(0.0)),
        problem(Kind::Tridia, &[1.0], Some(0.0)),
        problem(Kind::Powellsg, &[3.0, -1.0, 0.0, 1.0], Some(0.0)),
        problem(Kind::Woods, &[-3.0, -1.0], Some(0.0)),
    ]
}

impl Problem {
    /// f(x).
    pub fn value<D: Real>(&self, x: &[D]) -> D {
        let n = x.len();
        let (first, last) = (x[0], x[n - 1]);
        let quartic = |a: D, b: D| (a.powi(2) + b.powi(2)).powi(2) - a * 4.0 + 3.0;
        match self.kind {
            Kind::Arwhead => x[..n - 1].iter().map(|&v| quartic(v, last)).sum(),
            Kind::Bdqrtic => {
                let term = |w: &[D]| {
                    let squares = w[0].powi(2)
                        + w[1].powi(2) * 2.0
                        + w[2].powi(2) * 3.0
                        + w[3].powi(2) * 4.0
                        + last.powi(2) * 5.0;
                    (w[0] * 4.0 - 3.0).powi(2) + squares.powi(2)
                };
                x[..n - 1].windows(4).map(term).sum()
            }
            Kind::Cosine => x
                .windows(2)
                .map(|w| (w[0].powi(2) - w[1] * 0.5).cos())
                .sum(),
            Kind::Dixon3dq => {
                let chain: D = x[1..].windows(2).map(|w| (w[0] - w[1]).powi(2)).sum();
                (first - 1.0).powi(2) + chain + (last - 1.0).powi(2)
            }
            Kind::Engval1 => x.windows(2).map(|w| quartic(w[0], w[1])).sum(),
            Kind::Liarwhd => {
                let term = |&v: &D| (v.powi(2) - first).powi(2) * 4.0 + (v - 1.0).powi(2);
                x.iter().map(term).sum()
            }
            Kind::Nondia => {
                let term = |v: &D| (first - v.powi(2)).powi(2) * 100.0;
                (first - 1.0).powi(2) + x[..n - 1].iter().map(term).sum::<D>()
            }
            Kind::Tridia => {
                let term = |i: usize| (x[i] * 2.0 - x[i - 1]).powi(2) * (i + 1) as f64;
                (first - 1.0).powi(2) + (1..n).map(term).sum::<D>()
            }
            Kind::Powellsg => {
                let block = |b: &[D]| {
                    (b[0] + b[1] * 10.0).powi(2)
                        + (b[2] - b[3]).powi(2) * 5.0
                        + (b[1] - b[2] * 2.0).powi(4)
                        + (b[0] - b[3]).powi(4) * 10.0
                };
                x.chunks(4).map(block).sum()
            }
            Kind::Woods => {
                let block = |b: &[D]| {
                    (b[1] - b[0].powi(2)).powi(2) * 100.0
                        + (b[0] - 1.0).powi(2)
                        + (b[3] - b[2].powi(2)).powi(2) * 90.0
                        + (b[2] - 1.0).powi(2)
                        + (b[1] + b[3] - 2.0).powi(2) * 10.0
                        + (b[1] - b[3]).powi(2) * 0.1
                };
                x.chunks(4).map(block).sum()
            }
        }
    }

    /// Returns f(x) and overwrites `g` with its gradient.
    pub fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        assert_eq!(x.len(), g.len());
        match self.kind {
            Kind::Arwhead => arwhead(x, g),
            Kind::Bdqrtic => bdqrtic(x, g),
            Kind::Cosine => chain(x, g, |_, a, b| {
                let (sin, cos) = (a * a - 0.5 * b).sin_cos();
                [cos, -2.0 * a * sin, 0.5 * sin]
            }),
            Kind::Dixon3dq => {
                let link = |_, a: f64, b: f64| [(a - b).powi(2), 2.0 * (a - b), 2.0 * (b - a)];
                g[0] = 0.0;
                let f = chain(&x[1..], &mut g[1..], link);
                f + pull_to_one(0, x, g) + pull_to_one(x.len() - 1, x, g)
            }
            Kind::Engval1 => chain(x, g, |_, a, b| quartic(a, b)),
            Kind::Liarwhd => liarwhd(x, g),
            Kind::Nondia => nondia(x, g),
            Kind::Tridia => {
                let f = chain(x, g, |i, a, b| {
                    let (weight, r) = ((i + 2) as f64, 2.0 * b - a);
                    [weight * r * r, -2.0 * weight * r, 4.0 * weight * r]
                });
                f + pull_to_one(0, x, g)
            }
            Kind::Powellsg => blocks(x, g, powell),
            Kind::Woods => blocks(x, g, wood),
        }
    }
}

/// Σ link(i, xᵢ, xᵢ₊₁), where `link` gives its value and its two partial derivatives.
fn chain(x: &[f64], g: &mut [f64], link: impl Fn(usize, f64, f64) -> [f64; 3]) -> f64 {
    let (mut f, mut carried) = (0.0, 0.0);
    for (i, (pair, slope)) in x.windows(2).zip(&mut *g).enumerate() {
        let [value, left, right] = link(i, pair[0], pair[1]);
        f += value;
        *slope = carried + left;
        carried = right;
    }
    g[x.len() - 1] = carried;
    f
}

/// The sum of `block`, which gives its value and gradient, over groups of four variables.
fn blocks(x: &[f64], g: &mut [f64], block: impl Fn([f64; 4]) -> (f64, [f64; 4])) -> f64 {
    let mut f = 0.0;
    for (&x, g) in x.as_chunks().0.iter().zip(g.as_chunks_mut().0) {
        let (value, gradient) = block(x);
        f += value;
        *g = gradient;
    }
    f
}

/// Returns (xᵢ − 1)² and adds its derivative to `g`.
fn pull_to_one(i: usize, x: &[f64], g: &mut [f64]) -> f64 {
    g[i] += 2.0 * (x[i] - 1.0);
    (x[i] - 1.0).powi(2)
}

/// (a² + b²)² − 4a + 3 and its two partial derivatives.
fn quartic(a: f64, b: f64) -> [f64; 3] {
    let s = a * a + b * b;
    [s * s - 4.0 * a + 3.0, 4.0 * s * a - 4.0, 4.0 * s * b]
}

fn arwhead(x: &[f64], g: &mut [f64]) -> f64 {
    let last = x.len() - 1;
    let (mut f, mut shared) = (0.0, 0.0);
    for (&v, slope) in x[..last].iter().zip(&mut *g) {
        let [value, own, other] = quartic(v, x[last]);
        f += value;
        *slope = own;
        shared += other;
    }
    g[last] = shared;
    f
}

fn bdqrtic(x: &[f64], g: &mut [f64]) -> f64 {
    let last = x.len() - 1;
    let corner = 5.0 * x[last] * x[last];
    let (mut f, mut total) = (0.0, 0.0);
    // The inner sums of the three previous terms, the latest first; xᵢ is in each of them.
    let mut recent = [0.0; 3];
    let weighted = |s: f64, r: [f64; 3]| 4.0 * (s + 2.0 * r[0] + 3.0 * r[1] + 4.0 * r[2]);
    for (w, slope) in x[..last].windows(4).zip(&mut *g) {
        let s = w[0] * w[0] + 2.0 * w[1] * w[1] + 3.0 * w[2] * w[2] + 4.0 * w[3] * w[3] + corner;
        let r = 4.0 * w[0] - 3.0;
        f += r * r + s * s;
        total += s;
        *slope = 8.0 * r + w[0] * weighted(s, recent);
        recent = [s, recent[0], recent[1]];
    }
    for i in last - 3..last {
        g[i] = x[i] * weighted(0.0, recent);
        recent = [0.0, recent[0], recent[1]];
    }
    g[last] = 20.0 * x[last] * total;
    f
}

fn liarwhd(x: &[f64], g: &mut [f64]) -> f64 {
    let (mut f, mut total) = (0.0, 0.0);
    for (&v, slope) in x.iter().zip(&mut *g) {
        let r = v * v - x[0];
        f += 4.0 * r * r + (v - 1.0).powi(2);
        *slope = 16.0 * r * v + 2.0 * (v - 1.0);
        total += r;
    }
    g[0] -= 8.0 * total;
    f
}

fn nondia(x: &[f64], g: &mut [f64]) -> f64 {
    let last = x.len() - 1;
    let (mut f, mut total) = (0.0, 0.0);
    for (&v, slope) in x[..last].iter().zip(&mut *g) {
        let r = x[0] - v * v;
        f += 100.0 * r * r;
        *slope = -400.0 * r * v;
        total += r;
    }
    g[last] = 0.0;
    g[0] += 200.0 * total;
    f + pull_to_one(0, x, g)
}

fn powell([a, b, c, d]: [f64; 4]) -> (f64, [f64; 4]) {
    let (p, q, r, s) = (a + 10.0 * b, c - d, b - 2.0 * c, a - d);
    let (r3, s3) = (r * r * r, s * s * s);
    let gradient = [
        2.0 * p + 40.0 * s3,
        20.0 * p + 4.0 * r3,
        10.0 * q - 8.0 * r3,
        -10.0 * q - 40.0 * s3,
    ];
    (p * p + 5.0 * q * q + r3 * r + 10.0 * s3 * s, gradient)
}

fn wood([a, b, c, d]: [f64; 4]) -> (f64, [f64; 4]) {
    let (p, q, sum, difference) = (b - a * a, d - c * c, b + d - 2.0, b - d);
    let valleys = 100.0 * p * p + (a - 1.0).powi(2) + 90.0 * q * q + (c - 1.0).powi(2);
    let gradient = [
        -400.0 * p * a + 2.0 * (a - 1.0),
        200.0 * p + 20.0 * sum + 0.2 * difference,
        -360.0 * q * c + 2.0 * (c - 1.0),
        180.0 * q + 20.0 * sum - 0.2 * difference,
    ];
    (
        valleys + 10.0 * sum * sum + 0.1 * difference * difference,
        gradient,
    )
}
