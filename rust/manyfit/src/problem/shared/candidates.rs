//! Suggests values of the shared parameters, from fits of single curves.

use std::ops::Range;

use super::Part;
use super::ensemble::{Ensemble, Member};
use crate::error::Error;
use crate::function::Function;
use crate::objective::Loader;
use crate::options::{Options, Starts};
use crate::problem::Curves;
use crate::problem::batch::Batch;
use crate::run::{Cancellation, Monitor};
use crate::search::{Executor, Findings, LazySampler, Random, Structure, Worker, search, spread};
use crate::status::Status;

/// One curve in this many of a sample is chosen for the strength of its signal, and the rest by lot.
const STRONG_PERIOD: usize = 4;
/// The share of a time limit that the fit of the mean curve may take.
const MEAN_TIME: f64 = 0.2;

/// The `members` in an order of which any beginning is a good sample.
pub fn sampling_order(ensemble: &Ensemble<'_>, members: &[Member], seed: u64) -> Vec<Member> {
    let strength =
        |&member| ensemble.with(member, |task, hints| spread(&task, hints.weights, None).squares);
    let strengths: Vec<f64> = members.iter().map(strength).collect();
    let mut strongest: Vec<usize> = (0..members.len()).collect();
    strongest.sort_by(|&a, &b| strengths[b].total_cmp(&strengths[a]));

    let (random, mut turns) = (&mut Random::new(seed, 0), vec![0; members.len()]);
    for (rank, k) in strongest.into_iter().enumerate() {
        turns[k] = (STRONG_PERIOD * rank).min(1 + random.below(members.len()));
    }
    let mut order: Vec<_> = turns.into_iter().zip(members.iter().copied()).collect();
    order.sort_unstable();
    order.into_iter().map(|(_, member)| member).collect()
}

/// The search of each of these curves on its own, for `keep` minima.
pub fn fit_alone(
    ensemble: &Ensemble<'_>,
    members: &[Member],
    starts: Starts,
    keep: usize,
) -> Result<Vec<Findings>, Status> {
    let options = &Options { starts, keep, optimality_tolerance: None, ..ensemble.options.clone() };
    let options = &options.clone().for_batch();
    ensemble.map(members.to_vec(), |seat, member| {
        let curves = seat.parts[member.part].curves.as_mut();
        let data = curves.admit(&[member]).start;
        let worker = &mut Worker::new(&curves.task(data), options);
        let executor = &mut Executor::new(options, worker);
        let findings = search(executor, curves, &[data], None).swap_remove(0);
        ensemble.charge(findings.evaluations);
        findings
    })
}

/// The candidates with these `indices` of one curve's search: fresh points, or variations of `base`.
pub fn draw(
    ensemble: &Ensemble<'_>,
    member: Member,
    indices: Range<u64>,
    base: Option<&[f64]>,
) -> Vec<Vec<f64>> {
    ensemble.with(member, |task, hints| {
        LazySampler::new(&task, hints, ensemble.options.seed).with(None, |sampler| {
            let mut scratch = Default::default();
            let draw = |index| {
                let mut p = vec![0.0; task.region.n];
                sampler.draw(index, base, true, &mut scratch, &mut p);
                p
            };
            indices.map(draw).collect()
        })
    })
}

/// The exchanges of like terms that one curve cannot tell from none, but a joint fit can: those that
/// trade a shared parameter for an own one. Each is a list of pairs of parameters.
pub fn exchanges(ensemble: &Ensemble<'_>, member: Member) -> Vec<Vec<(usize, usize)>> {
    let is_shared = |j: usize| ensemble.partition.shared.contains(&j);
    ensemble.with(member, |mut task, hints| {
        let worker = &mut Worker::new(&task, ensemble.options);
        let sampler = LazySampler::new(&task, hints, ensemble.options.seed);
        let screen = worker.screen(&task);
        let structure =
            sampler.with(None, |sampler| Structure::new(screen, &mut task, hints, sampler));
        let terms =
            structure.ok().and_then(|found| found.terms).map_or(Vec::new(), |all| all.terms);
        let mut exchanges = Vec::new();
        for (k, term) in terms.iter().enumerate() {
            for other in terms[..k].iter().filter(|other| other.class == term.class) {
                let pairs: Vec<_> =
                    term.parameters(task.linear).zip(other.parameters(task.linear)).collect();
                if pairs.iter().any(|&(a, b)| is_shared(a) != is_shared(b)) {
                    exchanges.push(pairs);
                }
            }
        }
        exchanges
    })
}

/// The fit of the mean of the curves, if it will be of use. The mean shows what is too faint in any
/// one curve, and the terms that only some of them have.
pub fn fit_mean(
    parts: &mut [Part<'_, '_>],
    options: &Options,
    monitor: Option<Monitor<'_>>,
) -> Result<Option<Vec<f64>>, Error> {
    let size = |part: &&mut Part<'_, '_>| part.curves.y.len() / part.problem.source.rows();
    let Some(Part { problem, curves }) = parts.iter_mut().max_by_key(size) else { return Ok(None) };
    if matches!(options.starts, Starts::Points(_) | Starts::Count(1)) {
        return Ok(None);
    }
    let (setting, m, cancellation) =
        (&problem.setting, problem.source.rows(), &Cancellation::new(None, None));
    let (batch, loader) = (
        Batch { setting, curves, question: None, options, cancellation, m },
        &mut Loader::default(),
    );
    let (mut y, mut sigma, mut counts) = (vec![0.0; m], vec![0.0; m], vec![0.0; m]);
    let (mut first, mut added) = (None, 0);
    for k in 0..curves.y.len() / m {
        let Some((data, limits)) = batch.load(loader, k).zip(batch.parameters(k)) else { continue };
        let (model, _) = *first.get_or_insert((k, limits));
        if k != model && !batch.own_x(k).eq(batch.own_x(model)) {
            continue;
        }
        added += 1;
        for i in 0..m {
            let weight = data.weights.map_or(1.0, |weights| weights[i]);
            if weight > 0.0 {
                (y[i], sigma[i]) = (y[i] + data.y[i], sigma[i] + weight.powi(-2));
                counts[i] += 1.0;
            }
        }
    }
    let Some((model, (guess, lower, upper))) = first.filter(|_| added > 1) else { return Ok(None) };
    for i in 0..m {
        (y[i], sigma[i]) = (y[i] / counts[i], sigma[i].sqrt() / counts[i]);
    }
    let [guess, lower, upper] = [guess, lower, upper].map(<[f64]>::to_vec);
    let x: Vec<Vec<f64>> = batch.own_x(model).map(<[f64]>::to_vec).collect();
    let mean = Curves {
        y: &y,
        sigma: curves.sigma.and(Some(&sigma[..])),
        x: curves.x.as_ref().map(|_| x.iter().map(Vec::as_slice).collect()),
        guess: Some(&guess),
        lower: Some(&lower),
        upper: Some(&upper),
        omit_nan: true,
    };
    let time_limit = options.time_limit.map(|limit| limit.mul_f64(MEAN_TIME));
    let options = Options { time_limit, threads: Some(1), ..options.without_starts() };
    let fits = problem.fit_many_with(&mean, &options, monitor)?;
    Ok(fits.cost[0].is_finite().then_some(fits.values))
}
