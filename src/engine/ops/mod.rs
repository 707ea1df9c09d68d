//! The operations that f is made of. All that is known of one stands in its row of `table`.

mod elementary;
mod gamma;
pub(crate) mod higher;
mod jet;
mod normal;
mod signature;
mod special;
mod symbolic;
mod table;
#[cfg(test)]
mod tests;
mod vector;

pub(crate) use jet::{Jet, hessian_factor};
pub(crate) use signature::{Convexity, Vectorization};
pub(crate) use symbolic::{Symbol, Symbols};
pub(crate) use table::{Kernel, Op, Rule, rule};
