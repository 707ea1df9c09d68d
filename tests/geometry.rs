//! The models of pose graphs, bundles and meshes that the examples and the benchmark use, and the
//! readers of their files.

mod common;
#[allow(dead_code)]
#[path = "../examples/common/pose_graph/mod.rs"]
mod pose_graph;

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_2, TAU};

use common::bundle::{self, Bundle};
use common::data::data_dir;
use common::mesh::Mesh;
use common::{assert_close, exact};
use nalgebra::{Isometry3, Vector3, Vector6};
use pose_graph::{PoseGraph, g2o, generate};
use sgn::Options;

const VERTICES: &str = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\n";
const EDGE: &str = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n";
/// The upper triangle of the identity, with 0.5 between x and the rotation about z.
const COUPLED: &str = "1 0 0 0 0 0.5 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1";

fn parse(text: &str) -> PoseGraph {
    g2o::parse(text, "graph").unwrap()
}

/// The seven fields of a pose.
fn fields(pose: &Isometry3<f64>) -> String {
    let numbers = pose.translation.vector.iter().chain(&pose.rotation.coords);
    numbers.map(|number| format!("{number} ")).collect()
}

#[test]
fn a_planar_error_is_in_the_frame_of_its_measurement() {
    // Pose 7 is at (2, 1) from pose 3. That is (1, 1) beyond the measurement, or (1, −1) in its frame.
    let graph = parse(&format!(
        "\u{feff}# ids need no order\r\nVERTEX_SE2 7 -1 2 {}\r\n\nVERTEX_SE2 3 0 0 {FRAC_PI_2}\nFIX 3\n\
         EDGE_SE2 3 7 1 0 {FRAC_PI_2} 4 1 0 6 0 8 # a comment",
        2.0 * FRAC_PI_2 + 0.5 - TAU
    ));
    assert_eq!(graph.links(), [(0, 1)]);
    let expected = (4.0 - 2.0 + 6.0 + 8.0 * 0.25) / 2.0;
    assert_close(&[graph.value(&graph.start)], &[expected], 1e-12);
}

#[test]
fn a_spatial_error_matches_nalgebra_for_either_sign_of_its_quaternion() {
    let pose = |t: [f64; 3], r: [f64; 3]| Isometry3::new(t.into(), r.into());
    let measured = pose([0.3, 0.2, -1.0], [0.1, -0.2, 0.4]);
    for turn in [0.0, 1e-5, 0.7, 3.0] {
        let (a, b) = (
            pose([1.0, 2.0, 3.0], [0.0, 0.0, turn]),
            pose([0.0, 1.0, 5.0], [0.2, 0.1, -turn]),
        );
        let graph = parse(&format!(
            "VERTEX_SE3:QUAT 0 {}\nVERTEX_SE3:QUAT 1 {}\nEDGE_SE3:QUAT 0 1 {} {COUPLED}",
            fields(&a),
            fields(&b),
            fields(&measured)
        ));
        let error = measured.inverse() * a.inverse() * b;
        let (t, r) = (
            error.translation.vector,
            error.rotation.w.signum() * error.rotation.imag(),
        );
        let e = Vector6::new(t.x, t.y, t.z, r.x, r.y, r.z);
        assert_close(
            &[graph.value(&graph.start)],
            &[(e.norm_squared() + e[0] * e[5]) / 2.0],
            1e-12,
        );
        let (_, gradient, hessian) = exact(|x| graph.value(x), &graph.start);
        assert!(
            gradient
                .iter()
                .chain(&hessian)
                .all(|entry| entry.is_finite())
        );
    }
}

#[test]
fn a_quaternion_is_normalised_and_weighed_as_by_g2o() {
    let identity = "1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1";
    for (quaternion, chi_squared) in [
        ("0 0 0.6 0.8", 0.36),
        ("0 0 0.71 0.71", 0.5),
        ("0.58 0 0.58 0.58", 2.0 / 3.0),
    ] {
        let mut graph = parse(&format!(
            "PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\nVERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\n\
             VERTEX_SE3:QUAT 1 0 0 0 {quaternion}\nEDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1 {identity}"
        ));
        assert_close(&[2.0 * graph.value(&graph.start)], &[chi_squared], 1e-14);
        graph.quaternion_scale = 2.0;
        assert_close(
            &[2.0 * graph.value(&graph.start)],
            &[4.0 * chi_squared],
            1e-14,
        );
    }
}

#[test]
#[ignore = "needs SGN_DATA"]
fn the_sphere_has_the_least_chi_squared_of_g2o() {
    let graph = g2o::read(&data_dir().join("geometry/sphere2500.g2o")).unwrap();
    let solution = sgn::minimize(|x| graph.value(x), &graph.start, Options::default()).unwrap();
    assert!(
        solution.converged() && (2.0 * solution.value - 727.149).abs() < 1e-3,
        "{solution}"
    );
}

