//! Which starts to make next, and when to stop.

use super::Structure;
use super::archive::{Archive, Entry, agrees, is_exact};
use super::evidence::Evidence;
use super::job::{Job, Origin};
use super::screen::{Draws, Tournament};
use crate::local::{Goal, Solution};
use crate::objective::Task;
use crate::status::Stop;

/// Starts in a full round. Rounds are reduced in order, so their size must not depend on the threads.
pub const ROUND: usize = 16;
/// The first [`ROUND`] starts come from the table. Most searches end early, so the first rounds are
/// short: they end after this many starts in all.
const TABLE_ROUNDS: [usize; 4] = [1, 4, 8, ROUND];
/// A curve's own table has this share of the size of a batch's, in the first round and in later ones.
const OWN_TABLE_SHARES: [f64; 2] = [0.25, 0.5];
/// A start from a table is near its minimum, or is not worth more evaluations than this.
const TABLE_EVALUATIONS: u64 = 30;
/// With this many terms, no tournament gets them all right, and rounds are this short, since each
/// exchange should build on the last.
const MANY_TERMS: usize = 6;
const SHORT_ROUND: usize = 4;
/// The tournament sizes of a round, in turn. Screening by cost can favour the wrong basin, so
/// some starts go unscreened.
const SIZES: [usize; 8] = [64, 1, 16, 32, 4, 8, 1, 32];
/// Which minimum each variation of a round starts from, by its rank: mostly the best.
const VARIED_RANKS: [usize; 8] = [0, 0, 2, 0, 0, 3, 0, 4];
/// A guess that leaves only noise in a costly model is checked by this many starts, none of which may
/// take more evaluations than the guess did.
const CHECKS_OF_GUESS: usize = 3;
/// This many starts that reach the best cost are enough, if they are a third of all.
const CONSENSUS: usize = 24;

/// The state of one search's decisions.
#[derive(Default)]
pub struct Policy {
    /// Starts handed out so far.
    pub starts: usize,
    /// Whether the caller wants the rival minima too, and evaluations are cheap enough to look for them.
    pub wants_rivals: bool,
    /// What the best fit so far shows.
    pub evidence: Evidence,
    /// Those starts that came from this policy, the growths among them, and the candidates drawn.
    drawn: usize,
    growths: usize,
    candidates: u64,
    /// Exchanges since the best cost last fell.
    exchanges: usize,
    /// The best solution so far, and the number of starts when its level was found.
    record: Option<(Solution, usize)>,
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
        let (terms, first) = (structure.term_count(), self.drawn);
        let is_tabled = terms > 0 && first < ROUND || terms >= MANY_TERMS;
        let end = match TABLE_ROUNDS.into_iter().find(|&end| end > first) {
            _ if terms >= MANY_TERMS && first > 0 => first + SHORT_ROUND,
            Some(_) if terms == 1 && self.wants_rivals => ROUND,
            Some(end) if is_tabled => end,
            // A search for a set number of starts has no verdict to wait for.
            _ if most < usize::MAX => first + (first / 4).clamp(ROUND, 256 * ROUND),
            _ => first + ROUND,
        };
        let numbers = first..end.min(first.saturating_add(most));
        (self.drawn, self.starts) = (numbers.end, self.starts + numbers.len());

