//! The terms of a compiled model, found by experiment.
//!
//! Write the model as f = f₀(θ) + Σ aₖ φₖ(θ), with linear parameters aₖ and nonlinear ones θ. Columns
//! φₖ that share no θ form separate *terms*, which can be screened one at a time. A mistake here
//! costs only time, since every start is solved on the whole model.

use super::Screen;
use super::columns::{Columns, Span, normalize_outside};
use super::gain::Gain;
use crate::function::Need;
use crate::linalg::max_norm;
use crate::objective::Task;
use crate::search::Hints;
use crate::search::starts::StartSampler;
use crate::status::Status;

/// Experiments are made at this many points, or at more while some parameter has shown no effect.
const LEAST_POINTS: usize = 2;
const MOST_POINTS: usize = 8;
/// Their candidates come from this far along the sequence, which no table reaches.
const FIRST_INDEX: u64 = 1 << 24;
const MOST_ATTEMPTS: u64 = 60;
/// Up to this many columns are all tried for making up a change of sign; of more, only those that change.
const FEW_COLUMNS: usize = 8;
/// Columns that differ by less than this share of their norm are equal.
pub const ROUNDING: f64 = 1e-7;

/// A linear parameter of a term.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Amplitude {
    /// Its place among the linear parameters.
    pub column: usize,
    /// A parameter that only shifts the phase of this column, and its period. Since
    /// a cos(t + p) = α cos t − β sin t, the two are screened as a pair of amplitudes.
    pub phase: Option<(usize, f64)>,
    /// A parameter in which this column alone is affine. Since a (φ + v ψ) = a φ + β ψ, those two are
    /// screened as a pair as well. The phase is then that of ψ.
    pub ratio: Option<usize>,
}

impl Amplitude {
    /// The number of its vectors in a candidate.
    pub fn width(&self) -> usize {
        1 + usize::from(self.phase.is_some()) + usize::from(self.ratio.is_some())
    }
}

/// Columns, and the nonlinear parameters that act on them alone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Term {
    pub amplitudes: Vec<Amplitude>,
    /// Those that are no phases or ratios, in ascending order.
    pub nonlinear: Vec<usize>,
    /// Like terms have one class, and share their candidates. Classes count from zero.
    pub class: usize,
}

impl Term {
    /// Its nonlinear parameters, and then its phases and ratios.
    fn shape(&self) -> impl Iterator<Item = usize> {
        let phases = self.amplitudes.iter().filter_map(|amplitude| amplitude.phase);
        let ratios = self.amplitudes.iter().filter_map(|amplitude| amplitude.ratio);
        self.nonlinear.iter().copied().chain(phases.map(|phase| phase.0)).chain(ratios)
    }

    /// Those, and then its amplitudes, given the model's `linear` parameters.
    pub fn parameters(&self, linear: &[usize]) -> impl Iterator<Item = usize> {
        self.shape().chain(self.amplitudes.iter().map(|amplitude| linear[amplitude.column]))
    }
}

/// How a model splits.
#[derive(Debug)]
pub struct Terms {
    pub terms: Vec<Term>,
    /// The columns that no nonlinear parameter changes, such as a baseline's.
    pub common: Vec<usize>,
    /// Whether f₀ depends on θ. There is then one term, which holds it.
    pub has_offset: bool,
    /// It is no part of θ. If f₀ depends on nothing else, that is one more common column.
    pub gain: Option<Gain>,
    /// The parameters whose sign the amplitudes can make up for, as they can for a width's or a slope's.
    pub even: Vec<usize>,
    /// A point at which the model is finite, with the free linear parameters at zero.
    pub reference: Vec<f64>,
}

