//! Joint solves on one sample of the curves, and the distinct ends that they reach.

use std::collections::BTreeMap;

use super::assemble::Joint;
use super::candidates::fit_alone;
use super::elimination::ROUNDING;
use super::ensemble::Member;
use super::own::{OwnFits, Purpose};
use super::reduced::{Reduced, SharedConstraints};
use crate::local::{Goal, LocalJob, LocalSolver, Projection};
use crate::options::{Options, Starts};
use crate::search::{Archive, Entry, Outcome, rank};
use crate::status::Status;

/// A start that has not settled after this many passes over the curves is not the best one.
const EXPLORING_PASSES: u64 = 40;
/// The most times that a minimum is solved again because some curves had better fits of their own.
const MOST_REVISIONS: u64 = 5;
/// A curve's other fit is better if its cost is lower by this share.
const LEAST_GAIN: f64 = 1e-7;
/// The starts that show whether a curve can be fitted at all.
const VETTING_STARTS: usize = 8;
/// The most moves towards shared values that all curves can take. Each about halves those that cannot.
const MOST_MOVES: usize = 24;

/// Shared values at which a curve has a feasible point, or why it has none at all.
pub type Vetted = BTreeMap<Member, Result<Vec<f64>, Status>>;

pub struct Stage<'a> {
    options: &'a Options,
    pub members: Vec<Member>,
    pub vetted: Vetted,
    pub archive: Archive,
    /// The shared values of each entry, and the own fits there or very near.
    ends: Vec<(Vec<f64>, OwnFits)>,
    /// Whether some shared values have suited all members.
    is_feasible: bool,
}

impl<'a> Stage<'a> {
    /// On those `members` that have not been `vetted` as hopeless.
    pub fn new(options: &'a Options, members: &[Member], vetted: Vetted) -> Self {
        let mut members = members.to_vec();
        members.retain(|member| vetted.get(member).is_none_or(Result::is_ok));
        members.sort_unstable();
        let archive = Archive::new(options.keep);
        Self { options, members, vetted, archive, ends: Vec::new(), is_feasible: false }
    }

    /// The own fits that belong to an entry.
    pub fn fits_of(&self, entry: &Entry) -> Option<&OwnFits> {
        self.ends.iter().rev().find(|(p, _)| *p == entry.solution.p).map(|(_, fits)| fits)
    }

    /// The finished entries, best first.
    pub fn ranked(&self, has_guess: bool) -> Vec<Entry> {
        let mut archive = Archive::new(self.options.keep);
        archive.entries.clone_from(&self.archive.entries);
        rank(archive, has_guess, |_| true)
    }

    /// Searches for the own parameters at these `shared` values.
    ///
    /// Until some values have suited all curves, one that has no feasible point is fitted alone. If it
    /// still has none it is left out, and otherwise its values are tried instead.
    pub fn place(
        &mut self,
        joint: &Joint<'_, '_>,
        shared: &[f64],
        starts: &Starts,
    ) -> Result<OwnFits, Status> {
        let (ensemble, region, mut shared) =
            (joint.ensemble, &joint.setting.region, shared.to_vec());
        let mut moves = 0;
        loop {
            // If this fails, so does the joint solve, which can say why.
            let is_inside =
                Projection::new(region, self.options).project(region, &mut shared).is_ok();
            let fits =
                ensemble.search_own(&self.members, &shared, starts.clone(), self.options.seed)?;
            let failed: Vec<_> = fits.failures().map(|k| self.members[k]).collect();
            self.is_feasible |= failed.is_empty();
            if self.is_feasible || !is_inside || moves == MOST_MOVES {
                return Ok(fits);
            }
            moves += 1;
            self.vet(joint, &failed)?;
            let mut remedies = failed.iter().filter_map(|member| self.vetted[member].as_ref().ok());
            let count = remedies.clone().count();
            if let Some(remedy) = remedies.nth(count / 2).filter(|_| count == failed.len()) {
                shared.clone_from(remedy);
            }
        }
    }

    fn vet(&mut self, joint: &Joint<'_, '_>, members: &[Member]) -> Result<(), Status> {
        let new: Vec<_> =
            members.iter().copied().filter(|new| !self.vetted.contains_key(new)).collect();
        let all = fit_alone(joint.ensemble, &new, Starts::Count(VETTING_STARTS), 1)?;
        for (member, findings) in new.into_iter().zip(all) {
            let end = &findings.entries[0].solution;
            let is_feasible = end.violation == 0.0 && end.cost.is_finite();
            let shared = is_feasible.then(|| joint.ensemble.partition.shared_of(&end.p));
            self.vetted.insert(member, shared.ok_or(end.status));
        }
        self.members.retain(|member| self.vetted.get(member).is_none_or(Result::is_ok));
        Ok(())
    }

    /// Solves from `start`, far enough to tell where it leads. Returns the cost there.
    pub fn explore(
        &mut self,
        joint: &Joint<'_, '_>,
        start: OwnFits,
        index: usize,
    ) -> Result<f64, Status> {
        let (outcome, fits) = self.solve(joint, &start, Goal::Explore)?;
        self.enter(joint, Entry::new(outcome, index, true), fits)
    }

