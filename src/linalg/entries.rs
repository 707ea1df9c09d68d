//! How a matrix of any storage is told its sparsity pattern, and a shift of its diagonal.

/// Hands over the places of a matrix's entries, some rows and their columns at a time. An
/// entry may lie in either triangle and may repeat. The diagonal is always stored.
pub(crate) type Entries<'a> = &'a dyn Fn(&mut dyn FnMut(&[u32], &[u32]));

/// Visits each entry as (row, column), row ≥ column.
#[inline(always)]
pub(super) fn for_each_entry(entries: Entries<'_>, mut visit: impl FnMut(u32, u32)) {
    entries(&mut |rows, columns| {
        for (&i, &j) in rows.iter().zip(columns) {
            visit(i.max(j), i.min(j));
        }
    });
}

/// Changes some entries of a diagonal, given the row of the first.
pub(crate) type DiagonalShift<'a> = &'a dyn Fn(usize, &mut [f64]);
