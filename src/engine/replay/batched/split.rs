//! Sorts the classes of a recording into batches, by their templates.

use super::classes::InstanceClass;
use super::collector::Collector;
use super::states::States;
use super::tracing::trace;
use crate::engine::record::loops::Loops;

/// Each template costs a little in every pass.
const MOST_TEMPLATES: usize = 96;

/// The most values that a template names. Its code then keeps some megabytes in registers.
const MOST_SLOTS: usize = 4096;

/// Up to so many are always tried. More are only if the recording could hold [`LEAST_INSTANCES`].
const FEW_SLOTS: usize = 256;
const LEAST_INSTANCES: usize = 64;

/// What a template costs to find and run however few its instances, in nodes of a sweep. Deriving its
/// codes is left out: that takes some microseconds, and only in the first fit of a model.
const TEMPLATE_COST: usize = 16;

/// How many times the recording's size the instances may be, since each repeats what it shares.
const MOST_COPIES: usize = 3;

/// How many times its size may be read, with the attempts that do not fit.
const MOST_READINGS: usize = 16;

/// So many products of a template's Hessian take as long to derive as a node does to sweep.
const PRODUCTS_PER_NODE: usize = 4;

/// A recording may spend half of its size on templates, and as much again up to this.
const SMALL_SETUP: usize = 128;

/// What may be spent on new templates, on instances, and on reading.
#[derive(Clone, Copy)]
pub(super) struct SplitBudget {
    slots: usize,
    setup: usize,
    copies: usize,
    pub(super) reading: usize,
}

impl SplitBudget {
    pub(super) fn of(loops: &Loops) -> Self {
        let (nodes, terms) = loops.unrolled_size();
        let (size, edges) = (nodes + terms / 4, nodes + terms);
        Self {
            slots: (nodes / LEAST_INSTANCES).clamp(FEW_SLOTS, MOST_SLOTS),
            setup: size / 2 + SMALL_SETUP.min(size / 2),
            copies: edges.saturating_mul(MOST_COPIES),
            reading: edges.saturating_mul(MOST_READINGS),
        }
    }
}

/// `None` unless the classes have few, small templates. With `states`, a template ends at its body.
pub(super) fn split(
    (loops, states): (&mut Loops, Option<&States>),
    mut classes: Vec<InstanceClass>,
    mut left: SplitBudget,
) -> Option<Vec<Collector>> {
    // The largest come first, so that their strips stay as they were recorded.
    classes.sort_by_cached_key(|class| std::cmp::Reverse(class.len()));
    let mut collectors: Vec<Collector> = Vec::new();
    for mut class in classes {
        while let Some(&last) = class.spans.last() {
            // A term that reads a whole chain of steps is given up after a few of them.
            let offered = class.len();
            let most = (left.copies / offered).clamp(FEW_SLOTS, left.slots);
            let (template, wiring) =
                trace((loops, states), (&class, last.first + last.len - 1), most)?;
            let edges = template.edges.len();
            left.reading = left
                .reading
                .checked_sub(8 * edges + wiring.lookups.len() * offered)?;
            let may_join =
                |own: &Collector| class.role.outputs() == 0 && own.suits(&template, &wiring, last);
            let k = collectors
                .iter()
                .position(may_join)
                .unwrap_or(collectors.len());
            if k == collectors.len() {
                left.setup = left
                    .setup
                    .checked_sub(TEMPLATE_COST + 4 * edges)
                    .filter(|_| k < MOST_TEMPLATES)?;
                collectors.push(Collector::new(template, &wiring, (class.body, last)));
            }
            if wiring.lookups.iter().all(|lookup| lookup.always_fits())
                && edges * offered > left.copies
            {
                return None;
            }
            collectors[k].take((loops, states), &wiring, &mut class);
            left.copies = left.copies.checked_sub(edges * (offered - class.len()))?;
        }
    }
    for collector in &mut collectors {
        collector.close(loops)?;
        left.setup = left
            .setup
            .checked_sub(collector.template.products / PRODUCTS_PER_NODE)?;
    }
    Some(collectors)
}
