//! When a search has looked enough.

use super::Structure;
use super::archive::{Archive, agrees, is_exact};
use super::evidence::Evidence;
use super::policy::{MANY_TERMS, ROUND};
use super::screen::Terms;
use crate::local::Solution;
use crate::status::Stop;

/// A table covers a term evenly if that has at most this many nonlinear parameters.
const COVERED_DIMENSION: usize = 3;
/// With at most this many, it is so dense that one start can speak for a basin.
const DENSE_DIMENSION: usize = 2;
/// An end with at least this many times the best cost is no rival.
const DISTANT: f64 = 3.0;
/// This many starts that reach the best cost are enough, if they are a third of all.
const CONSENSUS: usize = 24;
/// A search that has found nothing feasible gives up after this many starts.
const MOST_INFEASIBLE: usize = 8 * ROUND;

/// How far a search has come.
#[derive(Default)]
pub struct Progress {
    /// Starts handed out so far.
    pub starts: usize,
    /// Those that were drawn, rather than guessed or taken from a sample.
    pub drawn: usize,
    /// Exchanges of terms since the best cost last fell.
    pub exchanges: usize,
    /// Whether its neighbours have been tried since then.
    pub is_surrounded: bool,
    /// Whether the caller wants the rival minima too, and evaluations are cheap enough to look for them.
    pub wants_rivals: bool,
    /// What the best fit so far shows.
    pub evidence: Evidence,
    /// Whether that leaves much of the data unexplained, and does not depend on some parameter.
    pub is_on_plateau: bool,
    /// The best solution so far, and the number of starts when its cost was found.
    record: Option<(Solution, usize)>,
}

/// The most starts to make unasked.
pub fn budget(structure: &Structure) -> usize {
    ROUND * (16 + 4 * structure.dimension.min(28))
}

impl Progress {
    /// Takes note of the best solution. Returns whether its cost is new.
    pub fn follow(&mut self, best: &Solution) -> bool {
        let is_new = self.record.as_ref().is_none_or(|(known, _)| !agrees(known, best));
        if is_new {
            self.record = Some((best.clone(), self.starts));
            (self.exchanges, self.is_surrounded) = (0, false);
        }
        is_new
    }

    /// Why to stop now, if the search should.
    pub fn verdict(&self, structure: &Structure, archive: &Archive) -> Option<Stop> {
        let Some(best) = archive.best() else {
            return (self.starts >= MOST_INFEASIBLE).then_some(Stop::Budget);
        };
        let terms = structure.term_count();
        let is_settled = if self.wants_rivals && terms < MANY_TERMS && self.drawn < 2 * ROUND {
            false
        } else if self.evidence == Evidence::Conclusive || is_exact(best) {
            true
        } else if terms >= MANY_TERMS {
            // Residuals with a pattern show that some exchange should succeed.
            let patience = if self.evidence.is_white() { terms } else { 3 * terms };
            self.exchanges >= patience.max(ROUND / 2)
        } else if self.is_on_plateau && 2 * self.starts < budget(structure) {
            // A plateau is wide, so many starts reach it whether or not there is anything better.
            false
        } else {
            !self.wants_rivals && self.is_shown_by_table(structure, archive, best)
                || self.drawn >= 2 * ROUND && self.is_shown_by_starts(structure, archive, best)
        };
        let is_spent = self.starts >= budget(structure);
        if is_settled { Some(Stop::Settled) } else { is_spent.then_some(Stop::Budget) }
    }

