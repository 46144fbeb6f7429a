//! The frequencies that stand out in the data.

use realfft::RealFftPlanner;

/// The most peaks that are kept.
const PEAKS: usize = 8;
/// Cells of the grid in the shortest cycle, so that moving a point to its cell shifts its phase little.
const CELLS_PER_CYCLE: f64 = 4.0;
/// The grid is this many times as long as the data, so that no peak falls between two frequencies.
const PADDING: usize = 2;

/// The highest peaks of the periodogram of `points`, best first, in cycles across the unit interval.
/// Each point is a place in that interval and a value. No peak lies above `most_cycles`.
pub fn tones(points: impl Iterator<Item = (f64, f64)>, most_cycles: f64) -> Vec<f64> {
    let cells = ((CELLS_PER_CYCLE * most_cycles) as usize).max(2).next_power_of_two();
    let transform = RealFftPlanner::new().plan_fft_forward(PADDING * cells);
    let (mut grid, mut spectrum) = (transform.make_input_vec(), transform.make_output_vec());
    for (place, value) in points.filter(|point| (0.0..=1.0).contains(&point.0)) {
        grid[(place * cells as f64).round() as usize] += value;
    }
    if transform.process(&mut grid, &mut spectrum).is_err() {
        return Vec::new();
    }
    let last = (most_cycles * PADDING as f64) as usize + 1;
    let powers: Vec<f64> = spectrum.iter().take(last + 1).map(|value| value.norm_sqr()).collect();
    let is_peak = |&k: &usize| powers[k] > powers[k - 1] && powers[k] >= powers[k + 1];
    let mut peaks: Vec<usize> = (1..powers.len() - 1).filter(is_peak).collect();
    let by_power = |a: &usize, b: &usize| powers[*b].total_cmp(&powers[*a]);
    if peaks.len() > PEAKS {
        peaks.select_nth_unstable_by(PEAKS, by_power);
        peaks.truncate(PEAKS);
    }
    peaks.sort_by(by_power);
    peaks.into_iter().map(|k| k as f64 / PADDING as f64).collect()
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use crate::testing::Random;

    #[test]
    fn two_tones_are_found_in_order_from_uneven_samples() {
        let mut random = Random(1);
        let wave = |t: f64| (TAU * 37.2 * t).sin() + 2.0 * (TAU * 411.7 * t).cos();
        let points = (0..300).map(|_| random.between(0.0, 1.0)).map(|t| (t, wave(t)));
        let tones = super::tones(points, 500.0);
        assert!((tones[0] - 411.7).abs() < 0.3 && (tones[1] - 37.2).abs() < 0.3, "{tones:?}");
    }
}
