//! Dense, strictly convex quadratic programs, by the dual active-set method of Goldfarb and
//! Idnani (1983).
//!
//! Minimises ½xᵀHx + gᵀx subject to `lower ≤ (x, A x) ≤ upper`.
//!
//! ```
//! use manyfit::qp::{Activity, Constraints, Qp};
//!
//! // The point nearest to (1, 2) with x + y ≤ 2.
//! let inf = f64::INFINITY;
//! let constraints = Constraints { rows: &[1.0, 1.0], lower: &[-inf; 3], upper: &[inf, inf, 2.0] };
//! let mut qp = Qp::new(2, 1);
//! qp.solve(&[1.0, 0.0, 0.0, 1.0], &[-1.0, -2.0], &constraints)?;
//! assert!((qp.x()[0] - 0.5).abs() < 1e-15);
//! assert_eq!(qp.working_set()[2], Activity::Upper);
//! # Ok::<(), manyfit::qp::QpError>(())
//! ```

mod working_set;

use crate::linalg::{Poll, Size, abs_dot, axpy, dot, max_norm, norm, triangular, with_size};
use working_set::{Member, WorkingSet};

/// Whether, and at which limit, a constraint is in the working set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Activity {
    /// Not in the working set.
    #[default]
    Free = 0,
    /// Held at its lower limit; the multiplier is not negative.
    Lower = 1,
    /// Held at its upper limit; the multiplier is not positive.
    Upper = 2,
    /// An equality.
    Equal = 3,
}

/// `lower ≤ (x, rows · x) ≤ upper`. An infinite limit is absent; equal limits make an equality.
#[derive(Clone, Copy, Debug)]
pub struct Constraints<'a> {
    /// The general rows, n coefficients each.
    pub rows: &'a [f64],
    /// Lower limits of the n variables, then of the rows.
    pub lower: &'a [f64],
    /// Upper limits, in the same order.
    pub upper: &'a [f64],
}

impl Constraints<'_> {
    /// The normal of constraint `index` among `n` variables, unless it is a bound.
    #[inline(always)]
    fn row(&self, index: usize, n: usize) -> Option<&[f64]> {
        index.checked_sub(n).map(|row| &self.rows[row * n..][..n])
    }

    #[inline(always)]
    pub(crate) fn value(&self, index: usize, x: &[f64]) -> f64 {
        match self.row(index, x.len()) {
            None => x[index],
            Some(row) => dot(row, x),
        }
    }

    /// The sum of the magnitudes of the terms in [`Self::value`].
    #[inline(always)]
    pub(crate) fn size(&self, index: usize, x: &[f64]) -> f64 {
        match self.row(index, x.len()) {
            None => x[index].abs(),
            Some(row) => abs_dot(row, x),
        }
    }
}

/// Why a QP has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QpError {
    /// An array has the wrong length or holds a value that makes no sense.
    #[error("{0} has the wrong length or holds a NaN or a misplaced infinity")]
    Malformed(&'static str),
    /// The Hessian is singular or indefinite.
    #[error("the Hessian is not positive definite")]
    NotConvex,
    /// This constraint, counting bounds first, contradicts those in the working set.
    #[error("constraint {0} cannot be met together with the working set")]
    Infeasible(usize),
    /// The working set changed too many times.
    #[error("the iteration limit was reached")]
    IterationLimit,
}

/// A QP solver for one size of problem. Each solve starts from the last one's working set, and
/// none allocates.
pub struct Qp {
    x: Vec<f64>,
    multipliers: Vec<f64>,
    activity: Vec<Activity>,
    iterations: usize,
    iteration_limit: usize,
    set: WorkingSet,
    /// Whether `set` describes the last solution, or that was the unconstrained minimum.
    constrained: bool,
    /// Constraints that the working set implies, and that only rounding error violates.
    implied: Vec<bool>,
    rates: Vec<f64>,
    factor: Vec<f64>,
}

/// A violation below this fraction of a constraint's terms is rounding error.
const ROUNDING: f64 = 8.0 * f64::EPSILON;
/// The same for a constraint that depends on the working set, whose errors it inherits.
const INHERITED_ROUNDING: f64 = 1e-11;

impl Qp {
    /// A solver for `n` variables and `rows` general constraints.
    pub fn new(n: usize, rows: usize) -> Self {
        Self {
            x: vec![0.0; n],
            multipliers: vec![0.0; n + rows],
            activity: vec![Activity::Free; n + rows],
            iterations: 0,
            iteration_limit: 50 + 10 * (n + rows),
            set: WorkingSet::new(n),
            constrained: false,
            implied: vec![false; n + rows],
            rates: vec![0.0; n],
            factor: vec![0.0; n * (n + 1)],
        }
    }

