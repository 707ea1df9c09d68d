//! Random programs, with nested loops, ragged rows, branches, early exits and late reads, against `Direct`.

use std::ops::ControlFlow;

use num_dual::DualNum;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{BatchPlan, assert_near, point, recording};
use crate::engine::interface::{Objective, Sealed};
use crate::engine::{Direct, Traced};
use crate::oracle::{Basis, Move, Oracle};
use crate::runtime::workers::Workers;

const REGISTERS: usize = 4;

#[derive(Clone, Copy)]
enum Source {
    Register(usize),
    Datum,
    /// A datum that is 0 or 1 as often as not.
    SparseDatum,
    Parameter(usize),
    /// The variable at the loop's counter, or any.
    Consecutive,
    Scattered,
    /// A linear function of between 2 and so many variables.
    Row(usize),
    /// The value that was kept so many before the last, or any that was.
    Recent(usize),
    Old,
    /// A register that the data pick.
    Picked,
    Total,
}

enum Condition {
    Data(f64),
    Value(usize, f64),
}

enum Statement {
    Assign(usize, u8, [Source; 2]),
    Keep(usize),
    Add(usize, u8),
    /// It makes up to so many more turns if it is ragged.
    Loop(usize, usize, Vec<Statement>),
    If(Condition, [Vec<Statement>; 2]),
    Break(Condition),
}

struct Generator {
    rng: ChaCha8Rng,
    /// Whether a loop's first statements may read what its last turn left.
    carries: bool,
    assigned: Vec<usize>,
}

impl Generator {
    fn register(&mut self) -> usize {
        match self.carries || self.assigned.is_empty() {
            true => self.rng.random_range(0..REGISTERS),
            false => self.assigned[self.rng.random_range(0..self.assigned.len())],
        }
    }

    fn source(&mut self) -> Source {
        match self.rng.random_range(0..32) {
            ..12 if self.carries || !self.assigned.is_empty() => Source::Register(self.register()),
            ..16 => Source::Parameter(self.rng.random_range(0..3)),
            16..20 => Source::Datum,
            20 => Source::SparseDatum,
            21..23 => Source::Consecutive,
            23 => Source::Scattered,
            24..26 => Source::Row([2, 9, 14][self.rng.random_range(0..3)]),
            26..29 => Source::Recent(self.rng.random_range(0..3)),
            29 => Source::Old,
            30 => Source::Picked,
            _ if self.carries => Source::Total,
            _ => Source::Datum,
        }
    }

    fn condition(&mut self, share: f64) -> Condition {
        match self.rng.random_bool(0.5) {
            true => Condition::Data(share),
            false => Condition::Value(self.register(), 0.5 - share),
        }
    }

    /// Statements that may hold loops of so many `turns` in all.
    fn block(&mut self, len: usize, turns: usize) -> Vec<Statement> {
        let statement = |_| match self.rng.random_range(0..20) {
            0..2 if turns > 4 => self.nest(turns),
            2 if len > 2 => {
                Statement::If(self.condition(0.4), [2, 1].map(|len| self.block(len, 0)))
            }
            3 if len > 2 && turns == 0 => Statement::Break(self.condition(0.02)),
            4..6 => Statement::Keep(self.register()),
            6..9 => Statement::Add(self.register(), self.rng.random_range(0..3)),
            _ => {
                let (sources, target) = (
                    [self.source(), self.source()],
                    self.rng.random_range(0..REGISTERS),
                );
                self.assigned.push(target);
                Statement::Assign(target, self.rng.random_range(0..8), sources)
            }
        };
        (0..len).map(statement).collect()
    }

