//! The result of a joint fit: its errors, and what is said of each curve.

use std::sync::atomic::Ordering::Relaxed;

use super::assemble::{Joint, constraints_at};
use super::elimination::Totals;
use super::ensemble::{Ensemble, Member, Places};
use super::own::{OwnFits, Purpose, Reduction};
use super::reduced::{Reduced, SharedConstraints};
use super::search::Conclusion;
use crate::linalg::scale;
use crate::local::Solution;
use crate::objective::{Evaluator, Loss, Point, Weighting};
use crate::options::Options;
use crate::problem::{Fit, Fits};
use crate::search::{Entry, Evidence, Findings, Outcome, same_level, select};
use crate::statistics::{Statistics, Uncertainty, residual_variance, robust_variance};
use crate::status::Status;

/// The result of a joint fit.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SharedFits {
    /// The shared parameters, in the order given, with the total cost and the rival minima. It is a
    /// success only if every curve that is not left out is one. The costs of its starts are those
    /// of a sample of the curves.
    pub shared: Fit,
    /// All parameters of each curve, with its share of the cost. The errors are the joint ones.
    pub curves: Fits,
    /// The places of the shared parameters among all, and those of the others.
    places: [Vec<usize>; 2],
    /// For each curve, the covariances of its own parameters with all n.
    #[doc(hidden)]
    pub own_covariance: Vec<f64>,
    /// The residuals, curve after curve; NaN in a gap, and for a curve that is left out.
    pub residuals: Vec<f64>,
}

impl SharedFits {
    /// The joint covariance of one curve's n parameters, the shared ones included.
    ///
    /// # Panics
    /// If there is no such curve.
    pub fn covariance(&self, curve: usize) -> Vec<f64> {
        let ([shared, own], mut entries) = (&self.places, self.shared.covariance.iter());
        let n = shared.len() + own.len();
        let mut covariance = vec![f64::NAN; n * n];
        if self.curves.cost[curve].is_nan() {
            return covariance;
        }
        for &i in shared {
            shared.iter().zip(&mut entries).for_each(|(j, &entry)| covariance[i * n + j] = entry);
        }
        for (&i, row) in
            own.iter().zip(self.own_covariance[curve * own.len() * n..].chunks_exact(n))
        {
            for (j, &entry) in row.iter().enumerate() {
                (covariance[i * n + j], covariance[j * n + i]) = (entry, entry);
            }
        }
        covariance
    }
}

/// What is known at the best point beyond its values.
struct Assessment {
    reduction: Reduction,
    uncertainty: Uncertainty,
    /// The variance of a weighted residual.
    variance: f64,
    /// Those of each member.
    residuals: Vec<Vec<f64>>,
}

