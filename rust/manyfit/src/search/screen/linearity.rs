//! Finds by experiment the parameters in which an opaque model is affine.

use super::Screen;
use crate::function;
use crate::objective::Task;
use crate::search::starts::{Scratch, StartSampler};
use crate::status::Status;

/// A model may look affine in a parameter that is tiny or saturated, but not at this many points.
const POINTS: usize = 8;
const ATTEMPTS: u64 = 40;

/// The parameters, in ascending order, that no test shows to be anything but jointly affine.
///
/// A mistake costs only time, since the solver checks every step.
pub fn detect(
    screen: &mut Screen,
    task: &mut Task<'_>,
    sampler: &StartSampler<'_>,
) -> Result<(Vec<usize>, u64), Status> {
    let (region, rows) = (task.region, task.residuals.rows());
    let is_in_row = |j: usize| region.rows.iter().skip(j).step_by(region.n).any(|&a| a != 0.0);
    let mut suspects: Vec<usize> =
        (0..region.n).filter(|&j| !region.is_pinned(j) && !is_in_row(j)).collect();
    let mut has_effect = vec![false; region.n];
    let (mut scratch, mut p, mut values) =
        (Scratch::default(), vec![0.0; region.n], vec![0.0; 3 * rows]);
    let (mut tested, mut calls) = (0, 0);

    for index in 0..ATTEMPTS {
        if tested == POINTS || suspects.is_empty() {
            break;
        }
        sampler.draw((1 << 25) + index, None, true, &mut scratch, &mut p);
        if screen.projection.project(region, &mut p).is_err() {
            return Ok((Vec::new(), calls));
        }
        task.begin(&p)?;
        let mut evaluate = |moved: &[usize], share: f64, out: &mut [f64]| {
            task.cancellation.check()?;
            calls += 1;
            let mut q = p.clone();
            for &j in moved {
                // Towards zero, or into the box, by a share that differs between parameters.
                let far = [-p[j], 3.0 * p[j], region.lower[j], region.upper[j]];
                let target = far
                    .into_iter()
                    .find(|&far| far != p[j] && region.violation(j, far) == 0.0)
                    .unwrap_or(p[j]);
                q[j] += share * (0.3 + 0.1 * (j % 7) as f64) * (target - p[j]);
            }
            function::evaluate(task.residuals, &q, out, None).map_err(|halt| task.halt(halt))
        };
        let (here, rest) = values.split_at_mut(rows);
        let (near, far) = rest.split_at_mut(rows);
        evaluate(&[], 0.0, here)?;
        if !here.iter().all(|value| value.is_finite()) {
            continue;
        }
        tested += 1;
        let mut bends = |moved: &[usize]| {
            evaluate(moved, 0.5, near)?;
            evaluate(moved, 1.0, far)?;
            Ok::<_, Status>(bend(here, near, far))
        };

        let mut straight = Vec::new();
        for &j in &suspects {
            let verdict = bends(&[j])?;
            has_effect[j] |= verdict == Some(false);
            straight.extend((verdict != Some(true)).then_some(j));
        }
        suspects = straight;
        if suspects.len() > 1 && tested > POINTS / 2 && bends(&suspects)? == Some(true) {
            let mut joint = Vec::new();
            for &j in &suspects {
                joint.push(j);
                if bends(&joint)? == Some(true) {
                    joint.pop();
                }
            }
            suspects = joint;
        }
    }
    suspects.retain(|&j| has_effect[j] && tested == POINTS);
    Ok((suspects, calls))
}

/// Whether three equally spaced vectors leave a straight line; `None` if they hardly differ.
fn bend(first: &[f64], middle: &[f64], last: &[f64]) -> Option<bool> {
    let (mut size, mut change, mut curve) = (0.0, 0.0, 0.0);
    for ((a, b), c) in first.iter().zip(middle).zip(last) {
        size += a.abs() + c.abs();
        change += (c - a).abs();
        curve += (a - 2.0 * b + c).abs();
    }
    let is_straight = curve <= 1e-7 * change + 1e-13 * size;
    (!is_straight || change > 1e-11 * size).then_some(!is_straight)
}
