//! What a fit says beyond its standard errors: profile intervals, and bands about its curve.

use super::{Fit, Problem};
use crate::error::{Error, check_length};
use crate::function::{self, Function};
use crate::local::Solution;
use crate::objective::{Loss, Observations};
use crate::options::Options;
use crate::qp::Activity;
use crate::run::{Cancellation, Monitor};
use crate::statistics::{
    Band, Estimate, Form, Interval, Profiler, Quantity, Scatter, Statistics, check_level,
};
use crate::status::Status;

/// The profiles that are wanted of a solution.
#[derive(Clone, Copy)]
pub struct Inquiry<'a> {
    /// Parameters, or formulas in them.
    pub quantities: &'a [String],
    /// The level of confidence.
    pub level: f64,
    /// The points to add to each side of a profile, for a picture.
    pub extra: usize,
}

impl Problem<'_> {
    /// The profile interval of a parameter, or of a formula in the parameters, under the problem's
    /// bounds and constraints. `fit` is its fit to `y`, which is empty if it was minimised.
    ///
    /// The cost may rise by the factor 1 + t² / dof, or by z² / 2 where the noise is known, as
    /// with [`Options::absolute_sigma`] and [`Loss::Poisson`].
    ///
    /// ```
    /// # use manyfit::{Options, Problem};
    /// let (x, y) = ([0.0, 1.0, 2.0, 3.0, 4.0], [10.3, 5.6, 3.9, 2.0, 1.5]);
    /// let (mut problem, options) = (Problem::formula("a*exp(-x/tau)", &[("x", &x)])?, Options::default());
    /// let fit = problem.fit(&y, &options)?;
    /// let half_life = problem.interval(&y, &fit, "log(2)*tau", 0.95, &options)?;
    /// assert!(half_life.high - half_life.value > half_life.value - half_life.low);
    /// # Ok::<(), manyfit::Error>(())
    /// ```
    pub fn interval(
        &mut self,
        y: &[f64],
        fit: &Fit,
        quantity: &str,
        level: f64,
        options: &Options,
    ) -> Result<Interval, Error> {
        let inquiry = Inquiry { quantities: &[quantity.into()], level, extra: 0 };
        let y = Some(y).filter(|y| !y.is_empty());
        Ok(self.intervals_with(y, &fit.estimate(), inquiry, options, None)?.swap_remove(0))
    }

    #[doc(hidden)]
    pub fn intervals_with(
        &mut self,
        y: Option<&[f64]>,
        estimate: &Estimate<'_>,
        inquiry: Inquiry<'_>,
        options: &Options,
        monitor: Option<Monitor<'_>>,
    ) -> Result<Vec<Interval>, Error> {
        check_level(inquiry.level)?;
        check_length("the fit", estimate.values.len(), self.names().len())?;
        self.setting.allocate_workers(options)?;
        if !estimate.cost.is_finite() {
            return Err(Error::Degenerate("the fit has no solution to give an interval of".into()));
        }
        let cancellation = Cancellation::new(options.time_limit, monitor);
        let profile = |text: &String| {
            let mut quantity = Quantity::parse(text, self.names())?;
            let found = self.with_quantity(&quantity.clone(), |problem| {
                problem.with_task(y, &cancellation, |task, _| {
                    let wanted = (inquiry.level, inquiry.extra);
                    Profiler::new(task.region, options).interval(
                        task,
                        estimate,
                        &mut quantity,
                        wanted,
                    )
                })
            })?;
            found.map_err(|status| {
                Error::Degenerate(match status {
                    Status::BadData => "the model no longer gives the fit's cost on these data: \
                        one of them has changed since the fit"
                        .into(),
                    status => format!("the profile of {text} was cut short ({status:?})"),
                })
            })
        };
        inquiry.quantities.iter().map(profile).collect()
    }

    /// Lends the problem to `work`, with a formula as one more constraint that has no limits yet.
    pub(super) fn with_quantity<T>(
        &mut self,
        quantity: &Quantity,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let Form::Formula(system) = &quantity.form else { return work(self) };
        self.constraints.0.push(Box::new(system.clone()));
        self.setting.region.lower.push(f64::NEG_INFINITY);
        self.setting.region.upper.push(f64::INFINITY);
        let result = work(self);
        self.constraints.0.pop();
        self.setting.region.lower.pop();
        self.setting.region.upper.pop();
        result
    }

    /// The linearised confidence band of the curve at this problem's points. `fit` may be that of
    /// the same model at other points.
    ///
    /// ```
    /// # use manyfit::{Options, Problem};
    /// let line = |x| Problem::formula("a + b*x", &[("x", x)]);
    /// let fit = line(&[0.0, 1.0, 2.0, 3.0])?.fit(&[0.1, 0.9, 2.2, 2.8], &Options::default())?;
    /// let band = line(&[1.5, 9.0])?.confidence_band(&fit, 0.95)?;
    /// assert!(band.upper[1] - band.lower[1] > band.upper[0] - band.lower[0]);
    /// # Ok::<(), manyfit::Error>(())
    /// ```
    pub fn confidence_band(&mut self, fit: &Fit, level: f64) -> Result<Band, Error> {
        self.band(fit, Scatter::None, level)
    }

    /// The band of new measurements there. They have this problem's [`Self::sigma`], scaled as
    /// the fit's was; or they are counts, if the fit was to counts.
    pub fn prediction_band(&mut self, fit: &Fit, level: f64) -> Result<Band, Error> {
        let sigma: Option<Vec<_>> =
            self.setting.weights.as_ref().map(|weights| weights.iter().map(|w| 1.0 / w).collect());
        let scatter = match &sigma {
            _ if fit.loss == Loss::Poisson => Scatter::Counts,
            Some(sigma) => Scatter::Sigma(sigma),
            None if fit.is_weighted => {
                return Err(Error::Degenerate(
                    "the fit was weighted, so its prediction band needs sigma too".into(),
                ));
            }
            None => Scatter::Uniform,
        };
        self.band(fit, scatter, level)
    }

    /// The covariance that SciPy's `curve_fit` would give for `fit`, where that is not its own.
    /// It takes no notice of active bounds, and has another form under a robust loss.
    #[doc(hidden)]
    pub fn scipy_covariance(
        &mut self,
        y: Option<&[f64]>,
        fit: &Fit,
    ) -> Result<Option<Vec<f64>>, Error> {
        let (region, n) = (&self.setting.region, fit.values.len());
        let mut held = Solution { p: fit.values.clone(), cost: fit.cost, ..Solution::new(region) };
        held.lengths.fill(1.0);
        let mut rows = n..;
        for constraint in &fit.constraints {
            let index = constraint.parameter.or_else(|| rows.next()).unwrap_or_default();
            held.activity[index] = constraint.activity;
        }
        let is_released = |&j: &usize| held.activity[j] != Activity::Free && !region.is_pinned(j);
        let released: Vec<_> = (0..n).filter(is_released).filter(|_| region.total() == n).collect();
        let is_robust = !matches!(fit.loss, Loss::Linear | Loss::Poisson);
        if !fit.success() || (released.is_empty() && !is_robust) {
            return Ok(None);
        }
        let mut free = held.clone();
        released.iter().for_each(|&j| free.activity[j] = Activity::Free);
        self.with_task(y, &Cancellation::new(None, None), |task, _| {
            let found = Statistics::by_curvature(task, &free, fit.is_absolute).ok()?;
            let is_determined = found.covariance.iter().all(|entry| entry.is_finite());
            if is_determined && !fit.undetermined.contains(&true) {
                return Some(found.covariance);
            }
            // The bounds are all that holds their parameters, so the others keep their errors.
            let mut found = Statistics::by_curvature(task, &held, fit.is_absolute).ok()?;
            for j in (0..n).filter(|j| fit.undetermined[*j] || released.contains(j)) {
                found.undetermined[j] = true;
            }
            found.scale(1.0);
            Some(found.covariance)
        })
    }

    fn band(&mut self, fit: &Fit, scatter: Scatter<'_>, level: f64) -> Result<Band, Error> {
        let (m, n, p) = (self.source.rows(), self.names().len(), &fit.values);
        check_length("the fit", p.len(), n)?;
        let (mut curve, mut jacobian) = (vec![f64::NAN; m], vec![f64::NAN; m * n]);
        self.source.set_data(&Observations::default());
        let domain = self.setting.region.domain();
        // Only the binding's callbacks halt, and it does not call this.
        let _ =
            function::evaluate_alone(&mut self.source, domain, p, &mut curve, Some(&mut jacobian));
        fit.estimate().band(&curve, &jacobian, scatter, level)
    }
}
