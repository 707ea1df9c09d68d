//! Adds the projected Hessians of the indefinite terms to a model, whichever replay made it.

use super::element::Elements;
use crate::engine::record::sums;
use crate::engine::record::tape::{Operand, Tape};
use crate::linalg::vector::{dot, make_finite};
use crate::linalg::{Pattern, Symmetric};
use crate::oracle::Basis;
use crate::runtime::memory::Buffer;
use crate::runtime::workers::{MOST_TASKS, Workers};

/// The terms of one thread's task, which take about a millisecond.
const TASK_TERMS: usize = 256;

pub(crate) struct ProjectedTerms {
    elements: Elements,
    /// Each variable with each term that reads it, in order.
    uses: Vec<(u32, u32)>,
    /// A storage for all of B, with the position in it of each entry of the replay's part and
    /// then of each term's lower triangle.
    storage: Option<(Pattern, Buffer<u32>)>,
}

impl ProjectedTerms {
    /// From a labelled tape. `None` if a term is too large.
    pub(crate) fn new(tape: &Tape, output: Operand) -> Option<Self> {
        let elements = Elements::new(tape, &sums::innermost_terms(tape, output)?)?;
        Some(Self {
            elements,
            uses: Vec::new(),
            storage: None,
        })
    }

    /// Visits the projected Hessians of some terms in order, each as a square.
    fn for_each(
        elements: &Elements,
        terms: &[u32],
        (x, workers): (&[f64], &Workers),
        mut visit: impl FnMut(&[u32], &[f64]),
    ) {
        for wave in terms.chunks(MOST_TASKS * TASK_TERMS) {
            let project = |&term: &u32| elements.projected_hessian(term as usize, x);
            let task = |terms: &[u32]| terms.iter().map(project).collect::<Vec<_>>();
            let hessians = workers.map(wave.chunks(TASK_TERMS).collect(), task);
            for (&term, hessian) in wave.iter().zip(hessians.iter().flatten()) {
                visit(elements.variables(term as usize), hessian.as_slice());
            }
        }
    }

    /// `kept` + Sᵀ(Σ projected Hessians)S at a point. `None` if that is too large to factor.
    pub(crate) fn add_to(
        &mut self,
        mut kept: Symmetric,
        basis: &Basis,
        at: (&[f64], &Workers),
    ) -> Option<Symmetric> {
        let terms = self.terms_in(basis);
        let rank = kept.size();
        if let Basis::Full = basis {
            return self.add_to_full(&kept, &terms, at);
        }
        Self::for_each(&self.elements, &terms, at, |variables, hessian| {
            let entry = |k: usize, i: u32| match basis {
                Basis::Columns { columns, .. } => columns[k][i as usize],
                _ => f64::from(basis.variable(k) == Some(i as usize)),
            };
            let column = |k: usize| {
                (
                    k,
                    variables.iter().map(|&i| entry(k, i)).collect::<Vec<_>>(),
                )
            };
            let columns: Vec<_> = (0..rank)
                .map(column)
                .filter(|(_, s)| s.iter().any(|&s| s != 0.0))
                .collect();
            for (count, (j, left)) in (1..).zip(&columns) {
                let image: Vec<f64> = hessian
                    .chunks(left.len())
                    .map(|row| dot(row, left))
                    .collect();
                for (k, right) in &columns[..count] {
                    kept.values[j * rank + k] += dot(&image, right);
                }
            }
        });
        make_finite(&mut kept.values);
        Some(kept)
    }

    /// The terms that change along the basis.
    fn terms_in(&mut self, basis: &Basis) -> Vec<u32> {
        let (elements, all) = (&self.elements, 0..self.elements.len() as u32);
        let Basis::Coordinates(indices) = basis else {
            return all.collect();
        };
        if self.uses.is_empty() {
            let uses = |term: u32| {
                elements
                    .variables(term as usize)
                    .iter()
                    .map(move |&i| (i, term))
            };
            self.uses = all.flat_map(uses).collect();
            self.uses.sort_unstable();
        }
        let readers = |&i: &usize| {
            let uses = &self.uses[self.uses.partition_point(|found| (found.0 as usize) < i)..];
            uses.iter()
                .take_while(move |found| found.0 as usize == i)
                .map(|found| found.1)
        };
        let mut terms: Vec<u32> = indices.iter().flat_map(readers).collect();
        terms.sort_unstable();
        terms.dedup();
        terms
    }

    /// A projection fills its term's block, so B can have entries that H has not.
    fn add_to_full(
        &mut self,
        kept: &Symmetric,
        terms: &[u32],
        at: (&[f64], &Workers),
    ) -> Option<Symmetric> {
        if self.storage.is_none() {
            let (mut rows, mut columns) = (Vec::new(), Vec::new());
            let mut note = |i: u32, j: u32| {
                rows.push(i);
                columns.push(j);
            };
            kept.for_each_stored(|i, j, _| note(i as u32, j as u32));
            for variables in terms
                .iter()
                .map(|&term| self.elements.variables(term as usize))
            {
                for (count, &i) in (1..).zip(variables) {
                    variables[..count].iter().for_each(|&j| note(i, j));
                }
            }
            let pattern = kept.pattern().refitted(&|visit| visit(&rows, &columns))?;
            let positions = pattern.positions(&rows, &columns);
            self.storage = Some((pattern, positions));
        }
        let (pattern, positions) = self.storage.as_ref()?;
        let (mut matrix, mut positions) = (pattern.zeros(), positions.iter());
        let mut add = |entry: f64| {
            if let Some(&position) = positions.next() {
                matrix.values[position as usize] += entry;
            }
        };
        kept.for_each_stored(|_, _, entry| add(entry));
        Self::for_each(&self.elements, terms, at, |variables, hessian| {
            for (count, row) in (1..).zip(hessian.chunks(variables.len().max(1))) {
                row[..count].iter().for_each(|&entry| add(entry));
            }
        });
        matrix.complete(kept.coefficients().iter().copied());
        Some(matrix)
    }
}
