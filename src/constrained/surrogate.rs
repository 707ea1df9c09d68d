//! The smooth function that stands in for f with its constraints and kinks, and how near it comes to f.

use std::rc::Rc;

use crate::checkpoint::Store;
use crate::engine::kinks::{KinkedTape, Signs, Smoothed, Smoothing};
use crate::error::Error;
use crate::linalg::vector::{max_abs, over};
use crate::oracle::Oracle;
use crate::point::Iterate;
use crate::problem::{Functions, Penalty, Probes, is_feasible};

/// The multipliers move only after a round with no more than this residual.
const TRUSTED: f64 = 0.5;

/// The penalty adds y²/2ρ and takes it off again. That is at most so many scales of f, or its rounding would drown f.
const MOST_CONSTANT: f64 = 1e6;

/// A point lies on a kink within this share of its scale.
const ON_KINK: f64 = 1e-10;

/// How much f, each constraint and each kink change around a point.
pub(super) struct Scales {
    pub(super) objective: f64,
    pub(super) rows: Vec<f64>,
    kinks: Vec<f64>,
    /// Whether there are as many kinks as the surrogate smooths.
    is_alike: bool,
}

/// How far the surrogate is from f at a point.
pub(super) struct Mismatch {
    /// The largest scaled distance of a constraint or a kink from where its multiplier holds it.
    pub(super) residual: f64,
    /// The difference of the two functions, with no term cancelling another.
    pub(super) gap: f64,
    pub(super) is_feasible: bool,
    /// The variables that belong exactly on a kink, with their values.
    pub(super) pins: Vec<(usize, f64)>,
    pub(super) is_on_kink: bool,
}

pub(super) struct Surrogate<'a> {
    pub(super) functions: Rc<dyn Functions + 'a>,
    pub(super) penalty: Penalty,
    pub(super) has_kinks: bool,
    tape: Option<Rc<KinkedTape>>,
    smoothing: Smoothing,
}

/// The norm of each kink's arguments at `x`, and its scale.
pub(crate) fn kink_scales(
    tape: &KinkedTape,
    probes: &Probes,
    x: &[f64],
) -> Result<(Vec<f64>, Vec<f64>), Error> {
    let arguments = |x: &[f64]| tape.evaluate(x, &Smoothing::default()).1;
    let here = arguments(x);
    let scales = probes.scales(&here, |x| Ok(arguments(x)))?;
    Ok((tape.norms(&here), tape.norms(&scales)))
}

/// `x` with its `pins`, unless they take f above the `ceiling`, or break a constraint with these `scales`.
pub(super) fn pinned(
    functions: &dyn Functions,
    point: &Iterate<'_>,
    x: Vec<f64>,
    pins: &[(usize, f64)],
    ceiling: f64,
    scales: Option<&[f64]>,
) -> Result<Vec<f64>, Error> {
    let mut pinned = x.clone();
    for &(i, value) in pins {
        pinned[i] = (point.bounds.as_ref()).map_or(value, |bounds| bounds.clamp(i, value));
    }
    let is_good = pinned != x
        && functions.value(&pinned) <= ceiling
        && is_feasible(
            point,
            functions,
            (&pinned, &functions.constraints(&pinned)?),
            scales,
        )?;
    Ok(if is_good { pinned } else { x })
}

impl<'a> Surrogate<'a> {
    pub(super) fn new(
        functions: Rc<dyn Functions + 'a>,
        has_kinks: bool,
        multipliers: Vec<f64>,
    ) -> Self {
        let penalty = Penalty {
            weights: vec![0.0; multipliers.len()],
            multipliers,
            stands_alone: false,
        };
        Self {
            functions,
            penalty,
            has_kinks,
            tape: None,
            smoothing: Smoothing::default(),
        }
    }

    /// Whether it is played from one tape, and calls none of the user's functions.
    pub(super) fn is_recorded(&self) -> bool {
        self.tape.as_ref().is_some_and(|tape| !tape.may_change())
    }

    /// Finds the kinks at `x`, unless they are known to be the same everywhere.
    pub(super) fn find_kinks(&mut self, x: &[f64]) -> Result<(), Error> {
        if self.has_kinks
            && self.functions.finds_kinks()
            && !self.tape.as_ref().is_some_and(|tape| tape.is_global)
        {
            self.tape = Some(Rc::new(KinkedTape::at(&*self.functions, x, Signs::Proved)?));
        }
        Ok(())
    }

