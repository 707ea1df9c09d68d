//! What the solver may ask of an engine (`interface`), and the types that pass between them (`subspace`).

mod interface;
mod subspace;

pub(crate) use interface::{Kinks, Oracle, QuickGradient, Structure, is_strict};
pub(crate) use subspace::{Basis, Matrix, Model, Move, Origin};
