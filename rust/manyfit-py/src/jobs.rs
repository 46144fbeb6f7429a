//! The local solves of a search as plain tuples, which an executor can carry to other processes.

use manyfit::Status;
use manyfit::internal::{Draws, Goal, Job, Origin, Outcome, Solution, Tournament, Uncertainty};
use manyfit::qp::Activity;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::callback::Failure;
use crate::problem::{ProblemSpec, Vector, slice};
use crate::{refusal, settings};

/// A job's origin, whether its goal is to certify, and its limit on evaluations.
#[derive(FromPyObject, IntoPyObject)]
pub struct PlainJob(PlainOrigin, bool, Option<u64>);

/// The variants differ in the numbers or the types of their members.
#[derive(FromPyObject, IntoPyObject)]
enum PlainOrigin {
    Point(Vec<f64>, Vec<f64>),
    Scan(u64),
    Growth(u64, usize, usize),
    Split(Vec<f64>, usize, usize),
    Exchange(Vec<f64>, usize, u64, (usize, usize)),
    Tournament(u64, usize, bool, bool, Option<Vec<f64>>, Option<Vec<f64>>),
}

impl From<Job> for PlainJob {
    fn from(job: Job) -> Self {
        let origin = match job.origin {
            Origin::Point(p, magnitudes) => PlainOrigin::Point(p, magnitudes),
            Origin::Split(p, term, rank) => PlainOrigin::Split(p, term, rank),
            Origin::Scan(index) => PlainOrigin::Scan(index),
            Origin::Growth(d) => PlainOrigin::Growth(d.first, d.size, d.rank),
            Origin::Exchange(p, term, d) => {
                PlainOrigin::Exchange(p, term, d.first, (d.size, d.rank))
            }
            Origin::Tournament(t) => PlainOrigin::Tournament(
                t.first,
                t.size,
                t.solves_linear,
                t.follows_recipe,
                t.base,
                t.imposed,
            ),
        };
        Self(origin, job.goal == Goal::Certify, job.evaluation_limit)
    }
}

impl From<PlainJob> for Job {
    fn from(PlainJob(origin, certifies, evaluation_limit): PlainJob) -> Self {
        let origin = match origin {
            PlainOrigin::Point(p, magnitudes) => Origin::Point(p, magnitudes),
            PlainOrigin::Split(p, term, rank) => Origin::Split(p, term, rank),
            PlainOrigin::Scan(index) => Origin::Scan(index),
            PlainOrigin::Growth(first, size, rank) => Origin::Growth(Draws { first, size, rank }),
            PlainOrigin::Exchange(p, term, first, (size, rank)) => {
                Origin::Exchange(p, term, Draws { first, size, rank })
            }
            PlainOrigin::Tournament(first, size, solves_linear, follows_recipe, base, imposed) => {
                Origin::Tournament(Tournament {
                    first,
                    size,
                    solves_linear,
                    follows_recipe,
                    base,
                    imposed,
                })
            }
        };
        Self::new(origin, if certifies { Goal::Certify } else { Goal::Explore }, evaluation_limit)
    }
}

#[derive(FromPyObject, IntoPyObject)]
#[pyo3(from_item_all)]
pub struct PlainOutcome {
    vectors: [Vec<f64>; 4],
    numbers: [f64; 4],
    status: usize,
    offender: Option<usize>,
    reason: [f64; 3],
    settled: bool,
    iterations: usize,
    evaluations: u64,
    activity: Vec<usize>,
    uncertainty: Option<(Vec<f64>, Vec<bool>, usize)>,
}

impl From<Outcome> for PlainOutcome {
    fn from(Outcome { solution: s, uncertainty }: Outcome) -> Self {
        Self {
            vectors: [s.p, s.multipliers, s.lengths, s.magnitudes],
            numbers: [s.cost, s.violation, s.noise, s.blur],
            status: s.status as usize,
            offender: s.offender,
            reason: s.reason.into(),
            settled: s.settled,
            iterations: s.iterations,
            evaluations: s.evaluations,
            activity: s.activity.into_iter().map(|activity| activity as usize).collect(),
            uncertainty: uncertainty.map(|u| (u.covariance, u.undetermined, u.dof)),
        }
    }
}

impl From<PlainOutcome> for Outcome {
    fn from(plain: PlainOutcome) -> Self {
        const ACTIVITIES: [Activity; 4] =
            [Activity::Free, Activity::Lower, Activity::Upper, Activity::Equal];
        let PlainOutcome {
            vectors: [p, multipliers, lengths, magnitudes],
            numbers: [cost, violation, noise, blur],
            offender,
            settled,
            iterations,
            evaluations,
            ..
        } = plain;
        let (status, activity) = (
            Status::ALL[plain.status],
            plain.activity.into_iter().map(|code| ACTIVITIES[code]).collect(),
        );
        Self {
            solution: Solution {
                p,
                cost,
                status,
                offender,
                reason: plain.reason.into(),
                settled,
                violation,
                iterations,
                evaluations,
                multipliers,
                activity,
                lengths,
                magnitudes,
                noise,
                blur,
            },
            uncertainty: plain.uncertainty.map(|(covariance, undetermined, dof)| Uncertainty {
                covariance,
                undetermined,
                dof,
            }),
        }
    }
}

/// Has `delegate` get the jobs done; `None` if it raised.
pub fn hand_over(
    delegate: &Py<PyAny>,
    failure: &Failure,
    linear: &[usize],
    jobs: &[Job],
    are_starts: bool,
) -> Option<Vec<Option<Outcome>>> {
    let jobs: Vec<_> = jobs.iter().cloned().map(PlainJob::from).collect();
    let outcomes: Vec<Option<PlainOutcome>> =
        failure.guard(|py| delegate.call1(py, (linear, jobs, are_starts))?.extract(py))?;
    Some(outcomes.into_iter().map(|outcome| outcome.map(Outcome::from)).collect())
}

/// Does jobs that were handed over, on this thread.
#[pyfunction]
pub fn run_jobs<'py>(
    py: Python<'py>,
    spec: ProblemSpec<'py>,
    y: Option<Vector<'py>>,
    settings: &Bound<'py, PyDict>,
    linear: Vec<usize>,
    jobs: Vec<PlainJob>,
) -> PyResult<Vec<PlainOutcome>> {
    let ((options, derivatives), failure, y) =
        (settings::read(settings)?, Failure::default(), slice(y.as_ref())?);
    let (mut problem, jobs) = (
        spec.build(&derivatives, &failure)?.omit_nan(),
        jobs.into_iter().map(Job::from).collect::<Vec<_>>(),
    );
    let outcomes =
        spec.run(py, || problem.run_jobs(y, &options, &linear, &jobs)).map_err(refusal)?;
    failure.take().map_or(Ok(outcomes.into_iter().map(PlainOutcome::from).collect()), Err)
}
