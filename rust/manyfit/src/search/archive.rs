//! The distinct ends of a search's solves, best first. Ranking and merging have their home here.

use std::cmp::Ordering;

use super::job::Outcome;
use super::screen::Term;
use crate::local::{Solution, divergence};
use crate::statistics::Uncertainty;
use crate::status::Status;

/// Where some solves ended.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The best of them.
    pub solution: Solution,
    /// Present once that has been solved to the end.
    pub uncertainty: Option<Uncertainty>,
    /// How many they are.
    pub hits: usize,
    /// How many of those owed nothing to earlier results.
    pub fresh_hits: usize,
    /// The index of the first.
    pub first: usize,
}

impl Entry {
    /// The entry of start number `index`.
    pub fn new(outcome: Outcome, index: usize, is_fresh: bool) -> Self {
        let Outcome { solution, uncertainty } = outcome;
        Self { solution, uncertainty, hits: 1, fresh_hits: usize::from(is_fresh), first: index }
    }

    /// Whether its status is final.
    pub fn is_finished(&self) -> bool {
        self.uncertainty.is_some()
    }

    /// Whether it is a certified minimum.
    pub fn is_minimum(&self) -> bool {
        self.is_finished() && self.solution.status.is_success()
    }

    /// Whether it lies in a flat valley.
    pub fn is_flat(&self) -> bool {
        self.uncertainty
            .as_ref()
            .is_some_and(|uncertainty| uncertainty.undetermined.contains(&true))
    }

    /// The height of `term` in standard errors, given the model's `linear` parameters; zero if unknown.
    pub(super) fn significance(&self, term: &Term, linear: &[usize]) -> f64 {
        let error = |j: usize| self.uncertainty.as_ref().map_or(f64::NAN, |u| u.stderr(j));
        let amplitudes = term.amplitudes.iter().map(|amplitude| linear[amplitude.column]);
        amplitudes.map(|j| self.solution.p[j].abs() / error(j)).fold(0.0, f64::max)
    }

    /// Whether the two are at one point, or in one flat valley.
    fn coincides(&self, other: &Self) -> bool {
        let (a, b) = (&self.solution, &other.solution);
        // With no residual left, a change in the fit is no yardstick, and the parameters' sizes must do.
        let share = if is_exact(a) { 1e-6 } else { 1e-13 };
        let is_close = |j: usize| {
            (a.p[j] - b.p[j]).abs()
                <= 1e-3 * a.lengths[j].min(b.lengths[j])
                    + share * a.magnitudes[j].min(b.magnitudes[j])
        };
        // A solve that has converged in a known flat valley needs no finishing to belong to it.
        let is_loose = |entry: &Self, known: &Self, j: usize| match &entry.uncertainty {
            Some(uncertainty) => uncertainty.undetermined[j],
            None => entry.solution.status.is_success() && known.is_minimum(),
        };
        same_level(a, b)
            && (0..a.p.len())
                .all(|j| is_close(j) || is_loose(self, other, j) && is_loose(other, self, j))
    }

    /// Takes in the solves of `other`, and keeps the more conclusive end.
    pub fn absorb(&mut self, mut other: Self) {
        let standing = |entry: &Self| {
            (entry.is_minimum(), entry.is_finished(), std::cmp::Reverse(entry.first))
        };
        if standing(&other) > standing(self) {
            std::mem::swap(self, &mut other);
        }
        self.hits += other.hits;
        self.fresh_hits += other.fresh_hits;
        self.first = self.first.min(other.first);
    }
}

/// Whether the residuals vanish, so that nothing can be better.
pub fn is_exact(solution: &Solution) -> bool {
    solution.violation == 0.0 && (2.0 * solution.cost).sqrt() <= 100.0 * solution.noise
}

/// Feasible points by cost, then infeasible ones by violation, then those never evaluated.
pub fn rank(a: &Solution, b: &Solution) -> Ordering {
    // Among the last, a diagnosis is worth more than the news that the run was stopped.
    let key = |s: &Solution| (s.violation, sure_cost(s), s.status as u8);
    key(a).partial_cmp(&key(b)).unwrap_or(Ordering::Equal)
}

/// The cost with its blur counted against it, so that no point wins by its rounding errors.
fn sure_cost(solution: &Solution) -> f64 {
    if solution.blur > 0.0 {
        0.5 * ((2.0 * solution.cost).sqrt() + solution.blur).powi(2)
    } else {
        solution.cost
    }
}

/// Whether two feasible points have the same cost, to the accuracy of exploration.
pub fn same_level(a: &Solution, b: &Solution) -> bool {
    within(a, b, 2e-7)
}

/// Whether two feasible points agree on the cost, as closely as a model with an ODE solver or a
/// quadrature inside can be expected to.
pub fn agrees(a: &Solution, b: &Solution) -> bool {
    within(a, b, 5e-6)
}

