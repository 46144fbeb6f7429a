//! Which of an archive's entries a result lists, and in what order.

use std::cmp::Reverse;

use super::archive::{Archive, Entry, same_level, ties_with};

/// The finished entries, best first. Where costs tie, the order is: certified minima; reached from
/// the guess, if there `is_guess`; determined by the data; with smaller terms; with fewer negative
/// values among the parameters that are `signed`; more often hit.
pub fn rank(archive: Archive, is_guess: bool, is_signed: impl Fn(usize) -> bool) -> Vec<Entry> {
    let mut entries = archive.entries;
    entries.retain(Entry::is_finished);
    let preference = |entry: &Entry, least_noise: f64| {
        let p = &entry.solution.p;
        (
            !entry.is_minimum(),
            !(is_guess && entry.first == 0),
            entry.is_flat(),
            // Larger terms for the same fit mark an alias of a frequency, or a needless cancellation.
            entry.solution.noise > 2.0 * least_noise,
            (0..p.len()).filter(|&j| p[j] < 0.0 && is_signed(j)).count(),
            Reverse(entry.hits),
            entry.first,
        )
    };
    let mut rest = &mut entries[..];
    while let Some((leader, others)) = rest.split_first() {
        let ties =
            others.iter().take_while(|entry| ties_with(&leader.solution, &entry.solution)).count();
        let (tied, later) = rest.split_at_mut(ties + 1);
        let determined = tied.iter().filter(|entry| !entry.is_flat());
        let least_noise =
            determined.map(|entry| entry.solution.noise).fold(f64::INFINITY, f64::min);
        tied.sort_by_key(|entry| preference(entry, least_noise));
        rest = later;
    }
    entries
}

/// Puts the `local` solve from the guess first, if the ranking would report a higher cost. Ranking
/// allows for rounding error, and under extreme weights that can exceed the difference between minima.
pub fn promote(local: Entry, entries: &mut Vec<Entry>) {
    let Some(leader) = entries.first() else { return };
    let (own, other) = (&local.solution, &leader.solution);
    // A certified minimum does not give way to a doubtful point over its own rounding error.
    let margin = if leader.is_minimum() && !local.is_minimum() { other.noise } else { 0.0 };
    if own.violation == 0.0 && (2.0 * own.cost).sqrt() + margin < (2.0 * other.cost).sqrt() {
        let merged = entries.iter().position(|entry| entry.first == 0).map(|k| entries.remove(k));
        entries.insert(0, Entry { hits: merged.map_or(1, |entry| entry.hits), ..local });
    }
}

/// The first entry and the minima after it: at most `keep`. If `ties_are_copies`, a minimum at the cost
/// of the one before is its image under a symmetry, and is listed only if no rival needs its place.
pub fn select(mut entries: Vec<Entry>, keep: usize, ties_are_copies: bool) -> Vec<Entry> {
    let others = entries.split_off(1).into_iter().filter(Entry::is_minimum);
    entries.extend(others);
    let is_copy = |k: usize| {
        ties_are_copies && k > 0 && same_level(&entries[k - 1].solution, &entries[k].solution)
    };
    let mut listed: Vec<usize> = (0..entries.len()).collect();
    listed.sort_by_key(|&k| is_copy(k));
    listed.truncate(keep);
    let entries = entries.into_iter().enumerate();
    entries.filter(|(k, _)| listed.contains(k)).map(|(_, entry)| entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::search::archive::tests::minimum;

    fn points(entries: &[Entry]) -> Vec<f64> {
        entries.iter().map(|entry| entry.solution.p[0]).collect()
    }

    #[test]
    fn a_tie_goes_to_the_guess_and_else_to_positive_values() {
        for (is_guess, first) in [(true, -1.0), (false, 1.0)] {
            let mut archive = Archive::new(10);
            [minimum(0, -1.0, 1.0), minimum(1, 1.0, 1.0)]
                .into_iter()
                .for_each(|entry| archive.insert(entry));
            assert_eq!(points(&rank(archive, is_guess, |_| true)), [first, -first]);
        }
    }

    #[test]
    fn copies_take_only_the_places_that_rivals_leave() {
        let entries = vec![minimum(0, 1.0, 1.0), minimum(1, -1.0, 1.0), minimum(2, 5.0, 2.0)];
        assert_eq!(points(&select(entries.clone(), 2, true)), [1.0, 5.0]);
        assert_eq!(points(&select(entries.clone(), 3, true)), [1.0, -1.0, 5.0]);
        assert_eq!(points(&select(entries, 2, false)), [1.0, -1.0]);
    }

    #[test]
    fn nothing_is_reported_above_the_cost_from_the_guess() {
        let mut entries = vec![minimum(1, 7.0, 2.0), minimum(0, 3.0, 2.0)];
        promote(minimum(0, 3.0, 1.9), &mut entries);
        assert_eq!((points(&entries), entries[0].solution.cost), (vec![3.0, 7.0], 1.9));
    }
}
