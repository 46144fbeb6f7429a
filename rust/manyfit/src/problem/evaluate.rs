//! Setting a problem against data, and evaluating it at a point.

use super::{Problem, Setting};
use crate::error::{Error, check_length};
use crate::expr::Curve;
use crate::function::{self, Function, Stack};
use crate::objective::{Loader, Loss, Measured, Observations, Residuals, Task};
use crate::region::Region;
use crate::run::Cancellation;
use crate::search::Hints;

impl Problem<'_> {
    /// The model's values at `p`.
    pub fn predict(&mut self, p: &[f64]) -> Result<Vec<f64>, Error> {
        check_length("p", p.len(), self.names().len())?;
        let mut values = vec![f64::NAN; self.source.rows()];
        self.source.set_data(&Observations::default());
        // Only the binding's callbacks halt, and it does not call this.
        let _ = function::evaluate(&mut self.source, p, &mut values, None);
        Ok(values)
    }

    /// The residuals at `p`: (model − y) / σ, or for counts the signed deviance residuals. Those
    /// of points that are left out are zero.
    ///
    /// ```
    /// # use manyfit::{Options, Problem};
    /// let y = [1.0, f64::NAN, 5.0];
    /// let mut problem = Problem::formula("a + 0*x", &[("x", &[1.0, 2.0, 3.0])])?.omit_nan();
    /// let fit = problem.fit(&y, &Options::default())?;
    /// let residuals = problem.residuals_at(&y, &fit.values)?;
    /// assert!((residuals[0] - 2.0).abs() < 1e-9 && residuals[1] == 0.0);
    /// # Ok::<(), manyfit::Error>(())
    /// ```
    pub fn residuals_at(&mut self, y: &[f64], p: &[f64]) -> Result<Vec<f64>, Error> {
        let mut residuals = vec![0.0; self.source.rows()];
        self.linearize(Some(y), p, &mut residuals, None)?;
        Ok(residuals)
    }

    /// Writes those residuals, and their Jacobian by rows if there is a place for it. `y` is
    /// `None` for a problem that is [minimised](Self::minimize).
    pub fn linearize(
        &mut self,
        y: Option<&[f64]>,
        p: &[f64],
        residuals: &mut [f64],
        mut jacobian: Option<&mut [f64]>,
    ) -> Result<(), Error> {
        let (m, n) = (self.source.rows(), self.names().len());
        check_length("p", p.len(), n)?;
        check_length("the residuals", residuals.len(), m)?;
        check_length("the Jacobian", jacobian.as_ref().map_or(m * n, |place| place.len()), m * n)?;
        self.with_task(y, &Cancellation::new(None, None), |task, _| {
            if task.tabulate(p, residuals, jacobian.as_deref_mut()).is_err() {
                residuals.fill(f64::NAN);
                jacobian.unwrap_or_default().fill(f64::NAN);
            }
        })
    }

    /// The residuals as they were last evaluated, if they are one compiled expression.
    #[doc(hidden)]
    pub fn curve(&self) -> Option<&Curve> {
        self.source.curve().filter(|_| self.setting.loss.0 != Loss::Poisson)
    }

    /// Sets the model against `y`, and lends the result to `work`.
    pub(crate) fn with_task<T>(
        &mut self,
        y: Option<&[f64]>,
        cancellation: &Cancellation<'_>,
        work: impl FnOnce(&mut Task<'_>, Hints<'_>) -> T,
    ) -> Result<T, Error> {
        let (setting, mut loader) = (&self.setting, Loader::default());
        let data = setting.load(&mut loader, y, self.source.rows())?;
        let columns: Vec<_> = setting.columns.iter().map(AsRef::as_ref).collect();
        self.source.set_data(&data);
        let (source, constraints) = (&mut self.source, &mut self.constraints);
        let task = &mut setting.task(source, constraints, &setting.region, &data, cancellation);
        Ok(work(task, setting.hints(&setting.guess, &columns, data.weights.unwrap_or_default())))
    }
}

impl Setting<'_> {
    /// Refuses counts that come with the problem's standard deviations, with their own `sigma`, or
    /// with a complex model.
    pub(crate) fn check_noise(&self, sigma: Option<&[f64]>) -> Result<(), Error> {
        if self.loss.0 == Loss::Poisson && (self.weights.is_some() || sigma.is_some()) {
            return Err(Error::Degenerate(
                "the Poisson loss takes no sigma, since the model gives the variance of a count"
                    .into(),
            ));
        }
        if self.loss.0 == Loss::Poisson
            && self.program.as_ref().is_some_and(|model| model.is_complex)
        {
            return Err(Error::Degenerate("the Poisson loss needs a real model of counts".into()));
        }
        Ok(())
    }

    /// `y`, with what the problem says of all its data.
    pub(crate) fn measured<'a>(&'a self, y: &'a [f64]) -> Measured<'a> {
        Measured {
            y,
            sigma: None,
            weights: self.weights.as_deref(),
            omit_nan: self.omit_nan,
            are_counts: self.loss.0 == Loss::Poisson,
        }
    }

    /// Checks the data of a single fit.
    fn load<'a>(
        &'a self,
        loader: &'a mut Loader,
        y: Option<&'a [f64]>,
        rows: usize,
    ) -> Result<Observations<'a>, Error> {
        self.check_noise(None)?;
        let Some(y) = y else {
            if self.loss.0 == Loss::Poisson {
                return Err(Error::Degenerate(
                    "the Poisson loss needs counts to fit, and residuals alone have none".into(),
                ));
            }
            let weights = self.weights.as_deref();
            let gaps = weights.unwrap_or_default().iter().filter(|&&weight| weight == 0.0).count();
            return Ok(Observations { weights, points: rows - gaps, ..Observations::default() });
        };
        check_length("y", y.len(), rows)?;
        Ok(loader.load(self.measured(y), [].into_iter())?)
    }

    /// The solver's view of a `source` that has been set against `data`.
    pub(crate) fn task<'a>(
        &'a self,
        source: &'a mut Residuals<'_>,
        constraints: &'a mut Stack<'_>,
        region: &'a Region,
        data: &Observations<'a>,
        cancellation: &'a Cancellation<'a>,
    ) -> Task<'a> {
        let constraints: Option<&mut dyn Function> = match constraints.0.len() {
            0 => None,
            1 => Some(constraints.0[0].as_mut()),
            _ => Some(constraints),
        };
        Task {
            residuals: source,
            constraints,
            region,
            y: data.y,
            points: data.points,
            loss: self.loss,
            linear: self.program.as_ref().map_or(&[], |program| &program.linear),
            cancellation,
            pool: None,
        }
    }
}
