//! Solves a pose graph from a g2o file, or a generated one, and draws it before and after.

#[path = "common/pose_graph/mod.rs"]
mod pose_graph;

use std::error::Error;
use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use plotters::coord::Shift;
use plotters::prelude::*;
use sgn::Options;

use pose_graph::{PoseGraph, g2o, generate};

/// The width and height of each of the two pictures, in pixels.
const PANEL: u32 = 600;
const ODOMETRY: RGBColor = RGBColor(0, 90, 160);
const LOOP_CLOSURE: RGBColor = RGBColor(230, 140, 60);

/// Minimizes ½ Σ eᵀΩe over the edges of a pose graph, which is half of g2o's χ². The poses of its FIX
/// lines are held, or else the first.
///
/// The exit code is 0 if the run converged, 3 if it ended otherwise, and 1 or 2 on an error.
#[derive(Parser)]
struct Arguments {
    /// A g2o file, in 2-D or 3-D [default: a generated drive through a town]
    file: Option<PathBuf>,
    /// Draw the graph before and after in this SVG file
    #[arg(long, value_name = "FILE", default_value = "pose_graph.svg")]
    plot: PathBuf,
    /// Stop after this long, and draw the best poses so far
    #[arg(long, value_name = "SECONDS")]
    time_limit: Option<u64>,
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode, Box<dyn Error>> {
    let graph = match &arguments.file {
        Some(path) => g2o::read(path)?,
        None => generate::drive(600, 1),
    };
    let plot = &arguments.plot;
    if let (Some(Ok(input)), Ok(output)) = (
        arguments.file.as_ref().map(fs::canonicalize),
        plot.canonicalize(),
    ) && input == output
    {
        return Err(format!("--plot would overwrite the graph, {}", plot.display()).into());
    }
    let poses = graph.start.len() / graph.pose_size();
    println!("graph       {poses} poses, {} edges", graph.links().len());
    println!("f(x0)       {:.11e}", graph.value(&graph.start));

    let mut options = Options::default().progress(true);
    if let Some(seconds) = arguments.time_limit {
        options = options.time_limit(Duration::from_secs(seconds));
    }
    let begun = Instant::now();
    let solution = sgn::minimize(|x| graph.value(x), &graph.start, options)?;
    println!("{solution}\ntime        {:.2?}", begun.elapsed());

    fs::write(plot, before_and_after(&graph, &solution.x)?)
        .map_err(|error| format!("cannot write {}: {error}", plot.display()))?;
    println!("plot        {}", plot.display());
    Ok(ExitCode::from(if solution.converged() { 0 } else { 3 }))
}

/// The text of an SVG file.
fn before_and_after(graph: &PoseGraph, solved: &[f64]) -> Result<String, Box<dyn Error>> {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (2 * PANEL, PANEL)).into_drawing_area();
        area.fill(&WHITE)?;
        let (left, right) = area.split_horizontally(PANEL);
        draw(&left, "Before", graph, &graph.start)?;
        draw(&right, "After", graph, solved)?;
        area.present()?;
    }
    Ok(svg)
}

/// Draws the edges between the poses `x`, to one scale on both axes.
fn draw(
    area: &DrawingArea<SVGBackend, Shift>,
    title: &str,
    graph: &PoseGraph,
    x: &[f64],
) -> Result<(), Box<dyn Error>> {
    let area = area.titled(
        &format!("{title}: f = {:.4e}", graph.value(x)),
        ("sans-serif", 22),
    )?;
    let points: Vec<[f64; 2]> = x.chunks(graph.pose_size()).map(on_page).collect();
    let extent = |axis: usize| {
        let widen = |(low, high): (f64, f64), p: &[f64; 2]| (low.min(p[axis]), high.max(p[axis]));
        points
            .iter()
            .fold((f64::INFINITY, f64::NEG_INFINITY), widen)
    };
    let ((left, right), (bottom, top)) = (extent(0), extent(1));
    let (width, height) = area.dim_in_pixel();
    let scale = 0.92 * f64::from(width.min(height))
        / (right - left)
            .max(top - bottom)
            .max(f64::MIN_POSITIVE.sqrt());
    let pixel = |pose: usize| {
        let across = f64::from(width) / 2.0 + scale * (points[pose][0] - left.midpoint(right));
        let down = f64::from(height) / 2.0 - scale * (points[pose][1] - bottom.midpoint(top));
        (across.round() as i32, down.round() as i32)
    };

    let (odometry, closures): (Vec<_>, Vec<_>) = graph
        .links()
        .into_iter()
        .partition(|(from, to)| from.abs_diff(*to) == 1);
    for (row, label, links, colour) in [
        (1, "loop closures", closures, LOOP_CLOSURE),
        (2, "odometry", odometry, ODOMETRY),
    ] {
        for (from, to) in links {
            area.draw(&PathElement::new([pixel(from), pixel(to)], colour))?;
        }
        let style = ("sans-serif", 15).into_font().color(&colour);
        area.draw_text(label, &style, (130 * row - 110, height as i32 - 18))?;
    }
    Ok(())
}

/// A planar pose is seen from above, and a spatial one from 30° over the horizon.
fn on_page(pose: &[f64]) -> [f64; 2] {
    let (sin, cos) = 30f64.to_radians().sin_cos();
    match *pose {
        [x, y, z, _, _, _] => [x, y * sin + z * cos],
        _ => [pose[0], pose[1]],
    }
}
