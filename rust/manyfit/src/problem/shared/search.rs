//! The global search for the shared parameters.
//!
//! Starts are tried on a small sample of the curves. Its best minima are then solved again on ever
//! larger samples, so that all curves are passed over only a few times. A sample that leaves the
//! shared parameters in doubt hands the search itself on to the next.

use std::time::Instant;

use super::assemble::Joint;
use super::candidates::{self, fit_alone};
use super::ensemble::Member;
use super::own::OwnFits;
use super::stage::{Stage, Vetted};
use crate::options::{Options, Starts};
use crate::search::{Entry, Outcome, Random, same_level};
use crate::status::{Status, Stop};

/// How much a search does before it may stop.
struct Effort {
    /// The curves in the first sample.
    sample: usize,
    /// Those that are fitted alone, and the minima that each suggests.
    alone: usize,
    suggestions: usize,
    /// The starts of each curve's own search, while a candidate is screened.
    own_starts: usize,
    /// The fewest joint starts, and the most.
    least: usize,
    budget: usize,
}

const COMPILED: Effort =
    Effort { sample: 16, alone: 6, suggestions: 4, own_starts: 4, least: 12, budget: 64 };
const COSTLY: Effort =
    Effort { sample: 6, alone: 3, suggestions: 2, own_starts: 2, least: 4, budget: 16 };

/// Each sample is this many times the last, unless all curves are not much more.
const GROWTH: usize = 8;
const LEAST_GROWTH: usize = 2;
/// No new starts are made on more curves than this, unless none has yet been feasible.
const MOST_SEARCHED: usize = 2048;
/// A sample settles the search if each shared parameter's error is below this share of its value.
const WELL_DETERMINED: f64 = 0.15;
/// So many minima of a sample of k curves may be the best of all, if their costs are within the
/// factor 1 + `SAMPLING_ERROR` / √k of its own best.
const CONTENDERS: usize = 4;
const SAMPLING_ERROR: f64 = 8.0;
/// The starts that must have reached the best cost.
const CONFIRMATIONS: usize = 3;
/// A variation of the best point is the best of this many of each kind.
const VARIANTS: u64 = 3;
/// The share of a time limit after which only the best point is pursued.
const SEARCH_TIME: f64 = 0.5;

/// How a search ended.
pub struct Conclusion<'a> {
    /// The last stage, and whether that is on all curves.
    pub stage: Stage<'a>,
    pub is_whole: bool,
    /// Its finished entries, best first; or else the best point that there is.
    pub entries: Vec<Entry>,
    pub has_guess: bool,
    /// The cost at which each start ended, and the number of curves that it was on.
    pub costs: Vec<f64>,
    pub sample: usize,
    pub stop: Stop,
}

pub struct JointSearch<'a, 'b> {
    joint: &'a Joint<'a, 'b>,
    options: &'a Options,
    effort: &'static Effort,
    began: Instant,
    stage: Stage<'a>,
    is_whole: bool,
    /// The minima of the last stage that are worth solving on this one.
    leaders: Vec<Entry>,
    /// Values of the shared parameters that single curves have suggested.
    candidates: Vec<Vec<f64>>,
    costs: Vec<f64>,
    sample: usize,
    stop: Stop,
}

impl<'a, 'b> JointSearch<'a, 'b> {
    pub fn new(joint: &'a Joint<'a, 'b>, options: &'a Options) -> Self {
        Self {
            joint,
            options,
            effort: if joint.ensemble.is_costly { &COSTLY } else { &COMPILED },
            began: Instant::now(),
            stage: Stage::new(options, &[], Vetted::new()),
            is_whole: false,
            leaders: Vec::new(),
            candidates: Vec::new(),
            costs: Vec::new(),
            sample: 0,
            stop: Stop::StartsDone,
        }
    }

