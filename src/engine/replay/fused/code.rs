//! The lowered form of a formula, and the stages that lead to it.

use super::formula::{Expression, Formula, Id, Input};
use super::instruction::{
    Action, Gather, Instruction, MOST_FIELDS, Output, Scatter, Shared, Slot, Space, Target,
};
use super::prologue::{Hoisted, Prologue};
use super::schedule::schedule;
use crate::engine::ops::Symbol;
use crate::runtime::cost::{MultiplyAdds, lane};

/// For each strip a code makes its gathers, runs its instructions, and then makes its scatters.
pub(crate) struct Code {
    pub(super) prologue: Prologue,
    /// Those from each of the [vectors](Input::vector). They fill the first registers, in order.
    pub(super) gathers: Vec<Vec<Gather>>,
    pub(super) instructions: Vec<Instruction>,
    /// Whether one of those is [`Action::Total`].
    pub(super) has_total: bool,
    pub(super) registers: usize,
    /// Where the sum of each [`Action::Reduce`] goes, and the factor on it.
    pub(super) reductions: Vec<(Target, f64)>,
    /// The sums of results that are the same for all instances: to a target, or else to the total.
    pub(super) uniform_sums: Vec<(Shared, Option<Target>, f64)>,
    /// Those to each [`Space`].
    pub(super) scatters: [Vec<Scatter>; 3],
    /// The register of each output that is kept.
    pub(super) kept: Vec<Slot>,
    /// For one instance. It is 0 if the prologue does all.
    pub(crate) cost: MultiplyAdds,
}

/// How often each expression is read on the way to the `results`.
pub(super) fn count_reads(formula: &Formula, results: &[Id]) -> Vec<u32> {
    let mut reads = vec![0; formula.expressions.len()];
    results.iter().for_each(|&id| reads[id as usize] += 1);
    for (id, expression) in formula.expressions.iter().enumerate().rev() {
        if reads[id] > 0 {
            (expression.operands()).for_each(|operand| reads[operand as usize] += 1);
        }
    }
    reads
}

/// Where an input lies among those of an instance: `field` entries after that of the column `head`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Field {
    pub(crate) head: u16,
    pub(crate) field: u16,
}

/// For each of some sorted `fields`, how many from there on are adjacent.
fn adjacent(fields: &[Field]) -> impl Iterator<Item = u8> {
    let follows = |a: &Field, b: &Field| a.head == b.head && a.field + 1 == b.field;
    let records = fields.chunk_by(follows);
    records.flat_map(|record| {
        (1..=record.len())
            .rev()
            .map(|left| left.min(MOST_FIELDS) as u8)
    })
}

/// The gathers of a formula, and the expressions that they fill their registers with.
fn list_gathers(
    (formula, reads, hoisted): (&Formula, &[u32], &Hoisted),
    fields: &[Field],
) -> (Vec<Vec<Gather>>, Vec<Id>) {
    let gathered = |(id, expression): (Id, &Expression)| match *expression {
        Expression::Input(input) if reads[id as usize] > 0 && hoisted.of(id).is_none() => {
            Some((input, id))
        }
        _ => None,
    };
    let mut inputs: Vec<(Input, Id)> = (0..)
        .zip(&formula.expressions)
        .filter_map(gathered)
        .collect();
    let field = |(input, _): &(Input, Id)| fields[usize::from(input.column)];
    inputs.sort_by_key(|input| (input.0.vector(), field(input)));
    let mut gathers = Vec::new();
    for inputs in inputs.chunk_by(|a, b| a.0.vector() == b.0.vector()) {
        let own: Vec<Field> = inputs.iter().map(field).collect();
        let gather = |(&(Input { column, .. }, _), fields)| Gather { column, fields };
        gathers.resize(inputs[0].0.vector(), Vec::new());
        gathers.push(inputs.iter().zip(adjacent(&own)).map(gather).collect());
    }
    (gathers, inputs.iter().map(|input| input.1).collect())
}

/// Gives each stored expression a register until its last read. It is asked from the end of the code
/// backwards, so what the accumulator alone carries is found never to be read.
struct Allocation {
    register_of: Vec<Slot>,
    free: Vec<Slot>,
    count: u32,
}

