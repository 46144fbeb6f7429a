//! Profile intervals of the shared parameters, with every curve's own fitted anew at each value.

use super::assemble::assemble;
use super::own::{OwnFits, Purpose};
use super::partition::Partition;
use super::reduced::{Reduced, SharedConstraints};
use super::{Part, SharedFits};
use crate::error::{Error, check_length};
use crate::function::{Function, Stack};
use crate::local::Goal;
use crate::objective::Residuals;
use crate::options::Options;
use crate::problem::{Curves, Inquiry, Problem, Setting};
use crate::run::{Cancellation, Monitor};
use crate::statistics::{Estimate, Interval};

impl Problem<'_> {
    /// The profile [interval](Self::interval) of a shared parameter, or of a formula in those.
    /// `joint` is this problem's [fit](Self::fit_shared) to these `curves`.
    pub fn shared_interval(
        &mut self,
        curves: &Curves<'_>,
        joint: &SharedFits,
        quantity: &str,
        level: f64,
        options: &Options,
    ) -> Result<Interval, Error> {
        let shared: Vec<_> = joint.shared.names.iter().map(String::as_str).collect();
        let inquiry = Inquiry { quantities: &[quantity.into()], level, extra: 0 };
        let solution = (&joint.shared.estimate(), &joint.curves.values[..]);
        let parts = &mut [Part { problem: self, curves }];
        Ok(shared_intervals(parts, &shared, solution, inquiry, options, None)?.swap_remove(0))
    }
}

/// The profiles about the `estimate` of the `shared` parameters, at which the curves have these
/// `values`: NaN for one that was left out.
pub fn shared_intervals(
    parts: &mut [Part<'_, '_>],
    shared: &[&str],
    (estimate, values): (&Estimate<'_>, &[f64]),
    inquiry: Inquiry<'_>,
    options: &Options,
    monitor: Option<Monitor<'_>>,
) -> Result<Vec<Interval>, Error> {
    let (partition, cancellation) =
        (Partition::new(parts, shared)?, Cancellation::new(options.time_limit, monitor));
    let cut_short = |status| Error::Degenerate(format!("the profile was cut short ({status:?})"));
    assemble(parts, partition, options, &cancellation, |joint| {
        let (ensemble, n, places) = (joint.ensemble, joint.ensemble.n(), joint.ensemble.places());
        check_length("the fit", values.len(), places.count() * n)?;
        check_length("the fit", estimate.values.len(), shared.len())?;
        let values_of = |&member: &_| &values[places.curve(member) * n..][..n];
        let mut members = joint.members.to_vec();
        members.retain(|member| !values_of(member)[0].is_nan());
        let Some(&first) = members.first() else {
            return Err(Error::Degenerate("the fit has no solution to give an interval of".into()));
        };
        let mut start = OwnFits::at(estimate.values.to_vec(), &[], members.len());
        start.values.extend(members.iter().flat_map(values_of));

        let reduced = Reduced::new(ensemble, &members, &start, Purpose::Step(Goal::Certify));
        let source = Residuals::new(Box::new(reduced.map_err(cut_short)?), shared.len());
        let (mut constraints, common) = (Stack::default(), SharedConstraints::new(ensemble, first));
        constraints.0.extend((common.rows() > 0).then(|| Box::new(common) as _));
        let Setting { names, region, labels, .. } = joint.setting;
        let setting = Setting {
            region: region.clone(),
            labels: labels.clone(),
            ..Setting::new(names.clone())
        };
        let found = Problem { source, constraints, setting }
            .intervals_with(None, estimate, inquiry, options, monitor);
        cancellation.status().map_err(cut_short)?;
        found
    })
}
