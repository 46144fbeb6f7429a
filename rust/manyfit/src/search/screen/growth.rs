//! Builds starts from a table, a term at a time: each is fitted to what the others leave.

use std::f64::consts::TAU;

use super::Screen;
use super::columns::{Span, normalize_outside};
use super::ranking::{Ranking, Target};
use super::table::{Candidates, Table};
use super::terms::{Term, Terms};
use crate::function::Need;
use crate::linalg::dot;
use crate::local::LocalSolver;
use crate::objective::{Task, Weighting};
use crate::search::starts::{LazySampler, StartSampler};
use crate::search::{Structure, evidence};
use crate::status::Status;

/// Evaluations spent on refining the terms so far, before the next is placed. What is left of a term
/// that is only as good as the table would attract the next one.
const REFINEMENT: u64 = 5;

/// Which start to take from a table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Draws {
    /// The index of the first candidate of a curve's own table.
    pub first: u64,
    /// The number of its candidates.
    pub size: usize,
    /// How many better candidates, that lie apart, to pass over.
    pub rank: usize,
}

/// What a start is built from.
pub struct Materials<'a, 'b> {
    pub screen: &'a mut Screen,
    pub solver: &'a mut LocalSolver,
    pub structure: &'a Structure,
    pub terms: &'a Terms,
    pub sampler: &'a LazySampler<'b>,
    /// The weights of the data; empty if all are one.
    pub weights: &'a [f64],
}

impl Materials<'_, '_> {
    /// Solves for the gain, if there is one, beside the common columns and these.
    fn solve_gain(
        &mut self,
        task: &mut Task<'_>,
        columns: impl IntoIterator<Item = usize>,
        p: &mut [f64],
    ) -> Result<(), Status> {
        let Some(gain) = self.terms.gain else { return Ok(()) };
        let columns = self.terms.common.iter().copied().chain(columns);
        gain.solve(&mut self.screen.columns, task, self.weights, columns, p)
    }
}

/// One thread's scratch.
#[derive(Default)]
pub struct Growth {
    target: Target,
    ranking: Ranking,
    span: Span,
    /// What the terms in place leave of the data, and the weights that the table lacks.
    unexplained: Vec<f64>,
    reweights: Vec<f64>,
    own: Option<Table>,
    /// The data set and the first candidate of the ranking, while it can serve another rank.
    ranked: Option<(usize, u64)>,
}

