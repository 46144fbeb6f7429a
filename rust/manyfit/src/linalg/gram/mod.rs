//! Accumulates [J r]ᵀ [J r] from blocks of rows.
//!
//! Each entry keeps one partial sum per lane from block to block. The lanes are added up once, at
//! the end.

#[cfg(test)]
mod tests;

use std::ops::Range;

use super::{Block, Size, with_size};
use crate::simd::{AlignedVec, Isa, Kernel, Lanes, MAX_LANES, Path};

/// Every partial sum starts from 2⁻¹⁰⁰⁰, which is taken off at the end. Products of Gaussian tails
/// then never leave a sum subnormal, which would cost a microcode assist each time. The price is
/// an absolute error below 10⁻³¹⁶ per row.
const BIAS: f64 = f64::from_bits(23 << 52);

/// A long block is taken in stretches of this many rows, whose columns stay in cache.
const STRETCH: usize = 256;

/// With more columns than this, partial sums per lane would take too much memory: each stretch
/// adds up its lanes at once.
const MOST_COLUMNS_BY_LANE: usize = 128;

/// The Gram matrix of a Jacobian with its residuals as a last column.
#[derive(Clone, Debug)]
pub struct Gram {
    path: Path,
    /// The lower triangle, by rows.
    sums: AlignedVec,
    max_width: usize,
    columns: usize,
    is_empty: bool,
}

impl Gram {
    /// Room for Jacobians of up to `max_width` columns.
    pub fn new(max_width: usize) -> Self {
        Self::on(Path::best(), max_width)
    }

    /// The same, with this instruction set.
    pub fn on(path: Path, max_width: usize) -> Self {
        // `finish` reads entries in fours.
        let by_lane =
            triangle((max_width + 1).min(MOST_COLUMNS_BY_LANE)).next_multiple_of(4) * MAX_LANES;
        let sums = AlignedVec::zeros(by_lane.max(triangle(max_width + 1)));
        Self { path, sums, max_width, columns: max_width + 1, is_empty: true }
    }

    /// Starts afresh, for a Jacobian of `width` columns.
    pub fn clear(&mut self, width: usize) {
        assert!(width <= self.max_width, "{width} columns exceed the room for {}", self.max_width);
        self.columns = width + 1;
        self.is_empty = true;
    }

    /// Adds the rows of `block`.
    pub fn add(&mut self, block: Block<'_>) {
        assert_eq!(
            block.offsets.len(),
            self.columns,
            "the block has another width than the matrix"
        );
        if self.is_empty && !self.is_by_lane() {
            self.sums[..triangle(self.columns)].fill(0.0);
        }
        // Only a narrow matrix has so few products that finding its way among them would show.
        let (path, block) = (self.path, &block);
        with_size!(among [0 1 2 3 4 5] self.columns - 1, width => {
            path.run(Add { width, gram: self, block })
        });
    }

    /// Writes the full symmetric matrix, of order width + 1, to the start of `out`.
    pub fn finish(&self, out: &mut [f64]) {
        let out = &mut out[..self.columns * self.columns];
        if self.is_empty {
            return out.fill(0.0);
        }
        with_size!(self.columns - 1, width => self.path.run(Finish { width, gram: self, out }));
    }

    /// Writes the lower triangle of a narrow matrix by rows, with each entry's lanes kept apart.
    /// Returns whether any may be NaN.
    pub fn finish_by_lane(&self, out: &mut [f64]) -> bool {
        let (len, mut has_nan) = (triangle(self.columns) * self.path.lanes(), false);
        let (sums, out) = (&self.sums[..len], &mut out[..len]);
        self.path.run(FinishByLane { sums, out, has_nan: &mut has_nan });
        has_nan
    }

    fn is_by_lane(&self) -> bool {
        self.columns <= MOST_COLUMNS_BY_LANE
    }
}

/// The number of entries in the first `rows` rows of a lower triangle.
pub fn triangle(rows: usize) -> usize {
    rows * (rows + 1) / 2
}

struct Add<'a, W> {
    width: W,
    gram: &'a mut Gram,
    block: &'a Block<'a>,
}

