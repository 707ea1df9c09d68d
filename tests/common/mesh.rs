//! Flattening a curved surface with the least distortion, by the symmetric Dirichlet energy. The
//! benchmark includes this file too.
//!
//! The variables are the (u, v) of each vertex. Nothing is held, so f does not change when the map
//! is moved or turned.

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::ops::Range;

use sgn::Real;
use sgn::nalgebra::{DVector, Vector3};

/// The surface is a tube of radius 1 and this length, closed at one end by a hemisphere. Tutte's
/// embedding shrinks the tip by a factor of about e to this power, as it does the limbs of a
/// scanned figure, and that is what makes the problem hard.
const LENGTH: f64 = 5.0;
/// The height of the bumps on it.
const BUMP_HEIGHT: f64 = 0.4;

/// A triangulated surface with the topology of a disc.
#[derive(Clone, Debug)]
pub struct Mesh {
    /// Tutte's embedding, which flips no triangle.
    pub start: Vec<f64>,
    /// The faces.
    pub triangles: Vec<Triangle>,
}

/// A face, with its shape on the surface.
#[derive(Clone, Copy, Debug)]
pub struct Triangle {
    /// The vertices, anticlockwise.
    pub corners: [usize; 3],
    /// The area on the surface.
    pub area: f64,
    /// The inverse of the matrix whose columns are the two edges from the first corner, in an
    /// orthonormal frame of the face.
    pub inverse_rest_shape: [[f64; 2]; 2],
}

impl Mesh {
    /// A bumpy finger of about this many vertices, at least 10, in triangles of similar size.
    pub fn finger(vertices: usize) -> Self {
        // But for the bumps, each vertex has a square of this side to itself.
        let spacing = (TAU * (1.0 + LENGTH) / vertices as f64).sqrt();
        let meridian = FRAC_PI_2 + LENGTH;
        let rings = (meridian / spacing).round() as usize;
        let (mut points, mut faces, mut inner) = (vec![surface(0.0, 0.0)], Vec::new(), 0..1);
        for ring in 1..=rings {
            let from_tip = meridian * ring as f64 / rings as f64;
            let girth = TAU * from_tip.min(FRAC_PI_2).sin();
            let count = ((girth / spacing).round() as usize).max(3);
            points.extend((0..count).map(|k| surface(from_tip, TAU * k as f64 / count as f64)));
            let outer = inner.end..points.len();
            stitch(&inner, &outer, &mut faces);
            inner = outer;
        }
        let triangles: Vec<Triangle> = faces
            .iter()
            .map(|&face| Triangle::new(face, &points))
            .collect();
        let area: f64 = triangles.iter().map(|triangle| triangle.area).sum();
        Self {
            start: tutte_embedding(&faces, inner, (area / PI).sqrt()),
            triangles,
        }
    }

    /// Σ area·(‖J‖² + ‖J⁻¹‖²), where ‖J⁻¹‖ = ‖J‖/det J; and ∞ if a triangle is flipped.
    pub fn value<D: Real>(&self, x: &[D]) -> D {
        let mut energy = D::from(0.0);
        for triangle in &self.triangles {
            let [[a, b], [c, d]] = triangle.jacobian(x);
            let determinant = a * d - b * c;
            if determinant <= 0.0 {
                return D::from(f64::INFINITY);
            }
            let squared_norm = a * a + b * b + c * c + d * d;
            energy += squared_norm * ((determinant * determinant).recip() + 1.0) * triangle.area;
        }
        energy
    }
}

impl Triangle {
    fn new(corners: [usize; 3], points: &[Vector3<f64>]) -> Self {
        let [first, second] = [1, 2].map(|k| points[corners[k]] - points[corners[0]]);
        // In a frame along the first edge, the edges are (base, 0) and (offset, height).
        let base = first.norm();
        let (offset, height) = (
            first.dot(&second) / base,
            first.cross(&second).norm() / base,
        );
        Self {
            corners,
            area: base * height / 2.0,
            inverse_rest_shape: [[1.0 / base, -offset / (base * height)], [0.0, 1.0 / height]],
        }
    }

