//! The distinct ends of a search's solves, best first. Ranking and merging have their home here.

use std::cmp::Ordering;

use super::job::Outcome;
use crate::local::Solution;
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

    /// Whether the two are at one point, or in one flat valley.
    fn coincides(&self, other: &Self) -> bool {
        let (a, b) = (&self.solution, &other.solution);
        // With no residual left, a change in the fit is no yardstick, and the parameters' sizes must do.
        let share = if is_exact(a) { 1e-6 } else { 1e-13 };
        let is_close = |j: usize| {
            (a.p[j] - b.p[j]).abs()
                <= 1e-3 * a.lengths[j].min(b.lengths[j]) + share * a.ranges[j].min(b.ranges[j])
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

/// Whether `leader` is ahead of `other` by next to nothing, or by no more than its own rounding.
fn ties_with(leader: &Solution, other: &Solution) -> bool {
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
    /// A archive from which `keep` minima will be taken.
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

    /// Takes back the verdict on a flat minimum that is only the far end of another solve's runaway.
    pub fn spread_runaways(&mut self) {
        let runaways: Vec<_> = self
            .entries
            .iter()
            .map(|entry| &entry.solution)
            .filter(|solution| solution.status == Status::Unbounded)
            .filter_map(|solution| solution.culprit.map(|j| (j, solution.p[j], solution.cost)))
            .collect();
        for entry in self.entries.iter_mut().filter(|entry| entry.is_minimum()) {
            let Entry { solution, uncertainty: Some(uncertainty), .. } = entry else { continue };
            let leads_here = |&&(j, p, cost): &&(usize, f64, f64)| {
                uncertainty.stderr(j) > 100.0 * solution.p[j].abs()
                    && solution.p[j] / p >= 0.1
                    && (cost - solution.cost).abs() <= 1e-3 * cost
            };
            if let Some(&(j, ..)) = runaways.iter().find(leads_here) {
                (solution.status, solution.culprit) = (Status::Unbounded, Some(j));
            }
        }
    }

    /// The finished entries. Where costs tie, certified minima come first, then the one reached from
    /// the guess, if there `is_guess`, then those with smaller terms, fewer negative values, then the more often hit.
    pub fn into_ranking(self, is_guess: bool, is_signed: impl Fn(usize) -> bool) -> Vec<Entry> {
        let mut entries: Vec<_> = self.entries.into_iter().filter(Entry::is_finished).collect();
        let preference = |entry: &Entry, least_noise: f64| {
            let negatives = entry
                .solution
                .p
                .iter()
                .enumerate()
                .filter(|&(j, &p)| p < 0.0 && is_signed(j))
                .count();
            (
                !entry.is_minimum(),
                !(is_guess && entry.first == 0),
                entry.is_flat(),
                // Larger terms for the same fit mark an alias of a frequency, or a needless cancellation.
                entry.solution.noise > 2.0 * least_noise,
                negatives,
                std::cmp::Reverse(entry.hits),
                entry.first,
            )
        };
        let mut first = 0;
        while first < entries.len() {
            let leader = &entries[first].solution;
            let ties = entries[first + 1..]
                .iter()
                .take_while(|entry| ties_with(leader, &entry.solution))
                .count();
            let tied = &mut entries[first..=first + ties];
            let least_noise = tied
                .iter()
                .filter(|entry| !entry.is_flat())
                .map(|entry| entry.solution.noise)
                .fold(f64::INFINITY, f64::min);
            tied.sort_by_key(|entry| preference(entry, least_noise));
            first += ties + 1;
        }
        entries
    }
}