impl Terms {
    /// `None` if the model has no nonlinear parameter, or was nowhere finite.
    pub fn find(
        screen: &mut Screen,
        task: &mut Task<'_>,
        hints: Hints<'_>,
        sampler: &StartSampler<'_>,
    ) -> Result<Option<Self>, Status> {
        let (region, linear) = (task.region, task.linear);
        let is_nonlinear = |j: &usize| !region.is_pinned(*j) && !linear.contains(j);
        let mut nonlinear: Vec<usize> = (0..region.n).filter(is_nonlinear).collect();
        let Screen { columns, scratch, .. } = screen;
        let mut lab = Experiments { columns, task, base: Vec::new() };
        // For each parameter: the columns that it changes, of which f₀ is the last.
        let mut changes = vec![vec![false; linear.len() + 1]; region.n];
        let mut is_even: Vec<Option<bool>> = vec![None; region.n];
        let (mut points, mut other) = (Vec::<Vec<f64>>::new(), vec![0.0; region.n]);

        for index in (FIRST_INDEX..FIRST_INDEX + MOST_ATTEMPTS).filter(|_| !nonlinear.is_empty()) {
            let is_known = nonlinear.iter().all(|&j| changes[j].contains(&true));
            if points.len() >= if is_known { LEAST_POINTS } else { MOST_POINTS } {
                break;
            }
            let mut p = other.clone();
            sampler.draw(index, None, false, scratch, &mut p);
            linear.iter().filter(|&&j| !region.is_pinned(j)).for_each(|&j| p[j] = 0.0);
            if !lab.move_to(&p)? {
                continue;
            }
            sampler.draw(index + MOST_ATTEMPTS, None, false, scratch, &mut other);
            for &j in &nonlinear {
                lab.vary(&p, &[(j, other[j])])?;
                for (k, changes) in changes[j].iter_mut().enumerate() {
                    *changes |= lab.has_changed(k);
                }
                let may_flip = region.violation(j, -p[j]) == 0.0 && sampler.period(j).is_none();
                if may_flip && is_even[j] != Some(false) {
                    lab.vary(&p, &[(j, -p[j])])?;
                    is_even[j] = lab.is_even(&changes[j]).or(is_even[j]);
                }
            }
            points.push(p);
        }
        let Some(reference) = points.first().cloned() else { return Ok(None) };

        let mut gain = None;
        for &j in nonlinear.iter().filter(|&&j| changes[j][linear.len()] && nonlinear.len() > 1) {
            let is_varying = |&k: &usize| nonlinear.iter().any(|&i| i != j && changes[i][k]);
            let varying: Vec<usize> = (0..linear.len()).filter(is_varying).collect();
            gain = Gain::find(lab.columns, lab.task, hints.weights, &points, (j, &varying))?;
            if gain.is_some() {
                break;
            }
        }
        nonlinear.retain(|&j| gain.is_none_or(|gain| gain.parameter != j));

        let has_offset = nonlinear.iter().any(|&j| changes[j][linear.len()]);
        let free = (0..linear.len()).filter(|&k| !region.is_pinned(linear[k]));
        let (varying, common): (Vec<_>, Vec<_>) =
            free.partition(|&k| nonlinear.iter().any(|&j| changes[j][k]));
        let is_whole = has_offset || nonlinear.iter().any(|&j| !changes[j].contains(&true));
        let mut terms = connect(&nonlinear, &varying, |j, k| is_whole || changes[j][k]);
        let affine = hints
            .graph
            .map_or_else(Vec::new, |(graph, roots)| graph.affine_parameters(roots, region.n));
        for term in &mut terms {
            lab.pair_phases(term, &points, &changes, sampler)?;
            lab.pair_ratios(term, &points, &changes, sampler, &affine)?;
        }
        lab.classify(&mut terms, &points)?;
        let is_symmetric =
            |j: usize| region.upper[j] >= -region.lower[j] && is_even[j] == Some(true);
        let even = nonlinear.into_iter().filter(|&j| is_symmetric(j)).collect();
        Ok(Some(Self { terms, common, has_offset, gain, even, reference }))
    }

    /// Puts the like terms of `p` in ascending order of their first nonlinear parameter. The curves of a
    /// batch then give one name to the left peak or the fast decay, and copies of a minimum merge.
    pub fn sort(&self, linear: &[usize], p: &mut [f64]) {
        for (k, term) in self.terms.iter().enumerate() {
            let key = |term: &Term| term.nonlinear.first().map_or(0.0, |&j| p[j]);
            let like = self.terms[k..].iter().filter(|other| other.class == term.class);
            if let Some(least) = like.min_by(|a, b| key(a).total_cmp(&key(b))) {
                term.parameters(linear)
                    .zip(least.parameters(linear))
                    .for_each(|(i, j)| p.swap(i, j));
            }
        }
    }

    /// The number of classes.
    pub fn classes(&self) -> usize {
        self.terms.iter().map(|term| term.class + 1).max().unwrap_or(0)
    }

    /// The fewest candidates that a draw gives any class: one for each of its terms.
    pub fn pooled(&self) -> usize {
        let in_class = |class| self.terms.iter().filter(|term| term.class == class).count();
        (0..self.classes()).map(in_class).min().unwrap_or(1)
    }

    /// The most parameters that the candidates of one term must get right together.
    pub fn dimension(&self) -> usize {
        self.terms.iter().map(|term| term.nonlinear.len()).max().unwrap_or(0)
    }

    /// The number of vectors in a candidate of `term`.
    pub fn width(&self, term: &Term) -> usize {
        term.amplitudes.iter().map(Amplitude::width).sum::<usize>() + usize::from(self.has_offset)
    }
}

