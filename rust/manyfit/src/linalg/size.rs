//! Numbers of parameters known when compiling.
//!
//! A loop of a few turns spends most of its time finding out how long it is. Kernels therefore take
//! their size as a type, cut their slices to it, and are compiled once for each small size.

/// A number of parameters.
pub trait Size: Copy {
    /// Whether loops over it unroll.
    const IS_FIXED: bool;

    /// The number.
    fn get(self) -> usize;

    /// The part of a triangle's row to work on, where `part` is needed and the rest does no harm.
    /// A whole row of fixed length is quicker than a part of it.
    #[inline(always)]
    fn at_least(self, part: std::ops::Range<usize>) -> std::ops::Range<usize> {
        if Self::IS_FIXED { 0..self.get() + 1 } else { part }
    }
}

/// The size `N`.
#[derive(Clone, Copy)]
pub struct Fixed<const N: usize>;

impl<const N: usize> Size for Fixed<N> {
    const IS_FIXED: bool = true;

    #[inline(always)]
    fn get(self) -> usize {
        N
    }
}

impl Size for usize {
    const IS_FIXED: bool = false;

    #[inline(always)]
    fn get(self) -> usize {
        self
    }
}

/// Evaluates `$body` with `$size` bound to `$n`: as a [`Fixed`] if it is small. Otherwise
/// evaluates `$other`, or `$body` with the plain number. `among` says which sizes are small.
macro_rules! with_size {
    (among $sizes:tt $n:expr, $size:ident => $body:expr) => {
        with_size!(@each $sizes $n, $size => $body, $size => $body)
    };
    ($n:expr, $size:ident => $body:expr) => {
        with_size!($n, $size => $body, $size => $body)
    };
    ($n:expr, $size:ident => $body:expr, $large:pat => $other:expr) => {
        with_size!(@each [1 2 3 4 5 6 7 8 9 10] $n, $size => $body, $large => $other)
    };
    (@each [$($k:literal)*] $n:expr, $size:ident => $body:expr, $large:pat => $other:expr) => {
        match $n {
            $($k => {
                let $size = $crate::linalg::Fixed::<$k>;
                $body
            })*
            $large => $other,
        }
    };
}
pub(crate) use with_size;