pub fn report(joint: &Joint<'_, '_>, options: &Options, conclusion: Conclusion<'_>) -> SharedFits {
    let Conclusion { stage, is_whole, mut entries, has_guess, costs, sample, stop } = conclusion;
    let (ensemble, region, members) = (joint.ensemble, &joint.setting.region, &stage.members);
    // A rival is no minimum unless each curve's own fit is one.
    let is_sound =
        |entry: &Entry| stage.fits_of(entry).is_some_and(|fits| first_failure(fits).is_none());
    let rivals = entries.split_off(entries.len().min(1));
    let mut best = entries.pop().unwrap_or_else(|| Entry::new(Outcome::blank(region), 0, false));
    let mut fits = stage.fits_of(&best).filter(|_| is_whole && best.solution.violation == 0.0);

    let assessment = fits.and_then(|fits| assess(joint, options, members, &best, fits).ok());
    let solution = &mut best.solution;
    if let Some(assessment) = &assessment {
        (solution.cost, fits) =
            (assessment.reduction.totals.cost, Some(&assessment.reduction.fits));
    } else if let Err(reason) = ensemble.cancellation.status() {
        solution.status = reason;
    } else if members.is_empty() {
        let reason = stage.vetted.values().find_map(|vetted| vetted.as_ref().err());
        solution.status = reason.copied().unwrap_or(Status::BadData);
    } else if solution.status.is_success() {
        solution.status = Status::Stalled;
    }
    if fits.is_none() {
        (solution.cost, solution.violation) = (f64::INFINITY, f64::INFINITY);
    }
    let has_offender = solution.offender.is_some();
    let known = assessment.as_ref().map(|assessment| assessment.uncertainty.clone());
    best.uncertainty = Some(known.unwrap_or_else(|| Uncertainty::unknown(region.n)));

    entries = [best].into_iter().chain(rivals.into_iter().filter(is_sound)).collect();
    let tied = entries.iter().filter(|entry| same_level(&entry.solution, &entries[0].solution));
    let findings = Findings {
        best_hits: tied.map(|entry| entry.hits).sum(),
        from_guess: entries.iter().find(|entry| has_guess && entry.first == 0).cloned(),
        entries: select(entries, options.keep, true),
        costs,
        evaluations: ensemble.evaluations.load(Relaxed),
        stop,
        evidence: Evidence::default(),
        is_convex: false,
        has_checked_guess: false,
        sample: None,
        passed_over: None,
    };
    let points = assessment.as_ref().map_or(0, |assessment| assessment.reduction.totals.points);
    let (shared, places) = (Fit::new(joint.setting, findings, points, options), ensemble.places());
    let mut result = SharedFits::blank(ensemble, &places, shared);
    for member in joint.members {
        let left_out = stage.vetted.get(member).and_then(|vetted| vetted.as_ref().err());
        result.curves.status[places.curve(*member)] = *left_out.unwrap_or(&result.shared.status);
    }
    if let Some(fits) = fits {
        result.write_curves(ensemble, &places, members, fits, assessment.as_ref());
    }
    let included =
        joint.members.len() - stage.vetted.values().filter(|vetted| vetted.is_err()).count();
    result.complete_message(fits, has_offender, included, sample);
    result
}

fn first_failure(fits: &OwnFits) -> Option<Status> {
    fits.status.iter().copied().find(|status| !status.is_success())
}

/// Evaluates the `best` entry once more, for its errors and residuals.
fn assess(
    joint: &Joint<'_, '_>,
    options: &Options,
    members: &[Member],
    best: &Entry,
    fits: &OwnFits,
) -> Result<Assessment, Status> {
    let (ensemble, region, solution) = (joint.ensemble, &joint.setting.region, &best.solution);
    let loss = joint.setting.loss.0;
    let is_absolute = options.absolute_sigma || loss == Loss::Poisson;
    let is_robust = loss != Loss::Linear && !is_absolute;
    let purpose =
        Purpose::Report(if is_robust { Weighting::Information } else { Weighting::Curvature });
    let reduction = ensemble.reduce(members, fits, &solution.p, purpose)?;
    let Totals { cost, points, moments, .. } = reduction.totals;
    let &member = members.first().filter(|_| cost.is_finite()).ok_or(Status::NotFinite)?;

    let mut reduced = Reduced::at(ensemble, members, reduction.clone(), purpose);
    let constraints = &mut SharedConstraints::new(ensemble, member);
    let (task, evaluator) = (&mut reduced.task(constraints, region), &mut Evaluator::new(region.n));
    let point = &mut Point { p: solution.p.clone(), ..Point::new(region) };
    evaluator.linearize(task, point)?;
    let (mut uncertainty, scaling) = (Uncertainty::unknown(region.n), (task.points, is_absolute));
    let solution = &Solution { cost, ..solution.clone() };
    Statistics::new(region.n).assess_at(
        point,
        evaluator,
        task,
        solution,
        scaling,
        &mut uncertainty,
    )?;
    // The reduced problem is one of plain squares, and knows nothing of the loss.
    let mut variance = residual_variance(cost, uncertainty.dof, is_absolute);
    if is_robust && variance.is_normal() {
        let robust = robust_variance(moments, points, uncertainty.dof);
        scale(robust / variance, &mut uncertainty.covariance);
        variance = robust;
    }

    let mut assessment = Assessment { reduction, uncertainty, variance, residuals: Vec::new() };
    assessment.examine_curves(ensemble, members)?;
    Ok(assessment)
}

