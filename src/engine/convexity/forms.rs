//! Finds the quadratic forms that f writes out as products, such as eᵀΩe.
//!
//! A product alone is indefinite. The squares and products that read the same residuals make up
//! one form, whose matrix is constant. If it is semidefinite, its products are kept.

use std::ops::Range;

use crate::engine::ops::Op;
use crate::engine::record::sums;
use crate::engine::record::tape::{Label, Operand, Tape};
use crate::runtime::memory::{self, Buffer};

/// The most nodes and variables that the residuals of one form may be sums of.
const MOST_LEAVES: usize = 128;

/// The most terms that one operand may expand to, repeats included.
const LONGEST_OPERAND: usize = 4 * MOST_LEAVES;

/// The most that is read, in sizes of the tape. Only heavy sharing of sums goes past it.
const MOST_READINGS: usize = 8;

/// What rounding may leave of a matrix with a unit diagonal once its rank is used up.
const RANK_TOLERANCE: f64 = 1e-9;

/// weight · a · b, with the operands as ranges of [`FormSearch::leaves`].
struct Product {
    id: u32,
    weight: f64,
    operands: [Range<u32>; 2],
    /// The term of f that holds it.
    term: u32,
    /// Products are in one form only if the same monotone operations lie above them.
    scope: u32,
}

pub(super) struct Forms {
    /// The products that belong to semidefinite forms.
    pub(super) semidefinite: Vec<u32>,
    /// Whether a form has failed that might pass with its sums expanded.
    pub(super) is_doubtful: bool,
    /// The terms of f, each with the first term that it shares a form with.
    terms: Vec<(u32, (u32, f64))>,
}

/// Disjoint sets, each named by its least member.
struct Classes(Vec<u32>);

impl Classes {
    fn find(&mut self, mut k: u32) -> u32 {
        while self.0[k as usize] != k {
            self.0[k as usize] = self.0[self.0[k as usize] as usize];
            k = self.0[k as usize];
        }
        k
    }

    fn join(&mut self, a: u32, b: u32) {
        let (a, b) = (self.find(a), self.find(b));
        self.0[a.max(b) as usize] = a.min(b);
    }
}

struct FormSearch<'a> {
    tape: &'a Tape,
    /// Whether a sum is to be a leaf.
    is_leaf: &'a dyn Fn(u32) -> bool,
    products: Vec<Product>,
    /// The operands, as sums of leaves.
    leaves: Vec<(u32, f64)>,
    forms: Classes,
    /// For each id, 1 + the last product that read it.
    readers: Buffer<u32>,
    pending: Vec<(u32, f64)>,
    reading: usize,
}

pub(super) fn find(tape: &Tape, output: Operand, is_leaf: &dyn Fn(u32) -> bool) -> Option<Forms> {
    let terms = sums::terms(tape, output)?;
    let mut search = FormSearch {
        tape,
        is_leaf,
        products: Vec::new(),
        leaves: Vec::new(),
        forms: Classes(Vec::new()),
        readers: memory::zeros(tape.one as usize + 1 + tape.nodes.len()),
        pending: Vec::new(),
        reading: MOST_READINGS * (tape.nodes.len() + tape.sources.len())
            + MOST_LEAVES * MOST_LEAVES,
    };
    let (mut above, mut scopes) = (Vec::new(), 0);
    for (term, &(id, weight)) in (0..).zip(&terms) {
        above.push((id, weight, 0));
        while let Some((id, weight, mut scope)) = above.pop() {
            search.reading = search.reading.checked_sub(1)?;
            let Some(node) = tape.node(id).filter(|node| !sums::is_long_row(tape, node)) else {
                continue;
            };
            if let (Op::Square, Label::Kept) | (Op::Mul, Label::Indefinite) = (node.op, node.label)
            {
                search.add_product(id, weight, term, scope)?;
            } else if node.op == Op::Sum
                || (node.label == Label::Dropped
                    && node.op.shape(|| tape.operand(node, 1).offset).increasing)
            {
                // The slope of such an operation is one positive factor on all beneath it.
                if node.op != Op::Sum {
                    scopes += 1;
                    scope = scopes;
                }
                tape.for_each_source(node, 1, |source, c| {
                    above.push((source as u32, weight * c, scope))
                });
            }
        }
    }
    Some(search.judge(&terms))
}

