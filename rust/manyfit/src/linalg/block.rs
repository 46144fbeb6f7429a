//! Some rows of a tall matrix, held by columns.

/// Consecutive rows of a function's values and of the Jacobian columns that were asked for.
#[derive(Clone, Copy, Debug)]
pub struct Block<'a> {
    /// Where the vectors live.
    pub storage: &'a [f64],
    /// Where each column starts in `storage`, in the order asked for, and last the values.
    /// Vectors may share storage.
    pub offsets: &'a [usize],
    /// The number of rows.
    pub len: usize,
}

impl<'a> Block<'a> {
    /// The number of Jacobian columns.
    pub fn width(&self) -> usize {
        self.offsets.len() - 1
    }

    /// Column `k` of the Jacobian, or the values for `k == self.width()`.
    pub fn column(&self, k: usize) -> &'a [f64] {
        &self.storage[self.offsets[k]..][..self.len]
    }

    /// The function's values.
    pub fn values(&self) -> &'a [f64] {
        self.column(self.width())
    }
}