    /// Solves from `start` to the end, on behalf of the starts that led to the entry `origin`.
    ///
    /// The own parameters stay in their basins as the shared ones move, so at the end they are
    /// searched for again, if that is to be `revised`.
    pub fn finish(
        &mut self,
        joint: &Joint<'_, '_>,
        start: &OwnFits,
        origin: &Entry,
        is_revised: bool,
    ) -> Result<f64, Status> {
        let (ensemble, mut iterations) = (joint.ensemble, origin.solution.iterations);
        let (mut outcome, mut fits) = self.solve(joint, start, Goal::Certify)?;
        for revision in (1..=MOST_REVISIONS).filter(|_| is_revised && !ensemble.is_convex) {
            let (shared, seed) = (&outcome.solution.p, self.options.seed.wrapping_add(revision));
            if outcome.solution.violation > 0.0 {
                break;
            }
            let compared = (|| {
                let now =
                    ensemble.reduce(&self.members, &fits, shared, Purpose::Step(Goal::Certify))?;
                Ok((now, ensemble.search_own(&self.members, shared, Starts::Auto, seed)?))
            })();
            // A run that is stopped keeps the point that it has.
            let Ok::<_, Status>((mut now, other)) = compared else { break };
            let noise = (ROUNDING * now.totals.size).powi(2);
            if !now.fits.adopt_better(&other, |cost| LEAST_GAIN * cost + noise) {
                fits = now.fits;
                break;
            }
            iterations += outcome.solution.iterations;
            let Ok(revised) = self.solve(joint, &now.fits, Goal::Certify) else { break };
            (outcome, fits) = revised;
        }
        outcome.solution.iterations += iterations;
        let Outcome { solution, uncertainty } = outcome;
        self.enter(joint, Entry { solution, uncertainty, ..*origin }, fits)
    }

    /// Finishes the entries that were explored, until `keep` minima lead the archive.
    pub fn finish_best(
        &mut self,
        joint: &Joint<'_, '_>,
        keep: usize,
        is_revised: bool,
    ) -> Result<(), Status> {
        // Each finished entry that proves to be no minimum makes room for another.
        for _ in 0..2 * keep.min(self.archive.entries.len()) + 2 {
            let Some(&k) = self.archive.finalists(keep, true).first() else { break };
            let Some(start) = self.fits_of(&self.archive.entries[k]).cloned() else { break };
            let origin = self.archive.entries.remove(k);
            let finished = self.finish(joint, &start, &origin, is_revised);
            if finished.is_err() {
                self.archive.insert(origin);
            }
            finished?;
        }
        Ok(())
    }

    fn enter(&mut self, joint: &Joint<'_, '_>, entry: Entry, fits: OwnFits) -> Result<f64, Status> {
        let solution = &entry.solution;
        let cost = if solution.violation == 0.0 { solution.cost } else { f64::INFINITY };
        self.ends.push((solution.p.clone(), fits));
        self.archive.insert(entry);
        self.ends.retain(|(p, _)| self.archive.entries.iter().any(|entry| entry.solution.p == *p));
        joint.ensemble.cancellation.status().map(|()| cost)
    }

    /// One local solve of the reduced problem.
    fn solve(
        &self,
        joint: &Joint<'_, '_>,
        start: &OwnFits,
        goal: Goal,
    ) -> Result<(Outcome, OwnFits), Status> {
        let (ensemble, region) = (joint.ensemble, &joint.setting.region);
        let mut outcome = Outcome::blank(region);
        let mut reduced = Reduced::new(ensemble, &self.members, start, Purpose::Step(goal))?;
        let first = &reduced.best().fits;
        let obstacle = first.failures().next().map(|k| first.status[k]);
        if let Some(&member) = self.members.first() {
            let constraints = &mut SharedConstraints::new(ensemble, member);
            let task = &mut reduced.task(constraints, region);
            let evaluation_limit = (goal == Goal::Explore).then_some(EXPLORING_PASSES);
            let job =
                LocalJob { data: 0, p: &start.shared, magnitudes: &[], goal, evaluation_limit };
            LocalSolver::new(task, self.options).solve(
                task,
                &[job],
                None,
                &mut |_, solution, uncertainty| {
                    outcome =
                        Outcome { solution: solution.clone(), uncertainty: uncertainty.cloned() };
                },
            );
        }
        // To the joint solve, a curve with no feasible point is only a cost that is not finite.
        if (outcome.solution.status, obstacle) == (Status::NotFinite, Some(Status::Infeasible)) {
            outcome.solution.status = Status::Infeasible;
        }
        let is_diverging = |known| reduced.best().is_diverging(&ensemble.partition.own, known);
        if outcome.solution.status.is_success()
            && outcome.uncertainty.as_ref().is_some_and(is_diverging)
        {
            outcome.solution.status = Status::Unbounded;
        }
        let fits = reduced.into_fits(&outcome.solution.p);
        Ok((outcome, fits))
    }
}