        let best = archive.entries.first().filter(|best| best.solution.violation == 0.0);
        let size = structure.own_draws(OWN_TABLE_SHARES[usize::from(end > 1)]);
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
        let job = |k: usize| match best {
            Some(best) if terms > 1 && k % 4 != 0 && (is_tabled || k % 4 == 3) => {
                self.exchange(task, structure, best, size)
            }
            _ if terms > 1
                && (k % ROUND == 0 || is_tabled && terms < MANY_TERMS || best.is_none()) =>
            {
                self.growth(terms, size, end == 1)
            }
            Some(best) if is_tabled => self.exchange(task, structure, best, size),
            _ => self.tournament(task, structure, &levels, k, effort),
        };
        numbers.map(job).collect()
    }

    /// Whether every start so far was a guess, a check of it, or came from a sample.
    pub fn is_unstarted(&self) -> bool {
        self.drawn == 0
    }

    /// The few, short starts that check a guess which took this many `evaluations`.
    pub fn checks_of_guess(&mut self, evaluations: u64) -> Vec<Job> {
        self.starts += CHECKS_OF_GUESS;
        let check = |_| {
            let size = (evaluations as usize / 4).clamp(1, ROUND);
            let first = self.take_candidates(size);
            let tournament =
                Tournament { first, size, solves_linear: false, base: None, imposed: None };
            Job::new(Origin::Tournament(tournament), Goal::Explore, Some(evaluations))
        };
        (0..CHECKS_OF_GUESS).map(check).collect()
    }

    /// The start that completes a partial `guess`.
    pub fn completion(&mut self, task: &Task<'_>, guess: &[f64]) -> Job {
        let is_open = |j: usize| guess[j].is_nan() || task.region.is_pinned(j);
        let (size, solves_linear) = (SIZES[0], task.linear.iter().all(|&j| is_open(j)));
        let (first, imposed) = (self.take_candidates(size), Some(guess.to_vec()));
        let tournament = Tournament { first, size, solves_linear, base: None, imposed };
        Job::new(Origin::Tournament(tournament), Goal::Explore, None)
    }

    fn take_candidates(&mut self, count: usize) -> u64 {
        self.candidates += count as u64;
        self.candidates - count as u64
    }

    fn growth(&mut self, terms: usize, size: usize, is_first: bool) -> Job {
        let draws = Draws { first: self.take_candidates(terms * size), size, rank: self.growths };
        self.growths += 1;
        table_job(Origin::Growth(draws), is_first)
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
        let significance = |term: usize| {
            let parameters = terms[term].amplitudes.iter().map(|a| task.linear[a.column]);
            let error = |j: usize| best.uncertainty.as_ref().map_or(f64::NAN, |u| u.stderr(j));
            parameters.map(|j| best.solution.p[j].abs() / error(j)).fold(0.0, f64::max)
        };
        let mut order: Vec<usize> = (0..terms.len()).collect();
        order.sort_by(|&a, &b| significance(a).total_cmp(&significance(b)));
        let diagonals = (0..).flat_map(|sum| (0..=sum).map(move |term| (term, sum - term)));
        let mut pairs = diagonals.filter(|&(term, rank)| term < terms.len() && rank < ROUND);
        let (term, rank) =
            pairs.nth(self.exchanges / 2 % (terms.len() * ROUND)).unwrap_or_default();
        self.exchanges += 1;
        let has_like =
            terms.iter().filter(|other| other.class == terms[order[term]].class).count() > 1;
        if has_like && self.exchanges % 2 == 1 {
            return table_job(Origin::Split(best.solution.p.clone(), order[term], rank), false);
        }
        let rank = if has_like { rank } else { 2 * rank + 1 - self.exchanges % 2 };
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
        let tournament = Tournament { first, size, solves_linear, base, imposed: None };
        Job::new(Origin::Tournament(tournament), Goal::Explore, None)
    }

    /// The most starts to make unasked.
    pub fn budget(structure: &Structure) -> usize {
        ROUND * (16 + 4 * structure.dimension.min(28))
    }

    /// Takes note of the best solution. Returns whether its cost is new.
    pub fn follow(&mut self, best: &Solution) -> bool {
        let is_new = self.record.as_ref().is_none_or(|(known, _)| !agrees(known, best));
        if is_new {
            (self.record, self.exchanges) = (Some((best.clone(), self.starts)), 0);
        }
        is_new
    }

    /// Why to stop now, if the search should.
    pub fn verdict(&self, structure: &Structure, archive: &Archive) -> Option<Stop> {
        let Some(best) = archive.best() else {
            return (self.starts >= 8 * ROUND).then_some(Stop::Budget);
        };
        let (terms, budget) = (structure.term_count(), Self::budget(structure));
        let is_unanimous = archive.entries.iter().all(|entry| agrees(best, &entry.solution));
        let least = match self.evidence {
            _ if self.wants_rivals && terms < MANY_TERMS => 2 * ROUND,
            _ if is_exact(best) => 0,
            // A guess alone could be a lesser tone, which a test of two lags can miss.
            Evidence::Conclusive => 1,
            _ if terms == 0 => 2 * ROUND,
            Evidence::White | Evidence::Explained if terms == 1 && is_unanimous => 4,
            Evidence::White | Evidence::Explained => 4 * structure.dimension.min(4),
            Evidence::Structured => ROUND * structure.dimension.min(2),
        };
        if self.drawn < least {
            return None;
        }
        if self.evidence == Evidence::Conclusive || is_exact(best) {
            return Some(Stop::Settled);
        }

        let agreeing = || archive.entries.iter().take_while(|entry| agrees(best, &entry.solution));
        let hits: usize = agreeing().map(|entry| entry.hits).sum();
        let fresh_hits: usize = agreeing().map(|entry| entry.fresh_hits).sum();
        let found_at = self.record.as_ref().map_or(0, |record| record.1);
        let is_settled = if terms >= MANY_TERMS {
            let patience = if self.evidence >= Evidence::White { terms / 2 } else { 3 * terms };
            self.exchanges >= patience.max(2 * SHORT_ROUND)
        } else {
            // A table covers a small term evenly, so its later starts show that the earlier were best.
            let first = agreeing().map(|entry| entry.first).min().unwrap_or(0);
            let is_covered = structure.terms.as_ref().is_some_and(|terms| terms.dimension() <= 3);
            let has_led = is_covered && self.evidence >= Evidence::White && 2 * first < self.starts;
            // The more distinct minima there are, the more often the best must be confirmed, and the
            // longer it must have stood.
            let levels = archive.levels().len();
            let is_confirmed = fresh_hits as f64 >= 2.0 + (levels.max(1) as f64).log2();
            let has_stood = self.starts >= (2 * found_at).max(12 * structure.dimension.min(levels));
            // Variations reach what fresh starts seldom do; a best that outlasts many of both will do.
            let has_endured = self.starts >= 4 * found_at + budget / 3 && hits > 3;
            let has_consensus = fresh_hits >= CONSENSUS && 3 * hits >= self.starts;
            has_led && !self.wants_rivals
                || is_confirmed && has_stood
                || has_endured
                || has_consensus
        };
        if is_settled {
            Some(Stop::Settled)
        } else {
            (self.starts >= budget).then_some(Stop::Budget)
        }
    }
}

/// A rugged landscape gets larger tournaments only while they evaluate fewer rows than this for each
/// candidate of a usual one.
const CANDIDATE_ROWS: f64 = 1e5;

/// The first start from a table is usually the answer, and so is solved to the end at once.
fn table_job(origin: Origin, is_first: bool) -> Job {
    match is_first {
        true => Job::new(origin, Goal::Certify, None),
        false => Job::new(origin, Goal::Explore, Some(TABLE_EVALUATIONS)),
    }
}
