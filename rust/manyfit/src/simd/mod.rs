//! Vectors of `f64` and their elementary functions, on an instruction set chosen at run time.
//!
//! A [`Kernel`] is written once, for any [`Isa`]. All that it calls must be inlined into it, to be
//! compiled for that instruction set: hence `#[inline(always)]` throughout.

mod aligned;
mod complex;
mod exp;
mod isa;
mod lanes;
mod log;
mod pack;
#[cfg(test)]
mod tests;
mod trig;

pub use aligned::AlignedVec;
pub use exp::UNDERFLOW;
pub use isa::{Isa, Kernel, MAX_LANES, Path};
pub use lanes::{Flags, Lanes};
pub use pack::Pack;
