//! Reads pose graphs in g2o's text format.
//!
//! | Line | Fields |
//! | --- | --- |
//! | `VERTEX_SE2` | id, x, y, θ |
//! | `EDGE_SE2` | two ids, x, y, θ, and the upper triangle of Ω by rows |
//! | `VERTEX_SE3:QUAT` | id, x, y, z, qx, qy, qz, qw |
//! | `EDGE_SE3:QUAT` | two ids, x, y, z, qx, qy, qz, qw, and the upper triangle of Ω by rows |
//! | `FIX` | the ids of poses that are known; with none, the lowest is held |
//!
//! `#` begins a comment, and the lines of sensors' parameters and data are passed over. The text is
//! UTF-8 or UTF-16, with any system's line ends. Quaternions are normalised. Poses are numbered in the order of their ids. A file with no vertices
//! starts from its odometry: the edges from each id to the next, chained from the origin.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use sgn::nalgebra::DMatrix;

use super::rotation::Quaternion;
use super::{Edge, Edges, PoseGraph, compose_planar, compose_spatial};

/// Files round their numbers. A larger share of an entry of Ω than this is not rounding.
const ROUNDING: f64 = 2e-3;

/// Four numbers with one decimal change the length of a quaternion by at most this.
const QUATERNION_ROUNDING: f64 = 0.1;

/// How the tags of lines begin that add nothing to χ²: sensors' parameters, laser scans and labels.
const DATA_TAGS: [&str; 7] = [
    "PARAMS_",
    "ROBOTLASER",
    "RAWLASER",
    "FLASER",
    "RLASER",
    "VERTEX_TAG",
    "VERTEX_ELLIPSE",
];

/// What differs between files whose poses have `N` numbers.
struct Format<const N: usize> {
    vertex_tag: &'static str,
    edge_tag: &'static str,
    /// The fields that give one pose.
    pose_fields: usize,
    pose: fn(&[f64]) -> Result<[f64; N], String>,
    compose: fn([f64; N], [f64; N]) -> [f64; N],
    edges: fn(Vec<Edge<N>>) -> Edges,
}

const PLANAR: Format<3> = Format {
    vertex_tag: "VERTEX_SE2",
    edge_tag: "EDGE_SE2",
    pose_fields: 3,
    pose: |fields| Ok([fields[0], fields[1], fields[2]]),
    compose: compose_planar,
    edges: Edges::Planar,
};

const SPATIAL: Format<6> = Format {
    vertex_tag: "VERTEX_SE3:QUAT",
    edge_tag: "EDGE_SE3:QUAT",
    pose_fields: 7,
    pose: spatial_pose,
    compose: compose_spatial,
    edges: Edges::Spatial,
};

/// A line's number, from 1, and what is wrong there.
type Fault = (usize, String);

/// A line that is not blank.
struct Line<'a> {
    number: usize,
    tag: &'a str,
    fields: Vec<&'a str>,
}

/// Reads the graph in a file.
///
/// # Errors
/// A message that begins with the file's name, and with the line where there is one.
pub fn read(path: &Path) -> Result<PoseGraph, String> {
    let name = path.display().to_string();
    let bytes = fs::read(path).map_err(|error| format!("{name}: {error}"))?;
    parse(&decode(&bytes), &name)
}

/// UTF-16 shows by its byte-order mark, or by the zero in its first character.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

/// Like [`read`], for the text of a file that errors call `name`.
pub fn parse(text: &str, name: &str) -> Result<PoseGraph, String> {
    let text = text.trim_start_matches('\u{feff}');
    let numbered = (1..).zip(text.lines().flat_map(|line| line.split('\r')));
    let lines: Vec<Line> = numbered
        .filter_map(|(number, line)| {
            let mut words = line.split('#').next()?.split_whitespace();
            Some(Line {
                number,
                tag: words.next()?,
                fields: words.collect(),
            })
        })
        .filter(|line| !DATA_TAGS.iter().any(|tag| line.tag.starts_with(tag)))
        .collect();
    let Some(first) = lines.iter().find(|line| line.tag != "FIX") else {
        return Err(format!("{name}: the file has no poses and no edges"));
    };
    let graph = if [SPATIAL.vertex_tag, SPATIAL.edge_tag].contains(&first.tag) {
        SPATIAL.graph(&lines)
    } else {
        PLANAR.graph(&lines)
    };
    let mut graph = graph.map_err(|(line, fault)| format!("{name}:{line}: {fault}"))?;
    if let Edges::Spatial(edges) = &mut graph.edges {
        edges
            .iter_mut()
            .for_each(|edge| edge.match_quaternion_sign(&graph.start));
    }
    Ok(graph)
}

/// A file's lines, with poses still known by their ids. Each `usize` in a pair is a line's number.
#[derive(Default)]
struct Contents<const N: usize> {
    poses: BTreeMap<usize, [f64; N]>,
    edges: Vec<(usize, Edge<N>)>,
    fixed: Vec<(usize, usize)>,
}

impl<const N: usize> Format<N> {
    fn graph(&self, lines: &[Line]) -> Result<PoseGraph, Fault> {
        let mut contents = Contents::default();
        for line in lines {
            self.add(line, &mut contents)
                .map_err(|fault| (line.number, fault))?;
        }
        let Contents {
            mut poses,
            edges,
            fixed,
        } = contents;
        if edges.is_empty() {
            let last = lines.last().map_or(1, |line| line.number);
            return Err((last, format!("the file ends with no {}", self.edge_tag)));
        }
        if poses.is_empty() {
            poses = self.chain_odometry(&edges)?;
        }

        let ids: Vec<usize> = poses.keys().copied().collect();
        let index = |(line, id): (usize, usize)| {
            let missing = |_| (line, format!("pose {id} has no {}", self.vertex_tag));
            ids.binary_search(&id).map_err(missing)
        };
        let renumber = |(line, edge): (usize, Edge<N>)| {
            Ok(Edge {
                from: index((line, edge.from))?,
                to: index((line, edge.to))?,
                ..edge
            })
        };
        let edges = edges
            .into_iter()
            .map(renumber)
            .collect::<Result<_, Fault>>()?;
        Ok(PoseGraph {
            fixed: fixed.into_iter().map(index).collect::<Result<_, _>>()?,
            ..PoseGraph::new(poses.into_values().flatten().collect(), (self.edges)(edges))
        })
    }

