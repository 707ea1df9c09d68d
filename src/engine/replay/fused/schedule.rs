//! Orders the expressions of a formula as instructions on one accumulator.
//!
//! An expression that is read only once need never leave the accumulator, if its reader comes next.
//! So each expression takes one such operand as its *lead*, which makes chains. A chain runs where its
//! last expression stands in the formula, and only that one is stored.

use super::formula::{Expression, Formula, Id, PARTS};
use super::instruction::{Action, Call, Instruction, Second, Shared, Slot};
use super::prologue::Hoisted;

/// How an expression is computed: from its `lead` in the accumulator, by an action.
#[derive(Clone, Copy)]
struct Link {
    lead: Option<Id>,
    action: Action,
    /// Whether it is computed as part of its only reader.
    is_absorbed: bool,
}

struct Scheduler<'a> {
    expressions: &'a [Expression],
    reads: &'a [u32],
    hoisted: &'a Hoisted,
    /// `None` for scalars, parameters, inputs, and what nothing reads.
    links: Vec<Option<Link>>,
    instructions: Vec<Instruction>,
    /// The expression that the accumulator holds after those.
    held: Option<Id>,
    /// The last one that was copied to a register for an output.
    copied: Option<Id>,
}

/// The instructions, with expressions for slots. `outputs` has the action that takes each result,
/// sorted by their expressions. [`Action::Copy`] asks for the result in a register.
pub(super) fn schedule(
    formula: &Formula,
    reads: &[u32],
    hoisted: &Hoisted,
    outputs: &[(Id, Action)],
) -> Vec<Instruction> {
    let mut scheduler = Scheduler {
        expressions: &formula.expressions,
        reads,
        hoisted,
        links: vec![None; reads.len()],
        instructions: Vec::new(),
        held: None,
        copied: None,
    };
    let ids = || (0..reads.len() as Id).filter(|&id| reads[id as usize] > 0);
    for id in ids().filter(|&id| hoisted.of(id).is_none()) {
        scheduler.links[id as usize] = scheduler.link(id);
    }
    let (mut outputs, mut chain) = (outputs.iter().peekable(), Vec::new());
    for id in ids() {
        scheduler.emit_chain(id, &mut chain);
        while let Some(&(_, action)) = outputs.next_if(|output| output.0 == id) {
            scheduler.emit_output(id, action);
        }
    }
    scheduler.instructions
}

