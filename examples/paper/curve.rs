//! The values of f along a run, and their mean over seeds.

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub iteration: usize,
    pub seconds: f64,
    pub value: f64,
}

pub type Curve = Vec<Sample>;

/// The mean, sample by sample. A run that ended early stays at its last value.
pub fn mean(curves: &[Curve]) -> Curve {
    let Some(longest) = curves.iter().max_by_key(|curve| curve.len()) else {
        return Curve::new();
    };
    let mean_at = |(k, sample): (usize, &Sample)| {
        let mean = |of: fn(&Sample) -> f64| {
            curves
                .iter()
                .map(|curve| of(&curve[k.min(curve.len() - 1)]))
                .sum::<f64>()
                / curves.len() as f64
        };
        Sample {
            iteration: sample.iteration,
            seconds: mean(|sample| sample.seconds),
            value: mean(|sample| sample.value),
        }
    };
    longest.iter().enumerate().map(mean_at).collect()
}