#[test]
fn fixed_poses_stay_however_hard_the_edges_pull() {
    // Two steps of 1 must span the 3 between the fixed ends, so each is 0.5 too long.
    let step = "1 0 0 1e8 0 0 1e8 0 1e8";
    let graph = parse(&format!(
        "{VERTICES}VERTEX_SE2 2 3 0 0\nFIX 2\nFIX 0 2\nEDGE_SE2 0 1 {step}\nEDGE_SE2 1 2 {step}"
    ));
    let solution = sgn::minimize(|x| graph.value(x), &graph.start, Options::default()).unwrap();
    assert_close(
        &solution.x,
        &[0.0, 0.0, 0.0, 1.5, 0.0, 0.0, 3.0, 0.0, 0.0],
        1e-12,
    );
    assert_close(&[solution.value], &[0.25e8], 1e-12);

    // The first pose is free once another is fixed.
    let graph = parse(&format!(
        "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 5 0 0\nFIX 1\n{EDGE}"
    ));
    let solution = sgn::minimize(|x| graph.value(x), &graph.start, Options::default()).unwrap();
    assert_close(&solution.x, &[4.0, 0.0, 0.0, 5.0, 0.0, 0.0], 1e-8);
}

#[test]
fn a_file_is_read_in_any_encoding_and_with_its_sensors_lines() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!(
        "PARAMS_SE2OFFSET 0 0 0 0\n{VERTICES}ROBOTLASER1 0 -1.57 3.14 0.02 80 0.1 0 2 1.5 1.6 host\n{EDGE}"
    );
    for end in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", text.replace('\n', end));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            for bytes in [
                text.clone().into_bytes(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ] {
                std::fs::write(&file, bytes).unwrap();
                let graph = g2o::read(file.path()).unwrap();
                assert_eq!(graph.links(), [(0, 1)]);
                assert_eq!(graph.start, [0.0, 0.0, 0.0, 1.0, 0.0, 0.0]);
            }
            let message = g2o::parse(&format!("{text}FIX 7"), "graph").unwrap_err();
            assert!(message.starts_with("graph:6: "), "{message}");
        }
    }
}

#[test]
fn a_file_with_no_vertices_starts_from_its_odometry() {
    let step = format!("1 0 {FRAC_PI_2} 1 0 0 1 0 1");
    let planar = parse(&format!("EDGE_SE2 1 2 {step}\nEDGE_SE2 0 1 {step}"));
    assert_close(&planar.start[6..], &[1.0, 1.0, 2.0 * FRAC_PI_2], 1e-12);

    let step = format!("1 0 2 0 0 {FRAC_1_SQRT_2} {FRAC_1_SQRT_2} {COUPLED}");
    let spatial = parse(&format!(
        "EDGE_SE3:QUAT 0 1 {step}\nEDGE_SE3:QUAT 1 2 {step}"
    ));
    assert_close(&spatial.start[12..15], &[1.0, 1.0, 4.0], 1e-12);
    assert!(spatial.value(&spatial.start) < 1e-24);
}

#[test]
fn a_bad_g2o_line_is_named_with_its_fault() {
    for (line, fault) in [
        ("VERTEX_SE2 2 0 0", "has 3 fields, but takes 4"),
        ("VERTEX_SE2 2 0 0 0 0", "has 5 fields, but takes 4"),
        ("VERTEX_SE2 2 0 nan 0", "`nan` is not a finite number"),
        ("VERTEX_SE2 2 0 1,5 0", "`1,5` is not a finite number"),
        ("VERTEX_SE2 -2 0 0 0", "`-2` is not an id"),
        ("VERTEX_SE2 1 0 0 0", "pose 1 is given twice"),
        ("VERTEX_XY 2 0 0", "found `VERTEX_XY`"),
        (
            "VERTEX_SE3:QUAT 2 0 0 0 0 0 0 1",
            "all in 2-D or all in 3-D",
        ),
        ("EDGE_SE2 0 9 1 0 0 1 0 0 1 0 1", "pose 9 has no VERTEX_SE2"),
        ("EDGE_SE2 1 1 1 0 0 1 0 0 1 0 1", "joins pose 1 to itself"),
        (
            "EDGE_SE2 0 1 1 0 0 1 0 1 1 0 0",
            "not positive semidefinite",
        ),
        ("FIX 1 4", "pose 4 has no VERTEX_SE2"),
        ("FIX", "has 0 fields"),
    ] {
        let message = g2o::parse(&format!("{VERTICES}{line}\n{EDGE}"), "graph").unwrap_err();
        assert!(
            message.starts_with("graph:3: ") && message.contains(fault),
            "{message}"
        );
    }
    for (text, fault) in [
        ("# nothing", "graph: the file has no poses"),
        (VERTICES, "graph:2: the file ends with no EDGE_SE2"),
        (
            "VERTEX_SE3:QUAT 0 0 0 0 0 0 0 0",
            "graph:1: the quaternion has length 0",
        ),
        (
            &format!("{EDGE}EDGE_SE2 0 2 1 0 0 1 0 0 1 0 1"),
            "graph:2: pose 2 has no start",
        ),
    ] {
        let message = g2o::parse(text, "graph").unwrap_err();
        assert!(message.starts_with(fault), "{message}");
    }
}