    /// The scales at `x`, in the run of `point`.
    pub(super) fn measure(&mut self, point: &Iterate<'_>, x: &[f64]) -> Result<Scales, Error> {
        self.find_kinks(x)?;
        let (probes, functions) = (Probes::around(point, x), &*self.functions);
        let mut scales = Scales {
            objective: probes.scale(functions.value(x), &|x| functions.value(x))?,
            rows: probes.row_scales(functions, &functions.constraints(x)?)?,
            kinks: Vec::new(),
            is_alike: true,
        };
        if let Some(tape) = &self.tape {
            scales.kinks = kink_scales(tape, &probes, x)?.1;
            scales.is_alike =
                tape.shape() == [self.smoothing.widths.len(), self.smoothing.slopes.len()];
            if !scales.is_alike {
                self.smoothing = Smoothing {
                    slopes: vec![0.0; tape.shape()[1]],
                    widths: Vec::new(),
                };
            }
        }
        Ok(scales)
    }

    /// Sets each weight to ρ·(scale of f)/(scale of c)², and each kink's width to its scale over ρ.
    pub(super) fn stiffen(&mut self, stiffness: f64, scales: &Scales) {
        let weight = |scale: &f64| stiffness * scales.objective / scale / scale;
        self.penalty.weights = scales.rows.iter().map(weight).collect();
        for (y, scale) in self.penalty.multipliers.iter_mut().zip(&scales.rows) {
            let most = (MOST_CONSTANT * scales.objective * weight(scale)).sqrt();
            *y = y.max(-most).min(most);
        }
        self.smoothing.widths = scales.kinks.iter().map(|scale| scale / stiffness).collect();
    }

    pub(super) fn oracle(&self) -> Box<dyn Oracle + 'a> {
        let substitute = self.tape.clone().map(|tape| Smoothed {
            functions: self.functions.clone(),
            tape,
            smoothing: self.smoothing.clone(),
        });
        self.functions
            .clone()
            .penalised(self.penalty.clone(), substitute)
    }

    /// Moves the multipliers to the surrogate's slopes at `x`, where it has just been measured.
    pub(super) fn update(
        &mut self,
        point: &Iterate<'_>,
        x: &[f64],
        scales: &Scales,
    ) -> Result<Mismatch, Error> {
        let (values, ranges) = (self.functions.constraints(x)?, self.functions.ranges());
        let tape = self.tape.as_ref().filter(|_| scales.is_alike);
        let smoothed = tape.map(|tape| tape.evaluate(x, &self.smoothing));
        let seen = smoothed
            .as_ref()
            .map_or(&values[..], |(outputs, _)| &outputs[1..]);
        let (multipliers, residuals) = self.penalty.update(ranges, seen);
        // f less the surrogate is Σ −y·r − ρr²/2, and ρr is the change of y.
        let term =
            |i: usize| (0.5 * (self.penalty.multipliers[i] + multipliers[i]) * residuals[i]).abs();
        let mut mismatch = Mismatch {
            residual: if scales.is_alike {
                max_abs(&over(&residuals, &scales.rows))
            } else {
                f64::INFINITY
            },
            gap: (0..values.len()).map(term).sum(),
            is_feasible: scales.is_alike
                && is_feasible(point, &*self.functions, (x, &values), Some(&scales.rows))?,
            pins: Vec::new(),
            is_on_kink: false,
        };
        // Far from the constraints, the slopes of the penalty say nothing of the multipliers.
        if mismatch.residual <= TRUSTED {
            self.penalty.multipliers = multipliers;
        }
        let Some((tape, (smooth, arguments))) = tape.zip(smoothed) else {
            return Ok(mismatch);
        };
        let (slopes, inside) = tape.next_slopes(&arguments, &self.smoothing);
        let moves: Vec<f64> = slopes
            .iter()
            .zip(&self.smoothing.slopes)
            .map(|(new, old)| new - old)
            .collect();
        let (moves, sizes) = (tape.norms(&moves), tape.norms(&arguments));
        for (k, scale) in scales.kinks.iter().enumerate() {
            mismatch.residual =
                (moves[k] * self.smoothing.widths[k] / scale).max(mismatch.residual);
            if inside[k] || sizes[k] <= ON_KINK * scale {
                mismatch.is_on_kink = true;
                mismatch.pins.extend(tape.pins(k));
            }
        }
        let exact = tape.evaluate(x, &Smoothing::default()).0;
        for (k, weight) in [1.0].iter().chain(&self.penalty.multipliers).enumerate() {
            mismatch.gap += (weight * (exact[k] - smooth[k])).abs();
        }
        self.smoothing.slopes = slopes;
        Ok(mismatch)
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.vector("surrogate.multipliers", &mut self.penalty.multipliers);
        store.vector("surrogate.weights", &mut self.penalty.weights);
        store.flag("surrogate.has_kinks", &mut self.has_kinks);
        store.numbers("surrogate.slopes", &mut self.smoothing.slopes);
        store.numbers("surrogate.widths", &mut self.smoothing.widths);
    }
}