impl FormSearch<'_> {
    /// Expands the operands of a product, and joins it to those that read the same nodes.
    fn add_product(&mut self, id: u32, mut weight: f64, term: u32, scope: u32) -> Option<()> {
        let (tape, own) = (self.tape, self.products.len() as u32);
        let (node, mut operands) = (tape.node(id)?, [0..0, 0..0]);
        self.forms.0.push(own);
        for (k, range) in operands.iter_mut().enumerate().take(node.op.arity()) {
            let (operand, start) = (tape.operand(node, k), self.leaves.len());
            self.pending.push((operand.source, operand.scale));
            while let Some((id, c)) = self.pending.pop() {
                self.reading = self.reading.checked_sub(1)?;
                let source = tape.node(id);
                if source.is_some() {
                    let last = std::mem::replace(&mut self.readers[id as usize], own + 1);
                    let other = last
                        .checked_sub(1)
                        .and_then(|k| self.products.get(k as usize));
                    if other.is_some_and(|other| other.scope == scope) {
                        self.forms.join(own, last - 1);
                    }
                }
                match source.filter(|source| source.op == Op::Sum && !(self.is_leaf)(id)) {
                    Some(row) => tape.for_each_term(row, |id, factor| {
                        self.pending.push((id as u32, c * factor))
                    }),
                    None if id != tape.one => self.leaves.push((id, c)),
                    None => (),
                }
                if self.leaves.len() - start + self.pending.len() > LONGEST_OPERAND {
                    self.pending.clear();
                    weight = f64::NAN;
                }
            }
            *range = start as u32..self.leaves.len() as u32;
        }
        if node.op == Op::Square {
            operands[1] = operands[0].clone();
        }
        self.products.push(Product {
            id,
            weight,
            operands,
            term,
            scope,
        });
        Some(())
    }

    fn judge(mut self, terms: &[(u32, f64)]) -> Forms {
        let count = self.products.len() as u32;
        let mut order: Vec<(u32, u32)> = (0..count).map(|k| (self.forms.find(k), k)).collect();
        order.sort_unstable();
        let (mut classes, mut verdicts) = (Classes((0..terms.len() as u32).collect()), Vec::new());
        let (tape, mut matrix) = (self.tape, FormMatrix::default());
        let mut is_doubtful = false;
        let is_mixed =
            |product: &&Product| tape.node(product.id).is_some_and(|node| node.op == Op::Mul);
        for form in order.chunk_by(|a, b| a.0 == b.0) {
            let products = || form.iter().map(|&(_, k)| &self.products[k as usize]);
            let Some(first) = products().find(is_mixed) else {
                continue;
            };
            let is_small = matrix.assemble(products(), &self.leaves, &mut self.readers, count);
            let passes = is_small && matrix.is_semidefinite();
            is_doubtful |= !passes
                && matrix
                    .leaves
                    .iter()
                    .any(|&id| tape.node(id).is_some_and(|leaf| leaf.op == Op::Sum));
            verdicts.extend(
                products()
                    .filter(is_mixed)
                    .map(|product| (product.id, passes)),
            );
            products()
                .filter(|_| is_small)
                .for_each(|product| classes.join(first.term, product.term));
        }
        // A product that f reads along several paths must pass on each.
        verdicts.sort_unstable();
        verdicts.dedup_by_key(|verdict| verdict.0);
        let mut terms: Vec<_> = (0..)
            .zip(terms)
            .map(|(k, &term)| (classes.find(k), term))
            .collect();
        terms.sort_by_key(|term| term.0);
        let semidefinite = verdicts
            .into_iter()
            .filter_map(|(id, passes)| passes.then_some(id));
        Forms {
            semidefinite: semidefinite.collect(),
            is_doubtful,
            terms,
        }
    }
}