    /// J, the derivative of the map from the face to the plane.
    fn jacobian<D: Real>(&self, x: &[D]) -> [[D; 2]; 2] {
        let inverse = self.inverse_rest_shape;
        [0, 1].map(|axis| {
            let [origin, p, q] = self.corners.map(|vertex| x[2 * vertex + axis]);
            let (first, second) = (p - origin, q - origin);
            [0, 1].map(|k| first * inverse[0][k] + second * inverse[1][k])
        })
    }
}

fn surface(from_tip: f64, azimuth: f64) -> Vector3<f64> {
    let polar = from_tip.min(FRAC_PI_2);
    let normal = Vector3::new(
        polar.sin() * azimuth.cos(),
        polar.sin() * azimuth.sin(),
        polar.cos(),
    );
    let p = normal - Vector3::z() * (from_tip - polar);
    // The phases leave the surface with no symmetry.
    let bumps = (3.0 * p.x + 0.3).sin() * (3.0 * p.y + 1.1).sin() * (3.0 * p.z + 0.7).sin();
    p + normal * (BUMP_HEIGHT * bumps)
}

/// Fills the band between two rings of vertices, going on along whichever ring lags in azimuth.
fn stitch(inner: &Range<usize>, outer: &Range<usize>, faces: &mut Vec<[usize; 3]>) {
    let at = |ring: &Range<usize>, k: usize| ring.start + k % ring.len();
    // The tip is a ring with no edges.
    let (m, n) = (if inner.len() == 1 { 0 } else { inner.len() }, outer.len());
    let (mut i, mut j) = (0, 0);
    while i < m || j < n {
        if j == n || (i < m && (2 * i + 1) * n < (2 * j + 1) * m) {
            faces.push([at(inner, i), at(outer, j), at(inner, i + 1)]);
            i += 1;
        } else {
            faces.push([at(inner, i), at(outer, j), at(outer, j + 1)]);
            j += 1;
        }
    }
}

/// Puts the `rim`, which is the last of the vertices, on a circle, and each other vertex at the
/// mean of its neighbours.
fn tutte_embedding(faces: &[[usize; 3]], rim: Range<usize>, radius: f64) -> Vec<f64> {
    // Around an inner vertex, each neighbour follows it in exactly one face.
    let laplacian = |x: &DVector<f64>| {
        let mut product = DVector::<f64>::zeros(x.len());
        let edges = faces.iter().flat_map(|&[a, b, c]| [(a, b), (b, c), (c, a)]);
        for (from, to) in edges.filter(|(from, _)| !rim.contains(from)) {
            product[2 * from] += x[2 * from] - x[2 * to];
            product[2 * from + 1] += x[2 * from + 1] - x[2 * to + 1];
        }
        product
    };
    let mut x = DVector::zeros(2 * rim.end);
    for (k, vertex) in rim.clone().enumerate() {
        let (sin, cos) = (TAU * k as f64 / rim.len() as f64).sin_cos();
        (x[2 * vertex], x[2 * vertex + 1]) = (radius * cos, radius * sin);
    }

    // Conjugate gradients. The residual is 0 on the rim, which therefore stays where it is.
    let mut residual = -laplacian(&x);
    let (mut direction, mut squared) = (residual.clone(), residual.norm_squared());
    while squared.sqrt() > 1e-12 * radius {
        let product = laplacian(&direction);
        let step = squared / direction.dot(&product);
        x.axpy(step, &direction, 1.0);
        residual.axpy(-step, &product, 1.0);
        let before = std::mem::replace(&mut squared, residual.norm_squared());
        direction.axpy(1.0, &residual, squared / before);
    }
    x.as_slice().to_vec()
}