    /// `typical` holds the parameters of the mean curve.
    pub fn run(&mut self, typical: Option<Vec<f64>>) -> Result<(), Status> {
        let (Joint { ensemble, members, setting }, options) = (self.joint, self.options);
        match &options.starts {
            _ if members.is_empty() => return Ok(()),
            Starts::Points(points) => return self.start_given(points.chunks_exact(ensemble.n())),
            Starts::Count(1) if self.has_guess() => {
                return self.start_given([&setting.guess[..]; 1]);
            }
            _ => {}
        }
        let order = candidates::sampling_order(ensemble, members, options.seed);
        let (mut size, mut is_in_doubt) = (self.effort.sample, true);
        let mut typical = Vec::from_iter(typical);
        while !self.is_whole {
            let is_whole = order.len() < LEAST_GROWTH * size;
            self.begin_stage(if is_whole { &order } else { &order[..size] });
            self.promote()?;
            let is_affordable = self.stage.members.len() <= MOST_SEARCHED && !self.is_late();
            let is_asked = options.starts == Starts::Auto || self.costs.is_empty();
            if is_in_doubt && is_asked && (is_affordable || self.stage.archive.best().is_none()) {
                self.suggest(&order, std::mem::take(&mut typical))?;
                self.multistart()?;
            }
            let ranked = self.stage.ranked(self.has_guess());
            is_in_doubt = !ranked.first().is_some_and(is_well_determined);
            self.leaders = self.leaders_of(ranked);
            size *= GROWTH;
        }
        Ok(())
    }

    fn has_guess(&self) -> bool {
        matches!(self.options.starts, Starts::Points(_))
            || self.joint.setting.guess.iter().all(|value| !value.is_nan())
    }

    fn is_late(&self) -> bool {
        self.options
            .time_limit
            .is_some_and(|limit| self.began.elapsed() > limit.mul_f64(SEARCH_TIME))
    }

    fn begin_stage(&mut self, members: &[Member]) {
        self.stage = Stage::new(self.options, members, std::mem::take(&mut self.stage.vetted));
        self.is_whole = members.len() == self.joint.members.len();
    }

    /// The starts of a curve's own search at a joint minimum.
    fn own_starts(&self) -> Starts {
        if self.options.starts == Starts::Count(1) { Starts::Count(1) } else { Starts::Auto }
    }

