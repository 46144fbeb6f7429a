//! Terms against formulas whose structure is plain to see, and rankings against least squares in
//! double precision.

use super::gain::Law;
use super::ranking::{Ranking, Target};
use super::{Screen, Table, Terms};
use crate::linalg::dot;
use crate::objective::Task;
use crate::options::Options;
use crate::problem::Problem;
use crate::run::Cancellation;
use crate::search::starts::{LazySampler, StartSampler};

fn x() -> Vec<f64> {
    (0..50).map(|i| 0.1 + 0.2 * f64::from(i)).collect()
}

fn with_terms<T>(
    formula: &str,
    work: impl FnOnce(&mut Screen, &mut Task<'_>, &StartSampler<'_>, Terms) -> T,
) -> T {
    let (x, cancellation) = (x(), Cancellation::new(None, None));
    let y: Vec<f64> = x.iter().map(|x| 1.0 + x.sin()).collect();
    let mut problem = Problem::formula(formula, &[("x", &x)]).unwrap();
    let outcome = problem.with_task(Some(&y), &cancellation, |task, hints| {
        let screen = &mut Screen::new(task, &Options::default());
        LazySampler::new(task, hints, 0).with(None, |sampler| {
            let terms = Terms::find(screen, task, hints, sampler).unwrap().unwrap();
            work(screen, task, sampler, terms)
        })
    });
    outcome.unwrap()
}

fn terms_of(formula: &str) -> Terms {
    with_terms(formula, |_, _, _, terms| terms)
}

#[test]
fn a_sum_splits_into_classes_of_like_terms() {
    let terms = terms_of("a*exp(-((x-m)/s)**2) + b*exp(-x/t) + c*exp(-((x-n)/w)**2) + d + e*x");
    let found: Vec<_> =
        terms.terms.iter().map(|term| (term.nonlinear.clone(), term.class)).collect();
    assert_eq!(found, [(vec![1, 2], 0), (vec![4], 1), (vec![6, 7], 0)]);
    assert_eq!((terms.common, terms.even, terms.has_offset), (vec![3, 4], vec![2, 7], false));
}

#[test]
fn a_shared_parameter_or_an_offset_makes_one_term() {
    assert_eq!(terms_of("a*exp(-((x-m)/s)**2) + b*exp(-((x-n)/s)**2)").terms.len(), 1);
    let terms = terms_of("a*exp(-x/t) + sin(w*x)");
    assert!(terms.has_offset && terms.terms.len() == 1);
}

#[test]
fn a_phase_is_paired_with_its_amplitude_only_if_it_shifts_a_pure_tone() {
    let term = terms_of("a*exp(-x/t)*cos(w*x + p)").terms.remove(0);
    assert_eq!(
        (term.nonlinear, term.amplitudes[0].phase),
        (vec![1, 2], Some((3, std::f64::consts::TAU)))
    );
    assert_eq!(terms_of("a*exp(cos(w*x + p))").terms[0].amplitudes[0].phase, None);
}

#[test]
fn a_gain_is_found_with_its_law_and_frees_the_terms_that_it_multiplies() {
    let law = |formula| terms_of(formula).gain.map(|gain| (gain.parameter, gain.law));
    assert_eq!(law("1/(n*(1 + x/t)) + c"), Some((0, Law::Power(-1.0))));
    let Some((0, Law::Exponential(k))) = law("10**(a - b*x)") else { panic!("a is a gain") };
    assert!((k - std::f64::consts::LN_10).abs() < 1e-6);
    // The factor by which m scales the model depends on t.
    assert_eq!(law("exp(-(x - m)/t)"), None);
    assert_eq!(law("1/(1 + exp(-k*(x - m)))"), None);

    let terms = terms_of("b*(1 - c*exp(-((x-m)/s)**2) - d*exp(-((x-n)/t)**2))");
    assert!(terms.gain.is_some_and(|gain| gain.parameter == 0 && gain.scales_terms));
    assert_eq!((terms.terms.len(), terms.classes(), terms.has_offset), (2, 1, false));
}

#[test]
fn a_ratio_is_paired_with_its_amplitude_and_with_its_phase() {
    let term = terms_of("a*(f*exp(-x/s) + (1 - f)*exp(-x/t))").terms.remove(0);
    assert_eq!((term.nonlinear, term.amplitudes[0].ratio), (vec![2, 3], Some(1)));
    let term = terms_of("a*(1 + v*cos(w*x + p))*exp(-x/t)").terms.remove(0);
    assert_eq!((term.nonlinear, term.amplitudes[0].width()), (vec![2, 4], 3));
    assert_eq!(terms_of("a*(q + x)**2*exp(-x/t)").terms[0].amplitudes[0].ratio, None);
}

#[test]
fn a_slope_that_swaps_the_plateaus_is_even_and_a_rate_is_not() {
    assert_eq!(terms_of("low + (high - low)/(1 + exp(-k*(x - m)))").even, [2]);
    assert_eq!(terms_of("a*exp(-k*x) + c").even, [] as [usize; 0]);
}

#[test]
fn like_terms_are_sorted_whole() {
    let (terms, mut p) = (terms_of("a*exp(-x/s) + b*exp(-x/t) + c"), [1.0, 9.0, 2.0, 3.0, 7.0]);
    terms.sort(&[0, 2, 4], &mut p);
    assert_eq!(p, [2.0, 3.0, 1.0, 9.0, 7.0]);
}

#[test]
fn a_ranking_gives_the_reductions_of_bounded_least_squares_and_picks_apart() {
    with_terms("a*exp(-((x-m)/s)**2)", |screen, task, sampler, terms| {
        let table = Table::new(screen, task, sampler, &terms, 0..200, &[]).unwrap();
        let (candidates, norm) = (&table.classes[0], dot(task.y, task.y).sqrt());
        let direction = task.y.iter().map(|y| (y / norm) as f32).collect();
        let target = Target { direction, norm, limits: vec![(0.0, 1.2)], ..Target::default() };
        let reduction = |candidate: usize| {
            let [m, s] = *candidates.values(candidate) else { panic!("a peak has two") };
            let column: Vec<f64> = x().iter().map(|x| (-((x - m) / s).powi(2)).exp()).collect();
            let (product, square) = (dot(&column, task.y), dot(&column, &column));
            let a = (product / square).clamp(0.0, 1.2);
            a * (2.0 * product - a * square) / (norm * norm)
        };
        let mut ranking = Ranking::default();
        ranking.rank(candidates, &target);
        let picks: Vec<_> = (0..8).map(|rank| ranking.pick(candidates, rank).unwrap()).collect();

        let best = (0..candidates.count).map(reduction).fold(0.0, f64::max);
        assert!((f64::from(picks[0].1) - best).abs() < 1e-4);
        assert!(picks.iter().all(|pick| (f64::from(pick.1) - reduction(pick.0)).abs() < 1e-4));
        assert!(picks.windows(2).all(|pair| pair[0].0 != pair[1].0 && pair[0].1 >= pair[1].1));
    });
}
