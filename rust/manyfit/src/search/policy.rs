//! How many starts to make, of which kinds, and when to stop.

use super::archive::{Archive, is_exact, same_level};
use super::job::Job;
use super::screen::Tournament;
use crate::local::Solution;
use crate::search::starts::StartSampler;
use crate::status::Stop;

/// Solves in a round. Rounds are reduced in order, so their size must not depend on the threads.
pub const ROUND: usize = 16;

/// The tournament sizes of a round, in turn. Screening by cost can favour the wrong basin, so
/// some starts go unscreened.
const SIZES: [usize; 8] = [64, 1, 16, 32, 4, 8, 1, 32];

pub struct Policy {
    /// Starts handed out, and candidates.
    pub starts: usize,
    candidates: u64,
    /// The number of nonlinear parameters.
    dimension: usize,
    /// How much more screening than usual the landscape calls for.
    ruggedness: f64,
    has_nonlinear_constraints: bool,
    /// The best solution so far, and the number of starts when its level was found.
    record: Option<(Solution, usize)>,
}

impl Policy {
    pub fn new(sampler: &StartSampler<'_>, has_nonlinear_constraints: bool) -> Self {
        // A frequency's basin is about a cycle wide, and each cycle needs several candidates.
        let ruggedness = (sampler.cycles() / 50.0).clamp(1.0, 200.0);
        Self {
            starts: 0,
            candidates: 0,
            dimension: sampler.dimension(),
            ruggedness,
            has_nonlinear_constraints,
            record: None,
        }
    }

    /// The next `count` jobs. Once there are minima, half of them vary the best.
    pub fn round(&mut self, count: usize, archive: &Archive) -> Vec<Job> {
        let mut levels = archive.levels();
        // Many distinct costs mean many narrow basins, and a candidate is much cheaper than a solve.
        let effort = self.ruggedness * (levels.len() as f64 / 12.0).clamp(1.0, 8.0);
        levels.splice(..0, archive.best());
        let job = |k: usize| {
            let varies = self.dimension > 1 && k % 2 == 1 && !levels.is_empty();
            let base = varies.then(|| {
                levels[[0, 0, 2, 0, 0, 3, 0, 4][k / 2 % 8].min(levels.len() - 1)].p.clone()
            });
            let size = SIZES
                [if levels.is_empty() || self.dimension <= 1 { k } else { k / 2 } % SIZES.len()];
            // Solving for the linear parameters ignores the constraints, and would undo the variety they need.
            let solves_linear = !self.has_nonlinear_constraints || size > 16 && self.dimension > 0;
            let size = match size {
                _ if solves_linear && self.dimension == 0 => 1,
                1 if !varies => 1,
                _ if !solves_linear => 1 + size / 8,
                _ => (size.max(if varies { 16 } else { 1 }) as f64 * effort) as usize,
            };
            let tournament =
                Tournament { first: self.candidates, size, solves_linear, base, imposed: None };
            self.candidates += size as u64;
            Job::Screen(tournament)
        };
        let jobs = (0..count).map(job).collect();
        self.starts += count;
        jobs
    }

    /// The most starts to make unasked.
    pub fn budget(&self) -> usize {
        ROUND * (16 + 4 * self.dimension.min(28))
    }

    /// Why to stop now, if the search should.
    pub fn verdict(&mut self, archive: &Archive) -> Option<Stop> {
        let budget = self.budget();
        let spent = (self.starts >= budget).then_some(Stop::Budget);
        let Some(best) = archive.best() else {
            return (self.starts >= 8 * ROUND).then_some(Stop::Budget);
        };
        if self.record.as_ref().is_none_or(|(known, _)| !same_level(known, best)) {
            self.record = Some((best.clone(), self.starts));
        }
        if self.starts < 2 * ROUND {
            return None;
        }
        // The more distinct minima there are, the more often the best must be confirmed, and the
        // longer it must have stood.
        let levels = archive.levels().len() as f64;
        let found_at = self.record.as_ref().map_or(0, |record| record.1);
        let hits: usize = archive.best_level().map(|entry| entry.fresh_hits).sum();
        let is_confirmed = hits as f64 >= 2.0 + levels.max(1.0).log2();
        let has_stood =
            self.starts >= 2 * found_at && self.starts >= 12 * self.dimension.min(levels as usize);
        // Variations reach what fresh starts seldom do; a best that outlasts many of both will do.
        let has_endured = self.starts >= 4 * found_at + budget / 3
            && archive.best_level().map(|entry| entry.hits).sum::<usize>() > 3;
        if is_exact(best) || is_confirmed && has_stood || has_endured {
            Some(Stop::Settled)
        } else {
            spent
        }
    }
}
