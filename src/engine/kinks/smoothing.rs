//! Replaces each norm ‖a‖ by the largest uᵀa − (w/2)‖u − y‖² over ‖u‖ ≤ 1.
//!
//! That is Huber's function of width w, shifted by the slope y. It is nowhere above the norm, and meets it
//! where the best u is y. So a minimum of the smoothed f at which the two meet is a minimum of f.

use std::rc::Rc;

use super::search::{KinkedTape, Outputs, Signs, constants};
use crate::engine::ops::{Op, rule};
use crate::engine::record::Tracer;
use crate::engine::record::playback::{play, read};
use crate::linalg::vector::{dot, norm};

#[derive(Clone, Default)]
pub(crate) struct Smoothing {
    /// y for each argument, and w for each kink. A kink that has none stays as it is.
    pub(crate) slopes: Vec<f64>,
    pub(crate) widths: Vec<f64>,
}

impl KinkedTape {
    /// The smoothed outputs. The values of the arguments go to `seen`.
    fn play(&self, x: &[Tracer], smoothing: &Smoothing, seen: &mut Vec<f64>) -> Vec<Tracer> {
        let mut kinks = self.kinks.iter().enumerate().peekable();
        let numbers = play(&self.tape, x, &mut |id, numbers| {
            let (k, kink) = kinks.next_if(|(_, kink)| kink.id == id)?;
            let sides = self.arguments[kink.arguments.clone()]
                .iter()
                .map(|sides| sides.map(|side| read(side, numbers)));
            seen.extend(sides.clone().map(|[a, b]| a.peek() - b.peek()));
            let (&width, slopes) = (
                smoothing.widths.get(k)?,
                smoothing.slopes.get(kink.arguments.clone())?,
            );
            let mut shifted = sides
                .clone()
                .zip(slopes)
                .map(|([a, b], y)| a - b + width * y);
            let loss = match slopes {
                [_] => shifted.next()?.binary::<rule::Huber>(width.into()),
                _ => shifted
                    .map(|z| z.unary::<rule::Square>())
                    .sum::<Tracer>()
                    .binary::<rule::RootHuber>(width.into()),
            };
            let rounded =
                |factor: f64| loss * (factor / width) - factor * 0.5 * width * dot(slopes, slopes);
            Some(match (kink.op, sides.clone().next()?) {
                (Op::Max, [a, b]) => a * 0.5 + b * 0.5 + rounded(0.5),
                (Op::Min, [a, b]) => a * 0.5 + b * 0.5 + rounded(-0.5),
                _ => rounded(1.0),
            })
        });
        self.outputs
            .iter()
            .map(|&output| read(output, &numbers))
            .collect()
    }

    /// The smoothed outputs at `x`, and the values of the arguments there.
    pub(crate) fn evaluate(&self, x: &[f64], smoothing: &Smoothing) -> (Vec<f64>, Vec<f64>) {
        let mut arguments = Vec::with_capacity(self.arguments.len());
        let outputs = self.play(&constants(x), smoothing, &mut arguments);
        (outputs.iter().map(Tracer::peek).collect(), arguments)
    }

    /// The best u at these values of the `arguments`, and for each kink whether it is inside the unit ball.
    pub(crate) fn next_slopes(
        &self,
        arguments: &[f64],
        smoothing: &Smoothing,
    ) -> (Vec<f64>, Vec<bool>) {
        let (mut slopes, mut inside) = (smoothing.slopes.clone(), Vec::new());
        for (kink, width) in self.kinks.iter().zip(&smoothing.widths) {
            let own = &mut slopes[kink.arguments.clone()];
            own.iter_mut()
                .zip(&arguments[kink.arguments.clone()])
                .for_each(|(y, a)| *y += a / width);
            let size = norm(own);
            own.iter_mut().for_each(|y| *y /= size.max(1.0));
            inside.push(size < 1.0);
        }
        (slopes, inside)
    }
}

/// The outputs with their kinks smoothed. The `tape` serves at every x, unless they branch.
pub(crate) struct Smoothed<'a> {
    pub(crate) functions: Rc<dyn Outputs + 'a>,
    pub(crate) tape: Rc<KinkedTape>,
    pub(crate) smoothing: Smoothing,
}

impl Smoothed<'_> {
    /// `None` if the functions cannot be recorded at `x`.
    pub(crate) fn call(&self, x: &[Tracer]) -> Option<Vec<Tracer>> {
        let play = |tape: &KinkedTape| tape.play(x, &self.smoothing, &mut Vec::new());
        if !self.tape.may_change() {
            return Some(play(&self.tape));
        }
        let at: Vec<f64> = x.iter().map(Tracer::peek).collect();
        KinkedTape::at(&*self.functions, &at, Signs::Proved)
            .ok()
            .map(|tape| play(&tape))
    }
}
