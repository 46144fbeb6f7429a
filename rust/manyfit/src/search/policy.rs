//! Which starts to make next.

use super::Structure;
use super::archive::{Archive, Entry};
use super::evidence::Evidence;
use super::job::{Job, Origin};
use super::screen::{Draws, Tournament};
use super::starts::{Fringes, LazySampler};
use super::stopping::{Progress, budget};
use crate::linalg::axpy;
use crate::local::{Goal, Solution};
use crate::objective::Task;

/// Starts in a full round. Rounds are reduced in order, so their size must not depend on the threads.
pub const ROUND: usize = 16;
/// The first [`ROUND`] starts come from the table. Most searches end early, so the first rounds are
/// short: they end after this many starts in all.
const TABLE_ROUNDS: [usize; 4] = [1, 4, 8, ROUND];
/// A curve's own table has this share of the size of a batch's, since no other curve repays its cost:
/// for a single start, for a few, and for a full round or a sum of many terms.
const OWN_TABLE_SHARES: [f64; 3] = [0.125, 0.25, 0.5];
/// A start from a table is near its minimum, or is not worth more evaluations than this.
const TABLE_EVALUATIONS: u64 = 30;
/// With this many terms, no tournament gets them all right, and rounds are this short, since each
/// exchange should build on the last.
pub const MANY_TERMS: usize = 6;
const SHORT_ROUND: usize = 4;
/// A term is tried in this many more places than the next more significant one.
const RANKS_PER_TERM: usize = 3;
/// The tournament sizes of a round, in turn. Screening by cost can favour the wrong basin, so
/// some starts go unscreened.
const SIZES: [usize; 8] = [64, 1, 16, 32, 4, 8, 1, 32];
/// Which minimum each variation of a round starts from, by its rank: mostly the best.
const VARIED_RANKS: [usize; 8] = [0, 0, 2, 0, 0, 3, 0, 4];
/// While an opaque model is far from its data, every so many starts scan the decades.
const SCAN_PERIOD: usize = 8;
/// A guess that leaves only noise in a costly model is checked by this many starts, none of which may
/// take more evaluations than the guess did.
const CHECKS_OF_GUESS: usize = 3;
/// A rugged landscape gets larger tournaments only while they evaluate fewer rows than this for each
/// candidate of a usual one.
const CANDIDATE_ROWS: f64 = 1e5;
/// The starts around a minimum of a model with kinks lie this many standard errors from it.
const NEIGHBOURS: [f64; 3] = [0.7, 1.5, 3.0];
/// Those among fringes lie 1, 2, 4 and so on from it.
const MOST_DOUBLINGS: u32 = 16;

/// The state of one search's choices.
#[derive(Default)]
pub struct Policy {
    pub progress: Progress,
    /// The growths so far, and the candidates drawn.
    growths: usize,
    candidates: u64,
}