    /// Limits the changes of the working set in one solve. Default: 50 + 10 (n + rows).
    pub fn set_iteration_limit(&mut self, limit: usize) {
        self.iteration_limit = limit;
    }

    /// The last solution.
    pub fn x(&self) -> &[f64] {
        &self.x
    }

    /// λ with Hx + g = Σ λᵢ aᵢ, for the bounds and then the rows.
    pub fn multipliers(&self) -> &[f64] {
        &self.multipliers
    }

    /// The last working set, for the bounds and then the rows. Its normals are independent.
    pub fn working_set(&self) -> &[Activity] {
        &self.activity
    }

    /// The working set that the next solve starts from. Any guess is safe.
    pub fn working_set_mut(&mut self) -> &mut [Activity] {
        &mut self.activity
    }

    /// Forgets the last solve.
    pub(crate) fn clear(&mut self) {
        self.activity.fill(Activity::Free);
        self.multipliers.fill(0.0);
    }

    /// How often the last solve changed the working set that it started from.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// Solves the QP with this symmetric n × n Hessian and this gradient at zero.
    pub fn solve(
        &mut self,
        hessian: &[f64],
        gradient: &[f64],
        constraints: &Constraints<'_>,
    ) -> Result<(), QpError> {
        let (n, total) = (self.x.len(), self.activity.len());
        let check = |name, values: &[f64], len, allowed: f64| {
            let valid =
                values.len() == len && values.iter().all(|&v| v.is_finite() || v == allowed);
            if valid { Ok(()) } else { Err(QpError::Malformed(name)) }
        };
        check("hessian", hessian, n * n, 0.0)?;
        check("gradient", gradient, n, 0.0)?;
        check("rows", constraints.rows, (total - n) * n, 0.0)?;
        check("lower", constraints.lower, total, f64::NEG_INFINITY)?;
        check("upper", constraints.upper, total, f64::INFINITY)?;
        if let Some(index) = (0..total).find(|&i| constraints.lower[i] > constraints.upper[i]) {
            return Err(QpError::Infeasible(index));
        }

        let mut factor = std::mem::take(&mut self.factor);
        for (i, row) in factor.chunks_exact_mut(n + 1).enumerate() {
            row[..n].copy_from_slice(&hessian[i * n..][..n]);
            row[n] = gradient[i];
        }
        let outcome = if triangular::cholesky(n, &mut factor, 0.0) > 0.0 {
            self.solve_factored(&factor, constraints)
        } else {
            Err(QpError::NotConvex)
        };
        self.factor = factor;
        outcome
    }

    /// Minimises ½‖Rx + z‖², given the factor [R z].
    pub(crate) fn solve_factored(
        &mut self,
        factor: &[f64],
        constraints: &Constraints<'_>,
    ) -> Result<(), QpError> {
        self.solve_polling(factor, constraints, &|| false)
    }

    /// The same, but ends as if out of iterations when `poll` says so.
    pub(crate) fn solve_polling(
        &mut self,
        factor: &[f64],
        constraints: &Constraints<'_>,
        poll: Poll<'_>,
    ) -> Result<(), QpError> {
        with_size!(self.x.len(), size => self.solve_sized(size, factor, constraints, poll))
    }

    #[inline(never)]
    fn solve_sized(
        &mut self,
        size: impl Size,
        factor: &[f64],
        constraints: &Constraints<'_>,
        poll: Poll<'_>,
    ) -> Result<(), QpError> {
        self.iterations = 0;
        self.multipliers.fill(0.0);
        self.implied.fill(false);
        let is_equality = |i: usize| constraints.lower[i] == constraints.upper[i];
        self.constrained =
            (0..self.activity.len()).any(|i| self.activity[i] != Activity::Free || is_equality(i));
        if !self.constrained {
            triangular::minimize(size, factor, &mut self.x);
            if self.most_violated(size, constraints, ROUNDING).is_none() {
                return Ok(());
            }
            self.constrained = true;
        }

        self.set.reset(size, factor);
        self.warm_start(size, constraints, poll)?;
        let outcome = self.iterate(size, constraints, poll);
        for (member, multiplier) in self.set.members.iter().zip(&self.set.multipliers) {
            self.multipliers[member.index] = member.sign() * multiplier;
        }
        for (j, x) in self.x[..size.get()].iter_mut().enumerate() {
            *x = x.clamp(constraints.lower[j], constraints.upper[j]);
        }
        outcome
    }