impl Allocation {
    fn read(&mut self, slot: &mut Slot) {
        if slot.is_register() {
            let register = &mut self.register_of[slot.0 as usize];
            if *register == Slot::NONE {
                *register = self.free.pop().unwrap_or(Slot(self.count));
                self.count = self.count.max(register.0 + 1);
            }
            *slot = *register;
        }
    }

    fn write(&mut self, slot: &mut Slot) {
        if *slot != Slot::NONE {
            *slot = self.register_of[slot.0 as usize];
            self.free
                .extend(Some(*slot).filter(|&slot| slot != Slot::NONE));
        }
    }
}

impl Code {
    /// `fields` has one for each column of the inputs.
    pub(crate) fn new(
        mut formula: Formula,
        outputs: &[(Symbol, Output)],
        fields: &[Field],
    ) -> Self {
        let mut result = |&(symbol, output): &(Symbol, Output)| match output {
            Output::Total | Output::Keep => formula.applied(symbol),
            Output::Reduce(_) | Output::Scatter(_) => symbol.id,
        };
        let results: Vec<Id> = outputs.iter().map(&mut result).collect();
        let reads = count_reads(&formula, &results);
        let (prologue, hoisted) = Prologue::hoist(&formula, &reads);
        let (gathers, gathered) = list_gathers((&formula, &reads, &hoisted), fields);

        let (mut reductions, mut uniform_sums, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        let mut scatters: [Vec<Scatter>; 3] = Default::default();
        let take = |(&id, &(Symbol { factor, .. }, output)): (&Id, &(Symbol, Output))| {
            let action = match (output, hoisted.of(id)) {
                (Output::Total, Some(scalar)) => {
                    uniform_sums.push((scalar, None, 1.0));
                    return None;
                }
                (Output::Reduce(target), Some(scalar)) => {
                    uniform_sums.push((scalar, Some(target), factor));
                    return None;
                }
                (Output::Total, None) => Action::Total,
                (Output::Reduce(target), None) => {
                    reductions.push((target, factor));
                    Action::Reduce(reductions.len() as u32 - 1)
                }
                (Output::Scatter(Target { space, column }), _) => {
                    let (from, fields) = (Slot(id), 1);
                    scatters[space as usize].push(Scatter {
                        from,
                        column,
                        factor,
                        fields,
                    });
                    Action::Copy
                }
                (Output::Keep, _) => {
                    kept.push(Slot(id));
                    Action::Copy
                }
            };
            Some((id, action))
        };
        let mut actions: Vec<(Id, Action)> = results.iter().zip(outputs).filter_map(take).collect();
        actions.sort_by_key(|action| action.0);
        let mut instructions = schedule(&formula, &reads, &hoisted, &actions);

        let to_variables = &mut scatters[Space::Variables as usize];
        let field = |scatter: &Scatter| fields[scatter.column as usize];
        to_variables.sort_by_key(field);
        let own: Vec<Field> = to_variables.iter().map(field).collect();
        (to_variables.iter_mut().zip(adjacent(&own)))
            .for_each(|(scatter, fields)| scatter.fields = fields);

        let mut allocation = Allocation {
            register_of: vec![Slot::NONE; reads.len()],
            free: Vec::new(),
            count: 0,
        };
        gathered
            .iter()
            .for_each(|&id| allocation.read(&mut Slot(id)));
        let scattered = scatters
            .iter_mut()
            .flatten()
            .map(|scatter| &mut scatter.from);
        (scattered.chain(&mut kept)).for_each(|slot| allocation.read(slot));
        for instruction in instructions.iter_mut().rev() {
            allocation.write(&mut instruction.store);
            instruction.for_each_read(|slot| allocation.read(slot));
        }
        let mut code = Self {
            prologue,
            gathers,
            cost: instructions.iter().map(Instruction::cost).sum(),
            has_total: instructions
                .iter()
                .any(|own| matches!(own.action, Action::Total)),
            instructions,
            registers: allocation.count as usize,
            reductions,
            uniform_sums,
            scatters,
            kept,
        };
        code.cost +=
            lane::INPUT * gathered.len() as f64 + lane::OUTPUT * code.handed_on().count() as f64;
        code
    }

    /// The registers that are read after the instructions: those of the kept outputs, and then those of the
    /// scatters.
    pub(super) fn handed_on(&self) -> impl Iterator<Item = Slot> {
        let scattered = self.scatters.iter().flatten().map(|scatter| scatter.from);
        self.kept.iter().copied().chain(scattered)
    }
}
