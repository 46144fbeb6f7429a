//! What the callback is asked, and how often.

use super::*;

const DECAY: Row<'static> = &|p, i| p[0] * (-p[1] * i as f64).exp() + p[2];
const FREE: Domain<'static> = Domain { lower: &[-INF; 3], upper: &[INF; 3], rows: &[] };

#[test]
fn nothing_is_evaluated_twice_and_a_column_costs_one_call() {
    let mut dense = Script::new(6, DECAY).dense(3, Derivatives::default());
    let (p, q) = ([2.0, 0.5, 1.0], [2.5, 0.4, 0.7]);
    assert_eq!(cost(&mut dense, &p, Need::Values), 1);
    assert_eq!(cost(&mut dense, &p, Need::Jacobian), 6);
    let first = sweep(&mut dense, &p, Need::Jacobian);
    assert_eq!(cost(&mut dense, &q, Need::Values), 1);
    assert_eq!(cost(&mut dense, &p, Need::Jacobian), 0);
    assert_eq!(sweep(&mut dense, &p, Need::Jacobian), first);
    assert_eq!(cost(&mut dense, &q, Need::Jacobian), 3);
    dense.refine(Conditioning::Good);
    assert!(cost(&mut dense, &q, Need::Jacobian) <= 11);
    assert_eq!(cost(&mut dense, &p, Need::Jacobian), 7);
}

#[test]
fn a_solve_does_not_depend_on_those_before_it_or_on_its_thread() {
    let solve = |function: &mut dyn Function, p: [f64; 3]| {
        function.begin(&p, FREE).unwrap();
        let forward = sweep(function, &p, Need::Jacobian);
        (
            forward,
            function.refine(Conditioning::Good),
            sweep(function, &p, Need::Jacobian),
            function.jacobian_error(),
        )
    };
    let mut dense = Script::new(2, DECAY).dense(3, Derivatives::default());
    let first = solve(&mut dense, [2.0, 0.5, 1.0]);
    solve(&mut dense, [1e9, 1e-7, 0.0]);
    assert_eq!(solve(&mut dense, [2.0, 0.5, 1.0]), first);
    assert_eq!(solve(&mut *dense.fork().unwrap(), [2.0, 0.5, 1.0]), first);
}

#[test]
fn only_the_rows_left_out_are_asked_for() {
    let script = Script {
        fill: &|_, _, out| out[0] = 1.0,
        ..Script::new(2, &|p, i| p[0].powi(i as i32 + 1))
    };
    let mut dense = script.dense(1, supplying(Supplied::Some));
    let vectors = sweep(&mut dense, &[3.0], Need::Jacobian);
    assert_close(&vectors[0], &[1.0, 6.0], 1e-7);
    assert_eq!(vectors[1], [3.0, 9.0]);
    assert!(script.log().needed.iter().all(|needed| needed == &[false, true]));
    assert!(dense.refine(Conditioning::Good));
}

#[test]
fn elements_set_once_last_through_a_solve_only_if_all_are_supplied() {
    let fill = |p: &[f64], fresh: bool, out: &mut [f64]| {
        if fresh {
            assert!(out.iter().all(|element| element.is_nan()));
            out[1..].fill(7.0);
        }
        out[0] = 2.0 * p[0];
    };
    let script =
        Script { fill: &fill, ..Script::new(1, &|p, _| p[0] * p[0] + 7.0 * (p[1] + p[2])) };
    let mut dense = script.dense(3, supplying(Supplied::All));
    for _ in 0..2 {
        dense.begin(&[1.0; 3], FREE).unwrap();
        assert_eq!(cost(&mut dense, &[1.0; 3], Need::Jacobian), 1);
        assert_eq!(cost(&mut dense, &[2.0; 3], Need::Values), 1);
        assert_eq!(sweep(&mut dense, &[2.0; 3], Need::Jacobian), [[4.0], [7.0], [7.0], [32.0]]);
        assert!(!dense.refine(Conditioning::Good));
        assert_eq!(dense.jacobian_error(), f64::EPSILON);
    }
    assert_eq!(script.log().have_values, [false, true, false, true]);
    assert!(script.log().needed.is_empty());

    let mut dense = script.dense(3, supplying(Supplied::Some));
    assert_eq!(cost(&mut dense, &[1.0; 3], Need::Jacobian), 1);
    assert!(cost(&mut dense, &[2.0; 3], Need::Jacobian) > 2);
}

#[test]
fn given_intervals_have_nags_meaning() {
    let script = Script::new(1, &|p, _| p[0] * p[0]);
    let (forward_interval, central_interval) = (Some(0.25), Some(0.5));
    let mut dense =
        script.dense(1, Derivatives { forward_interval, central_interval, ..Default::default() });
    assert_eq!(sweep(&mut dense, &[3.0], Need::Jacobian)[0], [7.0]);
    dense.refine(Conditioning::Good);
    assert_eq!(sweep(&mut dense, &[3.0], Need::Jacobian)[0], [6.0]);
    assert_eq!(script.log().points.concat(), [3.0, 4.0, 5.0, 1.0]);
}

#[test]
fn constant_columns_are_skipped_until_refined() {
    let script = Script::new(1, &|p, _| p[0] * p[0] + 3.0 * (p[1] - 9.0).abs());
    let mut dense = script.dense(3, supplying(Supplied::Some));
    for t in [1.0, 2.0, 3.0] {
        sweep(&mut dense, &[t; 3], Need::Jacobian);
    }
    assert_eq!(cost(&mut dense, &[4.0; 3], Need::Jacobian), 2);
    assert_close(
        &sweep(&mut dense, &[4.0; 3], Need::Jacobian)[..3].concat(),
        &[8.0, -3.0, 0.0],
        1e-6,
    );
    dense.refine(Conditioning::Good);
    assert_close(&sweep(&mut dense, &[10.0; 3], Need::Jacobian)[1], &[3.0], 1e-9);
}

#[test]
fn a_column_is_not_constant_merely_because_its_cause_stood_still() {
    let script = Script::new(1, &|p, _| p[0] * p[1]);
    let mut dense = script.dense(2, supplying(Supplied::Some));
    for t in 1..8 {
        sweep(&mut dense, &[f64::from(t), 2.0], Need::Jacobian);
    }
    assert_close(&sweep(&mut dense, &[8.0, 5.0], Need::Jacobian)[0], &[5.0], 1e-6);
}

#[test]
fn a_halt_passes_through_and_leaves_nothing_stale() {
    struct HaltsOnce(u32);
    impl Callback for HaltsOnce {
        fn rows(&self) -> usize {
            1
        }
        fn values(&mut self, p: &[f64], out: &mut [f64]) -> Result<(), Halt> {
            self.0 = self.0.wrapping_sub(1);
            out[0] = if self.0 == 0 { -1.0 } else { p[0] * p[1] };
            if self.0 == 0 { Err(Halt::Abandon) } else { Ok(()) }
        }
    }
    for call in 1..=5 {
        let mut dense =
            FiniteDifferences::new(Box::new(HaltsOnce(call)), 2, Derivatives::default());
        assert_eq!(dense.sweep(&[2.0, 3.0], Need::Jacobian, 0..1, &mut |_| ()), Err(Halt::Abandon));
        assert_close(
            &sweep(&mut dense, &[2.0, 3.0], Need::Jacobian).concat(),
            &[3.0, 2.0, 6.0],
            1e-6,
        );
    }
}
