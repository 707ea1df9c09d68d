//! Runs the instructions on one strip. The accumulator stays in vector registers from one to the next.

use pulp::Simd;

use super::accumulator::{Accumulator, LANES, RUNNING, Strip};
use super::functions::Frame;
use super::instruction::{Action, Instruction, Second, Shared, Slot};

/// What the instructions read and write.
pub(super) struct Memory {
    pub(super) scalars: Vec<f64>,
    pub(super) registers: Vec<Strip>,
    frame: Frame,
    /// The running sums of the reductions, and those of the total with their errors.
    pub(super) reductions: Vec<[f64; RUNNING]>,
    pub(super) total: [[f64; RUNNING]; 2],
}

/// The parameters of one strip: their places among the stored ones.
pub(super) type StripParameters<'a> = (&'a [u32], &'a [[f64; LANES]]);

impl Memory {
    pub(super) const EMPTY: Self = Self {
        scalars: Vec::new(),
        registers: Vec::new(),
        frame: Frame::EMPTY,
        reductions: Vec::new(),
        total: [[0.0; RUNNING]; 2],
    };

    /// The strip has `len` instances. Its other lanes hold any numbers, and add nothing to a sum.
    #[inline(always)]
    pub(super) fn interpret<S: Simd, const N: usize>(
        &mut self,
        simd: S,
        instructions: &[Instruction],
        ((places, stored), len): (StripParameters<'_>, usize),
    ) {
        let (scalars, registers) = (&self.scalars[..], &mut self.registers[..]);
        let (reductions, frame) = (&mut self.reductions[..], &mut self.frame);
        macro_rules! slot {
            ($slot:expr) => {{
                let Slot(k) = $slot;
                let strip = match registers.get(k as usize) {
                    Some(register) => &register.0,
                    None => &stored[places[(k ^ Slot::PARAMETERS) as usize] as usize],
                };
                Accumulator::<S, N>::load(simd, strip)
            }};
        }
        macro_rules! shared {
            ($scalar:expr) => {{
                let Shared(k) = $scalar;
                Accumulator::<S, N>::splat(simd, scalars[k as usize])
            }};
        }
        let mut a = Accumulator::<S, N>::splat(simd, 0.0);
        for instruction in instructions {
            if instruction.load != Slot::NONE {
                a = slot!(instruction.load);
            }
            match instruction.action {
                Action::Copy => (),
                Action::Splat(s) => a = shared!(s),
                Action::Add(x) => a = a.add(slot!(x)),
                Action::Sub(x) => a = a.sub(slot!(x)),
                Action::SubFrom(x) => a = slot!(x).sub(a),
                Action::Mul(x) => a = a.mul(slot!(x)),
                Action::Div(x) => a = a.div(slot!(x)),
                Action::DivInto(x) => a = slot!(x).div(a),
                Action::AddShared(s) => a = a.add(shared!(s)),
                Action::SubShared(s) => a = a.sub(shared!(s)),
                Action::SubFromShared(s) => a = shared!(s).sub(a),
                Action::MulShared(s) => a = a.mul(shared!(s)),
                Action::DivShared(s) => a = a.div(shared!(s)),
                Action::DivIntoShared(s) => a = shared!(s).div(a),
                Action::Square => a = a.mul(a),
                Action::Sqrt => a = a.sqrt(),
                Action::AddProduct(x, y) => a = a.add(slot!(x).mul(slot!(y))),
                Action::AddScaled(s, x) => a = a.add(shared!(s).mul(slot!(x))),
                Action::SubProduct(x, y) => a = a.sub(slot!(x).mul(slot!(y))),
                Action::MulAdd(x, y) => a = a.mul(slot!(x)).add(slot!(y)),
                Action::ScaleAdd(s, y) => a = a.mul(shared!(s)).add(slot!(y)),
                // A call keeps no vector register. So the accumulator does not outlive one, or the
                // compiler would hold part of it in memory throughout.
                Action::Map(map) => {
                    a.store(&mut frame.a.0);
                    frame.map(map);
                    a = Accumulator::load(simd, &frame.a.0);
                }
                Action::Apply(call) => {
                    a.store(&mut frame.a.0);
                    match call.second {
                        Second::None => (),
                        Second::Same => a.store(&mut frame.b.0),
                        Second::Shared(s) => shared!(s).store(&mut frame.b.0),
                        Second::Slot(x) => slot!(x).store(&mut frame.b.0),
                    }
                    frame.apply(call, len);
                    a = Accumulator::load(simd, &frame.results[0].0);
                }
                Action::Part(k) => a = Accumulator::load(simd, &frame.results[usize::from(k)].0),
                Action::Reduce(k) => {
                    if len < LANES {
                        a = a.ending_at(len);
                    }
                    a.reduce_into(&mut reductions[k as usize]);
                }
                Action::Total => {
                    if len < LANES {
                        a = a.ending_at(len);
                    }
                    a.reduce_exactly(&mut self.total);
                }
            }
            if instruction.store != Slot::NONE {
                a.store(&mut registers[instruction.store.0 as usize].0);
            }
        }
    }
}
