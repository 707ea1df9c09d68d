//! Rotations in space, as unit quaternions.

use std::ops::Mul;

use sgn::Real;

/// Below this squared angle the series are exact to rounding, and √θ² has no usable derivative.
const SMALL_ANGLE_SQUARED: f64 = 1e-8;

/// w + v·(i, j, k), of length 1.
#[derive(Clone, Copy, Debug)]
pub struct Quaternion<D> {
    /// The scalar part, cos(θ/2).
    pub w: D,
    /// The vector part, sin(θ/2) times the axis.
    pub v: [D; 3],
}

impl<D: Real> Quaternion<D> {
    /// The rotation by θ = ‖r‖ about r.
    pub fn from_rotation_vector(r: &[D]) -> Self {
        let squared = r[0] * r[0] + r[1] * r[1] + r[2] * r[2];
        let (w, factor) = if squared > SMALL_ANGLE_SQUARED {
            let angle = squared.sqrt();
            let (sin, cos) = (angle * 0.5).sin_cos();
            (cos, sin / angle)
        } else {
            (-squared / 8.0 + 1.0, -squared / 48.0 + 0.5)
        };
        Self {
            w,
            v: [r[0] * factor, r[1] * factor, r[2] * factor],
        }
    }

    /// The inverse rotation.
    pub fn conjugate(self) -> Self {
        Self {
            w: self.w,
            v: self.v.map(|v| -v),
        }
    }

    /// p + 2w(v × p) + 2v × (v × p).
    pub fn rotate(self, p: [D; 3]) -> [D; 3] {
        let once = cross(self.v, p);
        let twice = cross(self.v, once);
        [0, 1, 2].map(|k| p[k] + (self.w * once[k] + twice[k]) * 2.0)
    }
}

impl Quaternion<f64> {
    /// The same rotation, as constants of another number type.
    pub fn cast<D: Real>(self) -> Quaternion<D> {
        Quaternion {
            w: D::from(self.w),
            v: self.v.map(D::from),
        }
    }

    /// The rotation vector whose angle is at most π.
    pub fn rotation_vector(self) -> [f64; 3] {
        let sin = self.v[0].hypot(self.v[1]).hypot(self.v[2]);
        if sin == 0.0 {
            return [0.0; 3];
        }
        let angle = 2.0 * sin.atan2(self.w.abs()) * self.w.signum();
        self.v.map(|v| v / sin * angle)
    }
}

impl<D: Real> Mul for Quaternion<D> {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        let (a, b, normal) = (self.v, other.v, cross(self.v, other.v));
        Self {
            w: self.w * other.w - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
            v: [0, 1, 2].map(|k| self.w * b[k] + other.w * a[k] + normal[k]),
        }
    }
}

fn cross<D: Real>(a: [D; 3], b: [D; 3]) -> [D; 3] {
    [
        a[1] * b[2] - a[2] * b[1],
        a[2] * b[0] - a[0] * b[2],
        a[0] * b[1] - a[1] * b[0],
    ]
}
