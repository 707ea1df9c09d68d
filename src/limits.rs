//! Limits of size. `docs/results.md` states them for users.

/// The most memory that one recording of the objective may take.
pub(crate) const TRACE_BYTES: usize = 2 << 30;

/// The most entries of any one matrix: 2 GiB of `f64`, or 16,384 × 16,384.
pub(crate) const MATRIX_ENTRIES: usize = 1 << 28;

/// Whether a dense matrix of this shape is within [`MATRIX_ENTRIES`].
pub(crate) fn fits(rows: usize, columns: usize) -> bool {
    rows.saturating_mul(columns) <= MATRIX_ENTRIES
}