    fn nest(&mut self, turns: usize) -> Statement {
        self.assigned.clear();
        let own = if self.rng.random_bool(0.6) {
            turns
        } else {
            turns.isqrt()
        };
        let (len, inner) = (
            self.rng.random_range(3..9),
            if own == turns { 0 } else { turns / own },
        );
        let mut body = self.block(len, inner);
        body.extend((inner > 0).then(|| self.nest(inner)));
        body.push(Statement::Add(self.register(), self.rng.random_range(0..3)));
        Statement::Loop(
            own / 2 + 1,
            own * usize::from(self.rng.random_bool(0.4)),
            body,
        )
    }
}

fn random_program(seed: u64, turns: usize) -> Vec<Statement> {
    let mut generator = Generator {
        rng: ChaCha8Rng::seed_from_u64(seed),
        carries: seed.is_multiple_of(2),
        assigned: Vec::new(),
    };
    let mut program = generator.block(3, 0);
    program.retain(|statement| !matches!(statement, Statement::Break(_)));
    program.extend((0..1 + seed / 2 % 3).map(|_| generator.nest(turns)));
    program
}

struct Machine<'a, D> {
    x: &'a [D],
    registers: [D; REGISTERS],
    kept: Vec<D>,
    total: D,
    /// Where the data are read: the turns of all loops so far, and the reads in this one.
    turn: usize,
    reads: usize,
}

impl<D: DualNum<Primitive = f64> + Copy> Machine<'_, D> {
    /// In [0, 1).
    fn datum(&mut self) -> f64 {
        self.reads += 1;
        let mixed = ((self.turn << 8 | self.reads) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 11) as f64 / 2f64.powi(53)
    }

    fn below(&mut self, end: usize) -> usize {
        (self.datum() * end as f64) as usize
    }

    fn read(&mut self, source: Source) -> D {
        let (x, kept) = (self.x, self.kept.len());
        match source {
            Source::Register(k) => self.registers[k],
            Source::Datum => (2.0 * self.datum() - 1.0).into(),
            Source::SparseDatum => [0.0, 1.0, self.datum()][self.below(3)].into(),
            Source::Parameter(k) => x[k],
            Source::Consecutive => x[self.turn % x.len()],
            Source::Scattered => x[self.below(x.len())],
            Source::Row(most) => (0..2 + self.below(most - 1))
                .map(|_| x[self.below(x.len())] * (0.2 * self.datum()))
                .sum(),
            Source::Recent(lag) => self.kept[(kept - 1).saturating_sub(lag)],
            Source::Old => {
                let k = self.below(kept);
                self.kept[k]
            }
            Source::Picked => {
                let k = self.below(REGISTERS);
                self.registers[k]
            }
            Source::Total => (self.total * 1e-3).tanh(),
        }
    }

    fn holds(&mut self, condition: &Condition) -> bool {
        match *condition {
            Condition::Data(share) => self.datum() < share,
            Condition::Value(k, level) => self.registers[k] > D::from(level),
        }
    }

    /// No operation magnifies an error, so both engines take the same branches.
    fn run(&mut self, block: &[Statement]) -> ControlFlow<()> {
        for statement in block {
            match statement {
                &Statement::Assign(target, operation, sources) => {
                    let [a, b] = sources.map(|source| self.read(source));
                    self.registers[target] = match operation {
                        0 => a * 0.5 + b * 0.4,
                        1 => (a - b) * 0.45 + 0.1,
                        2 => (a * b * 0.3).sin(),
                        3 => a.tanh() * b.cos() * 0.7,
                        4 => a / (b * b + 2.0),
                        5 => (-(a * a) * 0.5).exp() - b * 0.3,
                        6 => (a.powi(2) + 1.0).ln() * 0.4 + b * 0.3,
                        _ => (a - 0.2).abs() * 0.5 - b * 0.4,
                    };
                }
                &Statement::Keep(k) => self.kept.push(self.registers[k]),
                &Statement::Add(k, form) => {
                    let (a, datum) = (self.registers[k], self.datum());
                    self.total += match form {
                        0 => (a - datum).powi(2),
                        1 => a.cosh() * datum,
                        _ => -a,
                    };
                }
                Statement::Loop(least, more, body) => {
                    for _ in 0..least + self.below(*more) {
                        (self.turn, self.reads) = (self.turn + 1, 0);
                        if self.run(body).is_break() {
                            break;
                        }
                    }
                }
                Statement::If(condition, [taken, other]) => {
                    let block = if self.holds(condition) { taken } else { other };
                    self.run(block)?
                }
                Statement::Break(condition) if self.holds(condition) => {
                    return ControlFlow::Break(());
                }
                Statement::Break(_) => (),
            }
        }
        ControlFlow::Continue(())
    }
}

