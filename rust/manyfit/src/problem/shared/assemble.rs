//! Sets up a joint fit: its threads, its usable curves, and the problem in the shared parameters.

use std::sync::Mutex;

use super::Part;
use super::candidates;
use super::elimination::Elimination;
use super::ensemble::{Ensemble, Member, PartShape, PartView, Seat};
use super::partition::Partition;
use crate::error::Error;
use crate::function::{self, Function, Stack};
use crate::objective::{Loss, Residuals, Task};
use crate::options::Options;
use crate::problem::Setting;
use crate::problem::batch::{Batch, CurveTasks};
use crate::region::Region;
use crate::run::{Cancellation, Pool};
use crate::search::{LazySampler, Random, Worker, linearity};

/// The own solves go this far, so that their error is no noise to the joint solve.
const OWN_TOLERANCE: f64 = 1e-14;
/// What a constraint depends on is judged at the combinations of this many points.
const PROBES: usize = 8;

/// All that a joint fit works on.
pub struct Joint<'a, 'b> {
    pub ensemble: &'a Ensemble<'b>,
    /// The curves with usable data, in order.
    pub members: &'a [Member],
    /// The problem in the shared parameters.
    pub setting: &'a Setting<'static>,
}

/// Lends the joint fit of these `parts` to `work`.
pub fn assemble<T>(
    parts: &mut [Part<'_, '_>],
    partition: Partition,
    options: &Options,
    cancellation: &Cancellation<'_>,
    work: impl FnOnce(&Joint<'_, '_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let pool = parts[0].problem.setting.allocate_workers(options)?;
    let options = &own_options(options);
    let (mut batches, mut originals) = (Vec::new(), Vec::new());
    for Part { problem, curves } in parts {
        let (setting, m) = (&problem.setting, problem.source.rows());
        batches.push(Batch { setting, curves, question: None, options, cancellation, m });
        originals.push((&mut problem.source, &mut problem.constraints));
    }

    let fork_all = |_| {
        let forks = originals.iter().map(|(source, rest)| source.duplicate().zip(rest.duplicate()));
        forks.collect::<Option<Vec<_>>>()
    };
    let mut forks: Vec<_> = (0..pool.threads()).map_while(fork_all).collect();
    if !forks.is_empty() {
        let threads =
            forks.iter_mut().map(|own| own.iter_mut().map(|fork| (&mut fork.0, &mut fork.1)));
        return seat(&batches, threads, pool, partition, work);
    }
    drop(forks);
    // A curve's own x replaces the columns, which the problem's own must keep.
    let copy = |(source, _): &(&mut Residuals<'_>, _)| source.curve().cloned();
    let mut copies: Vec<_> =
        originals.iter().map(|each| copy(each).map(Residuals::fused)).collect();
    let pairs = copies.iter_mut().zip(originals);
    let functions = pairs.map(|(copy, (source, rest))| (copy.as_mut().unwrap_or(source), rest));
    seat(&batches, [functions], pool, partition, work)
}

/// Limits on the work are for the joint solve, which they would otherwise deprive of its values.
fn own_options(options: &Options) -> Options {
    Options {
        keep: 1,
        optimality_tolerance: Some(OWN_TOLERANCE),
        evaluation_limit: None,
        major_iteration_limit: None,
        ..options.without_starts().for_batch()
    }
}

/// Gives each thread its copies of the functions.
fn seat<'a, 'b: 'a, 'c: 'a, T>(
    batches: &'a [Batch<'a>],
    threads: impl IntoIterator<Item: Iterator<Item = (&'a mut Residuals<'b>, &'a mut Stack<'c>)>>,
    pool: Pool,
    partition: Partition,
    work: impl FnOnce(&Joint<'_, '_>) -> Result<T, Error>,
) -> Result<T, Error> {
    let (mut seats, mut shapes, mut members) = (Vec::new(), Vec::new(), Vec::new());
    for functions in threads {
        let mut parts = Vec::new();
        for (part, (batch, (source, constraints))) in batches.iter().zip(functions).enumerate() {
            let mut curves = CurveTasks::new(batch, source, constraints);
            if seats.is_empty() {
                let (rows, count) = (batch.m, batch.curves.y.len() / batch.m);
                let usable = (0..count).filter(|&curve| !curves.admit([curve]).is_empty());
                members.extend(usable.map(|curve| Member { part, curve }));
                let is_alike = batch.is_alike() && !curves.is_correlated();
                shapes.push(PartShape { rows, count, is_alike });
            }
            parts.push(PartView { curves: Box::new(curves), solver: None });
        }
        seats.push(Seat { parts, elimination: Elimination::new(&partition) });
    }

    let Batch { setting, options, cancellation, .. } = batches[0];
    let mut ensemble = Ensemble {
        partition,
        own_region: setting.region.clone(),
        options,
        shapes,
        cancellation,
        is_convex: false,
        is_quadratic: false,
        is_costly: batches.iter().any(|batch| batch.setting.program.is_none()),
        threads: Mutex::new((pool, seats)),
        evaluations: 0.into(),
    };
    if setting.region.n_nonlinear() > 0 && !members.is_empty() {
        find_shared_constraints(&mut ensemble, &members);
    }
    let partition = &ensemble.partition;
    let limits =
        || members.iter().filter_map(|member| batches[member.part].parameters(member.curve));
    let detected = members.first().filter(|_| ensemble.is_costly);
    let detected = detected.map_or(Vec::new(), |&member| find_linear(&ensemble, member));
    let is_linear = |j: &usize| {
        let is_linear_in = |batch: &Batch<'_>| {
            batch.setting.program.as_ref().map_or(&detected, |program| &program.linear).contains(j)
        };
        batches.iter().all(is_linear_in) || limits().all(|(_, lower, upper)| lower[*j] == upper[*j])
    };
    ensemble.is_convex = !matches!(setting.loss.0, Loss::Cauchy | Loss::Arctan)
        && !partition.has_own_constraints(&setting.region)
        && partition.own.iter().all(is_linear);
    ensemble.is_quadratic = ensemble.is_convex && setting.loss.0 == Loss::Linear;
    ensemble.own_region = partition.own_region(&setting.region);
    // With no usable curve, the problem's own limits keep its constraints in shape.
    let own = (&setting.guess[..], &setting.region.lower[..], &setting.region.upper[..]);
    let reduced = partition.reduce(setting, limits().chain(members.is_empty().then_some(own)))?;
    work(&Joint { ensemble: &ensemble, members: &members, setting: &reduced })
}