/// The connected components of the graph in which a parameter is joined to each column that it changes.
fn connect(
    nonlinear: &[usize],
    columns: &[usize],
    changes: impl Fn(usize, usize) -> bool,
) -> Vec<Term> {
    let mut terms: Vec<Term> = Vec::new();
    for &j in nonlinear {
        let mut own: Vec<usize> = columns.iter().copied().filter(|&k| changes(j, k)).collect();
        let mut parameters = vec![j];
        let overlaps = |term: &mut Term| {
            term.amplitudes.is_empty() || term.amplitudes.iter().any(|a| changes(j, a.column))
        };
        for term in terms.extract_if(.., overlaps) {
            own.extend(term.amplitudes.iter().map(|amplitude| amplitude.column));
            parameters.extend(term.nonlinear);
        }
        own.sort_unstable();
        own.dedup();
        parameters.sort_unstable();
        let amplitudes =
            own.into_iter().map(|column| Amplitude { column, phase: None, ratio: None }).collect();
        terms.push(Term { amplitudes, nonlinear: parameters, class: 0 });
    }
    terms
}

/// Compares the model's columns at a base point with those at variations of it.
struct Experiments<'a, 'b> {
    columns: &'a mut Columns,
    task: &'a mut Task<'b>,
    base: Vec<f64>,
}

impl Experiments<'_, '_> {
    /// Makes `p` the base, and says whether the model is finite there.
    fn move_to(&mut self, p: &[f64]) -> Result<bool, Status> {
        self.vary(p, &[])?;
        self.base.clear();
        self.base.extend(self.columns.all());
        Ok(self.base.iter().all(|value| value.is_finite()))
    }

    /// Evaluates `p` with some parameters replaced.
    fn vary(&mut self, p: &[f64], replacements: &[(usize, f64)]) -> Result<(), Status> {
        let mut p = p.to_vec();
        replacements.iter().for_each(|&(j, value)| p[j] = value);
        self.columns.evaluate(self.task, &p, Need::Linear(self.task.linear), None)
    }

    fn base(&self, k: usize) -> &[f64] {
        &self.base[k * self.columns.rows..][..self.columns.rows]
    }

    /// Whether column `k` differs from the base. Where it is not finite it says nothing, since an
    /// amplitude of zero passes a NaN on to f₀.
    fn has_changed(&self, k: usize) -> bool {
        self.columns
            .column(k)
            .iter()
            .zip(self.base(k))
            .any(|(new, old)| new.is_finite() && new != old)
    }

    /// Whether column `new` is `factor` times column `old` of the base; `None` if that is zero.
    fn is_multiple(&self, new: usize, factor: f64, old: usize) -> Option<bool> {
        let (new, old) = (self.columns.column(new), self.base(old));
        let size = max_norm(old);
        let is_close = |(new, old): (&f64, &f64)| (new - factor * old).abs() <= ROUNDING * size;
        (size > 0.0).then(|| new.iter().zip(old).all(is_close))
    }

    /// Whether a change of sign has left the model able to take the same values; `None` if the columns that
    /// it `changes` are zero. Amplitudes without bounds make up for any change within their span.
    fn is_even(&self, changes: &[bool]) -> Option<bool> {
        let (offset, linear, region) = (changes.len() - 1, self.task.linear, self.task.region);
        let is_free = |k: usize| {
            region.lower[linear[k]].is_infinite() && region.upper[linear[k]].is_infinite()
        };
        let (mut span, mut verdict) = (None, None);
        for k in (0..=offset).filter(|&k| changes[k] || k == offset) {
            let is_same = self.is_multiple(k, 1.0, k);
            if is_same == Some(false) || is_same.is_none() && self.has_changed(k) {
                let span = span.get_or_insert_with(|| {
                    let mut span = Span::default();
                    let is_near = |&k: &usize| changes[k] || linear.len() <= FEW_COLUMNS;
                    (0..offset)
                        .filter(|&k| is_free(k))
                        .filter(is_near)
                        .for_each(|k| span.add(self.base(k)));
                    span
                });
                let old = |i: usize| if k == offset { self.base(k)[i] } else { 0.0 };
                let mut change: Vec<f64> = self
                    .columns
                    .column(k)
                    .iter()
                    .enumerate()
                    .map(|(i, new)| new - old(i))
                    .collect();
                let is_finite = change.iter().all(|value| value.is_finite());
                if !(k == offset || is_free(k))
                    || !is_finite
                    || normalize_outside(&span.vectors, &mut change) > 0.0
                {
                    return Some(false);
                }
            }
            verdict = verdict.or(is_same.filter(|_| changes[k]).map(|_| true));
        }
        verdict
    }

