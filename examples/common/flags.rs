//! The flags that the examples on logistic regression share.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use sgn::{Options, Sketch};

#[derive(Clone, Copy, ValueEnum)]
enum SketchKind {
    Auto,
    Full,
    Coordinates,
    Gaussian,
    Importance,
    SparseSign,
    Whitened,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum EngineKind {
    Traced,
    Direct,
}

#[derive(Args)]
pub struct Flags {
    /// The weight of the penalty (λ/2)‖w‖² [default: 1/n]
    #[arg(long, value_parser = non_negative, allow_negative_numbers = true)]
    pub lambda: Option<f64>,
    /// The subspace of each iteration
    #[arg(long, value_enum, default_value = "auto")]
    sketch: SketchKind,
    /// The rank τ of a random sketch
    #[arg(long, default_value_t = 8)]
    rank: usize,
    /// How derivatives are found
    #[arg(long, value_enum, default_value = "traced")]
    pub engine: EngineKind,
    /// The seed of the sketches
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The most iterations [default: as the sketch needs]
    #[arg(long)]
    max_iterations: Option<usize>,
    /// Save the run in this file, and resume from it if it exists
    #[arg(long, value_name = "FILE")]
    pub checkpoint: Option<PathBuf>,
    /// The seconds between checkpoints
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = seconds)]
    checkpoint_interval: Duration,
}

fn non_negative(text: &str) -> Result<f64, String> {
    let number = text
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite() && *number >= 0.0);
    number.ok_or_else(|| "expected a finite number, at least 0".into())
}

fn seconds(text: &str) -> Result<Duration, String> {
    Duration::try_from_secs_f64(non_negative(text)?).map_err(|error| error.to_string())
}

impl Flags {
    pub fn options(&self) -> Options {
        let sketch = match self.sketch {
            SketchKind::Auto => Sketch::Auto,
            SketchKind::Full => Sketch::Full,
            SketchKind::Coordinates => Sketch::Coordinates(self.rank),
            SketchKind::Gaussian => Sketch::Gaussian(self.rank),
            SketchKind::Importance => Sketch::Importance(self.rank),
            SketchKind::SparseSign => Sketch::SparseSign(self.rank),
            SketchKind::Whitened => Sketch::Whitened(self.rank),
        };
        let mut options = Options::default()
            .sketch(sketch)
            .seed(self.seed)
            .progress(true);
        if let Some(limit) = self.max_iterations {
            options = options.max_iterations(limit);
        }
        if let Some(path) = &self.checkpoint {
            options = options.checkpoint(path, self.checkpoint_interval);
        }
        options
    }
}
