//! A quick look at whether a Hessian could be cheaper with shared sums as unknowns.

use crate::engine::replay::linear::LinearLayer;
use crate::runtime::cost::{MultiplyAdds, sums};

/// A gradient with more entries is long. Shorter ones are always multiplied out.
pub(crate) const LONG_GRADIENT: usize = 32;

/// Long rows that read each variable more often than this are taken to be dense.
const MOST_OVERLAP: usize = 4;

/// The cost of a full iteration in the two ways.
#[derive(Clone, Copy)]
pub(crate) struct Prospect {
    /// About that with H itself, even if it would not fit.
    pub(crate) multiplied_out: MultiplyAdds,
    /// The least that it can be with shared sums.
    pub(crate) least_shared: MultiplyAdds,
}

impl Prospect {
    /// The rows of the `layer` would be among the sums.
    pub(crate) fn new(multiplied_out: MultiplyAdds, layer: &LinearLayer) -> Self {
        let lengths = layer.store.rows[..layer.len()]
            .iter()
            .map(|row| row.range().len());
        let (rows, terms) = (lengths.filter(|&len| len > LONG_GRADIENT))
            .fold((0, 0), |(rows, terms), len| (rows + 1, terms + len));
        let rank = if terms > MOST_OVERLAP * layer.variables {
            rows
        } else {
            0
        };
        Self {
            multiplied_out,
            least_shared: sums::low_rank(layer.variables, rank, 0).factor,
        }
    }
}