impl Policy {
    /// The next jobs: no more than `most`.
    pub fn round(
        &mut self,
        task: &Task<'_>,
        structure: &Structure,
        archive: &Archive,
        most: usize,
    ) -> Vec<Job> {
        let (terms, first) = (structure.term_count(), self.progress.drawn);
        let is_tabled = terms > 0 && first < ROUND || terms >= MANY_TERMS;
        let end = match TABLE_ROUNDS.into_iter().find(|&end| end > first) {
            _ if terms >= MANY_TERMS && first > 0 => first + SHORT_ROUND,
            Some(_) if terms == 1 && self.progress.wants_rivals => ROUND,
            Some(end) if is_tabled => end,
            // A search for a set number of starts has no verdict to wait for.
            _ if most < usize::MAX => first + (first / 4).clamp(ROUND, 256 * ROUND),
            _ => first + ROUND,
        };
        let numbers = first..end.min(first.saturating_add(most));
        (self.progress.drawn, self.progress.starts) =
            (numbers.end, self.progress.starts + numbers.len());

        let best = archive.entries.first().filter(|best| best.solution.violation == 0.0);
        let is_large = numbers.len() >= ROUND || terms >= MANY_TERMS;
        let is_small = end == 1 && terms == 1;
        let size = structure
            .own_draws(OWN_TABLE_SHARES[if is_large { 2 } else { usize::from(!is_small) }]);
        if is_tabled && terms == 1 {
            let (skipped, candidates) =
                (if structure.table.is_some() { 0 } else { first }, self.candidates);
            self.candidates += size as u64;
            let draws = |k: usize| Draws { first: candidates, size, rank: k - skipped };
            return numbers.map(|k| table_job(Origin::Growth(draws(k)), end == 1)).collect();
        }

        let mut levels = if is_tabled { Vec::new() } else { archive.levels() };
        // A frequency has many narrow basins, and many distinct costs show that there are such. A
        // candidate is much cheaper than a solve.
        let ruggedness = (structure.cycles / 50.0).clamp(1.0, 200.0);
        let affordable = (CANDIDATE_ROWS / task.residuals.rows() as f64).max(1.0);
        let effort = ruggedness.min(affordable) * (levels.len() as f64 / 12.0).clamp(1.0, 8.0);
        levels.splice(..0, archive.best());
        let scans = structure.has_unknown_sizes
            && first > 0
            && self.progress.evidence == Evidence::Structured;
        let job = |k: usize| match best {
            Some(best) if terms > 1 && !k.is_multiple_of(4) && (is_tabled || k % 4 == 3) => {
                self.exchange(task, structure, best, size)
            }
            _ if terms > 1
                && (k.is_multiple_of(ROUND)
                    || is_tabled && terms < MANY_TERMS
                    || best.is_none()) =>
            {
                self.growth(terms, size, end == 1)
            }
            _ if scans && k.is_multiple_of(SCAN_PERIOD) => {
                Job::new(Origin::Scan(self.take_candidates(1)), Goal::Explore, None)
            }
            Some(best) if is_tabled => self.exchange(task, structure, best, size),
            _ => self.tournament(task, structure, &levels, k, effort),
        };
        numbers.map(job).collect()
    }

    /// Starts around the `best` minimum, closer than any table's spacing. Each best cost gets them once.
    pub fn neighbours(
        &mut self,
        task: &Task<'_>,
        structure: &Structure,
        sampler: &LazySampler<'_>,
        best: &Entry,
    ) -> Vec<Job> {
        let is_due = self.progress.starts < 2 * budget(structure)
            && !std::mem::replace(&mut self.progress.is_surrounded, true);
        let (p, mut starts) = (&best.solution.p, Vec::new());
        let Some(uncertainty) = best.uncertainty.as_ref().filter(|_| is_due) else {
            return Vec::new();
        };
        // Wherever a kink passes a data point, the cost has a ridge that can hide a better minimum.
        for j in (0..p.len()).filter(|j| structure.has_kinks && !task.linear.contains(j)) {
            let column = &uncertainty.covariance[j * p.len()..][..p.len()];
            for distance in NEIGHBOURS.into_iter().flat_map(|distance| [distance, -distance]) {
                let mut start = p.clone();
                axpy(distance / uncertainty.stderr(j), column, &mut start);
                starts.push(start);
            }
        }
        if structure.has_fringes {
            for Fringes { parameter, spacing, count } in
                sampler.with(None, |sampler| sampler.fringes(p))
            {
                let doublings = (0..MOST_DOUBLINGS).map(|k| f64::from(1 << k));
                for hop in doublings.take_while(|&hop| hop <= count).flat_map(|hop| [hop, -hop]) {
                    let mut start = p.clone();
                    start[parameter] += hop * spacing;
                    starts.push(start);
                }
            }
        }
        starts.retain(|start| start.iter().all(|p| p.is_finite()));
        self.progress.starts += starts.len();
        starts.into_iter().map(|start| table_job(Origin::Point(start, Vec::new()), false)).collect()
    }

    /// The few, short starts that check a guess which took this many `evaluations`.
    pub fn checks_of_guess(&mut self, evaluations: u64) -> Vec<Job> {
        self.progress.starts += CHECKS_OF_GUESS;
        let check = |_| {
            let size = (evaluations as usize / 4).clamp(1, ROUND);
            let tournament = Tournament::new(self.take_candidates(size), size, false);
            Job::new(Origin::Tournament(tournament), Goal::Explore, Some(evaluations))
        };
        (0..CHECKS_OF_GUESS).map(check).collect()
    }