    /// Enters the equalities and the guessed working set, then drops members until every
    /// multiplier has its right sign, which is all that the dual method needs of a start.
    fn warm_start(
        &mut self,
        size: impl Size,
        constraints: &Constraints<'_>,
        poll: Poll<'_>,
    ) -> Result<(), QpError> {
        let total = self.activity.len();
        let (lower, upper) = (&constraints.lower[..total], &constraints.upper[..total]);
        for equalities in [true, false] {
            for index in 0..total {
                if (lower[index] == upper[index]) != equalities
                    || !equalities && self.activity[index] == Activity::Free
                {
                    continue;
                }
                if size.is_stopped(poll) {
                    return Err(QpError::IterationLimit);
                }
                let guess = std::mem::take(&mut self.activity[index]);
                let member =
                    Member { index, activity: if equalities { Activity::Equal } else { guess } };
                let wanted = equalities || matches!(guess, Activity::Lower | Activity::Upper);
                if wanted
                    && member.limit(constraints).is_finite()
                    && let Some(free_length) = self.set.examine(size, member, constraints)
                {
                    self.add(size, member, free_length);
                }
            }
        }
        while !size.is_stopped(poll) {
            self.set.minimize(size, constraints, &mut self.x);
            let (mut worst, mut least) = (None, 0.0);
            for (k, (&multiplier, member)) in
                self.set.multipliers.iter().zip(&self.set.members).enumerate()
            {
                if multiplier < least && member.may_leave() {
                    (worst, least) = (Some(k), multiplier);
                }
            }
            let Some(position) = worst else { return Ok(()) };
            self.remove(size, position);
        }
        Err(QpError::IterationLimit)
    }

    fn iterate(
        &mut self,
        size: impl Size,
        constraints: &Constraints<'_>,
        poll: Poll<'_>,
    ) -> Result<(), QpError> {
        let mut tolerance = ROUNDING;
        while let Some(candidate) = self.most_violated(size, constraints, tolerance) {
            if self.iterations >= self.iteration_limit || size.is_stopped(poll) {
                return Err(QpError::IterationLimit);
            }
            self.enforce(size, candidate, constraints)?;
            // Each entry raises the objective, so only rounding error can bring a working set
            // back. A tolerance that grows in a long solve breaks such a cycle.
            if self.iterations > 2 * self.activity.len() {
                tolerance = (2.0 * tolerance).min(1e-9);
            }
        }
        Ok(())
    }

    /// Raises the multiplier of `candidate` until it is met, dropping members whose multipliers
    /// reach zero on the way.
    fn enforce(
        &mut self,
        size: impl Size,
        candidate: Member,
        constraints: &Constraints<'_>,
    ) -> Result<(), QpError> {
        let mut shortfall = candidate.shortfall(constraints, &self.x[..size.get()]);
        let mut moved = false;
        loop {
            let free_length = self.set.examine(size, candidate, constraints);
            let count = self.set.members.len();
            self.set.multiplier_rates(size, &mut self.rates[..size.get()][..count]);
            if free_length.is_none()
                && !moved
                && shortfall <= self.inherited_error(candidate, constraints)
            {
                self.implied[candidate.index] = true;
                return Ok(());
            }

            let blocking = (0..count)
                .filter(|&k| self.rates[k] > 0.0 && self.set.members[k].may_leave())
                .map(|k| (self.set.multipliers[k].max(0.0) / self.rates[k], k))
                .min_by(|a, b| a.0.total_cmp(&b.0));
            match (free_length, blocking) {
                (Some(length), _)
                    if blocking.is_none_or(|(step, _)| shortfall <= step * length) =>
                {
                    self.add(size, candidate, length);
                    self.iterations += 1;
                    self.set.minimize(size, constraints, &mut self.x);
                    self.clip_multipliers();
                    return Ok(());
                }
                (_, Some((step, position))) => {
                    axpy(-step, &self.rates[..count], &mut self.set.multipliers);
                    shortfall -= step * free_length.unwrap_or(0.0);
                    self.remove(size, position);
                    moved = true;
                }
                (_, None) => return Err(QpError::Infeasible(candidate.index)),
            }
        }
    }

    /// The error in a constraint that is the combination `rates` of the members.
    fn inherited_error(&self, candidate: Member, constraints: &Constraints<'_>) -> f64 {
        let size = |member: Member| {
            constraints.size(member.index, &self.x) + member.limit(constraints).abs()
        };
        let members = self.set.members.iter().zip(&self.rates);
        let inherited: f64 = members.map(|(&member, rate)| rate.abs() * size(member)).sum();
        let largest = max_norm(&self.x);
        let row = constraints.row(candidate.index, self.x.len());
        let row_sum = row.map_or(1.0, |row| row.iter().map(|a| a.abs()).sum());
        INHERITED_ROUNDING * (inherited + row_sum * largest)
    }

