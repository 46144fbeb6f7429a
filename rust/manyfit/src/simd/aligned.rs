//! Storage that starts on a cache line, so that no vector straddles two.

use std::ops::{Deref, DerefMut};

use pulp::bytemuck::{self, Pod, Zeroable};

const LINE: usize = 8;

#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct Line([f64; LINE]);

// SAFETY: a line is eight floats, for which zero bits are valid.
unsafe impl Zeroable for Line {}
// SAFETY: eight floats fill its 64 bytes without padding, and any bits are valid.
unsafe impl Pod for Line {}

/// Floats, in whole cache lines.
#[derive(Clone, Debug, Default)]
pub struct AlignedVec(Vec<Line>);

impl AlignedVec {
    /// At least `len` zeros.
    pub fn zeros(len: usize) -> Self {
        Self(vec![Line::zeroed(); len.div_ceil(LINE)])
    }

    /// Cuts to, or extends with zeros to, at least `len` floats.
    pub fn resize(&mut self, len: usize) {
        self.0.resize(len.div_ceil(LINE), Line::zeroed());
    }
}

impl Deref for AlignedVec {
    type Target = [f64];

    #[inline(always)]
    fn deref(&self) -> &[f64] {
        bytemuck::cast_slice(&self.0)
    }
}

impl DerefMut for AlignedVec {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f64] {
        bytemuck::cast_slice_mut(&mut self.0)
    }
}
