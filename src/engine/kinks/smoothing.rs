//! Replaces each norm ‖a‖ by the largest uᵀa − (w/2)‖u − y‖² over ‖u‖ ≤ 1.
//!
//! That is Huber's function of width w, shifted by the slope y. It is nowhere above the norm, and meets it
//! where the best u is y. So a minimum of the smoothed f at which the two meet is a minimum of f.

use std::rc::Rc;

use super::search::{KinkedTape, constants};
use crate::engine::interface::Objective;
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
    /// The smoothed f. The values of the arguments go to `seen`.
    fn play(&self, x: &[Tracer], smoothing: &Smoothing, seen: &mut Vec<f64>) -> Tracer {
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
        read(self.output, &numbers)
    }

    /// The smoothed f at `x`, and the values of the arguments there.
    pub(crate) fn evaluate(&self, x: &[f64], smoothing: &Smoothing) -> (f64, Vec<f64>) {
        let mut arguments = Vec::with_capacity(self.arguments.len());
        (
            self.play(&constants(x), smoothing, &mut arguments).peek(),
            arguments,
        )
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

/// `f` with its kinks smoothed. Its `tape` serves at every x, unless f branches.
pub(crate) fn smoothed<'a>(
    f: Objective<'a, Tracer>,
    tape: Rc<KinkedTape>,
    smoothing: Smoothing,
) -> Objective<'a, Tracer> {
    Objective::Local(Box::new(move |x| {
        let play = |tape: &KinkedTape| tape.play(x, &smoothing, &mut Vec::new());
        if !tape.may_change() {
            return play(&tape);
        }
        let at: Vec<f64> = x.iter().map(Tracer::peek).collect();
        KinkedTape::at(&f, &at).map_or(f64::NAN.into(), |tape| play(&tape))
    }))
}
