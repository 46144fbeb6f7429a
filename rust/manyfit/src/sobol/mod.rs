//! Sobol points in the unit cube, plain or scrambled, addressed by index.
//!
//! The direction numbers are those of S. Joe and F. Y. Kuo, "Constructing Sobol sequences with
//! better two-dimensional projections", SIAM J. Sci. Comput. 30 (2008), under the licence in the
//! `NOTICE` file. Unscrambled, the points equal those of SciPy's `qmc.Sobol(scramble=False)`.
//!
//! ```
//! use manyfit::sobol::Sobol;
//!
//! let sobol = Sobol::new(2)?;
//! let mut x = [0.0; 2];
//! sobol.point(101, &mut x);
//! assert_eq!(x, [0.9140625, 0.7578125]);
//!
//! sobol.scrambled(42).point(0, &mut x);
//! assert!(x.iter().all(|&x| 0.0 < x && x < 1.0));
//! # Ok::<(), manyfit::sobol::SobolError>(())
//! ```

#[cfg(test)]
mod tests;

/// A line for each dimension after the first, in hexadecimal: the coefficients of its primitive
/// polynomial as bits, then the initial numbers m₁, m₂, ..., as many as the polynomial's degree.
const JOE_KUO: &str = include_str!("joe_kuo.txt");

/// Binary digits in a coordinate, and so in an index.
const BITS: usize = u64::BITS as usize;

/// More dimensions were asked for than there are direction numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("Sobol points have at most {max} dimensions, not {dimensions}", max = Sobol::MAX_DIMENSIONS)]
pub struct SobolError {
    dimensions: usize,
}

/// A Sobol sequence. It has no position, so threads can share it.
#[derive(Clone, Debug)]
pub struct Sobol {
    dimensions: usize,
    /// Binary fractions: for each bit of the index, one per dimension.
    directions: Vec<u64>,
    seed: Option<u64>,
}

impl Sobol {
    /// The most dimensions that a sequence can have.
    pub const MAX_DIMENSIONS: usize = 1111;

    /// The unscrambled sequence.
    ///
    /// # Errors
    /// If `dimensions` exceeds [`Self::MAX_DIMENSIONS`].
    pub fn new(dimensions: usize) -> Result<Self, SobolError> {
        if dimensions > Self::MAX_DIMENSIONS {
            return Err(SobolError { dimensions });
        }
        let van_der_corput = std::array::from_fn(|k| 1 << (BITS - 1 - k));
        let columns = std::iter::once(van_der_corput).chain(JOE_KUO.lines().map(direction_numbers));
        let mut directions = vec![0; BITS * dimensions];
        for (dimension, column) in columns.take(dimensions).enumerate() {
            for (bit, number) in column.into_iter().enumerate() {
                directions[bit * dimensions + dimension] = number;
            }
        }
        Ok(Self { dimensions, directions, seed: None })
    }

    /// The sequence under the Owen scrambling that `seed` selects, in place of any earlier one.
    ///
    /// The points stay as evenly spread, and their coordinates lie strictly between 0 and 1.
    #[must_use]
    pub fn scrambled(self, seed: u64) -> Self {
        Self { seed: Some(mix(seed)), ..self }
    }

    /// The number of coordinates in a point.
    pub fn dimensions(&self) -> usize {
        self.dimensions
    }

    /// Writes point number `index`, in Gray-code order. Unscrambled, point 0 is the origin.
    ///
    /// # Panics
    /// If the length of `out` is not [`Self::dimensions`].
    pub fn point(&self, index: u64, out: &mut [f64]) {
        assert_eq!(out.len(), self.dimensions, "`out` must have one element per dimension");
        // Until the last step, `out` holds the bits of binary fractions.
        out.fill(0.0);
        let mut gray = index ^ (index >> 1);
        while gray != 0 {
            let row = &self.directions[gray.trailing_zeros() as usize * self.dimensions..];
            for (x, direction) in out.iter_mut().zip(row) {
                *x = f64::from_bits(x.to_bits() ^ direction);
            }
            gray &= gray - 1;
        }
        for (x, dimension) in out.iter_mut().zip(0..) {
            *x = match self.seed {
                None => cell_start(x.to_bits()),
                Some(seed) => cell_centre(scramble(x.to_bits(), mix(seed.wrapping_add(dimension)))),
            };
        }
    }
}

/// Extends one line of the table by its polynomial's recurrence.
fn direction_numbers(line: &str) -> [u64; BITS] {
    let mut fields = line
        .split(' ')
        .map(|field| u64::from_str_radix(field, 16).expect("the table is hexadecimal"));
    let polynomial = fields.next().expect("a line starts with its polynomial");
    let degree = polynomial.ilog2() as usize;
    let mut v = [0; BITS];
    for (k, m) in fields.enumerate() {
        v[k] = m << (BITS - 1 - k);
    }
    for k in degree..BITS {
        v[k] = (1..=degree)
            .filter(|lag| (polynomial >> (degree - lag)) & 1 == 1)
            .fold(v[k - degree] >> degree, |sum, lag| sum ^ v[k - lag]);
    }
    v
}

/// Flips each digit by a hash of `key` and the digits before it (Laine and Karras, 2011).
///
/// Sums and products carry only upwards, so with the digits reversed each step is such a flip.
fn scramble(fraction: u64, key: u64) -> u64 {
    let mut x = fraction.reverse_bits();
    x ^= x.wrapping_mul(0x9e37_79b9_7f4a_7c16);
    x = x.wrapping_add(key).wrapping_mul(key.rotate_left(32) | 1);
    x ^= x.wrapping_mul(0xbf58_476d_1ce4_e5ba);
    x ^= x.wrapping_mul(0x94d0_49bb_1331_11ec);
    x.reverse_bits()
}

/// The SplitMix64 hash.
fn mix(seed: u64) -> u64 {
    let mut x = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// The first 52 digits of a binary fraction.
fn cell_start(fraction: u64) -> f64 {
    f64::from_bits(1f64.to_bits() | (fraction >> 12)) - 1.0
}

/// Those digits followed by a one, which is exact and neither 0 nor 1.
fn cell_centre(fraction: u64) -> f64 {
    cell_start(fraction) + f64::EPSILON / 2.0
}