impl Scheduler<'_> {
    /// Whether its only reader may compute it. A part is not, since the next call overwrites it.
    fn is_single(&self, id: Id) -> bool {
        let is_part = matches!(self.expressions[id as usize], Expression::Part(..));
        let has_parts = |link: &Link| matches!(link.action, Action::Apply(call) if call.order > 0);
        let link = &self.links[id as usize];
        link.is_some_and(|link| !has_parts(&link)) && self.reads[id as usize] == 1 && !is_part
    }

    fn slot(&self, id: Id) -> Slot {
        match self.expressions[id as usize] {
            Expression::Parameter(k) => Slot(Slot::PARAMETERS + k),
            _ => Slot(id),
        }
    }

    fn set_absorbed(&mut self, id: Id, is_absorbed: bool) {
        if let Some(link) = &mut self.links[id as usize] {
            link.is_absorbed = is_absorbed;
        }
    }

    fn link(&mut self, id: Id) -> Option<Link> {
        use Action::*;
        let (lead, action) = match self.expressions[id as usize] {
            Expression::Literal(_) | Expression::Constant(_) => return None,
            Expression::Parameter(_) | Expression::Input(_) => return None,
            Expression::Part(_, k) => (None, Part(k)),
            Expression::Sqrt(a) => (Some(a), Sqrt),
            Expression::Map(map, a) => (Some(a), Map(map)),
            Expression::Apply(op, a, b) => {
                let is_read = |k: usize| self.reads[id as usize + k] > 0;
                let parts = (1..=PARTS).filter(|&k| is_read(k)).count();
                let second = match self.hoisted.of(b) {
                    _ if op.arity() == 1 => Second::None,
                    _ if a == b => Second::Same,
                    Some(scalar) => Second::Shared(scalar),
                    None => Second::Slot(self.slot(b)),
                };
                let is_second_order = [2, 4, 5].into_iter().any(is_read);
                let call = Call {
                    op,
                    second,
                    has_value: self.reads[id as usize] as usize > parts,
                    order: u8::from(parts > 0) + u8::from(is_second_order),
                };
                (Some(a), Apply(call))
            }
            Expression::Mul(a, b) if a == b => (Some(a), Square),
            Expression::Mul(a, b) => self.binary([a, b], [Mul; 2], [MulShared; 2]),
            Expression::Div(a, b) => {
                self.binary([a, b], [Div, DivInto], [DivShared, DivIntoShared])
            }
            Expression::Add(a, b) => (self.with_product(a, b, false))
                .or_else(|| self.with_product(b, a, false))
                .unwrap_or_else(|| self.binary([a, b], [Add; 2], [AddShared; 2])),
            Expression::Sub(a, b) => self
                .with_product(a, b, true)
                .unwrap_or_else(|| self.binary([a, b], [Sub, SubFrom], [SubShared, SubFromShared])),
        };
        if let Some(lead) = lead.filter(|&lead| self.is_single(lead)) {
            self.set_absorbed(lead, true);
        }
        Some(Link {
            lead,
            action,
            is_absorbed: false,
        })
    }

    /// The lead and the action of an operation on two operands. The actions are those with the first as
    /// the lead, and with the second.
    fn binary(
        &self,
        operands: [Id; 2],
        on_slot: [fn(Slot) -> Action; 2],
        on_scalar: [fn(Shared) -> Action; 2],
    ) -> (Option<Id>, Action) {
        // Of two that are stored, the later is the likelier to be in the accumulator still.
        let rank = |id: Id| (self.hoisted.of(id).is_none(), self.is_single(id), id);
        let lead = usize::from(rank(operands[1]) > rank(operands[0]));
        let other = operands[1 - lead];
        let action = match self.hoisted.of(other) {
            Some(scalar) => on_scalar[lead](scalar),
            None => on_slot[lead](self.slot(other)),
        };
        (Some(operands[lead]), action)
    }

    /// `sum` ± `product` as one action, where both would otherwise want the accumulator.
    fn with_product(
        &mut self,
        sum: Id,
        product: Id,
        subtracts: bool,
    ) -> Option<(Option<Id>, Action)> {
        let link = self.links[product as usize]?;
        let lead = link.lead?;
        let is_chained = self.links[lead as usize].is_some_and(|lead| lead.is_absorbed);
        if !(self.is_single(sum) && self.is_single(product)) || is_chained {
            return None;
        }
        let x = self.slot(lead);
        let action = match (link.action, subtracts) {
            (Action::Square, false) => Action::AddProduct(x, x),
            (Action::Square, true) => Action::SubProduct(x, x),
            (Action::Mul(y), false) => Action::AddProduct(x, y),
            (Action::Mul(y), true) => Action::SubProduct(x, y),
            (Action::MulShared(scalar), false) => Action::AddScaled(scalar, x),
            _ => return None,
        };
        self.set_absorbed(product, true);
        Some((Some(sum), action))
    }

    /// Computes and stores `id`, unless its reader does that.
    fn emit_chain(&mut self, id: Id, chain: &mut Vec<(Id, Link)>) {
        let Some(mut link) = self.links[id as usize].filter(|link| !link.is_absorbed) else {
            return;
        };
        chain.push((id, link));
        while let Some(lead) = link.lead
            && let Some(before) = self.links[lead as usize].filter(|link| link.is_absorbed)
        {
            link = before;
            chain.push((lead, link));
        }
        while let Some((id, link)) = chain.pop() {
            self.emit(link.lead, link.action);
            self.held = Some(id);
        }
        self.store(id);
    }

    fn emit_output(&mut self, id: Id, action: Action) {
        if !matches!(action, Action::Copy) {
            return self.emit(Some(id), action);
        }
        // Only scalars and parameters are in no register, until the first output that needs one.
        let is_elsewhere = self.hoisted.of(id).is_some() || !self.slot(id).is_register();
        if is_elsewhere && self.copied.replace(id) != Some(id) {
            self.emit(Some(id), action);
            self.store(id);
        }
    }

    fn store(&mut self, id: Id) {
        if let Some(last) = self.instructions.last_mut() {
            last.store = Slot(id);
        }
    }

    /// Adds an action on the expression `lead`.
    fn emit(&mut self, lead: Option<Id>, mut action: Action) {
        let mut load = Slot::NONE;
        if let Some(lead) = lead.filter(|&lead| self.held != Some(lead)) {
            match self.hoisted.of(lead) {
                Some(scalar) => self.emit(None, Action::Splat(scalar)),
                None => load = self.slot(lead),
            }
            self.held = Some(lead);
        } else if let (Action::Add(y), Some(last)) = (action, self.instructions.last())
            && last.store == Slot::NONE
        {
            let fused = match last.action {
                Action::Mul(x) => Some(Action::MulAdd(x, y)),
                Action::MulShared(scalar) => Some(Action::ScaleAdd(scalar, y)),
                _ => None,
            };
            if let Some(fused) = fused {
                (load, action) = (last.load, fused);
                self.instructions.pop();
            }
        }
        self.instructions.push(Instruction {
            load,
            action,
            store: Slot::NONE,
        });
    }
}
