//! Markdown tables, printed row by row as the timings come in.

use std::time::Duration;

use crate::race::Timing;

/// The table of one group.
pub struct Table {
    /// For each peer, its time over sgn's on each problem that sgn solved.
    ratios: Vec<Vec<f64>>,
    failures: usize,
    /// The time that a peer counts with if it did not arrive.
    limit: Duration,
}

impl Table {
    /// Prints the title and the headings.
    pub fn begin(title: &str, peers: &[&str], limit: Duration) -> Self {
        let mut headings = vec!["Problem", "d", "sgn", "Iterations"];
        headings.extend(peers.iter().flat_map(|peer| [peer, "Ratio"]));
        println!("\n### {title}\n\n| {} |", headings.join(" | "));
        println!("| --- |{}", " ---: |".repeat(headings.len() - 1));
        Self {
            ratios: vec![Vec::new(); peers.len()],
            failures: 0,
            limit,
        }
    }

    /// Prints the row of one problem in `dimension` variables.
    pub fn add_row(&mut self, name: &str, dimension: usize, sgn: &Timing, peers: &[Timing]) {
        let time = sgn.seconds.map_or("**failed**".into(), duration);
        let mut cells = vec![name.into(), dimension.to_string(), time, sgn.detail.clone()];
        self.failures += usize::from(sgn.seconds.is_none());
        for (peer, ratios) in peers.iter().zip(&mut self.ratios) {
            let seconds = peer.seconds.unwrap_or(self.limit.as_secs_f64());
            let mark = if peer.seconds.is_some() { "" } else { " †" };
            let ratio = sgn.seconds.map(|ours| seconds / ours);
            cells.push(format!("{}{mark} ({})", duration(seconds), peer.detail));
            cells.push(ratio.map_or("–".into(), times));
            ratios.extend(ratio);
        }
        println!("| {} |", cells.join(" | "));
    }

    /// Prints the geometric mean of each column of ratios, and the median, which a few very large
    /// ratios do not move.
    pub fn finish(mut self) {
        if self.ratios.first().is_none_or(|ratios| ratios.len() < 2) {
            return;
        }
        match self.failures {
            0 => print!("| **Geometric mean** | | | |"),
            failures => print!("| **Geometric mean, leaving out {failures} failed** | | | |"),
        }
        for ratios in &self.ratios {
            let mean_log = ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64;
            print!(" | **{}** |", times(mean_log.exp()));
        }
        print!("\n| Median | | | |");
        for ratios in &mut self.ratios {
            ratios.sort_by(f64::total_cmp);
            let middle = ratios[(ratios.len() - 1) / 2] * ratios[ratios.len() / 2];
            print!(" | {} |", times(middle.sqrt()));
        }
        println!();
    }
}

/// Says how to read the tables.
pub fn print_legend(limit: Duration) {
    let limit = limit.as_secs();
    println!("\nA ratio is the peer's time over sgn's: above 1, sgn is faster.");
    println!("In brackets: the peer's evaluations of f with its gradient, or its fastest method.");
    println!("† The peer gave up or had not arrived in {limit} s, and counts as {limit} s.");
}

fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{} µs", three_digits(seconds * 1e6)),
        1e-3..1.0 => format!("{} ms", three_digits(seconds * 1e3)),
        _ => format!("{} s", three_digits(seconds)),
    }
}

fn times(ratio: f64) -> String {
    format!("{}×", three_digits(ratio))
}

fn three_digits(number: f64) -> String {
    let decimals = (2.0 - number.log10().floor()).clamp(0.0, 4.0) as usize;
    format!("{number:.decimals$}")
}
