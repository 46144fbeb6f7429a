//! The quick second-order test: S, which is what JᵀJ leaves out of the Lagrangian's Hessian, takes
//! away too little of JᵀJ to make it indefinite.
//!
//! All is in coordinates of the free directions in which JᵀJ is the identity. A difference of two
//! gradients gives one product with S, and the Lanczos process chooses the directions.

use super::escape::generic_weight;
use crate::linalg::{dot, norm, orthogonalize, scale, subtract};
use crate::local::rules::MOST_CONTRACTION;
use crate::local::sqp::curvature::{add_constraints_change, unexplained_change};
use crate::local::sqp::subproblem::Subproblem;
use crate::local::sqp::{Incumbent, Oracle};
use crate::objective::{Point, Task};
use crate::status::Status;

/// The test may end before it has spanned every direction, once a saddle's way down would have to be
/// this nearly orthogonal to the first one, which is generic.
const LEAST_COSINE: f64 = 1e-8;
/// Where S is larger than JᵀJ, the data hardly determine some direction, and the full test must look there.
const LARGEST_PRODUCT: f64 = 1.0;

/// The scaled length of a step for differencing the gradient, and the relative error it leaves.
pub fn difference_interval(task: &Task<'_>, here: &Incumbent) -> (f64, f64) {
    let scaling = &here.model.scaling;
    // The square root balances rounding against truncation.
    let error = (scaling.noise / scaling.unit).max(task.jacobian_error()).sqrt().clamp(1e-6, 0.1);
    (error * scaling.unit, error)
}

/// The outcome of a very short step.
pub enum Displacement {
    /// With the signed multiple of the direction.
    Taken(f64),
    NoRoom,
    Undefined,
}

/// Linearises `probe` a short way along the scaled `direction` or against it, whichever has room.
pub fn displace_slightly(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    direction: &[f64],
    probe: &mut Point,
) -> Result<Displacement, Status> {
    /// A step cut to less than this share by a bound would difference only noise.
    const LEAST_ROOM: f64 = 1e-3;
    let wanted = difference_interval(oracle.task, here).0 / norm(direction);
    let (ahead, behind) = here.model.linear.room(direction);
    let (ahead, behind) = (ahead.min(wanted), behind.min(wanted));
    let (first, second) = if ahead >= behind { (ahead, -behind) } else { (-behind, ahead) };
    let mut outcome = Displacement::NoRoom;
    for amount in [first, second, 0.5 * first, 0.5 * second, 0.25 * first] {
        if amount.abs() > LEAST_ROOM * wanted {
            here.displace(direction, amount, &mut probe.p);
            oracle.derivatives(probe)?;
            if probe.linearized {
                return Ok(Displacement::Taken(amount));
            }
            outcome = Displacement::Undefined;
        }
    }
    Ok(outcome)
}

pub struct Lanczos {
    /// The orthonormal directions so far, and room for the next.
    basis: Vec<f64>,
    direction: Vec<f64>,
    step: Vec<f64>,
}

impl Lanczos {
    pub fn new(n: usize) -> Self {
        Self { basis: vec![0.0; n * (n + 1)], direction: vec![0.0; n], step: vec![0.0; n] }
    }

    /// Whether the incumbent, where `model` is the Gauss-Newton one, is surely no saddle.
    pub fn rules_out_saddle(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        model: &Subproblem,
        probe: &mut Point,
    ) -> Result<bool, Status> {
        if (0..oracle.region.total()).any(|index| here.is_weakly_active(model, index)) {
            return Ok(false);
        }
        if oracle.task.is_affine() && here.point.c.is_empty() {
            return Ok(true);
        }
        let (Self { basis, direction, step }, qp) = (self, &model.qp);
        bound_spectrum(qp.null_dimension(), basis, |vector, product| {
            qp.null_direction(&model.factor, vector, direction);
            // A pinned parameter is a free direction of the QP, in which nothing changes.
            for (entry, &inverse) in direction.iter_mut().zip(&model.scaling.inverse) {
                *entry *= f64::from(inverse > 0.0);
            }
            if norm(direction) > 0.0 {
                let Displacement::Taken(amount) =
                    displace_slightly(oracle, here, direction, probe)?
                else {
                    return Ok(false);
                };
                subtract(&probe.p, &here.point.p, step);
                omitted_change(model, &here.point, probe, step, direction);
                scale(1.0 / amount, direction);
            }
            qp.null_coordinates(&model.factor, direction, product);
            Ok(true)
        })
    }
}

