//! Sweeps that skip the care which few models need.
//!
//! In the chain rule an exact zero must beat an infinity, and looking for that case takes a tenth
//! of a sweep. A hasty sweep leaves a NaN there, and is otherwise the same to the bit.

use super::Halt;

/// Remembers whether a function has needed that care.
#[derive(Default)]
pub struct Haste {
    is_wary: bool,
}

impl Haste {
    /// Runs `sweep`, which is told whether to be hasty and says whether its result
    /// [is spoilt](Self::is_spoilt). If haste may be to blame, runs it again.
    #[inline]
    pub fn attempt(
        &mut self,
        mut sweep: impl FnMut(bool) -> Result<bool, Halt>,
    ) -> Result<(), Halt> {
        let mut is_hasty = !self.is_wary;
        loop {
            let is_spoilt = sweep(is_hasty)?;
            if !is_hasty {
                self.is_wary |= !is_spoilt;
            }
            if !(is_spoilt && std::mem::take(&mut is_hasty)) {
                return Ok(());
            }
        }
    }

    /// Whether the `diagonal` of [J r]ᵀ[J r] shows a NaN in the `width` columns of J, but none in r.
    #[inline]
    pub fn is_spoilt(width: usize, diagonal: impl Fn(usize) -> f64) -> bool {
        (0..width).map(&diagonal).sum::<f64>().is_nan() && diagonal(width).is_finite()
    }
}
