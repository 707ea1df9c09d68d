//! A template with its codes, each made when it is first needed.
//!
//! A code depends on the form of the terms, and not on their data. So a thread keeps those of its last
//! small templates, and the next fit of the same model derives nothing.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::binding::Binding;
use super::derive::Derivation;
use super::quantity::{NonFinite, Quantity};
use super::template::Template;
use crate::engine::replay::fused::{Code, StepCode};
use crate::oracle::Matrix;

/// The templates that a thread keeps, and the most edges of one. Their codes take some megabytes at most.
const MOST_KEPT: usize = 32;
const MOST_EDGES: usize = 128;

thread_local! {
    /// The last used comes first.
    static KEPT: RefCell<Vec<Arc<CompiledTemplate>>> = const { RefCell::new(Vec::new()) };
}

/// The rank of a subspace, and the matrix that is projected on it.
type SubspaceKey = (usize, Matrix, NonFinite);

pub(super) struct CompiledTemplate {
    pub(super) template: Template,
    pub(super) binding: Binding,
    codes: [[OnceLock<Box<Code>>; 2]; Quantity::COUNT],
    in_subspaces: Mutex<Vec<(SubspaceKey, Arc<Code>)>>,
}

impl CompiledTemplate {
    pub(super) fn of(template: Template, binding: Binding) -> Arc<Self> {
        let is_same = |kept: &Arc<Self>| kept.binding == binding && kept.template == template;
        let known = KEPT.try_with(|kept| {
            let kept = &mut *kept.borrow_mut();
            let place = kept.iter().position(is_same)?;
            kept[..=place].rotate_right(1);
            Some(kept[0].clone())
        });
        if let Ok(Some(known)) = known {
            return known;
        }
        let compiled = Arc::new(Self {
            template,
            binding,
            codes: Default::default(),
            in_subspaces: Mutex::default(),
        });
        if compiled.template.edges.len() <= MOST_EDGES {
            let _ = KEPT.try_with(|kept| {
                let kept = &mut *kept.borrow_mut();
                kept.truncate(MOST_KEPT - 1);
                kept.insert(0, compiled.clone());
            });
        }
        compiled
    }

    fn derivation(&self, non_finite: NonFinite) -> Derivation<'_> {
        Derivation::new(&self.template, &self.binding, non_finite)
    }

    #[inline]
    pub(super) fn code(&self, quantity: Quantity, non_finite: NonFinite) -> &Code {
        let code = &self.codes[quantity.number()][non_finite as usize];
        code.get_or_init(|| Box::new(self.derivation(non_finite).code(quantity)))
    }

    pub(super) fn step_code(&self, must_wait: &[bool]) -> StepCode {
        self.derivation(NonFinite::Propagate).step_code(must_wait)
    }

    pub(super) fn code_in_subspace(&self, key: SubspaceKey) -> Arc<Code> {
        let mut codes = (self.in_subspaces.lock()).unwrap_or_else(PoisonError::into_inner);
        if let Some((_, code)) = codes.iter().find(|known| known.0 == key) {
            return code.clone();
        }
        let code = Arc::new(self.derivation(key.2).code_in_subspace(key.0, key.1));
        codes.push((key, code.clone()));
        code
    }
}