    fn add(&self, line: &Line, contents: &mut Contents<N>) -> Result<(), String> {
        if line.tag == self.vertex_tag {
            let (ids, numbers) = line.split(1, self.pose_fields)?;
            if contents
                .poses
                .insert(ids[0], (self.pose)(&numbers)?)
                .is_some()
            {
                return Err(format!("pose {} is given twice", ids[0]));
            }
        } else if line.tag == self.edge_tag {
            let (ids, numbers) = line.split(2, self.pose_fields + N * (N + 1) / 2)?;
            if ids[0] == ids[1] {
                return Err(format!("the edge joins pose {} to itself", ids[0]));
            }
            let (pose, triangle) = numbers.split_at(self.pose_fields);
            let edge = Edge {
                from: ids[0],
                to: ids[1],
                measurement: (self.pose)(pose)?,
                information: information(triangle)?,
            };
            contents.edges.push((line.number, edge));
        } else if line.tag == "FIX" {
            let (ids, _) = line.split(line.fields.len().max(1), 0)?;
            contents
                .fixed
                .extend(ids.into_iter().map(|id| (line.number, id)));
        } else {
            return Err(format!(
                "expected {} or {}, but found {}; a file holds only poses and the edges between them, all in 2-D or all in 3-D",
                self.vertex_tag,
                self.edge_tag,
                quoted(line.tag)
            ));
        }
        Ok(())
    }

    fn chain_odometry(
        &self,
        edges: &[(usize, Edge<N>)],
    ) -> Result<BTreeMap<usize, [f64; N]>, Fault> {
        let (mut first_mention, mut steps) = (BTreeMap::new(), BTreeMap::new());
        for (line, edge) in edges {
            first_mention.entry(edge.from).or_insert(*line);
            first_mention.entry(edge.to).or_insert(*line);
            steps
                .entry((edge.from, edge.to))
                .or_insert(edge.measurement);
        }
        let mut poses = BTreeMap::new();
        for (id, line) in first_mention {
            let pose = match poses.last_key_value() {
                None => [0.0; N],
                Some((&previous, &pose)) => {
                    let gap = || {
                        format!(
                            "pose {id} has no start: the file has no vertices, and no edge from {previous} to {id}"
                        )
                    };
                    (self.compose)(
                        pose,
                        *steps.get(&(previous, id)).ok_or_else(|| (line, gap()))?,
                    )
                }
            };
            poses.insert(id, pose);
        }
        Ok(poses)
    }
}

impl Line<'_> {
    /// The fields, which must be exactly this many ids and then this many numbers.
    fn split(&self, ids: usize, numbers: usize) -> Result<(Vec<usize>, Vec<f64>), String> {
        let (wanted, found) = (ids + numbers, self.fields.len());
        if found != wanted {
            return Err(format!(
                "{} has {found} fields, but takes {wanted}",
                self.tag
            ));
        }
        let id = |word: &&str| {
            let fault = |_| format!("{} is not an id, a whole number from 0", quoted(word));
            word.parse().map_err(fault)
        };
        let number = |word: &&str| {
            let finite = word.parse().ok().filter(|number: &f64| number.is_finite());
            finite.ok_or_else(|| format!("{} is not a finite number", quoted(word)))
        };
        let (ids, numbers) = self.fields.split_at(ids);
        Ok((
            ids.iter().map(id).collect::<Result<_, _>>()?,
            numbers.iter().map(number).collect::<Result<_, _>>()?,
        ))
    }
}

/// Enough of a word to find it by, and safe to print if the file is not text.
fn quoted(word: &str) -> String {
    format!("`{}`", word.escape_debug().take(32).collect::<String>())
}

fn spatial_pose(fields: &[f64]) -> Result<[f64; 6], String> {
    let length = fields[3..].iter().map(|q| q * q).sum::<f64>().sqrt();
    if (length - 1.0).abs() > QUATERNION_ROUNDING {
        return Err(format!(
            "the quaternion has length {length:.4}, not 1; give qx, qy, qz and qw after the position"
        ));
    }
    let quaternion = Quaternion {
        w: fields[6],
        v: [fields[3], fields[4], fields[5]],
    };
    let r = quaternion.rotation_vector();
    Ok([fields[0], fields[1], fields[2], r[0], r[1], r[2]])
}

/// Ω from its upper triangle. One that is indefinite would reward an error, and most often means
/// that the entries are in another order.
fn information<const N: usize>(triangle: &[f64]) -> Result<[[f64; N]; N], String> {
    let mut matrix = [[0.0; N]; N];
    let places = (0..N).flat_map(|i| (i..N).map(move |j| (i, j)));
    for ((i, j), &entry) in places.zip(triangle) {
        (matrix[i][j], matrix[j][i]) = (entry, entry);
    }
    let padded = DMatrix::from_fn(N, N, |i, j| match i == j {
        true => matrix[i][i] * (1.0 + ROUNDING) + f64::MIN_POSITIVE,
        false => matrix[i][j],
    });
    match padded.cholesky() {
        Some(_) => Ok(matrix),
        None => Err("the information matrix is not positive semidefinite; give its upper triangle, row by row".into()),
    }
}