    /// The start that completes a partial `guess`.
    pub fn completion(&mut self, task: &Task<'_>, guess: &[f64]) -> Job {
        let is_open = |j: usize| guess[j].is_nan() || task.region.is_pinned(j);
        let (size, solves_linear) = (SIZES[0], task.linear.iter().all(|&j| is_open(j)));
        let (first, imposed) = (self.take_candidates(size), Some(guess.to_vec()));
        let tournament = Tournament { imposed, ..Tournament::new(first, size, solves_linear) };
        Job::new(Origin::Tournament(tournament), Goal::Explore, None)
    }

    fn take_candidates(&mut self, count: usize) -> u64 {
        self.candidates += count as u64;
        self.candidates - count as u64
    }

    fn growth(&mut self, terms: usize, size: usize, is_first: bool) -> Job {
        let draws = Draws { first: self.take_candidates(terms * size), size, rank: self.growths };
        self.growths += 1;
        table_job(Origin::Growth(draws), is_first && terms < MANY_TERMS)
    }

    /// Exchanges pair the terms, from the least significant on, with the places, from the best on.
    /// Every other one splits a like term, if there is one.
    fn exchange(
        &mut self,
        task: &Task<'_>,
        structure: &Structure,
        best: &Entry,
        size: usize,
    ) -> Job {
        let terms = structure.terms.as_ref().map_or(&[][..], |terms| &terms.terms);
        let significance = |term: usize| best.significance(&terms[term], task.linear);
        let mut order: Vec<usize> = (0..terms.len()).collect();
        order.sort_by(|&a, &b| significance(a).total_cmp(&significance(b)));
        let diagonals = (0..).flat_map(|sum| {
            (0..=sum / RANKS_PER_TERM).map(move |term| (term, sum - RANKS_PER_TERM * term))
        });
        let mut pairs = diagonals.filter(|&(term, rank)| term < terms.len() && rank < ROUND);
        let (term, rank) =
            pairs.nth(self.progress.exchanges / 2 % (terms.len() * ROUND)).unwrap_or_default();
        self.progress.exchanges += 1;
        let has_like =
            terms.iter().filter(|other| other.class == terms[order[term]].class).count() > 1;
        if has_like && self.progress.exchanges % 2 == 1 {
            return table_job(Origin::Split(best.solution.p.clone(), order[term], rank), false);
        }
        let rank = if has_like { rank } else { 2 * rank + 1 - self.progress.exchanges % 2 };
        let draws = Draws { first: self.take_candidates(size), size, rank };
        table_job(Origin::Exchange(best.solution.p.clone(), order[term], draws), false)
    }

    /// Start number `k`. Once there are minima, every other one varies one of these `levels`.
    fn tournament(
        &mut self,
        task: &Task<'_>,
        structure: &Structure,
        levels: &[&Solution],
        k: usize,
        effort: f64,
    ) -> Job {
        let alternates = structure.dimension > 1 && !levels.is_empty();
        let turn = if alternates { k / 2 } else { k } % SIZES.len();
        let varied = (alternates && k % 2 == 1).then(|| VARIED_RANKS[turn].min(levels.len() - 1));
        // Solving for the linear parameters ignores the constraints, and would undo the variety they need.
        let solves_linear =
            task.constraints.is_none() || SIZES[turn] > 16 && structure.dimension > 0;
        let size = match SIZES[turn] {
            _ if solves_linear && structure.dimension == 0 => 1,
            1 if varied.is_none() => 1,
            size if !solves_linear => 1 + size / 8,
            size if varied.is_some() => (size.max(16) as f64 * effort) as usize,
            size => (size as f64 * effort) as usize,
        };
        let (first, base) = (self.take_candidates(size), varied.map(|rank| levels[rank].p.clone()));
        // Starts that keep ending on a plateau may all have a wrong size from the recipe.
        let follows_recipe = !(self.progress.is_on_plateau && k % 4 < 2);
        let tournament =
            Tournament { follows_recipe, base, ..Tournament::new(first, size, solves_linear) };
        Job::new(Origin::Tournament(tournament), Goal::Explore, None)
    }
}

/// The first start from a table is usually the answer, and so is solved to the end at once.
fn table_job(origin: Origin, is_first: bool) -> Job {
    match is_first {
        true => Job::new(origin, Goal::Certify, None),
        false => Job::new(origin, Goal::Explore, Some(TABLE_EVALUATIONS)),
    }
}