/// Finds, by experiment, the linear parameters of a model that is not compiled.
fn find_linear(ensemble: &Ensemble<'_>, member: Member) -> Vec<usize> {
    ensemble.with(member, |mut task, hints| {
        let worker = &mut Worker::new(&task, ensemble.options);
        let (sampler, screen) =
            (LazySampler::new(&task, hints, ensemble.options.seed), worker.screen(&task));
        let detected = sampler.with(None, |sampler| linearity::detect(screen, &mut task, sampler));
        let (linear, calls) = detected.unwrap_or_default();
        ensemble.charge(calls);
        linear
    })
}

/// Finds, by experiment, the nonlinear constraints that no own parameter changes.
fn find_shared_constraints(ensemble: &mut Ensemble<'_>, members: &[Member]) {
    let draw = |k: usize| {
        let (member, random) = (members[k * members.len() / PROBES], &mut Random::new(0, k as u64));
        let mut p = candidates::draw(ensemble, member, k as u64..k as u64 + 1, None).swap_remove(0);
        // The draws of a parameter can all lie on one bound, so each is moved, if it has any room.
        ensemble.with(member, |task, _| {
            for (j, p) in p.iter_mut().enumerate() {
                let reach = if *p == 0.0 { 1.0 } else { 0.5 * p.abs() };
                let (low, high) =
                    (task.region.lower[j].max(*p - reach), task.region.upper[j].min(*p + reach));
                *p = low + random.unit() * (high - low);
            }
        });
        p
    };
    let (points, partition): (Vec<_>, _) = ((0..PROBES).map(draw).collect(), &ensemble.partition);
    let count = ensemble.own_region.n_nonlinear();
    let (mut is_seen, mut is_changed) = (vec![false; count], vec![false; count]);
    ensemble.with(members[0], |mut task, _| {
        for base in &points {
            let (shared, expected) = (partition.shared_of(base), constraints_at(&mut task, base));
            for mut p in points.iter().cloned() {
                partition.impose(&shared, &mut p);
                for (i, (found, expected)) in
                    constraints_at(&mut task, &p).iter().zip(&expected).enumerate()
                {
                    is_seen[i] |= expected.is_finite();
                    is_changed[i] |= expected.is_finite() && found != expected;
                }
            }
        }
    });
    let partition = &mut ensemble.partition;
    partition.shared_constraints = (0..count).filter(|&i| is_seen[i] && !is_changed[i]).collect();
    partition.reference.clone_from(&points[0]);
}

/// The values of the nonlinear constraints at `p`; NaN if their function gives up.
pub fn constraints_at(task: &mut Task<'_>, p: &[f64]) -> Vec<f64> {
    let mut values = vec![f64::NAN; task.region.n_nonlinear()];
    let point = Region { lower: p.to_vec(), upper: p.to_vec(), ..Region::unbounded(p.len()) };
    if let Some(all) = task.constraints.as_deref_mut()
        && let Err(halt) = function::evaluate_alone(all, point.domain(), p, &mut values, None)
    {
        task.halt(halt);
    }
    values
}
