//! Orthogonal factorisations, for Jacobians too ill-conditioned to square.

use super::{Givens, Poll, Size, axpy, dot, two_rows};

/// The triangle R of a tall matrix that arrives a few rows at a time.
pub struct StreamingQr {
    width: usize,
    triangle: Vec<f64>,
    /// The rows being absorbed, by columns.
    panel: Vec<f64>,
}

impl StreamingQr {
    const PANEL_ROWS: usize = 128;

    /// Room for `width` columns.
    pub fn new(width: usize) -> Self {
        Self {
            width,
            triangle: vec![0.0; width * width],
            panel: vec![0.0; width * Self::PANEL_ROWS],
        }
    }

    /// Forgets all rows.
    pub fn clear(&mut self) {
        self.triangle.fill(0.0);
    }

    /// Absorbs `len` rows, given each column and the factor to apply to it. Zero drops a column,
    /// whatever it holds.
    pub fn add<'a>(&mut self, len: usize, column: impl Fn(usize) -> (&'a [f64], f64)) {
        for first in (0..len).step_by(Self::PANEL_ROWS) {
            let rows = Self::PANEL_ROWS.min(len - first);
            for (j, target) in self.panel.chunks_exact_mut(rows).take(self.width).enumerate() {
                let (source, factor) = column(j);
                // In a column of about unit length, entries this small change nothing, and their
                // squares would be slow denormals. The last column may have any length.
                let least = if j + 1 < self.width { 1e-100 } else { 0.0 };
                for (target, source) in target.iter_mut().zip(&source[first..]) {
                    let entry = source * factor;
                    *target = if factor == 0.0 || entry.abs() < least { 0.0 } else { entry };
                }
            }
            self.absorb_panel(rows);
        }
    }

    /// One Householder reflection a column, on [R; panel].
    // Inlined under thin LTO, Rust 1.95 compiles the last loop here into an endless one.
    #[inline(never)]
    fn absorb_panel(&mut self, rows: usize) {
        let width = self.width;
        for j in 0..width {
            let row = &mut self.triangle[j * width..][..width];
            let (v, later) = self.panel[j * rows..width * rows].split_at_mut(rows);
            let below = dot(v, v);
            if below < 1e-280 {
                continue;
            }
            let diagonal = -(row[j] * row[j] + below).sqrt().copysign(row[j]);
            let head = row[j] - diagonal;
            let factor = 1.0 / (diagonal * head);
            row[j] = diagonal;
            for (top, column) in row[j + 1..].iter_mut().zip(later.chunks_exact_mut(rows)) {
                let amount = factor * (head * *top + dot(v, column));
                if amount != 0.0 {
                    *top += amount * head;
                    axpy(amount, v, column);
                }
            }
        }
    }

    /// R, as `width` rows.
    pub fn triangle(&mut self) -> &mut [f64] {
        &mut self.triangle
    }
}

/// Triangularises the rows of `a` with pivoting among its first `order.len()` columns, until no
/// column longer than `threshold` is left. Returns that rank.
///
/// Columns stay where they are: row k has its pivot in column `order[k]`.
pub fn reveal_rank(
    a: &mut [f64],
    width: usize,
    order: &mut [usize],
    threshold: f64,
    poll: Poll<'_>,
) -> usize {
    let rows = a.len() / width;
    order.iter_mut().enumerate().for_each(|(j, slot)| *slot = j);
    let most = rows.min(order.len());
    for k in 0..most {
        let remaining = |j: usize| {
            // Independent sums, so that none waits for the last addition.
            let (mut sums, mut fours) = ([0.0; 4], a[k * width..].chunks_exact(4 * width));
            for four in &mut fours {
                (0..4).for_each(|i| sums[i] += four[i * width + j].powi(2));
            }
            let rest = fours.remainder().chunks_exact(width).map(|row| row[j].powi(2));
            sums.into_iter().chain(rest).sum::<f64>()
        };
        let lengths = (k..order.len()).map(|slot| (remaining(order[slot]), slot));
        let (length, slot) =
            lengths.fold((0.0, k), |best, next| if next.0 > best.0 { next } else { best });
        if length <= threshold * threshold || width.is_stopped(poll) {
            return k;
        }
        order.swap(k, slot);
        let pivot = order[k];
        for i in k + 1..rows {
            let (upper, lower) = two_rows(a, width, k, i);
            if lower[pivot] != 0.0 {
                Givens::zeroing(upper[pivot], lower[pivot]).apply(upper, lower);
                lower[pivot] = 0.0;
            }
        }
    }
    most
}

/// Adds the term ½(aᵀx + b)² to a factor, where `row` is [a b]. Overwrites `row`.
pub fn append_row(factor: &mut [f64], row: &mut [f64]) {
    let width = row.len();
    for (j, target) in factor.chunks_exact_mut(width).enumerate() {
        if row[j] != 0.0 {
            Givens::zeroing(target[j], row[j]).apply(&mut target[j..], &mut row[j..]);
        }
    }
}
