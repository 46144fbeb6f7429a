//! Ranks a table's candidates by how much of a target each could explain.
//!
//! With the candidate's vectors V, and the target z, both less their parts in a given span, the
//! amplitudes a = (VᵀV)⁻¹Vᵀz reduce ‖z‖² by 2aᵀVᵀz − aᵀVᵀVa. That holds for clamped amplitudes too.

use super::table::{Across, Candidates, TILE};
use crate::linalg::gram::triangle;
use crate::simd::{Isa, Kernel, Path};

/// Added to the diagonal of VᵀV: a few times the rounding error of single precision.
const RIDGE: f32 = 3e-6;

/// What a candidate is asked to explain. Vectors have been multiplied by the square of any weight
/// that the table lacks.
#[derive(Default)]
pub struct Target {
    /// z / `norm`.
    pub direction: Vec<f32>,
    pub norm: f64,
    /// The orthonormal vectors of the span, unless the table has had them removed.
    pub span: Vec<f32>,
    /// The squares of the weights that the table lacks; empty if there are none.
    pub squared_weights: Vec<f32>,
    /// The limits on the amplitude of each vector.
    pub limits: Vec<(f64, f64)>,
}

/// The outcome for one target, and the candidates that have been picked from it.
#[derive(Default)]
pub struct Ranking {
    /// The reduction of ‖z‖² by each candidate, as a share of it.
    reductions: Vec<f32>,
    /// The amplitudes of the unit vectors, for z / ‖z‖. By tile and vector.
    amplitudes: Vec<Across>,
    picks: Vec<(usize, f32)>,
    gram: Vec<Across>,
    factor: Vec<Across>,
    products: Vec<Across>,
}

impl Ranking {
    pub fn rank(&mut self, candidates: &Candidates, target: &Target) {
        let (tiles, width, zero) =
            (candidates.count.div_ceil(TILE), candidates.width, Across([0.0; TILE]));
        self.reductions.resize(tiles * TILE, 0.0);
        self.amplitudes.resize(tiles * width, zero);
        self.gram.resize(triangle(width), zero);
        self.factor.resize(triangle(width), zero);
        self.products.resize(width, zero);
        self.picks.clear();
        Path::best().run(RankTiles { ranking: self, candidates, target });
        self.reductions.truncate(candidates.count);
    }

    /// The best candidate that lies apart from the `rank` better ones, and its reduction. Once none
    /// is left, the last that did.
    pub fn pick(&mut self, candidates: &Candidates, rank: usize) -> Option<(usize, f32)> {
        while self.picks.len() <= rank {
            if let Some(&(last, _)) = self.picks.last() {
                self.exclude_neighbours(candidates, last);
            }
            let mut lanes = [f32::NEG_INFINITY; 16];
            let (chunks, rest) = self.reductions.as_chunks::<16>();
            for chunk in chunks {
                for (most, &value) in lanes.iter_mut().zip(chunk) {
                    *most = if value > *most { value } else { *most };
                }
            }
            let most =
                lanes.iter().chain(rest).fold(f32::NEG_INFINITY, |most, value| value.max(most));
            match self.reductions.iter().position(|&value| value == most) {
                Some(best) if most > f32::NEG_INFINITY => self.picks.push((best, most)),
                _ => break,
            }
        }
        self.picks.get(rank).or(self.picks.last()).copied()
    }

    /// The amplitude of one `vector` of a candidate, up to a positive factor that all share.
    pub fn amplitude(&self, candidates: &Candidates, candidate: usize, vector: usize) -> f64 {
        let (k, place) = (candidate / TILE * candidates.width + vector, candidate % TILE);
        let norm = candidates.norms[k][place];
        if norm > 0.0 { f64::from(self.amplitudes[k].0[place]) / norm } else { 0.0 }
    }

    /// Takes out the candidates within two of the table's spacings of `pick`, in every parameter.
    fn exclude_neighbours(&mut self, candidates: &Candidates, pick: usize) {
        const WIDEST: f32 = 0.2;
        let dimension = candidates.quantiles().len() as f32;
        let radius = (2.0 * (candidates.count as f32).powf(-1.0 / dimension)).min(WIDEST);
        for (tile, reductions) in self.reductions.chunks_mut(TILE).enumerate() {
            let mut distances = [0f32; TILE];
            for quantiles in candidates.quantiles() {
                for (distance, quantile) in distances.iter_mut().zip(&quantiles[tile * TILE..]) {
                    let apart = (quantile - quantiles[pick]).abs();
                    *distance = if apart > *distance { apart } else { *distance };
                }
            }
            for (reduction, distance) in reductions.iter_mut().zip(distances) {
                *reduction = if distance <= radius { f32::NEG_INFINITY } else { *reduction };
            }
        }
    }
}

/// The compiler vectorises these loops. None fuses a product with a sum, so every instruction set
/// gives the same bits.
struct RankTiles<'a> {
    ranking: &'a mut Ranking,
    candidates: &'a Candidates,
    target: &'a Target,
}