/// The matrix of one form over its leaves.
#[derive(Default)]
struct FormMatrix {
    leaves: Vec<u32>,
    entries: Vec<f64>,
    /// For each leaf, the size of what was summed into its diagonal entry.
    scales: Vec<f64>,
    column: Vec<f64>,
}

impl FormMatrix {
    /// Fails for a form that is too large. `numbers` is room for each id, and holds at most `used`.
    fn assemble<'a>(
        &mut self,
        products: impl Iterator<Item = &'a Product> + Clone,
        leaves: &[(u32, f64)],
        numbers: &mut [u32],
        used: u32,
    ) -> bool {
        let operand = |range: &Range<u32>| &leaves[range.start as usize..range.end as usize];
        self.leaves
            .drain(..)
            .for_each(|id| numbers[id as usize] = 0);
        for &(id, _) in products
            .clone()
            .flat_map(|product| &product.operands)
            .flat_map(operand)
        {
            if numbers[id as usize] <= used {
                self.leaves.push(id);
                numbers[id as usize] = used + self.leaves.len() as u32;
            }
        }
        let (size, number) = (self.leaves.len(), |id: u32| {
            (numbers[id as usize] - used - 1) as usize
        });
        if size > MOST_LEAVES {
            return false;
        }
        for (list, len) in [
            (&mut self.entries, size * size),
            (&mut self.scales, size),
            (&mut self.column, size),
        ] {
            list.clear();
            list.resize(len, 0.0);
        }
        for Product {
            weight, operands, ..
        } in products
        {
            self.column.fill(0.0);
            operand(&operands[1])
                .iter()
                .for_each(|&(id, c)| self.column[number(id)] += c);
            for &(id, c) in operand(&operands[0]) {
                let (i, c) = (number(id), weight * c);
                self.scales[i] += (2.0 * c * self.column[i]).abs();
                let row = self.entries[i * size..][..size].iter_mut();
                row.zip(&self.column)
                    .for_each(|(entry, right)| *entry += c * right);
            }
        }
        true
    }

    /// Cholesky's method with the largest pivot first, which stops at the rank.
    fn is_semidefinite(&mut self) -> bool {
        let Self {
            entries,
            scales,
            column,
            ..
        } = self;
        let size = scales.len();
        scales
            .iter_mut()
            .for_each(|scale| *scale = scale.max(f64::MIN_POSITIVE).sqrt().recip());
        for i in 0..size {
            for j in 0..=i {
                let entry = (entries[i * size + j] + entries[j * size + i]) * scales[i] * scales[j];
                (entries[i * size + j], entries[j * size + i]) = (entry, entry);
            }
        }
        for _ in 0..size {
            let diagonal = |i: usize| entries[i * size + i];
            let k = (0..size).fold(0, |k, i| if diagonal(i) > diagonal(k) { i } else { k });
            let pivot = diagonal(k);
            if pivot <= RANK_TOLERANCE {
                break;
            }
            column.copy_from_slice(&entries[k * size..][..size]);
            for (row, left) in entries.chunks_mut(size).zip(&*column) {
                row.iter_mut()
                    .zip(&*column)
                    .for_each(|(entry, right)| *entry -= left / pivot * right);
            }
        }
        entries.iter().all(|entry| entry.abs() <= RANK_TOLERANCE)
    }
}

impl Forms {
    /// Writes f again with the terms of each form in one row, if any form spans several.
    pub(super) fn regroup(&self, tape: &mut Tape, output: Operand) -> Operand {
        let classes = || self.terms.chunk_by(|a, b| a.0 == b.0);
        if classes().count() == self.terms.len() {
            return output;
        }
        let (mut total, mut row) = (vec![Operand::term(tape.one, -0.0)], Vec::new());
        for class in classes() {
            row.clear();
            row.extend(
                class
                    .iter()
                    .map(|&(_, (id, weight))| Operand::term(id, weight)),
            );
            total.push(if let [only] = row[..] {
                only
            } else {
                Operand::of(tape.append(Op::Sum, &row, Label::Term))
            });
        }
        Operand {
            offset: output.offset,
            ..Operand::of(tape.append(Op::Sum, &total, Label::Dropped))
        }
    }
}