fn value<D: DualNum<Primitive = f64> + Copy>(program: &[Statement], x: &[D]) -> D {
    let mut machine = Machine {
        x,
        registers: [x[0], x[1].sin(), x[2] * 0.5, D::from(0.3)],
        kept: vec![x[0] * x[1]],
        total: D::zero(),
        turn: 0,
        reads: 0,
    };
    let _ = machine.run(program);
    machine.total
}

/// f, g, H·v, and H in the full space and in a sketch.
fn derivatives(oracle: &mut dyn Oracle, size: usize) -> [Vec<f64>; 5] {
    let sketch = Basis::fresh((1..4).map(|k| point(size, k)).collect());
    let [full, thin] = [Basis::Full, sketch].map(|basis| {
        let hessian = oracle.model(&basis).unwrap().hessian;
        hessian.multiply(&point(hessian.size(), 4)).to_vec()
    });
    let (value, gradient) = (oracle.refresh().unwrap(), oracle.gradient().unwrap());
    [
        vec![value],
        gradient,
        oracle.product(&point(size, 5)).unwrap(),
        full,
        thin,
    ]
}

/// Compares at a start, nearby and far away. Returns how the start is replayed: plain, as a sum or as a recurrence.
fn check(seed: u64, turns: usize, size: usize) -> usize {
    let (program, start) = (random_program(seed, turns), point(size, seed as usize));
    let mut oracles = [
        Traced.oracle(
            Objective::Local(Box::new(|x| value(&program, x))),
            Workers::new(1),
        ),
        Direct.oracle(
            Objective::Local(Box::new(|x| value(&program, x))),
            Workers::new(1),
        ),
    ];
    for distance in [0.0, 1e-7, 1e-2, 0.3] {
        let x: Vec<f64> = start
            .iter()
            .zip(point(size, 7))
            .map(|(x, v)| x + distance * v)
            .collect();
        let [found, expected] = oracles.each_mut().map(|oracle| {
            if distance == 0.0 {
                oracle.start(&x).unwrap();
            } else {
                oracle.trial(Move::Point { x: &x, along: None }).unwrap();
                oracle.accept().unwrap();
            }
            derivatives(&mut **oracle, size)
        });
        for (k, (found, expected)) in found.iter().zip(&expected).enumerate() {
            assert_near(
                found,
                expected,
                &format!("seed {seed} at {distance}, quantity {k}"),
            );
        }
    }
    let recording = recording(&|x| value(&program, x), &start);
    match recording
        .loops
        .and_then(|mut loops| BatchPlan::new(&mut loops, recording.output))
    {
        None => 0,
        Some(BatchPlan::Sum(_)) => 1,
        Some(BatchPlan::Recurrence(_)) => 2,
    }
}

#[test]
fn random_programs_have_the_derivatives_of_direct() {
    let mut counts = [0; 3];
    for seed in 0..std::env::var("SGN_DRAWS").map_or(120, |draws| draws.parse().unwrap()) {
        // The longest outgrow the window, so they are rolled while they run.
        let turns = if seed % 11 == 0 {
            3000
        } else {
            [60, 300, 700][seed as usize / 6 % 3]
        };
        counts[check(seed, turns, [3, 7, 12, 20, 5][seed as usize % 5])] += 1;
    }
    assert!(
        counts.iter().all(|&count| count >= 15),
        "too few of one kind: {counts:?}"
    );
}