    /// Solves on all curves from each of the `points`: whole ones, or the guess for the shared part.
    fn start_given<'p>(
        &mut self,
        points: impl IntoIterator<Item = &'p [f64]>,
    ) -> Result<(), Status> {
        let (joint, are_whole) = (self.joint, self.options.starts != Starts::Count(1));
        self.begin_stage(joint.members);
        self.sample = joint.members.len();
        for (index, p) in points.into_iter().enumerate() {
            let shared = if are_whole { joint.ensemble.partition.shared_of(p) } else { p.to_vec() };
            // This also finds the curves that must be left out.
            let mut start = self.stage.place(joint, &shared, &Starts::Count(1))?;
            if are_whole && start.shared == shared {
                start = OwnFits::at(shared, p, self.stage.members.len());
            }
            let origin = Entry::new(Outcome::blank(&joint.setting.region), index, true);
            self.costs.push(self.stage.finish(joint, &start, &origin, false)?);
            joint.ensemble.cancellation.advance(1);
        }
        Ok(())
    }

    /// Solves the leaders of the last stage on this one.
    fn promote(&mut self) -> Result<(), Status> {
        let starts = self.own_starts();
        for (k, leader) in self.leaders.clone().iter().enumerate() {
            if k > 0 && self.is_late() {
                self.stop = Stop::TimeLimit;
                break;
            }
            let start = self.stage.place(self.joint, &leader.solution.p, &starts)?;
            self.stage.finish(self.joint, &start, leader, starts == Starts::Auto)?;
        }
        Ok(())
    }

    /// Of the `ranked` entries, one for each cost that may be the best of all curves or is wanted.
    fn leaders_of(&self, ranked: Vec<Entry>) -> Vec<Entry> {
        let mut leaders: Vec<Entry> = Vec::new();
        for entry in ranked.into_iter().filter(|entry| entry.solution.cost.is_finite()) {
            match leaders.last_mut() {
                Some(last) if same_level(&last.solution, &entry.solution) => {
                    last.hits += entry.hits
                }
                Some(_) if !entry.is_minimum() => {}
                _ => leaders.push(entry),
            }
        }
        let margin = 1.0 + SAMPLING_ERROR / (self.stage.members.len() as f64).sqrt();
        let is_close = |entry: &&Entry| entry.solution.cost <= margin * leaders[0].solution.cost;
        let contenders = leaders.iter().take(CONTENDERS).take_while(is_close).count();
        leaders.truncate(contenders.max(self.options.keep));
        leaders
    }

    /// Adds the candidates of the next curves in `order`, and of these other `points`.
    fn suggest(&mut self, order: &[Member], mut points: Vec<Vec<f64>>) -> Result<(), Status> {
        let (ensemble, effort) = (self.joint.ensemble, self.effort);
        let first = if self.costs.is_empty() { 0 } else { self.sample.min(order.len() - 1) };
        let alone = &order[first..order.len().min(first + effort.alone)];
        let starts = match self.options.starts {
            Starts::Count(count) => Starts::Count(count),
            _ => Starts::Auto,
        };
        for findings in fit_alone(ensemble, alone, starts, effort.suggestions)? {
            let ends = findings.entries.into_iter().map(|entry| entry.solution);
            points.extend(ends.filter(|end| end.cost.is_finite()).map(|end| end.p));
        }
        // Single curves may all lead astray, or not determine the shared parameters at all.
        let index = self.candidates.len() as u64;
        let drawn = candidates::draw(ensemble, alone[0], index..index + effort.alone as u64, None);
        let exchanges = candidates::exchanges(ensemble, alone[0]);
        let exchanged = points.iter().take(effort.alone).flat_map(|p| {
            exchanges.iter().take(effort.budget).map(|pairs| {
                let mut p = p.clone();
                pairs.iter().for_each(|&(a, b)| p.swap(a, b));
                p
            })
        });
        for p in points.iter().cloned().chain(exchanged).chain(drawn) {
            let shared = ensemble.partition.shared_of(&p);
            if !self.candidates.contains(&shared) {
                self.candidates.push(shared);
            }
        }
        Ok(())
    }

    /// The own fits at each of the `candidates`, best first.
    fn screen(&mut self, candidates: &[Vec<f64>]) -> Result<Vec<OwnFits>, Status> {
        let (starts, mut screened) = (Starts::Count(self.effort.own_starts), Vec::new());
        for shared in candidates {
            if screened.is_empty() || !self.is_late() {
                screened.push(self.stage.place(self.joint, shared, &starts)?);
            }
        }
        screened.sort_by(|a, b| a.total().total_cmp(&b.total()));
        Ok(screened)
    }

    /// Explores from the guess, the candidates and variations of the best, and finishes the best.
    fn multistart(&mut self) -> Result<(), Status> {
        let (joint, first) = (self.joint, self.costs.len());
        let guess = match self.has_guess() && first == 0 {
            true => self.screen(std::slice::from_ref(&joint.setting.guess))?,
            false => Vec::new(),
        };
        let mut waiting = self.screen(&self.candidates.clone())?;
        waiting.splice(..0, guess);
        self.sample = self.stage.members.len();
        let mut found_at = 0;
        for k in 0.. {
            if let Some(stop) = self.verdict(k, found_at) {
                self.stop = stop;
                break;
            }
            // Screening by cost can favour the wrong basin, so some starts come from further down.
            let start = match k % 4 {
                _ if waiting.is_empty() => self.variation()?,
                3 => self.variation()?,
                2 => waiting.remove(waiting.len() / 2),
                _ => waiting.remove(0),
            };
            let before = self.stage.archive.best().cloned();
            let cost = self.stage.explore(joint, start, first + k)?;
            self.costs.push(cost);
            joint.ensemble.cancellation.advance(1);
            let best = self.stage.archive.best();
            if before.zip(best).is_none_or(|(before, best)| !same_level(&before, best)) {
                found_at = k + 1;
            }
        }
        let keep = if self.is_late() { 1 } else { self.options.keep.max(CONTENDERS) };
        self.stage.finish_best(joint, keep, self.own_starts() == Starts::Auto)
    }

    /// Why to stop after this many `starts`, of which the best came at `found_at`.
    fn verdict(&self, starts: usize, found_at: usize) -> Option<Stop> {
        let Effort { least, budget, .. } = *self.effort;
        let least =
            if self.options.keep > 1 && !self.joint.ensemble.is_costly { 2 * least } else { least };
        let hits: usize = self.stage.archive.best_level().map(|entry| entry.hits).sum();
        match self.options.starts {
            Starts::Count(count) if starts >= count => Some(Stop::StartsDone),
            _ if starts > 0 && self.is_late() => Some(Stop::TimeLimit),
            Starts::Count(_) => None,
            _ if starts >= least.max(2 * found_at) && hits >= CONFIRMATIONS => Some(Stop::Settled),
            _ => (starts >= budget).then_some(Stop::Budget),
        }
    }

    /// The best point with a part of it drawn anew, or taken from what a single curve suggests.
    fn variation(&mut self) -> Result<OwnFits, Status> {
        let (ensemble, stage, index) = (self.joint.ensemble, &self.stage, self.costs.len() as u64);
        let best = stage.archive.entries.first().filter(|best| best.solution.violation == 0.0);
        let fits = best.and_then(|best| stage.fits_of(best));
        let base = fits.and_then(|fits| fits.values.get(..ensemble.n()));
        let member = stage.members.first().unwrap_or(&self.joint.members[0]);
        let first = MOST_SEARCHED as u64 + index * VARIANTS;
        let drawn = candidates::draw(ensemble, *member, first..first + VARIANTS, base);
        let mut variants: Vec<_> = drawn.iter().map(|p| ensemble.partition.shared_of(p)).collect();
        if let Some(OwnFits { shared, .. }) = fits {
            let random = &mut Random::new(self.options.seed, first);
            for _ in 0..VARIANTS {
                let (mut variant, other) =
                    (shared.clone(), &self.candidates[random.below(self.candidates.len())]);
                variant[random.below(shared.len())] = other[random.below(shared.len())];
                variants.push(variant);
            }
            variants.retain(|variant| variant != shared);
            variants.extend(variants.is_empty().then(|| shared.clone()));
        }
        Ok(self.screen(&variants)?.swap_remove(0))
    }

    /// `outcome` is that of [`Self::run`].
    pub fn conclude(self, outcome: Result<(), Status>) -> Conclusion<'a> {
        let has_guess = self.has_guess();
        let Self { mut stage, is_whole, leaders, costs, sample, .. } = self;
        stage.archive.spread_divergence();
        let mut entries = if outcome.is_ok() { stage.ranked(has_guess) } else { Vec::new() };
        let is_whole = is_whole && !stage.archive.entries.is_empty();
        if entries.is_empty() {
            entries.extend(stage.archive.entries.iter().chain(&leaders).next().cloned());
        }
        let stop = match outcome {
            Ok(()) => self.stop,
            Err(Status::TimeLimit) => Stop::TimeLimit,
            Err(_) => Stop::Interrupted,
        };
        Conclusion { stage, is_whole, entries, has_guess, costs, sample, stop }
    }
}

fn is_well_determined(entry: &Entry) -> bool {
    let is_sharp = |(j, p): (usize, &f64)| {
        entry.uncertainty.as_ref().is_some_and(|known| known.stderr(j) <= WELL_DETERMINED * p.abs())
    };
    entry.is_minimum() && entry.solution.p.iter().enumerate().all(is_sharp)
}
