//! The second-order test, and the Newton step that comes with it.
//!
//! What JᵀJ leaves out of the Hessian is S = Σ rᵢ ∇²rᵢ. It is zero between linear parameters, so a
//! difference of the gradient along each nonlinear one measures all of it.

use super::iterate::MOST_NOISE;
use super::model::{Quadratic, gather, hold, position};
use super::shape::Shape;
use super::step::{LEAST_FLOOR, LEAST_PIVOT};
use super::{Evaluate, Iterate, Settings, Stage};
use crate::linalg::lanes::{factorize, solve};
use crate::local::rules::{Goal, MOST_CONTRACTION, remaining_reduction};
use crate::objective::Weighting;
use crate::simd::{Flags, Isa, Lanes, MAX_LANES};
use crate::status::Status;

/// A bound whose multiplier is below this, as a cosine between r and the column, may not be holding.
const LEAST_MULTIPLIER: f64 = 1e-6;

/// Parameters that are displaced in one evaluation, each with the rows of S in which it has entries.
pub type Probe = Vec<(usize, Vec<usize>)>;

/// Groups the nonlinear parameters, given with their rows, so that no two of a group share a row
/// (Curtis, Powell and Reid 1974). A sum of any number of peaks then takes as few probes as one.
pub fn probes(parameters: impl Iterator<Item = (usize, Vec<usize>)>) -> Vec<Probe> {
    let mut probes: Vec<Probe> = Vec::new();
    for (j, rows) in parameters {
        let is_apart = |probe: &&mut Probe| {
            probe.iter().flat_map(|(_, others)| others).all(|i| rows.binary_search(i).is_err())
        };
        match probes.iter_mut().find(is_apart) {
            Some(probe) => probe.push((j, rows)),
            None => probes.push(vec![(j, rows)]),
        }
    }
    probes
}

/// Takes each iterate that is [`Stage::Stationary`] or [`Stage::Slow`] to another stage.
#[inline(always)]
pub fn test_and_step<S: Isa>(
    isa: S,
    shape: impl Shape,
    settings: &Settings,
    evaluator: &mut dyn Evaluate,
    iterates: &mut [Iterate],
) -> Result<(), Status> {
    let is_waiting =
        |iterate: &&mut Iterate| matches!(iterate.stage, Stage::Stationary | Stage::Slow);
    let mut waiting = iterates.iter_mut().filter(is_waiting).peekable();
    if waiting.peek().is_none() {
        return Ok(());
    }
    let mut state = NewtonLanes::new(isa, shape, settings);
    while waiting.peek().is_some() {
        let mut group = [const { None }; MAX_LANES];
        for (lane, iterate) in (0..Lanes::<S>::LEN).zip(&mut waiting) {
            evaluator.load(lane, iterate);
            // Lanes that may stay empty get a point too, lest they compute with NaN.
            let is_first = lane == 0 && state.at.data_norm.lane(0).is_nan();
            for lane in lane..if is_first { Lanes::<S>::LEN } else { lane + 1 } {
                state.at.load(lane, iterate);
            }
            group[lane] = Some(iterate);
        }

        let (is_clear, probes) = state.measure_curvature(isa, evaluator)?;
        let is_convex = is_clear & state.is_convex();
        let (is_inside, predicted) = state.step();

        for (lane, iterate) in group.into_iter().flatten().enumerate() {
            iterate.evaluations += probes.lane(lane) as u64;
            iterate.predicted = predicted.lane(lane);
            gather(&mut state.d, lane, &mut iterate.trial);
            let remaining =
                remaining_reduction(Goal::Explore, predicted, predicted.like(f64::INFINITY));
            let is_explored =
                remaining.lane(lane) <= iterate.cost * settings.tolerances[0].optimality;
            let is_last =
                iterate.stage == Stage::Stationary || iterate.goal == Goal::Explore && is_explored;
            iterate.stage = match (is_convex & is_inside).lane(lane) {
                false => Stage::Unfinished,
                true if is_last => Stage::Converged,
                true => Stage::Descending,
            };
            if iterate.stage == Stage::Converged {
                iterate.p.copy_from_slice(&iterate.trial);
                iterate.cost -= iterate.predicted;
            }
        }
    }
    Ok(())
}

struct NewtonLanes<'a, S: Isa, Z: Shape> {
    settings: &'a Settings,
    at: Quadratic<S, Z>,
    is_held: Z::Vector<Flags<S>>,
    /// S, as an upper triangle.
    curvature: Z::Square<Lanes<S>>,
    factor: Z::Square<Lanes<S>>,
    floors: Z::Vector<Lanes<S>>,
    d: Z::Vector<Lanes<S>>,
    points: Vec<f64>,
}

impl<'a, S: Isa, Z: Shape> NewtonLanes<'a, S, Z> {
    #[inline(always)]
    fn new(isa: S, shape: Z, settings: &'a Settings) -> Self {
        let (n, zero) = (shape.get(), Lanes::splat(isa, 0.0));
        Self {
            settings,
            at: Quadratic { data_norm: zero.like(f64::NAN), ..Quadratic::new(isa, shape) },
            is_held: shape.vector(zero.gt(0.0)),
            curvature: shape.square(zero),
            factor: shape.square(zero),
            floors: shape.vector(zero),
            d: shape.vector(zero),
            points: vec![0.0; n * Lanes::<S>::LEN],
        }
    }