impl Growth {
    /// Writes a start for data set number `data`, in which the first term has the rank asked for.
    pub fn grow(
        &mut self,
        with: &mut Materials<'_, '_>,
        task: &mut Task<'_>,
        data: usize,
        draws: Draws,
        p: &mut [f64],
    ) -> Result<(), Status> {
        let terms = with.terms;
        p.copy_from_slice(&terms.reference);
        if let [term] = &terms.terms[..] {
            if self.ranked != Some((data, draws.first)) {
                self.ranked = None;
                if !terms.has_offset {
                    with.solve_gain(task, [], p)?;
                }
                self.aim(with, task, p, &[], Need::Linear(task.linear), draws)?;
                self.rank(with.structure, task, terms, term, None);
                self.ranked = Some((data, draws.first));
                // Whichever job comes first does this work for all, so each counts its share below.
                with.screen.take_evaluations();
                p.copy_from_slice(&terms.reference);
            }
            with.screen.columns.evaluations += with.structure.table_share(draws);
            self.place(with.structure, task, terms, term, draws.rank, p);
            with.solve_gain(task, term.amplitudes.iter().map(|amplitude| amplitude.column), p)?;
            return with.screen.solve_linear(task, p).map(drop);
        }

        self.ranked = None;
        let (mut dormant, mut placed) = (terms.terms.iter().collect::<Vec<_>>(), Vec::new());
        // Until all are placed, each term keeps the sign with which it was picked.
        let (mut signed, mut region) = (task.region.clone(), task.region.clone());
        // The constraints hold for the whole sum, and may be impossible for a part of it.
        let refines = region.total() == region.n;
        let mut draws = draws;
        with.solve_gain(task, [], p)?;
        while !dormant.is_empty() {
            self.aim(with, task, p, &placed, Need::Linear(task.linear), draws)?;
            let term = dormant.remove(self.rank_best_of(with.structure, task, terms, &dormant));
            let sign = self.prefer_like_sign(with.structure, task, terms, term, p, draws.rank);
            self.place(with.structure, task, terms, term, draws.rank, p);
            if let (Some(sign), [only]) = (sign, &term.amplitudes[..]) {
                let j = task.linear[only.column];
                (signed.lower[j], signed.upper[j]) =
                    with_sign((signed.lower[j], signed.upper[j]), sign);
            }
            placed.extend(term.amplitudes.iter().map(|amplitude| amplitude.column));
            draws = Draws { first: draws.first + draws.size as u64, rank: 0, ..draws };

            region.clone_from(&signed);
            for j in dormant.iter().flat_map(|term| term.parameters(task.linear)) {
                (region.lower[j], region.upper[j]) = (p[j], p[j]);
            }
            if !(refines || dormant.is_empty()) {
                region.rows.clear();
            }
            let task = &mut Task { region: &region, ..task.reborrow() };
            with.solve_gain(task, placed.iter().copied(), p)?;
            with.screen.solve_linear(task, p)?;
            if refines && !dormant.is_empty() {
                with.screen.columns.evaluations += with.solver.improve(task, p, REFINEMENT);
            }
        }
        Ok(())
    }

    /// Moves term number `moved` of the minimum `p` to where it would explain most of the residuals,
    /// given that every parameter can adapt a little.
    pub fn exchange(
        &mut self,
        with: &mut Materials<'_, '_>,
        task: &mut Task<'_>,
        moved: usize,
        draws: Draws,
        p: &mut [f64],
    ) -> Result<(), Status> {
        self.ranked = None;
        let free: Vec<usize> = (0..p.len()).filter(|&j| !task.region.is_pinned(j)).collect();
        self.aim(with, task, p, &free, Need::Jacobian, draws)?;
        let term = &with.terms.terms[moved];
        self.rank(with.structure, task, with.terms, term, None);
        self.prefer_like_sign(with.structure, task, with.terms, term, p, 0);
        self.place(with.structure, task, with.terms, term, draws.rank, p);
        with.screen.solve_linear(task, p).map(drop)
    }

    /// Moves term number `moved` of the minimum `p` onto a like term, and parts the two along one of their
    /// parameters. Where two peaks overlap, one term often fits both. Each `rank` is another split,
    /// beginning with the terms under which the residuals are largest.
    pub fn split(
        with: &mut Materials<'_, '_>,
        task: &mut Task<'_>,
        moved: usize,
        rank: usize,
        p: &mut [f64],
    ) -> Result<(), Status> {
        /// Each of the two moves far enough to change its column by this share.
        const PARTING: f64 = 0.4;
        let (terms, columns, linear) = (&with.terms.terms, &mut with.screen.columns, task.linear);
        columns.evaluate(task, p, Need::Jacobian, Some(Weighting::LeastSquares))?;
        let amplitude = |term: &Term| linear[term.amplitudes[0].column];
        let norm = |j: usize| dot(columns.column(j), columns.column(j)).sqrt();
        let misfit = |term: &Term| {
            let rows = columns.column(amplitude(term)).iter().zip(columns.residuals());
            rows.map(|(height, residual)| (height * residual).powi(2)).sum::<f64>()
                / norm(amplitude(term)).powi(2)
        };
        let is_like = |&t: &usize| t != moved && terms[t].class == terms[moved].class;
        let mut hosts: Vec<_> =
            (0..terms.len()).filter(is_like).map(|t| (misfit(&terms[t]), &terms[t])).collect();
        hosts.sort_by(|a, b| b.0.total_cmp(&a.0));

        let (guest, count) = (&terms[moved], terms[moved].nonlinear.len());
        if count > 0 && !hosts.is_empty() {
            let host = hosts[rank / count % hosts.len()].1;
            guest
                .parameters(linear)
                .zip(host.parameters(linear))
                .for_each(|(to, from)| p[to] = p[from]);
            let (own, other) = (guest.nonlinear[rank % count], host.nonlinear[rank % count]);
            let step = PARTING * p[amplitude(host)].abs() * norm(amplitude(host)) / norm(other);
            if step.is_finite() {
                (p[own], p[other]) = (p[own] + step, p[other] - step);
                task.region.clamp(p);
            }
        }
        with.screen.solve_linear(task, p).map(drop)
    }