/// Runs `$body` for each candidate `$c` of a tile. A closure would not inherit the instruction set.
macro_rules! across {
    ($c:ident => $body:expr) => {
        for $c in 0..TILE {
            $body;
        }
    };
}

impl Kernel for RankTiles<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, _: S) {
        let Self { ranking, candidates, target } = self;
        let Ranking { reductions, amplitudes, gram, factor, products, .. } = ranking;
        let (width, rows, entries) = (candidates.width, target.direction.len(), gram.len());
        for (tile, reductions) in reductions.as_chunks_mut::<TILE>().0.iter_mut().enumerate() {
            let vectors = &candidates.vectors[tile * width * rows..][..width * rows];
            let norms = &candidates.norms[tile * width..][..width];
            let amplitudes = &mut amplitudes[tile * width..][..width];

            if target.squared_weights.is_empty() {
                gram.copy_from_slice(&candidates.grams[tile * entries..][..entries]);
            } else {
                weighted_gram(vectors, &target.squared_weights, gram);
            }
            for vector in target.span.chunks_exact(rows) {
                multiply(vectors, vector, products);
                for (i, own) in products.iter().enumerate() {
                    for (entry, other) in gram[triangle(i)..].iter_mut().zip(&products[..=i]) {
                        across!(c => entry.0[c] -= own.0[c] * other.0[c]);
                    }
                }
            }
            multiply(vectors, &target.direction, products);
            solve(gram, products, norms, target, factor, amplitudes);

            reductions.fill(0.0);
            for (i, own) in amplitudes.iter().enumerate() {
                let mut sum = products[i];
                for (entry, other) in gram[triangle(i)..].iter().zip(&amplitudes[..i]) {
                    across!(c => sum.0[c] -= entry.0[c] * other.0[c]);
                }
                let square = &gram[triangle(i) + i];
                across!(c => reductions[c] += own.0[c] * (2.0 * sum.0[c] - (square.0[c] + RIDGE) * own.0[c]));
            }
        }
    }
}

/// Writes each vector's product with `other`.
#[inline(always)]
fn multiply(vectors: &[Across], other: &[f32], products: &mut [Across]) {
    for (vector, product) in vectors.chunks_exact(other.len()).zip(products) {
        let mut sums = [0.0; TILE];
        for (row, factor) in vector.iter().zip(other) {
            across!(c => sums[c] += row.0[c] * factor);
        }
        product.0 = sums;
    }
}

#[inline(always)]
fn weighted_gram(vectors: &[Across], squared_weights: &[f32], gram: &mut [Across]) {
    let vectors = vectors.chunks_exact(squared_weights.len());
    for (i, own) in vectors.clone().enumerate() {
        for (entry, other) in gram[triangle(i)..][..=i].iter_mut().zip(vectors.clone()) {
            let mut sums = [0.0; TILE];
            for ((own, other), weight) in own.iter().zip(other).zip(squared_weights) {
                across!(c => sums[c] += own.0[c] * other.0[c] * weight);
            }
            entry.0 = sums;
        }
    }
}

/// Solves G a = b by L Δ Lᵀ. Back substitution clamps each amplitude to its limits, so those before
/// it make up for that. An offset, whose amplitude is fixed, comes last and is thus exact.
#[inline(always)]
fn solve(
    gram: &[Across],
    products: &[Across],
    norms: &[[f64; TILE]],
    target: &Target,
    factor: &mut [Across],
    amplitudes: &mut [Across],
) {
    let width = products.len();
    factor.copy_from_slice(gram);
    amplitudes.copy_from_slice(products);
    for i in 0..width {
        let (mut inverse, own) = (factor[triangle(i) + i], amplitudes[i]);
        across!(c => inverse.0[c] = 1.0 / (inverse.0[c].abs() + RIDGE));
        for k in (i + 1..width).rev() {
            let mut multiplier = factor[triangle(k) + i];
            across!(c => multiplier.0[c] *= inverse.0[c]);
            for j in i + 1..=k {
                let source = factor[triangle(j) + i];
                across!(c => factor[triangle(k) + j].0[c] -= multiplier.0[c] * source.0[c]);
            }
            across!(c => amplitudes[k].0[c] -= multiplier.0[c] * own.0[c]);
            factor[triangle(k) + i] = multiplier;
        }
        across!(c => amplitudes[i].0[c] *= inverse.0[c]);
    }
    for i in (0..width).rev() {
        let mut own = amplitudes[i];
        for k in i + 1..width {
            across!(c => own.0[c] -= factor[triangle(k) + i].0[c] * amplitudes[k].0[c]);
        }
        let (lower, upper) = (target.limits[i].0 / target.norm, target.limits[i].1 / target.norm);
        if lower.is_finite() || upper.is_finite() {
            across!(c => {
                let (least, most) = ((lower * norms[i][c]) as f32, (upper * norms[i][c]) as f32);
                own.0[c] = if own.0[c] < least { least } else { own.0[c] };
                own.0[c] = if own.0[c] > most { most } else { own.0[c] };
            });
        }
        amplitudes[i] = own;
    }
}
