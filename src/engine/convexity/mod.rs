//! Finds in a tape the semidefinite matrix B that stands in for an indefinite H.
//!
//! H = Σ adjoint · φ″ · t·tᵀ over the nonlinear nodes. Where f is a convex function of residuals,
//! B keeps the nodes of that outer function and drops those beneath it. That is the generalised
//! Gauss–Newton matrix, and 2JᵀJ for a sum of squares. `label` finds those nodes, and `forms` the
//! products among them, as in eᵀΩe. Each replay then sums only the kept nodes.
//!
//! A small term with no such form adds its own Hessian instead, with the negative eigenvalues set
//! to 0. That is the `projection` of an `element`.

mod element;
mod forms;
mod label;
mod projection;
mod squares;
#[cfg(test)]
mod tests;

pub(super) use label::{Census, Marks, label};
pub(super) use projection::ProjectedTerms;
pub(super) use squares::count_squares;

use super::record::tape::{Label, Operand, Tape};
use crate::oracle::{Kinks, Structure};

/// From whether some nodes have those two labels.
pub(super) fn structure(any_indefinite: bool, any_dropped: bool) -> Structure {
    match (any_indefinite, any_dropped) {
        (false, false) => Structure::Convex,
        (false, true) => Structure::Residuals,
        (true, _) => Structure::Elements,
    }
}

/// Labels the nodes of a plain tape. Returns its structure, f as a sum in which each quadratic
/// form is one term, and its kinks.
pub(super) fn analyse(
    tape: &mut Tape,
    output: Operand,
    seeks_forms: bool,
) -> (Structure, Operand, Kinks) {
    let found = label(tape, [(output, Marks::RISES)].into_iter());
    let mut regrouped = output;
    let mut indefinite = found.indefinite;
    // Residuals are shared among their products, so a form is small over those. But a sum that is
    // shared need not be a residual, and then only a full expansion shows the form.
    let search = || {
        let quick = forms::find(tape, output, &|id| found.is_shared(id));
        quick
            .filter(|forms| !forms.is_doubtful)
            .or_else(|| forms::find(tape, output, &|_| false))
    };
    // A local tape is analysed anew at every iterate, which cannot repay the search.
    if let Some(forms) = (seeks_forms && found.products > 0 && !tape.is_local)
        .then(search)
        .flatten()
    {
        for &id in &forms.semidefinite {
            tape.nodes[(id - tape.one - 1) as usize].label = Label::Kept;
        }
        indefinite -= forms.semidefinite.len();
        regrouped = forms.regroup(tape, output);
    }
    (
        structure(indefinite > 0, found.dropped > 0),
        regrouped,
        found.kinks,
    )
}