/// Whether `leader` is ahead of `other` by next to nothing, or by no more than its own rounding.
pub fn ties_with(leader: &Solution, other: &Solution) -> bool {
    let residual_norm = (2.0 * leader.cost).sqrt();
    within(
        leader,
        other,
        1e-9 + if residual_norm > 0.0 { (leader.noise / residual_norm).min(1e-6) } else { 0.0 },
    )
}

fn within(a: &Solution, b: &Solution, tolerance: f64) -> bool {
    let (first, second) = ((2.0 * sure_cost(a)).sqrt(), (2.0 * sure_cost(b)).sqrt());
    let noise =
        if is_exact(a) && is_exact(b) { f64::INFINITY } else { 20.0 * a.noise.min(b.noise) };
    a.violation == 0.0 && b.violation == 0.0 && (first - second).abs() <= tolerance * first + noise
}

/// Entries in order of rank.
pub struct Archive {
    /// The entries.
    pub entries: Vec<Entry>,
    /// Entries past this many are forgotten.
    capacity: usize,
}

impl Archive {
    /// An archive from which `keep` minima will be taken.
    pub fn new(keep: usize) -> Self {
        Self { entries: Vec::new(), capacity: keep.saturating_mul(4).saturating_add(512) }
    }

    /// Adds `entry`, or merges it with the one that it coincides with.
    pub fn insert(&mut self, mut entry: Entry) {
        let mut k =
            self.entries.partition_point(|known| rank(&known.solution, &entry.solution).is_le());
        while k > 0 && same_level(&self.entries[k - 1].solution, &entry.solution) {
            k -= 1;
        }
        while self.entries.get(k).is_some_and(|known| same_level(&known.solution, &entry.solution))
        {
            if self.entries[k].coincides(&entry) {
                entry.absorb(self.entries.remove(k))
            } else {
                k += 1
            }
        }
        let position =
            self.entries.partition_point(|known| rank(&known.solution, &entry.solution).is_le());
        self.entries.insert(position, entry);
        self.entries.truncate(self.capacity);
    }

    /// The best feasible solution.
    pub fn best(&self) -> Option<&Solution> {
        self.entries.first().map(|entry| &entry.solution).filter(|best| best.violation == 0.0)
    }

    /// The entries as good as the best, which may be its mirror images.
    pub fn best_level(&self) -> impl Iterator<Item = &Entry> {
        self.entries
            .iter()
            .take_while(|entry| same_level(&entry.solution, &self.entries[0].solution))
    }

    /// One entry for each distinct cost at which solves converged.
    pub fn levels(&self) -> Vec<&Solution> {
        let converged = self
            .entries
            .iter()
            .map(|entry| &entry.solution)
            .filter(|solution| solution.status == Status::Converged);
        let mut levels: Vec<_> = converged.collect();
        levels.dedup_by(|later, first| same_level(later, first));
        levels
    }

    /// The positions of the entries to finish after a round. Solves cut short in a slow valley all
    /// differ; finishing the best shows where it leads.
    pub fn leaders(&self) -> Vec<usize> {
        const LEADERS: usize = 3;
        let is_open = |&k: &usize| {
            let entry = &self.entries[k];
            // One that was only out of evaluations has not shown itself to be slow.
            let is_slow =
                !matches!(entry.solution.status, Status::Converged | Status::EvaluationLimit);
            (k == 0 || is_slow) && !entry.is_finished() && entry.solution.violation == 0.0
        };
        (0..self.entries.len().min(LEADERS)).filter(is_open).collect()
    }

    /// The positions of the entries to finish next, so that `keep` minima lead the archive. If
    /// `ties_are_copies`, as they are in a fit to data, rivals of other costs come before them.
    pub fn finalists(&self, keep: usize, ties_are_copies: bool) -> Vec<usize> {
        /// So many entries compete for first place, if they tie with the best or nothing has converged.
        const CONTENDERS: usize = 8;
        let (mut chosen, mut count) = (Vec::<usize>::new(), 0);
        let mut room_for_copies = keep.saturating_sub(self.levels().len());
        for (k, entry) in self.entries.iter().enumerate() {
            let is_tied = |known: usize| same_level(&self.entries[known].solution, &entry.solution);
            let is_contender = is_tied(0) && k < CONTENDERS;
            if count >= keep && !is_contender || k > 0 && entry.solution.violation > 0.0 {
                break;
            }
            let is_success = entry.solution.status.is_success();
            let is_copy = ties_are_copies && is_success && k > 0 && is_tied(k - 1);
            let has_room = !is_copy || room_for_copies > 0;
            room_for_copies -= usize::from(is_copy && has_room);
            // A solve that was going nowhere is taken up again only if it is among the very best.
            let is_promising = is_success && (has_room || is_contender)
                || k < keep.min(2)
                || count == 0 && k < CONTENDERS;
            // One finished point of a valley may account for the others, so they wait their turn.
            let must_wait = chosen.last().is_some_and(|&last| is_tied(last));
            if !entry.is_finished() && is_promising && !must_wait && entry.solution.cost.is_finite()
            {
                chosen.push(k);
            }
            count += usize::from(is_success && has_room);
        }
        chosen
    }

