//! Solves the curves of a [`CurveLanes`] together, from their starts to their standard errors.

use super::iteration::{Evaluate, Iterate, Probes, Rules};
use super::model::{Frame, Quadratic};
use crate::expr::CurveLanes;
use crate::linalg::fixed::{Ldl, Vector, load, store};
use crate::linalg::gram::triangle;
use crate::linalg::{Fixed, with_size};
use crate::local::Goal;
use crate::local::sqp::State;
use crate::local::sqp::fixed_size::{MOST_NOISE, is_plain};
use crate::local::sqp::scaling::Scaling;
use crate::objective::Loss;
use crate::objective::Task;
use crate::options::Options;
use crate::simd::{AlignedVec, Flags, Isa, Kernel, Lanes, MAX_LANES, array_of};
use crate::statistics::{EXACT_FIT_NOISE, SAFE_PIVOT, SUSPECT_ERROR};
use crate::status::Status;

/// How far one curve got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LaneEnding {
    /// To a minimum, with its standard errors.
    Solved,
    /// To a point that a solver should finish from: rounding matters, or the test or the errors need care.
    Near,
    /// Nowhere, or it was not entered. A solver should begin again.
    Unsolved,
}

/// The workspace for one shape of problem. Each array has the curves' entries side by side.
pub struct LaneSolver {
    pub curves: CurveLanes,
    rules: Rules,
    weights: Vec<f64>,
    precision: f64,
    absolute_sigma: bool,
    /// The starts, and then the ends.
    pub p: AlignedVec,
    pub lower: AlignedVec,
    pub upper: AlignedVec,
    /// One for a curve that is to be solved, and zero for any other.
    pub is_entered: AlignedVec,
    pub ranges: AlignedVec,
    pub stderr: AlignedVec,
    pub cost: AlignedVec,
    pub verdicts: [LaneEnding; MAX_LANES],
}

impl LaneSolver {
    /// Longer curves gain too little by it, and would crowd one another out of the cache.
    const MOST_ROWS: usize = 512;

    /// `None` unless tasks like this one can share a vector.
    pub fn new(
        task: &Task<'_>,
        options: &Options,
        curves: impl FnOnce() -> CurveLanes,
    ) -> Option<Self> {
        let n = task.region.n;
        let is_fit = is_plain(task.region, options)
            && with_size!(n, _small => true, _ => false)
            && (n + 1..=Self::MOST_ROWS).contains(&task.points)
            && task.loss.0 == Loss::Linear
            && options.evaluation_limit.is_none();
        is_fit.then(|| {
            let State { iteration_limit, optimality, approach, .. } =
                State::new(Goal::Certify, n, options);
            let mut scaling = Scaling::new(n);
            scaling.weigh(task);
            let array = |len: usize| AlignedVec::zeros(len * MAX_LANES);
            Self {
                curves: curves(),
                rules: Rules {
                    iteration_limit,
                    optimality,
                    approach,
                    test: (!task.is_affine()).then_some(Probes::InTurn),
                },
                weights: scaling.weights,
                precision: options.function_precision,
                absolute_sigma: options.absolute_sigma,
                p: array(n),
                lower: array(n),
                upper: array(n),
                is_entered: array(1),
                ranges: array(n),
                stderr: array(n),
                cost: array(1),
                verdicts: [LaneEnding::Unsolved; MAX_LANES],
            }
        })
    }

    /// Solves the curves that are entered, from starts within their bounds.
    pub fn solve(&mut self) {
        let path = self.curves.path();
        with_size!(self.weights.len(), size => path.run(Solve { solver: self, size }), _ => ());
    }

