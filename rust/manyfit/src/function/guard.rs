//! Sweeps that skip the care which few models need.
//!
//! In the chain rule an exact zero must beat an infinity, and looking for that case takes a tenth
//! of a sweep. An unguarded sweep leaves a NaN there, and is otherwise the same to the bit.

use super::Halt;

/// Remembers whether a function has needed that care.
#[derive(Default)]
pub struct NanGuard {
    is_needed: bool,
}

impl NanGuard {
    /// Runs `sweep`, which is told whether to be unguarded and says whether its result
    /// [has a NaN column](Self::has_nan_column). If so, runs it again with the guard.
    #[inline]
    pub fn attempt(
        &mut self,
        mut sweep: impl FnMut(bool) -> Result<bool, Halt>,
    ) -> Result<(), Halt> {
        let mut is_unguarded = !self.is_needed;
        loop {
            let has_nan_column = sweep(is_unguarded)?;
            if !is_unguarded {
                self.is_needed |= !has_nan_column;
            }
            if !(has_nan_column && std::mem::take(&mut is_unguarded)) {
                return Ok(());
            }
        }
    }

    /// Whether the `diagonal` of [J r]ᵀ[J r] shows a NaN in the `width` columns of J, but none in r.
    #[inline]
    pub fn has_nan_column(width: usize, diagonal: impl Fn(usize) -> f64) -> bool {
        (0..width).map(&diagonal).sum::<f64>().is_nan() && diagonal(width).is_finite()
    }
}