    /// Makes the target what the model leaves at `p`, outside the span of the common columns and of
    /// these `columns` of the ones that it `needs`. Draws a table for it, unless the batch has one.
    fn aim(
        &mut self,
        with: &mut Materials<'_, '_>,
        task: &mut Task<'_>,
        p: &[f64],
        columns: &[usize],
        need: Need<'_>,
        draws: Draws,
    ) -> Result<(), Status> {
        let (terms, evaluated) = (with.terms, &mut with.screen.columns);
        self.span.vectors.clear();
        if let Some(gain) = terms.gain.filter(|_| !terms.has_offset) {
            let weighting = Some(Weighting::LeastSquares);
            evaluated.evaluate(task, &terms.reference, Need::Jacobian, weighting)?;
            self.span.add(evaluated.column(gain.parameter));
        }
        evaluated.evaluate(task, p, need, Some(Weighting::LeastSquares))?;
        let is_jacobian = need == Need::Jacobian;
        for &k in &terms.common {
            self.span.add(evaluated.column(if is_jacobian { task.linear[k] } else { k }));
        }
        let common = self.span.vectors.len();
        columns.iter().for_each(|&k| self.span.add(evaluated.column(k)));
        self.unexplained.clear();
        // The table's columns have the reference's gain.
        let factor = terms.gain.filter(|gain| gain.scales_terms).map_or(1.0, |gain| {
            gain.law.factor(p[gain.parameter], terms.reference[gain.parameter])
        });
        self.unexplained.extend(evaluated.residuals().iter().map(|residual| -factor * residual));

        if with.structure.table.is_none() {
            let indices = draws.first..draws.first + draws.size as u64;
            let landmarks = (terms.terms.len() > 1).then_some(&self.unexplained[..]);
            let table = |sampler: &StartSampler<'_>| {
                Table::new(with.screen, task, sampler, terms, indices, with.weights)
            };
            self.own = Some(with.sampler.with(landmarks, table)?);
        }
        let Some(table) = with.structure.table.as_ref().or(self.own.as_ref()) else {
            return Ok(());
        };

