//! Numbers of parameters known when compiling.
//!
//! A loop of a few turns spends most of its time finding out how long it is. Kernels therefore take
//! their size as a type, cut their slices to it, and are compiled once for each small size.

const MOST_FIXED: usize = 10;
const LEAST_POLLED: usize = 64;

/// A number of parameters.
pub trait Size: Copy {
    /// The number.
    fn get(self) -> usize;

    /// Whether rows of this length are best left to the [`wide`](super::wide) kernels.
    #[inline(always)]
    fn is_wide(self) -> bool {
        self.get() > MOST_FIXED
    }

    /// Asks `poll` whether to stop, if a factorisation of this size takes long beside that.
    #[inline(always)]
    fn is_stopped(self, poll: super::Poll<'_>) -> bool {
        self.get() >= LEAST_POLLED && poll()
    }

    /// Calls `body`, which must be inlined, for each index below the number. A fixed size unrolls
    /// the loop, which gives the rows of a triangle fixed lengths too.
    #[inline(always)]
    fn each(self, body: impl FnMut(usize)) {
        (0..self.get()).for_each(body);
    }

    /// Calls `work` on `row`, which is at most one longer than the number. A fixed size keeps the
    /// row in registers meanwhile.
    #[inline(always)]
    fn hold(self, row: &mut [f64], work: impl FnOnce(&mut [f64])) {
        work(row);
    }
}

/// The size `N`.
#[derive(Clone, Copy)]
pub struct Fixed<const N: usize>;

impl<const N: usize> Size for Fixed<N> {
    #[inline(always)]
    fn get(self) -> usize {
        N
    }

    #[inline(always)]
    fn each(self, mut body: impl FnMut(usize)) {
        macro_rules! unroll {
            ($($index:literal)*) => { $(if $index < N { body($index); })* };
        }
        const { assert!(N <= MOST_FIXED) };
        unroll!(0 1 2 3 4 5 6 7 8 9);
    }

    #[inline(always)]
    fn hold(self, row: &mut [f64], work: impl FnOnce(&mut [f64])) {
        let copy = &mut [0.0; MOST_FIXED + 1][..row.len()];
        copy.copy_from_slice(row);
        work(copy);
        row.copy_from_slice(copy);
    }
}

impl Size for usize {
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