    /// The constraint outside the working set that `x` is farthest from meeting.
    fn most_violated(
        &self,
        size: impl Size,
        constraints: &Constraints<'_>,
        tolerance: f64,
    ) -> Option<Member> {
        let (x, total) = (&self.x[..size.get()], self.activity.len());
        let (lower, upper) = (&constraints.lower[..total], &constraints.upper[..total]);
        let (mut worst, mut distance) = (None, 0.0);
        let mut consider = |index: usize, value: f64| {
            if self.activity[index] != Activity::Free || self.implied[index] {
                return;
            }
            let (activity, violation) = if value < lower[index] {
                (Activity::Lower, lower[index] - value)
            } else {
                (Activity::Upper, value - upper[index])
            };
            let length = constraints.row(index, x.len()).map_or(1.0, norm);
            if violation > tolerance * constraints.size(index, x) && violation / length > distance {
                (worst, distance) = (Some(Member { index, activity }), violation / length);
            }
        };
        let is_outside = |index: usize, value: f64| (value < lower[index]) | (value > upper[index]);
        for (index, &value) in x.iter().enumerate() {
            if is_outside(index, value) {
                consider(index, value);
            }
        }
        for (row, index) in constraints.rows.chunks_exact(x.len()).zip(x.len()..total) {
            if self.activity[index] == Activity::Free && is_outside(index, dot(row, x)) {
                consider(index, dot(row, x));
            }
        }
        worst
    }

    fn add(&mut self, size: impl Size, member: Member, free_length: f64) {
        self.set.add(size, member, free_length);
        self.activity[member.index] = member.activity;
    }

    fn remove(&mut self, size: impl Size, position: usize) {
        self.activity[self.set.members[position].index] = Activity::Free;
        self.set.remove(size, position);
        self.implied.fill(false);
        self.iterations += 1;
    }

    /// A degenerate member's multiplier is zero, and rounding can put it on the wrong side.
    fn clip_multipliers(&mut self) {
        for (multiplier, member) in self.set.multipliers.iter_mut().zip(&self.set.members) {
            if member.may_leave() {
                *multiplier = multiplier.max(0.0);
            }
        }
    }

    /// vᵀZ(ZᵀHZ)⁻¹Zᵀv, where Z spans the null space of the last working set. Overwrites `v`.
    pub(crate) fn reduced_inverse_form(
        &self,
        size: impl Size,
        factor: &[f64],
        v: &mut [f64],
    ) -> f64 {
        let v = &mut v[..size.get()];
        if self.constrained {
            return self.set.null_space(size).map(|row| dot(row, v).powi(2)).sum();
        }
        triangular::solve_transposed(factor, v.len() + 1, v);
        dot(v, v)
    }

    /// Writes how the last solution would move if each limit in its working set moved by its `change`.
    pub(crate) fn sensitivity(&mut self, change: impl Fn(usize) -> f64, out: &mut [f64]) {
        if self.constrained {
            with_size!(out.len(), size => self.set.shift(size, change, out));
        } else {
            out.fill(0.0);
        }
    }

    /// The dimension of that null space.
    pub(crate) fn null_dimension(&self) -> usize {
        self.x.len() - if self.constrained { self.set.members.len() } else { 0 }
    }

    /// Writes Zᵀv, for the basis Z of that null space which has ZᵀHZ = I.
    pub(crate) fn null_coordinates(&self, factor: &[f64], v: &[f64], out: &mut [f64]) {
        if self.constrained {
            let rows = out.iter_mut().zip(self.set.null_space(v.len()));
            rows.for_each(|(entry, row)| *entry = dot(row, v));
        } else {
            out.copy_from_slice(v);
            triangular::solve_transposed(factor, v.len() + 1, out);
        }
    }

    /// Writes Z times the `coordinates`.
    pub(crate) fn null_direction(&self, factor: &[f64], coordinates: &[f64], out: &mut [f64]) {
        if self.constrained {
            out.fill(0.0);
            for (&coordinate, row) in coordinates.iter().zip(self.set.null_space(out.len())) {
                axpy(coordinate, row, out);
            }
        } else {
            out.copy_from_slice(coordinates);
            triangular::solve(factor, out.len() + 1, out);
        }
    }
}
