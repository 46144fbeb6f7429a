//! A term that has left the model: an exponential that has underflowed, a peak far from the data, or a
//! branch that returns a constant. The cost is level in its parameters, but that makes no minimum.

use super::Ending;
use crate::local::Criterion;
use crate::local::sqp::{Incumbent, Oracle, Trial};
use crate::status::Status;

/// A parameter has no effect if a move across its magnitude changes r by less than this share.
pub const LEAST_RESPONSE: f64 = 1e-7;
/// A column at a larger cosine than this with r is not stationary; it is only too short to matter.
const STATIONARY_COSINE: f64 = 1e-4;
/// The multiples of their values that may bring parameters back: nothing, the mirror image, and more.
const REVIVALS: [f64; 3] = [0.0, -1.0, 100.0];
/// Enough to find the last few units of an exponent that is thousands too low.
const MOST_BISECTIONS: usize = 14;
/// The parameters that are also tried one at a time.
const MOST_ALONE: usize = 8;

pub enum TermTest {
    /// A better point, which is now in the trial.
    Better,
    /// A term is gone, and bringing it back does not help.
    Gone(Ending),
    /// Any parameter without effect only shapes a term that the data do determine, as the rate of a
    /// decay that is over by the second point.
    Needless,
}

/// The parameters that have no effect at the incumbent.
pub struct DeadParameters(Vec<usize>);

impl DeadParameters {
    pub fn new(n: usize) -> Self {
        Self(Vec::with_capacity(n))
    }

    pub fn contains(&self, j: usize) -> bool {
        self.0.contains(&j)
    }

    /// Tests a point at which the Hessian is flat in so many directions.
    pub fn test(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        flat: usize,
    ) -> Result<TermTest, Status> {
        self.0.clear();
        for j in 0..oracle.region.n {
            if is_dead(oracle, here, trial, j)? {
                self.0.push(j);
            }
        }
        let (dead, mut has_effect, mut shapes_others) = (&self.0[..], false, false);
        let alone = dead.chunks(1).take(if dead.len() > 1 { MOST_ALONE } else { 0 });
        for moved in [dead].into_iter().chain(alone).filter(|moved| !moved.is_empty()) {
            for multiple in REVIVALS {
                let path = Revival { moved, multiple };
                let change = path.change_at(oracle, here, trial, 1.0)?;
                has_effect |= change != 0.0;
                if change != 0.0 && oracle.complete(&mut trial.point, &here.magnitudes)? {
                    let has_changed = |j: usize| {
                        let (old, new) = (here.point.sensitivity(j), trial.point.sensitivity(j));
                        (new - old).abs() > oracle.task.jacobian_error().sqrt() * old
                    };
                    shapes_others |=
                        (0..oracle.region.n).any(|j| !dead.contains(&j) && has_changed(j));
                }
                if path.has_dip(oracle, here, trial, change)? {
                    return Ok(TermTest::Better);
                }
            }
        }
        // With further flat directions, the term that they shape is one that others can stand in for.
        if !has_effect || shapes_others && flat <= dead.len() {
            return Ok(TermTest::Needless);
        }
        let reason = Criterion::Response.at(response(here, dead[0]), LEAST_RESPONSE);
        Ok(TermTest::Gone(Ending::new(Status::Flat, reason).blaming(dead[0])))
    }
}

/// The share of ‖r‖ by which r changes when parameter `j` moves across its magnitude.
pub fn response(here: &Incumbent, j: usize) -> f64 {
    here.point.sensitivity(j).sqrt() * here.magnitudes[j] / here.point.residual_norm()
}

fn is_dead(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
    j: usize,
) -> Result<bool, Status> {
    let (region, point) = (oracle.region, &here.point);
    let norms = point.sensitivity(j).sqrt() * point.residual_norm();
    let is_stationary = norms > 0.0 && point.gradient()[j].abs() < STATIONARY_COSINE * norms;
    let is_in = |rows: &[f64]| rows.iter().skip(j).step_by(region.n).any(|&entry| entry != 0.0);
    if response(here, j) >= LEAST_RESPONSE
        || is_stationary
        || is_in(&region.rows)
        || is_in(&point.normals)
    {
        return Ok(false);
    }
    // A minimum of higher order has no response either, but the cost rises on both its sides.
    for side in [0.5, -0.5] {
        trial.point.p.copy_from_slice(&point.p);
        trial.point.p[j] += side * here.magnitudes[j];
        oracle.values(&mut trial.point)?;
        if trial.point.p[j] != point.p[j] && trial.point.cost <= point.cost + here.cost_noise() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The way from the incumbent to where the `moved` parameters have a `multiple` of their values.
struct Revival<'a> {
    moved: &'a [usize],
    multiple: f64,
}

impl Revival<'_> {
    /// The change of the cost at this share of the way, or zero if it is not significant.
    fn change_at(
        &self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        share: f64,
    ) -> Result<f64, Status> {
        trial.point.p.copy_from_slice(&here.point.p);
        self.moved.iter().for_each(|&j| trial.point.p[j] *= 1.0 + share * (self.multiple - 1.0));
        let change = trial.assess(oracle, here)?;
        Ok(if change.abs() <= here.significant_reduction() { 0.0 } else { change })
    }

    /// Bisects for where the cost first changes, given the `change` at the end, which is in `trial`.
    /// Says whether it falls there.
    fn has_dip(
        &self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        mut change: f64,
    ) -> Result<bool, Status> {
        /// A rise below this share of the cost is of first order, so no dip comes before it.
        const SLIGHT: f64 = 1e-3;
        let (mut level, mut changed) = (0.0, 1.0);
        for _ in 0..MOST_BISECTIONS {
            if change <= SLIGHT * here.point.cost {
                break;
            }
            let middle = 0.5 * (level + changed);
            match self.change_at(oracle, here, trial, middle)? {
                0.0 => level = middle,
                other => (changed, change) = (middle, other),
            }
        }
        Ok(change < 0.0 && oracle.complete(&mut trial.point, &here.magnitudes)?)
    }
}
