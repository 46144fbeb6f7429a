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
    reductions: Vec<Across>,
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
        self.reductions.resize(tiles, zero);
        self.amplitudes.resize(tiles * width, zero);
        self.gram.resize(triangle(width), zero);
        self.factor.resize(triangle(width), zero);
        self.products.resize(width, zero);
        self.picks.clear();
        Path::best().run(RankTiles { ranking: self, candidates, target });
        if let Some(last) = self.reductions.last_mut() {
            last.0[candidates.count - (tiles - 1) * TILE..].fill(f32::NEG_INFINITY);
        }
    }

    /// The best candidate that lies apart from the `rank` better ones, and its reduction. Once none
    /// is left, the last that did.
    pub fn pick(&mut self, candidates: &Candidates, rank: usize) -> Option<(usize, f32)> {
        while self.picks.len() <= rank {
            let count = self.picks.len();
            Path::best().run(PickNext { ranking: self, candidates });
            if self.picks.len() == count {
                break;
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
        for (tile, Across(reductions)) in reductions.iter_mut().enumerate() {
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

/// Takes out the candidates within two of the table's spacings of the last pick, in every parameter,
/// and picks the best of the rest.
struct PickNext<'a> {
    ranking: &'a mut Ranking,
    candidates: &'a Candidates,
}

impl Kernel for PickNext<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, _: S) {
        const WIDEST: f32 = 0.2;
        let (Ranking { reductions, picks, .. }, candidates) = (self.ranking, self.candidates);
        if let Some(&(last, _)) = picks.last() {
            let (quantiles, dimension) = (candidates.quantiles(), candidates.dimension);
            let radius =
                (2.0 * (candidates.count as f32).powf(-1.0 / dimension as f32)).min(WIDEST);
            let centre = &quantiles[last / TILE * dimension..][..dimension];
            for (tile, Across(reductions)) in reductions.iter_mut().enumerate() {
                let mut distances = [0f32; TILE];
                for (Across(own), centre) in quantiles[tile * dimension..].iter().zip(centre) {
                    let centre = centre.0[last % TILE];
                    across!(c => distances[c] = larger((own[c] - centre).abs(), distances[c]));
                }
                across!(c => reductions[c] = if distances[c] > radius { reductions[c] } else { f32::NEG_INFINITY });
            }
        }

        let mut most = [f32::NEG_INFINITY; TILE];
        for Across(reductions) in &*reductions {
            across!(c => most[c] = larger(reductions[c], most[c]));
        }
        let mut place = 0;
        across!(c => place = if most[c] > most[place] { c } else { place });
        let tile = reductions.iter().position(|tile| tile.0[place] == most[place]);
        if let Some(tile) = tile.filter(|_| most[place] > f32::NEG_INFINITY) {
            picks.push((tile * TILE + place, most[place]));
        }
    }
}

/// The larger of the two; `b` if `a` is NaN.
#[inline(always)]
fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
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