impl<W: Size> Kernel for Add<'_, W> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let Self { width, gram, block } = self;
        let mut start = 0;
        while start < block.len {
            let rows = start..block.len.min(start + STRETCH);
            start = rows.end;
            let mut stretch = Stretch { isa, block, rows, columns: width.get() + 1, gram };
            stretch.add();
            gram.is_empty = false;
        }
    }
}

struct Stretch<'a, S> {
    isa: S,
    block: &'a Block<'a>,
    rows: Range<usize>,
    columns: usize,
    gram: &'a mut Gram,
}

impl<'a, S: Isa> Stretch<'a, S> {
    /// Covers the triangle with tiles of about ten sums. Fewer would leave the multipliers waiting
    /// for their own results, and many more would not fit in sixteen registers.
    #[inline(always)]
    fn add(&mut self) {
        // The tip leaves an even number of rows, which are taken in pairs.
        let tip = if self.columns < 4 { self.columns } else { 4 - self.columns % 2 };
        match tip {
            1 => self.tile::<1, 1, true>(0, 0),
            2 => self.tile::<2, 2, true>(0, 0),
            3 => self.tile::<3, 3, true>(0, 0),
            _ => self.tile::<4, 4, true>(0, 0),
        }
        let pairs = (self.columns - tip) / 2;
        for j in (0..self.columns / 5).map(|k| 5 * k) {
            for i in (0..pairs).map(|k| tip + 2 * k).filter(|&i| j + 5 <= i) {
                self.tile::<2, 5, false>(i, j);
            }
        }
        for i in (0..pairs).map(|k| tip + 2 * k) {
            let j = i / 5 * 5;
            match i % 5 {
                0 => self.tile::<2, 2, true>(i, j),
                1 => self.tile::<2, 3, true>(i, j),
                2 => self.tile::<2, 4, true>(i, j),
                3 => self.tile::<2, 5, true>(i, j),
                _ => self.tile::<2, 6, true>(i, j),
            }
        }
    }

    /// Adds to the entries from `(i, j)` on, holding their sums in registers. A `DIAGONAL` tile
    /// has its last corner on the diagonal, and leaves out what lies above that.
    #[inline(always)]
    #[expect(
        clippy::needless_range_loop,
        reason = "constant ranges unroll, which keeps the sums in registers"
    )]
    fn tile<const HEIGHT: usize, const WIDTH: usize, const DIAGONAL: bool>(
        &mut self,
        i: usize,
        j: usize,
    ) {
        let isa = self.isa;
        let (left, right) = (self.columns::<HEIGHT>(i), self.columns::<WIDTH>(j));
        let is_by_lane = self.columns <= MOST_COLUMNS_BY_LANE;
        let width = |a: usize| if DIAGONAL { WIDTH - HEIGHT + a + 1 } else { WIDTH };

        let mut sums = [[isa.splat_f64s(BIAS); WIDTH]; HEIGHT];
        if is_by_lane && !self.gram.is_empty {
            for a in 0..HEIGHT {
                let saved = &S::as_simd_f64s(&self.gram.sums).0[triangle(i + a) + j..][..width(a)];
                for b in 0..WIDTH {
                    if b < width(a) {
                        sums[a][b] = saved[b];
                    }
                }
            }
        }

        let whole = self.rows.len() / S::F64_LANES;
        for k in 0..whole {
            let (mut u, mut v) = ([sums[0][0]; HEIGHT], [sums[0][0]; WIDTH]);
            for a in 0..HEIGHT {
                u[a] = S::as_simd_f64s(left[a]).0[k];
            }
            for b in 0..WIDTH {
                v[b] = S::as_simd_f64s(right[b]).0[k];
            }
            add_products::<S, HEIGHT, WIDTH, DIAGONAL>(isa, &mut sums, u, v);
        }
        if whole * S::F64_LANES < self.rows.len() {
            let (u, v) = (last_rows(isa, left), last_rows(isa, right));
            add_products::<S, HEIGHT, WIDTH, DIAGONAL>(isa, &mut sums, u, v);
        }

        if is_by_lane {
            for a in 0..HEIGHT {
                let saved = &mut S::as_mut_simd_f64s(&mut self.gram.sums).0[triangle(i + a) + j..]
                    [..width(a)];
                for b in 0..WIDTH {
                    if b < width(a) {
                        saved[b] = sums[a][b];
                    }
                }
            }
        } else {
            for (a, row) in sums.into_iter().enumerate() {
                let totals = &mut self.gram.sums[triangle(i + a) + j..][..width(a)];
                for (total, sum) in totals.iter_mut().zip(row) {
                    *total += without_bias::<S>(isa.reduce_sum_f64s(sum));
                }
            }
        }
    }

    #[inline(always)]
    fn columns<const COUNT: usize>(&self, first: usize) -> [&'a [f64]; COUNT] {
        let mut columns: [&[f64]; COUNT] = [&[]; COUNT];
        let offsets = &self.block.offsets[first..][..COUNT];
        for k in 0..COUNT {
            columns[k] = &self.block.storage[offsets[k] + self.rows.start..][..self.rows.len()];
        }
        columns
    }
}

