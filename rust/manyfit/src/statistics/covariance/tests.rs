use super::*;
use crate::region::Region;

/// A line a + b x through x = 0, 1, 2, 3, with a sum of squares of 6.
const GRAM: [f64; 9] = [4.0, 6.0, 0.0, 6.0, 14.0, 0.0, 0.0, 0.0, 6.0];

fn describe(gram: &[f64], p: [f64; 2], held: Activity) -> Option<Uncertainty> {
    let (p, activity) = (p.to_vec(), vec![held, Activity::Free]);
    let solution = Solution { p, activity, cost: 3.0, ..Solution::new(&Region::unbounded(2)) };
    let mut out = Uncertainty::unknown(2);
    Statistics::new(2).describe(gram, &solution, (4, false), &mut out).then_some(out)
}

fn assert_close(found: &[f64], right: [f64; 4]) {
    assert!(found.iter().zip(right).all(|(a, b)| (a - b).abs() < 1e-14), "{found:?}");
}

#[test]
fn a_line_has_the_covariance_of_the_textbook() {
    let found = describe(&GRAM, [1.0, 1.0], Activity::Free).unwrap();
    assert_eq!(found.dof, 2);
    assert_close(&found.covariance, [2.1, -0.9, -0.9, 0.6]);
}

#[test]
fn a_parameter_on_its_bound_has_no_error_and_costs_no_freedom() {
    let found = describe(&GRAM, [1.0, 1.0], Activity::Lower).unwrap();
    assert_eq!(found.dof, 3);
    assert_close(&found.covariance, [0.0, 0.0, 0.0, 2.0 / 14.0]);
}

#[test]
fn dependent_columns_and_suspect_errors_are_left_to_the_general_way() {
    let dependent = [4.0, 4.0, 0.0, 4.0, 4.0, 0.0, 0.0, 0.0, 6.0];
    assert_eq!(describe(&dependent, [1.0, 1.0], Activity::Free), None);
    assert_eq!(describe(&GRAM, [1.0, 1e-9], Activity::Free), None);
}