/// Writes the scaled change in the Lagrangian's gradient over `step` that JᵀJ does not explain.
pub fn omitted_change(
    model: &Subproblem,
    from: &Point,
    to: &Point,
    step: &[f64],
    change: &mut [f64],
) {
    unexplained_change(step.len(), from, to, step, change);
    let multipliers = model.linear.nonlinear().map(|index| model.multiplier(index));
    add_constraints_change(from, to, multipliers, change);
    change.iter_mut().zip(&model.scaling.inverse).for_each(|(entry, inverse)| *entry *= inverse);
}

/// Whether the symmetric matrix S of this order, which `multiply` applies if it can, has no eigenvalue
/// near −1 or below.
///
/// After k steps, the product of the norms β is ‖π(S) q₁‖ for the monic polynomial π whose roots are the
/// Ritz values (Parlett 1998, section 12.3). Those are above −c, for c = `MOST_CONTRACTION`, if the
/// tridiagonal matrix T + cI has positive pivots. So an eigenvector with an eigenvalue of −1 or less has a
/// cosine with q₁ of at most Π β / (1 − c).
fn bound_spectrum(
    order: usize,
    basis: &mut [f64],
    mut multiply: impl FnMut(&[f64], &mut [f64]) -> Result<bool, Status>,
) -> Result<bool, Status> {
    let first = &mut basis[..order];
    first.iter_mut().enumerate().for_each(|(k, entry)| *entry = generic_weight(k, 0));
    scale(1.0 / norm(first), first);
    let (mut pivot, mut beta, mut cosine) = (1.0, 0.0, 1.0);
    for k in 0..order {
        let (known, next) = basis[..(k + 2) * order].split_at_mut((k + 1) * order);
        if !multiply(&known[k * order..], next)? {
            return Ok(false);
        }
        pivot = MOST_CONTRACTION + dot(&known[k * order..], next) - beta * beta / pivot;
        if !(pivot > 0.0 && norm(next) < LARGEST_PRODUCT) {
            return Ok(false);
        }
        beta = orthogonalize(known, next);
        cosine *= beta / (1.0 - MOST_CONTRACTION);
        if cosine < LEAST_COSINE {
            break;
        }
        scale(1.0 / beta, next);
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::axpy;
    use crate::testing::Random;

    /// Tests diag(`bulk`) + λ u uᵀ for a unit `u`. Returns the verdict and the number of products.
    fn verdict(bulk: &[f64], eigenvalue: f64, u: &[f64]) -> (bool, usize) {
        let (order, mut products) = (u.len(), 0);
        let multiply = |vector: &[f64], out: &mut [f64]| {
            products += 1;
            (0..order).for_each(|k| out[k] = bulk[k] * vector[k]);
            axpy(eigenvalue * dot(u, vector) / dot(u, u), u, out);
            Ok(true)
        };
        let passes = bound_spectrum(order, &mut vec![0.0; order * (order + 1)], multiply);
        (passes.unwrap(), products)
    }

    #[test]
    fn a_way_down_is_found_in_any_direction_at_any_size() {
        let mut random = Random(1);
        for order in [1, 2, 4, 9, 60] {
            for _ in 0..200 {
                let bulk: Vec<_> = (0..order).map(|_| 0.1 * (random.unit() - 0.5)).collect();
                let mut u: Vec<_> = (0..order).map(|_| random.pick(&[-1.0, 0.0, 1.0])).collect();
                u[random.below(order)] = 1.0;
                assert!(!verdict(&bulk, -1.1, &u).0, "{u:?}");
            }
        }
    }

    #[test]
    fn many_moderate_eigenvalues_pass_and_an_unknown_one_does_not() {
        let bulk: Vec<_> = (0..60).map(|k| 0.3 * f64::from(k).sin()).collect();
        assert!(verdict(&bulk, 0.0, &[1.0; 60]).0);
        assert!(!verdict(&bulk, -1.1, &[1.0; 60]).0 && !verdict(&bulk, f64::NAN, &[1.0; 60]).0);
    }

    #[test]
    fn a_small_matrix_of_any_order_passes_in_a_few_products() {
        let bulk: Vec<_> = (0..300).map(|k| 0.03 * f64::from(k).sin()).collect();
        let (passes, products) = verdict(&bulk, 0.0, &[1.0; 300]);
        assert!(passes && products <= 6, "{products}");
    }
}
