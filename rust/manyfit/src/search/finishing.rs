//! Takes entries out of the archive to be certified, and puts them back with their verdicts.
//!
//! In a sum of many terms, spare ones can always lower the cost a little by cancelling, or by shrinking
//! onto one point. What a user wants is the best fit in which none does. So there, an end that proves to be
//! no minimum gives way to the next.

use std::collections::VecDeque;

use super::archive::{Archive, Entry};
use super::{Job, Origin, Outcome};
use crate::local::{Goal, Solution, divergence};
use crate::status::Status;

/// The finalists are given up once this many more than were asked for have proved to be no minima.
const SPARE_FAILURES: usize = 8;
/// In a sum of many terms, a solve that needs more evaluations than this is following spare ones.
/// The tests for a minimum get theirs on top: so many for each parameter.
const MANY_TERMS_EVALUATIONS: usize = 120;
const TEST_EVALUATIONS: usize = 2;
/// An end that is no minimum gives way during the search to one of at most this many times its cost,
/// and in the report to a minimum of at most that many.
const MOST_RISE_IN_SEARCH: f64 = 1.2;
const MOST_RISE_IN_REPORT: f64 = 2.0;

#[derive(Default)]
pub struct Finishing {
    /// The entries whose jobs are out.
    pending: VecDeque<Entry>,
    /// How many finalists have proved to be no minima, once finalists have been proposed.
    failures: Option<usize>,
    /// The best of the ends that have given way.
    aside: Option<Entry>,
    /// Whether one has given way since the last starts.
    has_given_way: bool,
}

impl Finishing {
    /// Whether no job is out.
    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Appends the jobs that certify the entries at these ascending `positions`.
    pub fn propose(
        &mut self,
        archive: &mut Archive,
        positions: &[usize],
        has_many_terms: bool,
        jobs: &mut Vec<Job>,
    ) {
        positions.iter().rev().for_each(|&k| self.pending.push_front(archive.entries.remove(k)));
        jobs.extend(self.pending.iter().map(|Entry { solution, .. }| {
            let origin = Origin::Point(solution.p.clone(), solution.magnitudes.clone());
            let limit = MANY_TERMS_EVALUATIONS + TEST_EVALUATIONS * solution.p.len();
            Job::new(origin, Goal::Certify, has_many_terms.then_some(limit as u64))
        }));
    }

    /// The same for the next of the best `keep` minima, if any is left.
    pub fn propose_finalists(
        &mut self,
        archive: &mut Archive,
        keep: usize,
        has_data: bool,
        has_many_terms: bool,
        jobs: &mut Vec<Job>,
    ) {
        if *self.failures.get_or_insert(0) < keep.saturating_add(SPARE_FAILURES) {
            self.propose(archive, &archive.finalists(keep, has_data), has_many_terms, jobs);
        }
        // With no minimum to report, the best end gets all the evaluations that its verdict needs.
        let is_cut_short = |best: &Entry| best.solution.status == Status::EvaluationLimit;
        if has_many_terms && self.is_idle() && !archive.entries.iter().any(Entry::is_minimum) {
            self.aside.take().into_iter().for_each(|entry| archive.insert(entry));
            if archive.entries.first().is_some_and(is_cut_short)
                && self.failures != Some(usize::MAX)
            {
                self.failures = Some(usize::MAX);
                self.propose(archive, &[0], false, jobs);
            }
        }
    }

    /// Returns the next of the pending entries to the archive, with the `outcome` of its job.
    pub fn enter(&mut self, outcome: Outcome, archive: &mut Archive) {
        let (Outcome { mut solution, uncertainty }, Some(mut entry)) =
            (outcome, self.pending.pop_front())
        else {
            return;
        };
        let is_stopped = was_stopped(&solution);
        if !is_stopped {
            let is_undetermined =
                uncertainty.as_ref().is_some_and(|u| u.undetermined.contains(&true));
            divergence::inherit(&entry.solution, &mut solution, is_undetermined);
            let is_failure = !solution.status.is_success();
            self.failures =
                self.failures.map(|count| count.saturating_add(usize::from(is_failure)));
            entry.solution.status = solution.status;
        }
        entry.uncertainty = uncertainty;
        // A model that fails at random may fail at a point where it has worked before.
        let has_progressed =
            solution.violation <= entry.solution.violation && solution.cost < entry.solution.cost;
        if solution.cost.is_finite() && (!is_stopped || has_progressed) {
            solution.iterations += entry.solution.iterations;
            entry.solution = solution;
        }
        archive.insert(entry);
    }

    /// In a sum of many terms, takes out the leaders that have proved to be no minima, while another end
    /// is near their cost. Returns whether the new leader should be finished before the next starts.
    pub fn set_aside(&mut self, archive: &mut Archive) -> bool {
        let has_failed = |entry: &Entry| entry.is_finished() && !entry.is_minimum();
        while let [best, next, ..] = &archive.entries[..]
            && has_failed(best)
            && next.solution.cost <= MOST_RISE_IN_SEARCH * best.solution.cost
        {
            let best = archive.entries.remove(0);
            if self.aside.as_ref().is_none_or(|known| best.solution.cost < known.solution.cost) {
                self.aside = Some(best);
            }
        }
        let is_open = archive.entries.first().is_some_and(|best| !best.is_finished());
        self.has_given_way = is_open && !self.has_given_way;
        self.has_given_way
    }

    /// Drops the ends that lead the best minimum of a sum of many terms, unless their cost is far lower.
    /// Returns the least cost of those.
    pub fn conclude(self, archive: &mut Archive) -> Option<f64> {
        self.aside.into_iter().for_each(|entry| archive.insert(entry));
        let first =
            archive.entries.iter().position(Entry::is_minimum).filter(|&first| first > 0)?;
        let least = archive.entries[0].solution.cost;
        (archive.entries[first].solution.cost <= MOST_RISE_IN_REPORT * least).then(|| {
            archive.entries.drain(..first);
            least
        })
    }
}

/// Whether the run's end cut this solve short.
pub fn was_stopped(solution: &Solution) -> bool {
    matches!(solution.status, Status::TimeLimit | Status::Interrupted)
}