impl Assessment {
    /// Finds each curve's residuals. Also tests it against the constraints that were taken to be the
    /// same for all, since only experiments had shown that.
    fn examine_curves(
        &mut self,
        ensemble: &Ensemble<'_>,
        members: &[Member],
    ) -> Result<(), Status> {
        let (n, partition, fits) = (ensemble.n(), &ensemble.partition, &mut self.reduction.fits);
        let rows = &partition.shared_constraints;
        let common = (!rows.is_empty()).then(|| {
            let mut p = partition.reference.clone();
            partition.impose(&fits.shared, &mut p);
            ensemble.with(members[0], |mut task, _| constraints_at(&mut task, &p))
        });
        let chunks = ensemble.map(ensemble.chunks(members), |seat, chunk| {
            let examine = |k: usize| {
                let curves = &mut seat.parts[members[k].part].curves;
                let data = curves.admit(&members[k..=k]).start;
                let (mut task, hints) = curves.load(data);
                let (p, mut residuals) =
                    (&fits.values[k * n..][..n], vec![0.0; task.residuals.rows()]);
                if let Err(halt) = task.tabulate(p, &mut residuals, None) {
                    task.halt(halt);
                    residuals.fill(f64::NAN);
                }
                let gaps =
                    residuals.iter_mut().zip(hints.weights).filter(|(_, weight)| **weight == 0.0);
                gaps.for_each(|(residual, _)| *residual = f64::NAN);
                let is_infeasible = common.as_ref().is_some_and(|common| {
                    let (own, region) = (constraints_at(&mut task, p), task.region);
                    let excess =
                        |i: usize, c: &[f64]| region.violation(region.first_nonlinear() + i, c[i]);
                    rows.iter().any(|&i| excess(i, &own) > excess(i, common))
                });
                (residuals, is_infeasible)
            };
            chunk.map(examine).collect::<Vec<_>>()
        })?;
        for ((residuals, is_infeasible), status) in
            chunks.into_iter().flatten().zip(&mut fits.status)
        {
            *status = if is_infeasible { Status::Infeasible } else { *status };
            self.residuals.push(residuals);
        }
        Ok(())
    }

    /// Writes the covariances of member `k`'s own parameters with all n.
    ///
    /// With the slopes T and the shared parameters' covariance Σ, they are T Σ with those, and among
    /// themselves T Σ Tᵀ more than if the shared ones were known.
    fn write_covariance(&self, [shared, own]: &[Vec<usize>; 2], k: usize, rows: &mut [f64]) {
        let (Reduction { fits, covariances, undetermined, .. }, known) =
            (&self.reduction, &self.uncertainty);
        let (count, n) = (shared.len(), shared.len() + own.len());
        let slope = |i: usize, a: usize| fits.slopes[(k * count + a) * own.len() + i];
        // A parameter that does not follow another takes none of its error, even if that is infinite.
        let times = |factor: f64, value: f64| if factor == 0.0 { 0.0 } else { factor * value };
        for (i, row) in rows.chunks_exact_mut(n).enumerate() {
            for (b, &j) in shared.iter().enumerate() {
                row[j] =
                    (0..count).map(|a| times(slope(i, a), known.covariance[a * count + b])).sum();
            }
            for (l, &j) in own.iter().enumerate() {
                let inherited: f64 = (0..count).map(|b| times(slope(l, b), row[shared[b]])).sum();
                row[j] = times(covariances[(k * own.len() + i) * own.len() + l], self.variance)
                    + inherited;
            }
        }
        for (i, &j) in own.iter().enumerate() {
            let is_unknown = |a: usize| slope(i, a) != 0.0 && known.stderr(a).is_infinite();
            if undetermined[k * n + j] || (0..count).any(is_unknown) {
                rows[i * n..][..n].fill(f64::NAN);
                rows.iter_mut().skip(j).step_by(n).for_each(|entry| *entry = f64::NAN);
                rows[i * n + j] = f64::INFINITY;
            }
        }
    }
}

