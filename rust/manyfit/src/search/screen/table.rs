//! Candidates for each term of a model, with their columns, in single precision.
//!
//! The columns depend on the model, `x` and the bounds, but not on `y`. So one table can serve all
//! curves of a batch, and a curve's cost at every candidate takes one matrix product.

use std::ops::Range;
use std::sync::OnceLock;

use super::Screen;
use super::columns::{Span, normalize_outside};
use super::terms::{Term, Terms};
use crate::function::Need;
use crate::linalg::gram::triangle;
use crate::linalg::{axpy, dot};
use crate::objective::Task;
use crate::search::starts::StartSampler;
use crate::status::Status;

/// The candidates that are ranked together: eight vectors of AVX2, so that their sums overlap.
pub const TILE: usize = 64;
/// One number for each of them.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Across(pub [f32; TILE]);

/// The candidates of all classes of terms.
pub struct Table {
    pub classes: Vec<Candidates>,
    /// The weights that the columns hold; empty if all are one.
    pub weights: Vec<f64>,
    /// Whether the data have been subtracted from each candidate's f₀.
    pub holds_data: bool,
}

/// The candidates of one class.
pub struct Candidates {
    pub count: usize,
    /// The number of vectors in each: a column for each amplitude, followed by a second if that has a
    /// phase, and by its value at zero if it has a ratio; and last f₀, if the model has an offset.
    pub width: usize,
    /// Those vectors, less their parts along the common columns, at unit length. By tile, vector and row.
    pub vectors: Vec<Across>,
    /// The lengths that they had. By tile and vector.
    pub norms: Vec<[f64; TILE]>,
    /// The lower triangles of their Gram matrices. By tile and entry.
    pub grams: Vec<Across>,
    /// The nonlinear parameters, candidate after candidate.
    values: Vec<f64>,
    /// How many those are.
    pub dimension: usize,
    quantiles: OnceLock<Vec<Across>>,
}

impl Table {
    /// Evaluates the candidates with these `indices`. Each gives one for every term. `weights` are
    /// those of the task's data, or none.
    pub fn new(
        screen: &mut Screen,
        task: &mut Task<'_>,
        sampler: &StartSampler<'_>,
        terms: &Terms,
        indices: Range<u64>,
        weights: &[f64],
    ) -> Result<Self, Status> {
        let Screen { columns, scratch, .. } = screen;
        let (rows, need) = (task.residuals.rows(), Need::Linear(task.linear));
        columns.evaluate(task, &terms.reference, need, None)?;
        let mut common = Span::default();
        terms.common.iter().for_each(|&k| common.add(columns.column(k)));
        if terms.gain.is_some() && !terms.has_offset {
            columns.restore_data(task, weights);
            common.add(columns.residuals());
        }

        let first_of = |class| terms.terms.iter().find(|term| term.class == class);
        let new = |term: &Term| Candidates::new(terms.width(term), term.nonlinear.len());
        let mut classes: Vec<_> = (0..terms.classes()).filter_map(first_of).map(new).collect();
        let amplitudes = terms.terms.iter().flat_map(|term| &term.amplitudes);
        let phases: Vec<(usize, f64)> =
            amplitudes.clone().filter_map(|amplitude| amplitude.phase).collect();
        let ratios: Vec<usize> = amplitudes.filter_map(|amplitude| amplitude.ratio).collect();
        let gain = terms.gain.map(|gain| gain.parameter);
        let mut bare = Vec::new();
        let (mut p, mut shifted, mut vectors) = (terms.reference.clone(), Vec::new(), Vec::new());

        for index in indices {
            sampler.draw(index, None, false, scratch, &mut p);
            terms.even.iter().for_each(|&j| p[j] = p[j].abs());
            task.linear.iter().chain(&gain).for_each(|&j| p[j] = terms.reference[j]);
            if !ratios.is_empty() {
                ratios.iter().for_each(|&j| p[j] = 0.0);
                columns.evaluate(task, &p, need, None)?;
                bare.clear();
                bare.extend_from_slice(columns.all());
                ratios.iter().for_each(|&j| p[j] = terms.reference[j].abs());
            }
            if !phases.is_empty() {
                phases.iter().for_each(|&(j, period)| p[j] = 0.25 * period);
                columns.evaluate(task, &p, need, None)?;
                shifted.clear();
                shifted.extend_from_slice(columns.all());
                phases.iter().for_each(|&(j, _)| p[j] = 0.0);
            }
            columns.evaluate(task, &p, need, None)?;
            if gain.is_some() {
                columns.restore_data(task, weights);
            }

            for term in &terms.terms {
                vectors.clear();
                for amplitude in &term.amplitudes {
                    let first = vectors.len();
                    vectors.extend_from_slice(columns.column(amplitude.column));
                    if amplitude.phase.is_some() {
                        vectors.extend_from_slice(&shifted[amplitude.column * rows..][..rows]);
                    }
                    if amplitude.ratio.is_some() {
                        let bare = &bare[amplitude.column * rows..][..rows];
                        vectors[first..]
                            .chunks_exact_mut(rows)
                            .for_each(|vector| axpy(-1.0, bare, vector));
                        vectors.extend_from_slice(bare);
                    }
                }
                if terms.has_offset {
                    vectors.extend_from_slice(columns.residuals());
                }
                let values = term.nonlinear.iter().map(|&j| p[j]);
                classes[term.class].push(values, &mut vectors, &common);
            }
        }
        let holds_data = !(task.y.is_empty() || task.has_counts() || gain.is_some());
        Ok(Self { classes, weights: weights.to_vec(), holds_data })
    }
}