    /// Merges minima of one cost with no rise between them: a minimum of higher order is so flat
    /// that solves stop at different places in it.
    pub fn merge_level_minima(
        &mut self,
        mut is_level_between: impl FnMut(&Solution, &Solution) -> bool,
    ) {
        const MOST_NEIGHBOURS: usize = 16;
        let mut k = 1;
        while let Some(entry) = self.entries.get(k) {
            let is_tied = |&i: &usize| {
                entry.is_minimum() && same_level(&self.entries[i].solution, &entry.solution)
            };
            let tied = (0..k).rev().take_while(is_tied).take(MOST_NEIGHBOURS);
            let mut minima = tied.filter(|&i| self.entries[i].is_minimum());
            match minima.find(|&i| is_level_between(&self.entries[i].solution, &entry.solution)) {
                Some(twin) => {
                    let entry = self.entries.remove(k);
                    self.entries[twin].absorb(entry);
                }
                None => k += 1,
            }
        }
    }

    /// Takes back the verdict on a flat minimum that is only the far end of a solve that diverged.
    pub fn spread_divergence(&mut self) {
        let solutions = self.entries.iter().map(|entry| &entry.solution);
        let diverged: Vec<_> =
            solutions.filter(|s| s.status == Status::Unbounded).cloned().collect();
        for entry in self.entries.iter_mut().filter(|entry| entry.is_minimum()) {
            let Entry { solution, uncertainty: Some(uncertainty), .. } = entry else { continue };
            // With no degree of freedom every error is infinite, however well determined the point is.
            let is_telling = |j: usize| uncertainty.dof > 0 || uncertainty.undetermined[j];
            let stderr = |j: usize| if is_telling(j) { uncertainty.stderr(j) } else { 0.0 };
            let leads_here = |path: &&Solution| divergence::leads_to(path, solution, stderr);
            if let Some(path) = diverged.iter().find(leads_here) {
                solution.adopt_verdict(path);
            }
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::region::Region;

    /// A certified minimum of one parameter.
    pub fn minimum(index: usize, p: f64, cost: f64) -> Entry {
        let solution = Solution {
            p: vec![p],
            cost,
            status: Status::Converged,
            violation: 0.0,
            lengths: vec![1.0],
            ..Solution::new(&Region::unbounded(1))
        };
        Entry::new(Outcome { solution, uncertainty: Some(Uncertainty::unknown(1)) }, index, true)
    }

    /// The ends of starts at these costs. Equal costs are at one point.
    pub fn archive_of(costs: &[f64]) -> Archive {
        let mut archive = Archive::new(10);
        costs.iter().enumerate().for_each(|(k, &cost)| archive.insert(minimum(k, cost, cost)));
        archive
    }

    #[test]
    fn ends_at_one_point_merge_and_mirror_images_do_not() {
        let mut archive = archive_of(&[3.0, 1.0, 3.0, 1.0, 2.0]);
        archive.insert(minimum(5, -1.0, 1.0));
        let entries: Vec<_> =
            archive.entries.iter().map(|e| (e.solution.p[0], e.hits, e.first)).collect();
        assert_eq!(entries, [(1.0, 2, 1), (-1.0, 1, 5), (2.0, 1, 4), (3.0, 2, 0)]);
        assert_eq!(archive.levels().len(), 3);
    }

    #[test]
    fn a_minimum_is_the_end_of_a_divergence_only_if_the_data_leave_it_open() {
        let verdict = |dof: usize, is_undetermined: bool| {
            let (mut archive, mut end, mut runaway) =
                (Archive::new(10), minimum(0, 50.0, 1.0), minimum(1, 20.0, 1.0001));
            let (covariance, undetermined) = (vec![f64::INFINITY], vec![is_undetermined]);
            end.uncertainty = Some(Uncertainty { covariance, undetermined, dof });
            (runaway.solution.status, runaway.solution.offender) = (Status::Unbounded, Some(0));
            archive.insert(end);
            archive.insert(runaway);
            archive.spread_divergence();
            archive.entries[0].solution.status
        };
        assert_eq!(verdict(5, false), Status::Unbounded);
        assert_eq!(verdict(0, true), Status::Unbounded);
        assert_eq!(verdict(0, false), Status::Converged);
    }
}