        let weight = |i: usize| evidence::weight(task, with.weights, i);
        self.reweights.clear();
        if task.has_counts() || table.weights != with.weights {
            self.reweights.extend((0..task.y.len()).map(|i| match table.weights.get(i) {
                Some(0.0) => 0.0,
                held => weight(i) / held.unwrap_or(&1.0),
            }));
        }
        // A candidate's f₀ takes the place of that at `p`.
        for (i, value) in self.unexplained.iter_mut().enumerate().filter(|_| terms.has_offset) {
            *value = if table.holds_data { 0.0 } else { task.y[i] * weight(i) };
        }
        // The table has had the common columns removed, but only under its own weights.
        self.write_target(if self.reweights.is_empty() { common } else { 0 });
        Ok(())
    }

    /// Rounds the target to single precision, without the first `skipped` entries of the span.
    fn write_target(&mut self, skipped: usize) {
        let Self { target, unexplained, reweights, span, .. } = self;
        let norm = normalize_outside(&span.vectors, unexplained);
        let heaviest = reweights.iter().copied().reduce(f64::max).unwrap_or(1.0);
        let weight = |i: usize| reweights.get(i).map_or(1.0, |weight| weight / heaviest);
        let round = |(i, value): (usize, &f64)| (value * weight(i)) as f32;
        target.norm = norm / heaviest;
        target.direction.clear();
        target.direction.extend(unexplained.iter().enumerate().map(round));
        target.span.clear();
        for vector in span.vectors[skipped..].chunks_exact(unexplained.len()) {
            target.span.extend(vector.iter().enumerate().map(round));
        }
        target.squared_weights.clear();
        target.squared_weights.extend((0..reweights.len()).map(|i| weight(i).powi(2) as f32));
    }

    fn candidates<'a>(
        own: &'a Option<Table>,
        structure: &'a Structure,
        term: &Term,
    ) -> Option<&'a Candidates> {
        structure.table.as_ref().or(own.as_ref()).map(|table| &table.classes[term.class])
    }

    /// Ranks the candidates of `term`, with amplitudes of this `sign` or any, and returns the best reduction.
    fn rank(
        &mut self,
        structure: &Structure,
        task: &Task<'_>,
        terms: &Terms,
        term: &Term,
        sign: Option<f64>,
    ) -> f32 {
        const UNBOUNDED: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);
        let Some(candidates) = Self::candidates(&self.own, structure, term) else { return 0.0 };
        let Target { limits, norm, .. } = &mut self.target;
        limits.clear();
        // Beside an offset, the gain that multiplies the amplitudes is not yet known.
        let is_scaled = terms.has_offset && terms.gain.is_some_and(|gain| gain.scales_terms);
        for amplitude in &term.amplitudes {
            let j = task.linear[amplitude.column];
            let bounds = (task.region.lower[j], task.region.upper[j]);
            let is_free = is_scaled || amplitude.phase.is_some() && amplitude.ratio.is_none();
            limits.extend(std::iter::repeat_n(UNBOUNDED, amplitude.width() - 1));
            limits.push(if is_free {
                UNBOUNDED
            } else {
                sign.map_or(bounds, |sign| with_sign(bounds, sign))
            });
        }
        limits.extend(terms.has_offset.then_some(match terms.gain {
            None => (1.0, 1.0),
            Some(gain) if gain.law.is_odd() => UNBOUNDED,
            Some(_) => (0.0, f64::INFINITY),
        }));
        // With no target, the least of the residuals that the offsets are sets the scale.
        if *norm == 0.0 {
            let offsets =
                candidates.norms.iter().skip(candidates.width - 1).step_by(candidates.width);
            *norm = offsets.flatten().filter(|norm| **norm > 0.0).fold(f64::MAX, |a, b| a.min(*b));
        }
        self.ranking.rank(candidates, &self.target);
        self.ranking.pick(candidates, 0).map_or(f32::NEG_INFINITY, |pick| pick.1)
    }

    /// Ranks `term` again with the sign that most like terms have at `p`, unless the other explains far
    /// more. Otherwise a cluster of peaks is fitted by one that is too broad, and dips carved out of it.
    /// Returns the sign of the pick of this `rank`, if the term has one plain amplitude.
    fn prefer_like_sign(
        &mut self,
        structure: &Structure,
        task: &Task<'_>,
        terms: &Terms,
        term: &Term,
        p: &[f64],
        rank: usize,
    ) -> Option<f64> {
        const FAR_MORE: f32 = 4.0;
        matches!(term.amplitudes[..], [only] if only.width() == 1).then_some(())?;
        let pick = |this: &mut Self, rank: usize| {
            let candidates = Self::candidates(&this.own, structure, term)?;
            let (pick, reduction) = this.ranking.pick(candidates, rank)?;
            Some((this.ranking.amplitude(candidates, pick, 0).signum(), reduction))
        };
        let like = terms.terms.iter().filter(|other| other.class == term.class);
        let amplitudes = like.map(|other| p[task.linear[other.amplitudes[0].column]]);
        let votes: f64 = amplitudes.filter(|a| *a != 0.0).map(f64::signum).sum();
        let (sign, reduction) = pick(self, 0)?;
        if votes * sign < 0.0
            && FAR_MORE * self.rank(structure, task, terms, term, Some(-sign)) < reduction
        {
            self.rank(structure, task, terms, term, None);
        }
        pick(self, rank).map(|(sign, _)| sign)
    }

    /// Ranks the candidates of whichever of the `dormant` terms can explain most, and returns its place.
    fn rank_best_of(
        &mut self,
        structure: &Structure,
        task: &Task<'_>,
        terms: &Terms,
        dormant: &[&Term],
    ) -> usize {
        let is_first =
            |&k: &usize| dormant[..k].iter().all(|other| other.class != dormant[k].class);
        let (mut best, mut most, mut last) = (0, f32::NEG_INFINITY, 0);
        for k in (0..dormant.len()).filter(is_first) {
            let reduction = self.rank(structure, task, terms, dormant[k], None);
            (best, most, last) = if reduction > most { (k, reduction, k) } else { (best, most, k) };
        }
        if last != best {
            self.rank(structure, task, terms, dormant[best], None);
        }
        best
    }

    /// Writes the nonlinear parameters of `term`, from its candidate of this `rank`.
    fn place(
        &mut self,
        structure: &Structure,
        task: &Task<'_>,
        terms: &Terms,
        term: &Term,
        rank: usize,
        p: &mut [f64],
    ) {
        let Some(candidates) = Self::candidates(&self.own, structure, term) else { return };
        let Some((pick, _)) = self.ranking.pick(candidates, rank) else { return };
        for (&j, &value) in term.nonlinear.iter().zip(candidates.values(pick)) {
            p[j] = value;
        }
        let (region, mut vector) = (task.region, 0);
        for amplitude in &term.amplitudes {
            let at = |k: usize| self.ranking.amplitude(candidates, pick, vector + k);
            let (mut cosine, mut sine) =
                (at(0), if amplitude.phase.is_some() { at(1) } else { 0.0 });
            // The parameter that takes the height of the tone, and its sign.
            let height = amplitude.ratio.unwrap_or(task.linear[amplitude.column]);
            let sign = if region.upper[height] > 0.0 { 1.0 } else { -1.0 };
            if let Some(j) = amplitude.ratio {
                let unit = terms.reference[j].abs() / at(amplitude.width() - 1);
                (cosine, sine) = (cosine * unit, sine * unit);
                let ratio =
                    if amplitude.phase.is_some() { sign * cosine.hypot(sine) } else { cosine };
                p[j] = if ratio.is_finite() {
                    ratio.clamp(region.lower[j], region.upper[j])
                } else {
                    p[j]
                };
            }
            let phase = (sign * sine).atan2(sign * cosine);
            if let Some((j, period)) = amplitude.phase.filter(|_| phase.is_finite()) {
                let phase = phase * period / TAU;
                // The turn that lies deepest inside the bounds, or else nearest zero.
                let (lower, upper) = (region.lower[j], region.upper[j]);
                let middle = 0f64.min(upper - 0.5 * period).max(lower + 0.5 * period);
                p[j] = (phase + period * ((middle - phase) / period).round()).clamp(lower, upper);
            }
            vector += amplitude.width();
        }
    }
}

/// The part of the `bounds` that has this `sign`, unless they do not hold zero.
fn with_sign((lower, upper): (f64, f64), sign: f64) -> (f64, f64) {
    match (lower..=upper).contains(&0.0) {
        true if sign > 0.0 => (0.0, upper),
        true => (lower, 0.0),
        false => (lower, upper),
    }
}