impl Candidates {
    fn new(width: usize, dimension: usize) -> Self {
        Self {
            count: 0,
            width,
            vectors: Vec::new(),
            norms: Vec::new(),
            grams: Vec::new(),
            values: Vec::new(),
            dimension,
            quantiles: OnceLock::new(),
        }
    }

    /// Adds a candidate, unless its `vectors` are not finite or all lie in the `common` span.
    fn push(&mut self, values: impl Iterator<Item = f64>, vectors: &mut [f64], common: &Span) {
        /// Smaller entries of a unit vector would have products that are subnormal, and so slow.
        const NEGLIGIBLE: f32 = 1e-9;
        if !vectors.iter().fold(true, |all, value| all & value.is_finite()) {
            return;
        }
        let (rows, tile, place) =
            (vectors.len() / self.width, self.count / TILE, self.count % TILE);
        let (zero, entries) = (Across([0.0; TILE]), triangle(self.width));
        self.vectors.resize((tile + 1) * vectors.len(), zero);
        self.norms.resize((tile + 1) * self.width, [0.0; TILE]);
        self.grams.resize((tile + 1) * entries, zero);

        let norms = &mut self.norms[tile * self.width..];
        for (vector, norms) in vectors.chunks_exact_mut(rows).zip(&mut *norms) {
            norms[place] = normalize_outside(&common.vectors, vector);
        }
        if norms.iter().all(|norms| norms[place] == 0.0) {
            return;
        }
        for (row, &value) in self.vectors[tile * vectors.len()..].iter_mut().zip(&*vectors) {
            row.0[place] = if (value as f32).abs() < NEGLIGIBLE { 0.0 } else { value as f32 };
        }
        for (i, own) in vectors.chunks_exact(rows).enumerate() {
            for (j, other) in vectors.chunks_exact(rows).take(i + 1).enumerate() {
                self.grams[tile * entries + triangle(i) + j].0[place] = dot(own, other) as f32;
            }
        }
        self.values.extend(values);
        self.count += 1;
    }

    /// The nonlinear parameters of one candidate.
    pub fn values(&self, candidate: usize) -> &[f64] {
        &self.values[candidate * self.dimension..][..self.dimension]
    }

    /// For each nonlinear parameter, the share of the candidates that lie below each one. These
    /// coordinates have no units, and the candidates fill them evenly. By tile and parameter.
    pub fn quantiles(&self) -> &[Across] {
        self.quantiles.get_or_init(|| {
            let mut quantiles =
                vec![Across([0.0; TILE]); self.count.div_ceil(TILE) * self.dimension];
            for j in 0..self.dimension {
                let mut order: Vec<_> = (0..self.count).map(|c| (self.values(c)[j], c)).collect();
                order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
                for (rank, (_, c)) in order.into_iter().enumerate() {
                    quantiles[c / TILE * self.dimension + j].0[c % TILE] =
                        rank as f32 / self.count as f32;
                }
            }
            quantiles
        })
    }
}
