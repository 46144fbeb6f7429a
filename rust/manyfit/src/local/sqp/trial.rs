//! A point under trial, and how it compares with the incumbent.

use super::incumbent::Incumbent;
use super::merit::Merit;
use super::oracle::Oracle;
use super::subproblem::Subproblem;
use crate::linalg::subtract;
use crate::objective::Point;
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;

pub struct Trial {
    pub point: Point,
    /// From the incumbent to the point as first proposed, in the parameters' units.
    pub step: Vec<f64>,
    /// A rival to `point`.
    pub spare: Point,
    /// A subproblem other than the incumbent's, for corrections and tests.
    pub model: Subproblem,
}

impl Trial {
    pub fn new(region: &Region, options: &Options) -> Self {
        Self {
            point: Point::new(region),
            step: vec![0.0; region.n],
            spare: Point::new(region),
            model: Subproblem::new(region, options),
        }
    }

    /// Makes the rival the trial point.
    #[inline]
    pub fn promote_spare(&mut self) {
        std::mem::swap(&mut self.point, &mut self.spare);
    }

    /// Evaluates the point, returned to the nonlinear constraints, and gives its change in merit.
    pub fn assess(&mut self, oracle: &mut Oracle<'_, '_>, here: &Incumbent) -> Result<f64, Status> {
        /// Newton's method squares the violation each time.
        const MOST_RETURNS: usize = 3;
        /// A reduction bought with a violation is none, whatever the multipliers say here.
        const EXTRA_PENALTY: f64 = 10.0;
        let region = oracle.region;
        subtract(&self.point.p, &here.point.p, &mut self.step);
        oracle.values(&mut self.point)?;
        for _ in 0..MOST_RETURNS {
            let is_violated = here.model.linear.violation(region, &self.point.c) > 0.0;
            if !is_violated || !oracle.complete(&mut self.point, &here.magnitudes)? {
                break;
            }
            self.model.build(oracle.task, &self.point, &here.magnitudes);
            self.model.seek_nearest();
            if self.model.solve(oracle.task, self.model.scaling.length(&self.step)).is_none() {
                break;
            }
            self.model.advance(region, &self.point.p, &mut self.spare.p);
            oracle.values(&mut self.spare)?;
            self.promote_spare();
        }
        let penalty = here.merit.penalty + EXTRA_PENALTY * here.model.scaling.unit;
        let merit = |point| Merit { penalty }.at(&here.model, region, point);
        Ok((merit(&self.point) - merit(&here.point)).max(self.point.cost - here.point.cost))
    }

    /// Whether the point is better by more than `margin`. If so it is ready to be the incumbent.
    pub fn improves(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        margin: f64,
    ) -> Result<bool, Status> {
        Ok(self.assess(oracle, here)? < -margin
            && oracle.complete(&mut self.point, &here.magnitudes)?)
    }
}