#[inline(always)]
fn add_products<S: Isa, const HEIGHT: usize, const WIDTH: usize, const DIAGONAL: bool>(
    isa: S,
    sums: &mut [[S::f64s; WIDTH]; HEIGHT],
    u: [S::f64s; HEIGHT],
    v: [S::f64s; WIDTH],
) {
    // In this order only the short side is held in registers.
    for b in 0..WIDTH {
        for a in 0..HEIGHT {
            if !DIAGONAL || b + HEIGHT <= a + WIDTH {
                sums[a][b] = isa.mul_add_e_f64s(u[a], v[b], sums[a][b]);
            }
        }
    }
}

/// The rows of each column that do not fill a vector, then zeros.
#[inline(always)]
fn last_rows<S: Isa, const COUNT: usize>(isa: S, columns: [&[f64]; COUNT]) -> [S::f64s; COUNT] {
    let mut vectors = [isa.splat_f64s(0.0); COUNT];
    for k in 0..COUNT {
        vectors[k] = isa.partial_load_f64s(S::as_simd_f64s(columns[k]).1);
    }
    vectors
}

#[inline(always)]
fn without_bias<S: Isa>(total: f64) -> f64 {
    total - BIAS * S::F64_LANES as f64
}

struct Finish<'a, W> {
    width: W,
    gram: &'a Gram,
    out: &'a mut [f64],
}

impl<W: Size> Kernel for Finish<'_, W> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let (order, gram) = (self.width.get() + 1, self.gram);
        let (entries, out) = (triangle(order), &mut self.out[..order * order]);
        if order <= MOST_COLUMNS_BY_LANE {
            let sums =
                S::as_simd_f64s(&gram.sums).0[..entries.next_multiple_of(4)].as_chunks::<4>().0;
            let (fours, rest) = out[..entries].as_chunks_mut::<4>();
            for (totals, &sums) in fours.iter_mut().zip(sums) {
                *totals = isa.sum_each(sums).map(without_bias::<S>);
            }
            for (total, sum) in rest.iter_mut().zip(sums[fours.len()..].as_flattened()) {
                *total = without_bias::<S>(isa.reduce_sum_f64s(*sum));
            }
        } else {
            out[..entries].copy_from_slice(&gram.sums[..entries]);
        }
        // Unpacks from the end, so that no entry is overwritten before it is read.
        for i in (0..order).rev() {
            for j in (0..i + 1).rev() {
                out[i * order + j] = out[triangle(i) + j];
            }
            for j in i + 1..order {
                out[i * order + j] = out[j * order + i];
            }
        }
    }
}

struct FinishByLane<'a> {
    sums: &'a [f64],
    out: &'a mut [f64],
    has_nan: &'a mut bool,
}

impl Kernel for FinishByLane<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let (mut total, len) = (Lanes::splat(isa, 0.0), Lanes::<S>::LEN);
        for (out, sums) in self.out.chunks_exact_mut(len).zip(self.sums.chunks_exact(len)) {
            let entry = Lanes::load(isa, sums) - BIAS;
            entry.store(out);
            total = total + entry;
        }
        *self.has_nan = total.may_have_nan();
    }
}
