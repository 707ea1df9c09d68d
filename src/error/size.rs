//! Limits of size. `docs/results.md` states them for users.

/// The most memory that one recording or one matrix may take, and again what the sweeps keep for its
/// nodes. A recurrence's states count as part of its recording.
/// A run needs several times as much, and all of it must fit the address space.
pub(crate) const RECORDING_BYTES: usize = if usize::BITS < 64 { 256 << 20 } else { 2 << 30 };

/// Whether a plain tape is within that, by about the bytes of each node and term on it, and of a node in the sweeps.
pub(crate) fn fits_plain_tape(nodes: usize, terms: usize) -> bool {
    let (nodes, terms) = (nodes as u64, terms as u64);
    (12 * nodes + 12 * terms).max(80 * nodes) <= RECORDING_BYTES as u64
}

/// The most entries of any one matrix: 16,384 × 16,384 on a 64-bit target.
pub(crate) const MATRIX_ENTRIES: usize = RECORDING_BYTES / size_of::<f64>();

/// The most entries of all the copies of a matrix together.
const ENTRIES_IN_ALL: usize = 2 * MATRIX_ENTRIES;

/// The most entries of a dense Hessian that a run steps on. It holds up to five such matrices at once:
/// H, the semidefinite matrix, a blend of the two, and two factors.
pub(crate) const MODEL_ENTRIES: usize = ENTRIES_IN_ALL / 5;

/// The most entries of a sparse Cholesky factor: one for each of those three matrices.
pub(crate) const FACTOR_ENTRIES: usize = ENTRIES_IN_ALL / 3;

/// Whether a dense matrix of this shape is within [`MATRIX_ENTRIES`].
pub(crate) fn fits(rows: usize, columns: usize) -> bool {
    rows.saturating_mul(columns) <= MATRIX_ENTRIES
}

/// Whether a dense Hessian of this size is within [`MODEL_ENTRIES`].
pub(crate) fn fits_a_run(size: usize) -> bool {
    size.saturating_mul(size) <= MODEL_ENTRIES
}
