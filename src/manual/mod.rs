//! The user manual. Start with [`objectives`], and see [`results`] if a run does not converge.
//!
//! These modules hold only text, and exist only in the documentation.

// A page links to another by a label, which its foot defines as a relative path for a git host.
// Markdown keeps the first definition of a label, so `links.md` goes first and points the
// same labels at these modules. `tests/manual.rs` keeps the two in step. Doctests leave that
// file out, so that a failure names the page and its true line.

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/objectives.md")]
pub mod objectives {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/recipes.md")]
pub mod recipes {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/constraints.md")]
pub mod constraints {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/results.md")]
pub mod results {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/error-bars.md")]
pub mod error_bars {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/multistart.md")]
pub mod multistart {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/roots.md")]
pub mod roots {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/compiled.md")]
pub mod compiled {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/performance.md")]
pub mod performance {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/watching.md")]
pub mod watching {}

// This page and the next are always shown, but their examples run only with their features.
#[cfg(any(not(doctest), feature = "checkpoint"))]
#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/checkpoints.md")]
pub mod checkpoints {}

#[cfg(any(not(doctest), feature = "mpi"))]
#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/distributed.md")]
pub mod distributed {}

// Rustdoc copies no images. So the label of the page's closing figure points at an empty one,
// and the figure itself follows inline.
#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/paper.md")]
#[cfg_attr(not(doctest), doc = "", doc = include_str!("../../docs/mushrooms-iterations.svg"))]
pub mod paper {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/libsvm.md")]
pub mod libsvm {}

#[cfg_attr(not(doctest), doc = include_str!("links.md"))]
#[doc = include_str!("../../docs/architecture.md")]
pub mod architecture {}
