//! The first and second derivatives of the constraints, from one oracle.
//!
//! As a function of x and y together, yᵀc(x) has the Hessian [Σ yᵢ∇²cᵢ, Jᵀ; J, 0]. So any engine gives
//! both parts, with the sparsity that it finds for any objective.

use std::rc::Rc;

use super::functions::Functions;
use crate::error::{Abort, Error};
use crate::linalg::Triplets;
use crate::oracle::{Basis, Move, Oracle};

pub(crate) struct ConstraintDerivatives<'a> {
    pub(crate) oracle: Box<dyn Oracle + 'a>,
    is_started: bool,
}

impl<'a> ConstraintDerivatives<'a> {
    pub(crate) fn new(functions: Rc<dyn Functions + 'a>) -> Self {
        let mut oracle = functions.weighted();
        oracle.forgo_semidefinite();
        Self {
            oracle,
            is_started: false,
        }
    }

    /// Takes the oracle to `x` and `y`.
    pub(crate) fn move_to(&mut self, x: &[f64], y: &[f64]) -> Result<(), Error> {
        let both = [x, y].concat();
        if self.is_started {
            self.oracle.trial(Move::Point {
                x: &both,
                along: None,
            })?;
            self.oracle.accept()?;
        } else {
            self.oracle.start(&both)?;
            self.is_started = true;
        }
        Ok(())
    }

    /// That Hessian. Row i of J is its row d + i.
    pub(crate) fn at(&mut self, x: &[f64], y: &[f64]) -> Result<Triplets, Abort> {
        self.move_to(x, y)?;
        let mut entries = Triplets::default();
        entries.add(&self.oracle.model(&Basis::Full)?.hessian, 1.0);
        Ok(entries)
    }
}
