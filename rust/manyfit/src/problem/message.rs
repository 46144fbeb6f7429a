//! Says how a search ended, in the user's terms.

use super::Setting;
use crate::local::{Criterion, Solution};
use crate::qp::Activity;
use crate::search::{Evidence, Findings};
use crate::status::{Status, Stop};

/// The name of a bound or a constraint.
pub(super) fn label(setting: &Setting<'_>, index: usize, activity: Activity) -> String {
    let region = &setting.region;
    let (relation, limit) = match activity {
        _ if index >= region.n => return setting.labels[index - region.n].clone(),
        Activity::Upper => ("<=", region.upper[index]),
        Activity::Equal => ("==", region.lower[index]),
        _ => (">=", region.lower[index]),
    };
    format!("{} {relation} {}", setting.names[index], number(limit))
}

/// The shortest text that reads back as `value`.
fn number(value: f64) -> String {
    if value == 0.0 || (1e-4..1e7).contains(&value.abs()) {
        format!("{value}")
    } else {
        format!("{value:e}")
    }
}

pub(super) fn compose(setting: &Setting<'_>, findings: &Findings) -> String {
    let best = &findings.entries[0];
    let mut message = ending(setting, &best.solution);
    let flags = best.uncertainty.iter().flat_map(|uncertainty| &uncertainty.undetermined);
    let undetermined: Vec<_> = setting
        .names
        .iter()
        .zip(flags)
        .filter(|(_, flag)| **flag)
        .map(|(name, _)| name.as_str())
        .collect();
    if !undetermined.is_empty() {
        message += &format!(" Not determined by the data: {}.", undetermined.join(", "));
    }

    if let Some(cost) = findings.passed_over.filter(|&cost| cost < best.solution.cost) {
        message += &format!(
            " A cost of {cost:.6e} was seen on the way to no minimum, as when terms cancel or shrink to a point; bounds would rule that out."
        );
    }
    let starts = findings.costs.len();
    let plural = if starts == 1 { "" } else { "s" };
    message += &match findings.stop {
        Stop::StartsDone if starts == 1 => {
            " One start was asked for, so this is a local result.".into()
        }
        Stop::StartsDone => {
            format!(" The search stopped after the {starts} starts that were asked for.")
        }
        Stop::Settled => settlement(findings),
        Stop::Budget => format!(
            " The search stopped at its budget of {starts} starts; ask for more starts to look further."
        ),
        Stop::TimeLimit => {
            format!(" The time limit stopped the search after {starts} start{plural}.")
        }
        Stop::Interrupted => format!(" The search was interrupted after {starts} start{plural}."),
    };
    if starts > 1 && best.solution.status.is_success() && findings.sample.is_none() {
        message += &match findings.best_hits {
            0 | 1 if findings.evidence == Evidence::Conclusive => String::new(),
            0 | 1 => {
                " The best minimum was reached only once, so a better one may have been missed."
                    .into()
            }
            hits => format!(" {hits} starts reached the best cost."),
        };
    }
    message
}

/// What a search that ended by itself rests on.
fn settlement(findings: &Findings) -> String {
    let starts = match findings.costs.len() {
        1 => "one start".into(),
        starts => format!("{starts} starts"),
    };
    match (findings.sample, findings.evidence) {
        (Some(sample), _) => format!(
            " The search ran on a sample of {} points, and the fit to all points bore out its best.",
            sample.rows
        ),
        _ if findings.is_convex => {
            " The problem is linear, so the search stopped after one start.".into()
        }
        (_, Evidence::Conclusive) => format!(
            " The search stopped after {starts}, since this fit is well determined and leaves only noise."
        ),
        (_, Evidence::Explained) if findings.has_checked_guess => format!(
            " The search stopped after {starts}, since the guess led to a fit that leaves only noise."
        ),
        _ if findings.costs.len() == 1 => {
            " The search stopped after one start, since no fit could be better.".into()
        }
        _ => format!(
            " The search stopped after {starts}, when more had ceased to find anything better."
        ),
    }
}

/// Blames a failure on a parameter that has all but left the range of floating point, if one has.
fn out_of_range(setting: &Setting<'_>, solution: &Solution) -> Option<String> {
    const MOST_DECADES: f64 = 280.0;
    let is_extreme = |&(j, p): &(usize, &f64)| {
        *p != 0.0 && p.abs().log10().abs() > MOST_DECADES && !setting.region.is_pinned(j)
    };
    let may_be_cause =
        matches!(solution.status, Status::Unbounded | Status::Stalled | Status::Flat)
            && !setting.columns.is_empty();
    let (j, p) = solution.p.iter().enumerate().find(is_extreme).filter(|_| may_be_cause)?;
    Some(format!(
        "Not converged: {} reached {p:.3e}, close to floating-point {}. If x is far from zero, shift it.",
        setting.names[j],
        if p.abs() > 1.0 { "overflow" } else { "underflow" },
    ))
}

fn ending(setting: &Setting<'_>, solution: &Solution) -> String {
    let region = &setting.region;
    let reason = match solution.reason.criterion {
        Criterion::None => String::new(),
        _ => format!(" ({})", solution.reason),
    };
    if let Some(message) = out_of_range(setting, solution) {
        return message;
    }
    match (solution.status, solution.offender) {
        (Status::Converged, _) => "Converged to a minimum.".into(),
        (Status::Infeasible, Some(index)) => {
            let name = label(setting, index, Activity::Lower);
            if index < region.first_nonlinear() {
                format!("Infeasible: the constraint \"{name}\" cannot be met together with the bounds and the other linear constraints.")
            } else {
                format!("Infeasible: no point was found that meets the constraint \"{name}\" together with the bounds and any others{reason}.")
            }
        }
        (Status::Unbounded, Some(j)) => format!(
            "No finite minimum: the cost keeps falling as {} runs to {}infinity (it reached {:.3e}). Bound it, or use a simpler model.",
            setting.names[j],
            if solution.p[j] < 0.0 { "minus " } else { "" },
            solution.p[j],
        ),
        (Status::IterationLimit, _) => format!(
            "Not converged: the iteration limit was reached after {} iterations{}. Raise the Major Iteration Limit, or start closer.",
            solution.iterations,
            if solution.violation > 0.0 { ", with the constraints not yet met" } else { "" },
        ),
        (Status::EvaluationLimit, _) => "Not converged: the limit on evaluations was reached.".into(),
        (Status::Flat, Some(j)) => format!(
            "Not converged: the model has ceased to respond to {} here{reason}. Start elsewhere, or use a simpler model.",
            setting.names[j]
        ),
        (Status::Flat, None) => "Not converged: the model responds to none of its parameters here. Start elsewhere.".into(),
        (Status::NotFinite, _) => {
            "The model or a constraint is NaN or infinite at every start tried. Check it, or give bounds or a guess where it is defined.".into()
        }
        (Status::BadData, _) => "The data, divided by sigma, are so small that their squares underflow. Use other units.".into(),
        (Status::Abandoned, _) => "A callback abandoned the solve.".into(),
        (Status::TimeLimit | Status::Interrupted, _) => "Not converged: the search was stopped before any minimum was confirmed.".into(),
        _ if solution.reason.criterion == Criterion::Undefined => {
            "Not converged: no better point was found, and the model is NaN or infinite too close by to test this one. \
             Give bounds within which it is defined."
                .into()
        }
        _ => format!(
            "Not converged: no better point was found, but this one fails the tests for a minimum{reason}. \
             Parameters may be running away together; the model may be noisy or have a kink; or a supplied \
             Jacobian may be wrong."
        ),
    }
}
