//! Replays a recording that is a sum of many like terms, a strip of terms at a time.
//!
//! Most objectives are such sums. Terms with the same operations share a template, which
//! is differentiated once. Its code then runs on the [`fused`](super::fused) interpreter, and
//! nothing is stored for a node.
//!
//! | Stage | Files |
//! | --- | --- |
//! | Find the like terms | `plan`, `classes`, `tracing`, `wiring`, `template`, `collector`, `split`, `batch` |
//! | Join the two sides of a branch | `branches` |
//! | Find their convexity and kinks | `labels`, `instances` |
//! | Differentiate them | `binding`, `quantity`, `derive`, `compiled` |
//! | Sum f and g, and H | `sum`, `terms`; `subspace`, `hessian`, `row_products` |
//! | The same where loops carry a state | `states`, `recurrence` |

mod batch;
mod binding;
mod branches;
mod classes;
mod collector;
mod compiled;
mod derive;
mod hessian;
mod instances;
mod labels;
mod plan;
mod quantity;
mod recurrence;
mod row_products;
mod split;
mod states;
mod subspace;
mod sum;
mod template;
mod terms;
mod tracing;
mod wiring;

pub(crate) use labels::Findings;
pub(crate) use plan::BatchPlan;
