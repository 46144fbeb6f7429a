//! Storage for the loop's vectors and matrices.
//!
//! A loop of a few turns spends most of its time finding out how long it is. So the commonest numbers
//! of parameters get arrays, whose lengths the compiler knows.

use std::ops::{Deref, DerefMut};

use crate::linalg::gram::triangle;
use crate::linalg::{Fixed, Size};

/// A number of parameters n, with containers to match.
pub trait Shape: Size {
    /// n entries.
    type Vector<T: Copy>: DerefMut<Target = [T]>;
    /// n × n.
    type Square<T: Copy>: DerefMut<Target = [T]>;
    /// A triangle of n + 1 rows.
    type Triangle<T: Copy>: DerefMut<Target = [T]>;

    fn vector<T: Copy>(self, value: T) -> Self::Vector<T>;
    fn square<T: Copy>(self, value: T) -> Self::Square<T>;
    fn triangle<T: Copy>(self, value: T) -> Self::Triangle<T>;
}

impl Shape for usize {
    type Vector<T: Copy> = Vec<T>;
    type Square<T: Copy> = Vec<T>;
    type Triangle<T: Copy> = Vec<T>;

    fn vector<T: Copy>(self, value: T) -> Vec<T> {
        vec![value; self]
    }

    fn square<T: Copy>(self, value: T) -> Vec<T> {
        vec![value; self * self]
    }

    fn triangle<T: Copy>(self, value: T) -> Vec<T> {
        vec![value; triangle(self + 1)]
    }
}

/// An array that is used as a slice.
pub struct Array<T, const LEN: usize>([T; LEN]);

impl<T, const LEN: usize> Deref for Array<T, LEN> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T, const LEN: usize> DerefMut for Array<T, LEN> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

macro_rules! fixed_shapes {
    ($($n:literal)*) => {$(
        impl Shape for Fixed<$n> {
            type Vector<T: Copy> = Array<T, $n>;
            type Square<T: Copy> = Array<T, { $n * $n }>;
            type Triangle<T: Copy> = Array<T, { ($n + 1) * ($n + 2) / 2 }>;

            #[inline(always)]
            fn vector<T: Copy>(self, value: T) -> Self::Vector<T> {
                Array([value; _])
            }

            #[inline(always)]
            fn square<T: Copy>(self, value: T) -> Self::Square<T> {
                Array([value; _])
            }

            #[inline(always)]
            fn triangle<T: Copy>(self, value: T) -> Self::Triangle<T> {
                Array([value; _])
            }
        }
    )*};
}
fixed_shapes!(2 3 4 5);