impl SharedFits {
    /// With no curve fitted.
    fn blank(ensemble: &Ensemble<'_>, places: &Places, shared: Fit) -> Self {
        let (n, partition) = (ensemble.n(), &ensemble.partition);
        let (count, rows) = (places.count(), places.rows());
        let mut curves = Fits::pending(count, n);
        curves.status.fill(Status::BadData);
        curves.effort.evaluations = shared.evaluations;
        Self {
            shared,
            curves,
            places: [partition.shared.clone(), partition.own.clone()],
            own_covariance: vec![f64::NAN; count * partition.own.len() * n],
            residuals: vec![f64::NAN; rows],
        }
    }

    fn write_curves(
        &mut self,
        ensemble: &Ensemble<'_>,
        places: &Places,
        members: &[Member],
        fits: &OwnFits,
        assessment: Option<&Assessment>,
    ) {
        let (n, partition, curves) = (ensemble.n(), &ensemble.partition, &mut self.curves);
        for (k, &member) in members.iter().enumerate() {
            let (at, size) = (places.curve(member), partition.own.len() * n);
            curves.values[at * n..][..n].copy_from_slice(&fits.values[k * n..][..n]);
            curves.cost[at] = fits.cost[k];
            let Some(assessment) = assessment else { continue };
            if !fits.status[k].is_success() {
                curves.status[at] = fits.status[k];
            }
            let (rows, stderr) =
                (&mut self.own_covariance[at * size..][..size], &mut curves.stderr[at * n..]);
            assessment.write_covariance(&self.places, k, rows);
            partition.impose(&self.shared.stderr, stderr);
            for (row, &j) in rows.chunks_exact(n).zip(&partition.own) {
                stderr[j] = row[j].sqrt();
            }
            let residuals = &assessment.residuals[k];
            let first = places.row(member, residuals.len());
            self.residuals[first..][..residuals.len()].copy_from_slice(residuals);
        }
    }

    /// Adds what the problem in the shared parameters knows nothing of: the curves' own `fits`, how
    /// many were `included`, and how many were in the `sample` that the starts were made on.
    fn complete_message(
        &mut self,
        fits: Option<&OwnFits>,
        has_offender: bool,
        included: usize,
        sample: usize,
    ) {
        let (fit, count) = (&mut self.shared, self.curves.cost.len());
        if let Some((fits, status)) =
            fits.filter(|_| fit.success()).and_then(|fits| Some((fits, first_failure(fits)?)))
        {
            let failed = fits.status.iter().filter(|status| !status.is_success()).count();
            fit.status = status;
            fit.minima.iter_mut().take(1).for_each(|best| best.status = status);
            fit.message = format!(
                "Not converged: the shared parameters are at a minimum, but in {failed} of the {included} \
                 curves the others are not. Those curves have a status of their own; bound their \
                 parameters, or leave them out."
            );
        } else if let Some(cause) = cause_in_curves(fit, included).filter(|_| !has_offender) {
            fit.message = cause.into();
        }
        if 0 < sample && sample < included {
            fit.message += &format!(" The starts were made on a sample of {sample} curves.");
        }
        if included < count {
            fit.message += &format!(
                " Left out, as they cannot be fitted: {} of {count} curves.",
                count - included
            );
        }
    }
}

/// The cause of a failure for which no shared parameter or constraint is to blame.
fn cause_in_curves(fit: &Fit, included: usize) -> Option<&'static str> {
    Some(match fit.status {
        Status::BadData if included == 0 => "No curve has usable data.",
        Status::Infeasible => {
            "Infeasible: no shared values were found at which every curve meets the constraints."
        }
        Status::Unbounded => {
            "No finite minimum: the cost keeps falling as the curves' own parameters grow and \
             cancel, as they do where like terms merge. Bound them, or use a simpler model."
        }
        Status::Flat => {
            "Not converged: the shared parameters are not determined here, as the model ignores \
             them or each curve's own can make up for them. Share more, or start elsewhere."
        }
        _ => return None,
    })
}
