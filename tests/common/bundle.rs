//! Bundle adjustment in the camera model of "Bundle Adjustment in the Large" (Agarwal, Snavely,
//! Seitz and Szeliski). The benchmark includes this file too.
//!
//! The variables are the cameras and then the points. Nothing is held, so f does not change when
//! the whole scene is moved, turned or scaled.

use std::fs;
use std::path::Path;
use std::str::FromStr;

use sgn::Real;

/// A camera is a rotation vector, a translation, a focal length and two radial distortions.
pub const CAMERA_SIZE: usize = 9;

/// Cameras, points, and where the cameras saw the points.
#[derive(Clone, Debug)]
pub struct Bundle {
    /// The first guess.
    pub start: Vec<f64>,
    /// The number of cameras.
    pub cameras: usize,
    /// The sightings.
    pub observations: Vec<Observation>,
}

/// One point in one image.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    /// The index of the camera.
    pub camera: usize,
    /// The index of the point.
    pub point: usize,
    /// In pixels from the centre of the image.
    pub pixel: [f64; 2],
}

impl Bundle {
    /// Half the sum of the squared reprojection errors.
    pub fn value<D: Real>(&self, x: &[D]) -> D {
        let (cameras, points) = x.split_at(CAMERA_SIZE * self.cameras);
        let squared_error = |seen: &Observation| {
            let [u, v] = project(
                &cameras[CAMERA_SIZE * seen.camera..],
                &points[3 * seen.point..],
            );
            (u - seen.pixel[0]).powi(2) + (v - seen.pixel[1]).powi(2)
        };
        self.observations.iter().map(squared_error).sum::<D>() * 0.5
    }

    /// Reads a BAL file: the numbers of cameras, points and observations, then each of those,
    /// the observations first.
    ///
    /// # Errors
    /// A message that begins with the file's name, and with the line where there is one.
    pub fn read(path: &Path) -> Result<Self, String> {
        let name = path.display();
        let text = fs::read_to_string(path).map_err(|error| format!("{name}: {error}"))?;
        let lines = (1..).zip(text.lines());
        let rest =
            lines.flat_map(|(line, text)| text.split_whitespace().map(move |word| (line, word)));
        let mut words = Words {
            rest: Box::new(rest),
            line: 1,
        };
        Self::parse(&mut words).map_err(|fault| format!("{name}:{}: {fault}", words.line))
    }

    fn parse(words: &mut Words) -> Result<Self, String> {
        let mut count = || {
            words
                .next("a count", |&count: &u32| count > 0)
                .map(|count| count as usize)
        };
        let (cameras, points, sightings) = (count()?, count()?, count()?);
        let observation = |_| {
            Ok(Observation {
                camera: words.next("the index of a camera", |&index| index < cameras)?,
                point: words.next("the index of a point", |&index| index < points)?,
                pixel: [words.number()?, words.number()?],
            })
        };
        let observations = (0..sightings)
            .map(observation)
            .collect::<Result<_, String>>()?;
        let variables = 0..CAMERA_SIZE * cameras + 3 * points;
        let start = variables
            .map(|_| words.number())
            .collect::<Result<_, _>>()?;
        if let Some((line, word)) = words.rest.next() {
            words.line = line;
            return Err(format!("expected the end of the file, but found `{word}`"));
        }
        Ok(Self {
            start,
            cameras,
            observations,
        })
    }
}

/// The pixel at which a camera, which looks down its −z axis, sees a point.
pub fn project<D: Real>(camera: &[D], point: &[D]) -> [D; 2] {
    let turned = rotate(&camera[..3], point);
    let p = [0, 1, 2].map(|k| turned[k] + camera[3 + k]);
    let (u, v) = (-p[0] / p[2], -p[1] / p[2]);
    let radius_squared = u * u + v * v;
    let distortion = radius_squared * (camera[7] + camera[8] * radius_squared) + 1.0;
    let scale = camera[6] * distortion;
    [scale * u, scale * v]
}

/// Rodrigues' formula for the rotation of p by ‖r‖ about r. Near r = 0, where ‖r‖ has no
/// derivative, it is p + r × p.
fn rotate<D: Real>(r: &[D], p: &[D]) -> [D; 3] {
    let dot = |a: &[D], b: &[D]| a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
    let cross_p = |a: &[D]| {
        [
            a[1] * p[2] - a[2] * p[1],
            a[2] * p[0] - a[0] * p[2],
            a[0] * p[1] - a[1] * p[0],
        ]
    };
    let squared = dot(r, r);
    if squared > f64::EPSILON {
        let angle = squared.sqrt();
        let (sin, cos) = angle.sin_cos();
        let axis = [r[0] / angle, r[1] / angle, r[2] / angle];
        let (across, along) = (cross_p(&axis), dot(&axis, p) * (-cos + 1.0));
        [0, 1, 2].map(|k| p[k] * cos + across[k] * sin + axis[k] * along)
    } else {
        let across = cross_p(r);
        [0, 1, 2].map(|k| p[k] + across[k])
    }
}

/// The words of a file, and the line of the last one taken.
struct Words<'a> {
    rest: Box<dyn Iterator<Item = (usize, &'a str)> + 'a>,
    line: usize,
}

impl Words<'_> {
    fn next<T: FromStr>(&mut self, what: &str, is_valid: impl Fn(&T) -> bool) -> Result<T, String> {
        let Some((line, word)) = self.rest.next() else {
            return Err(format!("expected {what}, but the file ends"));
        };
        self.line = line;
        let parsed = word.parse().ok().filter(is_valid);
        parsed.ok_or_else(|| format!("expected {what}, but found `{word}`"))
    }

    fn number(&mut self) -> Result<f64, String> {
        self.next("a finite number", |number: &f64| number.is_finite())
    }
}