    /// Pairs each column of `term` with a phase that half a period negates, if there is one.
    fn pair_phases(
        &mut self,
        term: &mut Term,
        points: &[Vec<f64>],
        changes: &[Vec<bool>],
        sampler: &StartSampler<'_>,
    ) -> Result<(), Status> {
        for j in term.nonlinear.clone() {
            let Some(period) = sampler.period(j) else { continue };
            let is_alone = changes[j].iter().filter(|&&changes| changes).count() == 1;
            let is_unpaired = |a: &&mut Amplitude| changes[j][a.column] && a.phase.is_none();
            let Some(amplitude) = term.amplitudes.iter_mut().find(is_unpaired) else { continue };
            if !is_alone || self.task.region.width(j) < period * (1.0 - ROUNDING) {
                continue;
            }
            for p in points {
                self.move_to(p)?;
                self.vary(p, &[(j, p[j] + 0.5 * period)])?;
                let Some(is_negated) = self.is_multiple(amplitude.column, -1.0, amplitude.column)
                else {
                    continue;
                };
                if is_negated {
                    amplitude.phase = Some((j, period));
                    term.nonlinear.retain(|&other| other != j);
                }
                break;
            }
        }
        Ok(())
    }

    /// Pairs each plain column of `term` with one of the `affine` parameters, if one acts on it alone. A
    /// phase joins the pair if half its period does the same as negating that ratio.
    fn pair_ratios(
        &mut self,
        term: &mut Term,
        points: &[Vec<f64>],
        changes: &[Vec<bool>],
        sampler: &StartSampler<'_>,
        affine: &[usize],
    ) -> Result<(), Status> {
        let region = self.task.region;
        for amplitude in term.amplitudes.iter_mut().filter(|amplitude| amplitude.phase.is_none()) {
            let k = amplitude.column;
            let is_alone =
                |j: &usize| changes[*j].iter().enumerate().all(|(i, &changes)| changes == (i == k));
            let own = || term.nonlinear.iter().copied().filter(is_alone);
            let Some(ratio) = own().find(|j| affine.contains(j)) else { continue };
            for (j, period) in own().filter_map(|j| Some((j, sampler.period(j)?))) {
                let mut is_negated = region.width(j) >= period * (1.0 - ROUNDING);
                for p in points {
                    let mut mirrored = p.clone();
                    mirrored[ratio] *= -1.0;
                    self.move_to(&mirrored)?;
                    self.vary(p, &[(j, p[j] + 0.5 * period)])?;
                    is_negated &= self.is_multiple(k, 1.0, k) != Some(false);
                }
                amplitude.phase = amplitude.phase.or(is_negated.then_some((j, period)));
            }
            // A ranking cannot keep a ratio within bounds, which candidates that guess it do.
            if amplitude.phase.is_some() || region.width(ratio).is_infinite() {
                amplitude.ratio = Some(ratio);
                term.nonlinear
                    .retain(|&j| j != ratio && amplitude.phase.is_none_or(|phase| phase.0 != j));
            }
        }
        Ok(())
    }

    /// Gives one class to terms that have the same bounds, and the same columns at the same values.
    fn classify(&mut self, terms: &mut [Term], points: &[Vec<f64>]) -> Result<(), Status> {
        let mut firsts: Vec<usize> = Vec::new();
        for t in 0..terms.len() {
            let mut class = firsts.len();
            for (known, &first) in firsts.iter().enumerate() {
                if self.are_alike(&terms[first], &terms[t], points)? {
                    class = known;
                    break;
                }
            }
            terms[t].class = class;
            firsts.extend((class == firsts.len()).then_some(t));
        }
        Ok(())
    }

    fn are_alike(&mut self, a: &Term, b: &Term, points: &[Vec<f64>]) -> Result<bool, Status> {
        let (region, linear) = (self.task.region, self.task.linear);
        let bounds = |j: usize| (region.lower[j], region.upper[j]);
        if a.nonlinear.len() != b.nonlinear.len()
            || a.amplitudes.len() != b.amplitudes.len()
            || !a.parameters(linear).map(bounds).eq(b.parameters(linear).map(bounds))
        {
            return Ok(false);
        }
        for p in points {
            let copied: Vec<_> = b.shape().zip(a.shape()).map(|(to, from)| (to, p[from])).collect();
            self.move_to(p)?;
            self.vary(p, &copied)?;
            let pairs = a.amplitudes.iter().zip(&b.amplitudes);
            let verdicts: Option<Vec<bool>> =
                pairs.map(|(a, b)| self.is_multiple(b.column, 1.0, a.column)).collect();
            if let Some(verdicts) = verdicts {
                return Ok(!verdicts.contains(&false));
            }
        }
        Ok(false)
    }
}