#[test]
fn a_generated_drive_is_solved_to_its_noise() {
    let graph = generate::drive(200, 1);
    let solution = sgn::minimize(|x| graph.value(x), &graph.start, Options::default()).unwrap();
    // At the right minimum 2f is χ², with three degrees of freedom for each loop.
    let freedom = 3.0 * (graph.links().len() - 199) as f64;
    assert!(graph.value(&graph.start) > 10.0 * freedom);
    let is_plausible = (2.0 * solution.value - freedom).abs() < 4.0 * (2.0 * freedom).sqrt();
    assert!(solution.converged() && is_plausible, "{solution}");
}

#[test]
fn a_camera_matches_nalgebra_on_both_sides_of_its_branch() {
    let (point, translation) = (
        Vector3::<f64>::new(0.4, -0.3, -2.0),
        Vector3::new(0.1, 0.2, -1.0),
    );
    for size in [0.0, 1e-9, 1e-7, 0.8] {
        let r = Vector3::new(0.5, -1.0, 0.3) * size;
        let camera = [r.as_slice(), translation.as_slice(), &[500.0, 0.1, 0.01]].concat();
        let seen = Isometry3::new(translation, r).transform_point(&point.into());
        let p = -seen.coords.xy() / seen.z;
        let expected = p * 500.0 * (1.0 + 0.1 * p.norm().powi(2) + 0.01 * p.norm().powi(4));
        assert_close(
            &bundle::project(&camera, point.as_slice()),
            expected.as_slice(),
            1e-12,
        );
    }
}

#[test]
fn a_bal_file_is_read_or_its_fault_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |text: &str| {
        std::fs::write(&file, text).unwrap();
        Bundle::read(file.path())
    };
    let good = "1 1 1\n0 0 3 6\n0 0 0 0 0 0 2 0 0\n0 1 -1\n";
    let bundle = read(good).unwrap();
    assert_eq!(bundle.value(&bundle.start), (3.0 * 3.0 + 4.0 * 4.0) / 2.0);
    for (text, fault) in [
        (
            good.replace("0 0 3", "0 1 3"),
            ":2: expected the index of a point",
        ),
        (
            good.replace(" -1", ""),
            ":4: expected a finite number, but the file ends",
        ),
        (format!("{good}7"), ":5: expected the end of the file"),
    ] {
        let message = read(&text).unwrap_err();
        assert!(message.contains(fault), "{message}");
    }
}

#[test]
fn a_mesh_is_a_disc_that_starts_with_no_flipped_triangle() {
    for wanted in [10, 300, 8_000] {
        let mesh = Mesh::finger(wanted);
        let corners = mesh.triangles.iter().map(|triangle| triangle.corners);
        let sides = corners.flat_map(|[a, b, c]| [(a, b), (b, c), (c, a)]);
        let edges: std::collections::HashSet<_> =
            sides.map(|(a, b)| (a.min(b), a.max(b))).collect();
        let vertices = mesh.start.len() / 2;
        assert_eq!(
            vertices + mesh.triangles.len() - edges.len(),
            1,
            "Euler's number"
        );
        assert!(vertices.abs_diff(wanted) <= 2 * wanted.isqrt());

        // Only a map with no distortion has an energy as low as four times the area.
        let area: f64 = mesh.triangles.iter().map(|triangle| triangle.area).sum();
        let energy = mesh.value(&mesh.start);
        assert!(energy.is_finite() && energy > 4.0 * area);
        let mirrored: Vec<f64> = mesh.start.chunks(2).flat_map(|p| [p[1], p[0]]).collect();
        assert_eq!(mesh.value(&mirrored), f64::INFINITY);
    }
}

/// Its weights span eleven decades, so every good step raises f before the next one lowers it.
#[test]
#[ignore = "needs SGN_DATA"]
fn a_stiff_pose_graph_is_solved_within_a_hundred_iterations() {
    let graph = pose_graph::g2o::read(&data_dir().join("geometry/input_INTEL.g2o")).unwrap();
    let solution =
        sgn::minimize(|x| graph.value(x), &graph.start, sgn::Options::default()).unwrap();
    assert!(
        solution.converged() && solution.iterations < 100,
        "{solution}"
    );
    common::assert_close(&[solution.value], &[107.9151], 1e-6);
}