    /// Measures S. Returns where that could be done, and the evaluations that each lane needed.
    #[inline(always)]
    fn measure_curvature(
        &mut self,
        isa: S,
        evaluator: &mut dyn Evaluate,
    ) -> Result<(Flags<S>, Lanes<S>), Status> {
        let Self { settings, at, .. } = self;
        let (n, residual_norm) = (at.p.len(), (at.cost() * 2.0).sqrt());
        let mut noise = (at.data_norm + residual_norm) * settings.precision;
        let mut is_clear = Flags::all(isa, true);
        for j in 0..n {
            let (column, is_fixed) = (at.hessian(j, j).sqrt(), at.lower[j].eq(at.upper[j]));
            noise = noise + is_fixed.select(0.0, column * at.p[j].abs() * f64::EPSILON);
            let is_weak = at.gradient()[j].abs().le(column * residual_norm * LEAST_MULTIPLIER);
            let is_on_bound = at.p[j].eq(at.lower[j]) | at.p[j].eq(at.upper[j]);
            self.is_held[j] = at.is_held(j);
            is_clear = is_clear & (is_fixed | !is_on_bound | self.is_held[j] & !is_weak);
            at.p[j].put(&mut self.points, j);
        }
        is_clear = is_clear & noise.lt(residual_norm * MOST_NOISE);

        // The change in the residuals that balances the errors of rounding and of truncation.
        let change = (noise * residual_norm * 10.0).sqrt();
        let mut probes = change.like(0.0);
        self.curvature.fill(probes);
        for probe in &settings.probes {
            let mut is_probed = Flags::all(isa, false);
            for &(j, _) in probe {
                let interval = change / at.hessian(j, j).sqrt();
                let (up, down) = (at.p[j] + interval, at.p[j] - interval);
                let end = up.le(at.upper[j]).select(up, down);
                is_clear = is_clear & (self.is_held[j] | at.lower[j].le(end) & end.is_finite());
                let moves = is_clear & !self.is_held[j];
                moves.select(end, at.p[j]).put(&mut self.points, j);
                self.d[j] = moves.select(end - at.p[j], 0.0);
                is_probed = is_probed | moves;
            }
            if is_probed.any() {
                probes = is_probed.select(probes + 1.0, probes);
                let gram = evaluator.gram(&self.points, Weighting::GradientAlone)?;
                let gram = &gram[..at.gram.len() * Lanes::<S>::LEN];
                for (j, rows) in probe {
                    let (j, inverse) = (*j, self.d[*j].recip());
                    for &i in rows {
                        // The trapezoid rule gives the part of the gradient's change that JᵀJ explains.
                        let mut rest = Lanes::get(isa, gram, position(i, n)) - at.gradient()[i];
                        for &(k, _) in probe {
                            let mean =
                                (Lanes::get(isa, gram, position(i, k)) + at.hessian(i, k)) * 0.5;
                            rest = self.d[k].eq(0.0).select(rest, rest - mean * self.d[k]);
                        }
                        // An entry between two nonlinear parameters is measured twice.
                        let share = if i != j && settings.weights[i] == 1.0 { 0.5 } else { 1.0 };
                        let entry = &mut self.curvature[i.min(j) * n + i.max(j)];
                        *entry = *entry + self.d[j].eq(0.0).select(0.0, rest * inverse * share);
                    }
                }
            }
            for &(j, _) in probe {
                at.p[j].put(&mut self.points, j);
            }
        }
        Ok((is_clear, probes))
    }

    /// Whether S takes away less than [`MOST_CONTRACTION`] of JᵀJ, in every free direction.
    #[inline(always)]
    fn is_convex(&mut self) -> Flags<S> {
        for (j, &weight) in self.settings.weights[..self.d.len()].iter().enumerate() {
            let floor = self.at.squared_scale(j, weight) * LEAST_PIVOT + LEAST_FLOOR;
            self.floors[j] = self.is_held[j].select(0.0, floor);
        }
        self.factorize(MOST_CONTRACTION)
    }

    /// Factorises S plus this `share` of JᵀJ.
    #[inline(always)]
    fn factorize(&mut self, share: f64) -> Flags<S> {
        let n = self.d.len();
        self.at.write_hessian(share, &mut self.factor);
        for i in 0..n {
            for k in i * (n + 1)..(i + 1) * n {
                self.factor[k] = self.factor[k] + self.curvature[k];
            }
        }
        hold(&self.is_held, &mut self.factor);
        factorize(&mut self.factor, &self.floors)
    }

    /// Leaves the end of the Newton step in `d`. Returns whether that is within the bounds, and the
    /// reduction that it predicts.
    #[inline(always)]
    fn step(&mut self) -> (Flags<S>, Lanes<S>) {
        let mut is_inside = self.factorize(1.0);
        let Self { at, d, .. } = self;
        for ((d, is_held), &gradient) in d.iter_mut().zip(&*self.is_held).zip(at.gradient()) {
            *d = is_held.select(0.0, -gradient);
        }
        let predicted = solve(&self.factor, d) * 0.5;
        for (j, end) in d.iter_mut().enumerate() {
            *end = at.p[j] + *end;
            is_inside = is_inside & at.lower[j].le(*end) & end.le(at.upper[j]);
        }
        (is_inside, predicted)
    }
}