    #[inline(always)]
    fn solve_with<S: Isa, const N: usize>(&mut self, isa: S) {
        let frame = Frame::<S, N>::new(isa, &self.lower, &self.upper, &self.weights);
        let p = load(isa, &self.p);
        let at = frame.quadratic(self.curves.begin(&self.p), triangle);

        // A parameter at zero takes the size at which it would matter to the residuals.
        let mut starts = Lanes::get(isa, &self.is_entered, 0).gt(0.0);
        let ranges = array_of!(N, j => {
            let inferred = (at.cost * 2.0 / at.hessian[j][j]).sqrt();
            let size = p[j].eq(0.0).select(inferred, p[j].abs());
            starts = starts & size.is_finite();
            frame.capped(j, size)
        });
        let mut iterate = Iterate::new(p, at, ranges, starts);
        let evaluator = &mut Together { curves: &mut self.curves, p: &mut self.p };
        let _never_stopped = iterate.run(evaluator, &frame, self.rules);

        let (noise, cost) = (self.noise(&frame, &iterate), iterate.at.cost - iterate.last_gain);
        let is_noisy =
            starts & iterate.at.is_finite() & (iterate.at.residual_norm() * MOST_NOISE).lt(noise);
        let ends = array_of!(N, j => iterate.p[j] + iterate.last_step[j]);
        let is_clear = self.write_errors(&frame, &iterate.at, ends, (cost, noise));
        store(iterate.has_arrived.select_each(ends, iterate.p), &mut self.p);
        store(iterate.ranges, &mut self.ranges);
        cost.put(&mut self.cost, 0);

        let (is_near, is_solved) =
            (iterate.is_stationary | is_noisy, iterate.has_arrived & !is_noisy & is_clear);
        for k in 0..Lanes::<S>::LEN {
            self.verdicts[k] = match (is_solved.lane(k), is_near.lane(k)) {
                (true, _) => LaneEnding::Solved,
                (_, true) => LaneEnding::Near,
                _ => LaneEnding::Unsolved,
            };
        }
    }

    /// The rounding error in ‖r‖.
    #[inline(always)]
    fn noise<S: Isa, const N: usize>(
        &self,
        frame: &Frame<S, N>,
        iterate: &Iterate<S, N>,
    ) -> Lanes<S> {
        let data = Lanes::get(frame.isa, self.curves.data_norms(), 0);
        let mut noise = (data + iterate.at.residual_norm()) * self.precision;
        for j in 0..N {
            let term = iterate.at.hessian[j][j].sqrt() * iterate.p[j].abs();
            noise = noise + frame.is_pinned[j].select(0.0, term * f64::EPSILON);
        }
        noise
    }

    /// The quick way of [`Statistics`](crate::statistics::Statistics). Returns where that will do.
    #[inline(always)]
    fn write_errors<S: Isa, const N: usize>(
        &mut self,
        frame: &Frame<S, N>,
        at: &Quadratic<S, N>,
        p: Vector<S, N>,
        (cost, noise): (Lanes<S>, Lanes<S>),
    ) -> Flags<S> {
        let floors = array_of!(N, j => at.hessian[j][j] * SAFE_PIVOT + 1e-280);
        let (factor, mut is_clear) = Ldl::new(at.hessian, floors);
        let mut dof = cost.like(self.curves.rows() as f64);
        for j in 0..N {
            dof = dof - frame.is_pinned[j].select(0.0, 1.0);
        }
        let variance = if self.absolute_sigma { cost.like(1.0) } else { cost * 2.0 / dof };
        let tested = variance.sqrt().larger(noise * EXACT_FIT_NOISE);
        for (j, &is_pinned) in frame.is_pinned.iter().enumerate() {
            let axis = array_of!(N, k => cost.like(f64::from(k == j)));
            let spread = is_pinned.select(0.0, factor.inverse_form(axis).sqrt());
            is_clear = is_clear & (spread * tested).le(p[j].abs() * SUSPECT_ERROR);
            (spread * variance.sqrt()).put(&mut self.stderr, j);
        }
        is_clear
    }
}

struct Solve<'a, const N: usize> {
    solver: &'a mut LaneSolver,
    size: Fixed<N>,
}

impl<const N: usize> Kernel for Solve<'_, N> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let Self { solver, size: Fixed } = self;
        solver.solve_with::<S, N>(isa);
    }
}

struct Together<'a> {
    curves: &'a mut CurveLanes,
    p: &'a mut [f64],
}

impl<S: Isa, const N: usize> Evaluate<S, N> for Together<'_> {
    #[inline(always)]
    fn evaluate(
        &mut self,
        frame: &Frame<S, N>,
        p: Vector<S, N>,
    ) -> Result<Quadratic<S, N>, Status> {
        store(p, self.p);
        Ok(frame.quadratic(self.curves.gram(self.p), triangle))
    }
}
