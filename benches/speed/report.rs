//! Markdown tables, printed row by row as the timings come in.

use std::time::Duration;

use crate::race::Timing;

/// The table of one group.
pub struct Table {
    peers: Vec<Ratios>,
}

impl Table {
    /// Prints the title and the headings.
    pub fn begin(title: &str, peers: &[&str]) -> Self {
        let mut headings = vec!["Problem", "d", "sgn", "Iterations"];
        headings.extend(peers.iter().flat_map(|peer| [peer, "Ratio"]));
        print_headings(title, &headings);
        Self {
            peers: vec![Ratios::default(); peers.len()],
        }
    }

    /// Prints the row of one problem in `dimension` variables.
    pub fn add_row(&mut self, name: &str, dimension: usize, sgn: &Timing, peers: &[Timing]) {
        let time = sgn.seconds.map_or("**failed**".into(), duration);
        let mut cells = vec![name.into(), dimension.to_string(), time, sgn.detail.clone()];
        for (peer, ratios) in peers.iter().zip(&mut self.peers) {
            cells.push(peer_cell(peer));
            cells.push(ratios.add(name, sgn.seconds, peer.seconds));
        }
        print_row(&cells);
    }

    /// Prints the summary of each column of ratios.
    pub fn finish(self) {
        print_summary(&self.peers, 4);
    }
}

/// One column of a peer's time over sgn's. A problem on which either did not arrive has none.
#[derive(Clone, Default)]
pub struct Ratios {
    /// Each with its problem, the lowest first.
    sorted: Vec<(f64, String)>,
    peer_missed: usize,
    sgn_missed: usize,
    rows: usize,
}

impl Ratios {
    /// Takes in the two times on a problem, and returns its cell.
    pub fn add(&mut self, problem: &str, sgn: Option<f64>, peer: Option<f64>) -> String {
        self.rows += 1;
        self.sgn_missed += usize::from(sgn.is_none());
        self.peer_missed += usize::from(peer.is_none());
        let (Some(sgn), Some(peer)) = (sgn, peer) else {
            return NOTHING.into();
        };
        self.sorted.push((peer / sgn, problem.into()));
        self.sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
        times(peer / sgn)
    }

    /// Of an even number, the geometric mean of the middle two, so that it inverts as ratios do.
    fn median(&self) -> Option<String> {
        let count = self.sorted.len();
        let upper = self.sorted.get(count / 2)?.0;
        Some(times((self.sorted[(count - 1) / 2].0 * upper).sqrt()))
    }

    fn worst(&self) -> Option<String> {
        let (ratio, problem) = self.sorted.first()?;
        Some(format!("{} ({problem})", times(*ratio)))
    }

    fn geometric_mean(&self) -> Option<String> {
        let logs: f64 = self.sorted.iter().map(|(ratio, _)| ratio.ln()).sum();
        (!self.sorted.is_empty()).then(|| times((logs / self.sorted.len() as f64).exp()))
    }

    fn left_out(&self) -> Option<String> {
        let mut cell = format!("{} of {}", self.rows - self.sorted.len(), self.rows);
        if self.sgn_missed > 0 {
            cell += &format!(" (sgn {}, peer {})", self.sgn_missed, self.peer_missed);
        }
        Some(cell)
    }
}

/// The cell of a figure that does not exist.
pub const NOTHING: &str = "–";
/// The cell of a solver that gave up or ran out of time.
pub const NO_ARRIVAL: &str = "did not arrive";

/// Prints a table's title and its headings.
pub fn print_headings(title: &str, headings: &[&str]) {
    println!("\n### {title}\n\n| {} |", headings.join(" | "));
    println!("| --- |{}", " ---: |".repeat(headings.len() - 1));
}

/// Prints one row of a table.
pub fn print_row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

/// Ends a table that has `leading` columns, and then a time and a ratio for each peer.
pub fn print_summary(peers: &[Ratios], leading: usize) {
    if peers.is_empty() {
        return;
    }
    let row = |label: &str, figure: fn(&Ratios) -> Option<String>| {
        let mut cells = vec![String::new(); leading];
        cells[0] = label.into();
        for ratios in peers {
            cells.extend([String::new(), figure(ratios).unwrap_or(NOTHING.into())]);
        }
        print_row(&cells);
    };
    if peers.iter().any(|ratios| ratios.sorted.len() < ratios.rows) {
        row("Left out: did not arrive", Ratios::left_out);
    }
    row("**Median**", Ratios::median);
    row("**Worst case**", Ratios::worst);
    row("Geometric mean", Ratios::geometric_mean);
}

/// Says how to read the tables.
pub fn print_legend(limit: Duration) {
    let limit = limit.as_secs();
    println!("\nA ratio is the peer's time over sgn's: above 1, sgn is faster.");
    println!("In brackets: the peer's fastest set-up, and its evaluations of f with its gradient.");
    println!(
        "\"{NO_ARRIVAL}\": it gave up, or was not there in {limit} s. Such a row has no ratio."
    );
}

/// A peer's time and how it was run.
pub fn peer_cell(peer: &Timing) -> String {
    match peer.seconds {
        Some(seconds) => format!("{} ({})", duration(seconds), peer.detail),
        None => NO_ARRIVAL.into(),
    }
}

/// A time, to three digits.
pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-6 => format!("{} ns", three_digits(seconds * 1e9)),
        1e-6..1e-3 => format!("{} µs", three_digits(seconds * 1e6)),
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