    /// A table's starts come in order of promise. If the best came from the earlier half, the later
    /// half shows that going on does not pay. Less evidence takes more of them.
    fn is_shown_by_table(&self, structure: &Structure, archive: &Archive, best: &Solution) -> bool {
        let dimension = structure.terms.as_ref().map_or(usize::MAX, Terms::dimension);
        if dimension > COVERED_DIMENSION {
            return false;
        }
        let agreeing = archive.entries.iter().take_while(|entry| agrees(best, &entry.solution));
        let (count, first) =
            (agreeing.clone().count(), agreeing.clone().map(|entry| entry.first).min());
        let others = &archive.entries[count..];
        let is_single = structure.term_count() == 1;
        let least = if self.evidence.is_white() {
            if is_single && others.is_empty() { 4 } else { 4 * structure.dimension.min(4) }
        } else {
            // A pattern in the residuals may be the model's fault, if nothing else comes near. With a
            // frequency, it may as well be that of the next fringe.
            let is_unrivalled = structure.cycles == 0.0
                && others.iter().all(|other| other.solution.cost >= DISTANT * best.cost);
            let hits: usize = agreeing.map(|entry| entry.hits).sum();
            let is_close =
                hits >= 3 || self.evidence == Evidence::Close && dimension <= DENSE_DIMENSION;
            if !(is_single && is_unrivalled && is_close && archive.entries[0].is_minimum()) {
                return false;
            }
            ROUND / 2
        };
        self.drawn >= least && first.is_some_and(|first| 2 * first < self.starts)
    }

    /// The more distinct minima there are, the more often the best must be reached, and the longer it
    /// must have stood.
    fn is_shown_by_starts(
        &self,
        structure: &Structure,
        archive: &Archive,
        best: &Solution,
    ) -> bool {
        let agreeing = || archive.entries.iter().take_while(|entry| agrees(best, &entry.solution));
        let hits: usize = agreeing().map(|entry| entry.hits).sum();
        let fresh_hits: usize = agreeing().map(|entry| entry.fresh_hits).sum();
        let (levels, found_at) =
            (archive.levels().len(), self.record.as_ref().map_or(0, |record| record.1));

        let is_confirmed = fresh_hits as f64 >= 2.0 + (levels.max(1) as f64).log2();
        let has_stood = self.starts >= (2 * found_at).max(12 * structure.dimension.min(levels));
        // Variations reach what fresh starts seldom do; a best that outlasts many of both will do.
        let has_endured = self.starts >= 4 * found_at + budget(structure) / 3 && hits > 3;
        let has_consensus = fresh_hits >= CONSENSUS && 3 * hits >= self.starts;
        is_confirmed && has_stood || has_endured || has_consensus
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::search::archive::tests::archive_of;

    fn verdict(costs: &[f64], evidence: Evidence, wants_rivals: bool) -> Option<Stop> {
        let archive = archive_of(costs);
        let mut progress = Progress { starts: 1, evidence, wants_rivals, ..Progress::default() };
        progress.follow(archive.best()?);
        (progress.starts, progress.drawn) = (costs.len(), costs.len());
        progress.verdict(&Structure::of_dimension(2), &archive)
    }

    #[test]
    fn conclusive_evidence_ends_a_search_at_once_unless_rivals_are_wanted() {
        assert_eq!(verdict(&[1.0], Evidence::Conclusive, false), Some(Stop::Settled));
        assert_eq!(verdict(&[1.0], Evidence::Conclusive, true), None);
        assert_eq!(verdict(&[1.0; 32], Evidence::Conclusive, true), Some(Stop::Settled));
    }

    #[test]
    fn a_best_cost_must_be_reached_more_often_among_more_minima() {
        let among = |others: usize| {
            let costs: Vec<f64> =
                (0..32).map(|k| if k < 4 { 1.0 } else { 2.0 + (k % others) as f64 }).collect();
            verdict(&costs, Evidence::Structured, false)
        };
        assert_eq!([among(2), among(20)], [Some(Stop::Settled), None]);
    }

    #[test]
    fn starts_that_agree_on_a_plateau_settle_nothing_soon() {
        let (archive, structure) = (archive_of(&[1.0; 32]), Structure::of_dimension(2));
        let mut progress = Progress { starts: 32, drawn: 32, ..Progress::default() };
        assert_eq!(progress.verdict(&structure, &archive), Some(Stop::Settled));
        progress.is_on_plateau = true;
        assert_eq!(progress.verdict(&structure, &archive), None);
    }

    #[test]
    fn starts_that_never_agree_spend_the_budget() {
        let costs: Vec<f64> = (1..=budget(&Structure::of_dimension(2))).map(|k| k as f64).collect();
        assert_eq!(verdict(&costs, Evidence::Structured, false), Some(Stop::Budget));
    }
}
