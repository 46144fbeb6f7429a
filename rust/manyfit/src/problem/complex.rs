//! Complex models of complex data, as real problems with twice the rows.

use std::borrow::Cow;
use std::sync::Arc;

use num_complex::Complex64;

use super::{Fit, Problem, count_points};
use crate::error::{Error, check_length};
use crate::function::Function;
use crate::model::Model;
use crate::options::Options;

impl Problem<'_> {
    /// A curve given by a complex [formula](crate::formulas) in real data and real parameters.
    ///
    /// For m points it has 2m rows: the real parts, then the imaginary parts. So do its residuals,
    /// and so must its [`sigma`](Self::sigma). The cost is ½ Σ |fᵢ − yᵢ|² / σᵢ².
    ///
    /// ```
    /// # use manyfit::{Complex64, Options, Problem};
    /// let w = [0.1, 0.3, 1.0, 3.0, 10.0, 30.0];
    /// let z = w.map(|w| 2.0 + 5.0 / Complex64::new(1.0, 0.4 * w));
    /// let fit = Problem::complex_formula("r0 + r1/(1 + 1j*w*tau)", &[("w", &w)])?
    ///     .fit_complex(&z, &Options::default())?;
    /// assert!((fit.values[2] - 0.4).abs() < 1e-9);
    /// # Ok::<(), manyfit::Error>(())
    /// ```
    pub fn complex_formula(text: &str, data: &[(&str, &[f64])]) -> Result<Self, Error> {
        let variables: Vec<_> = data.iter().map(|(name, _)| name.to_string()).collect();
        let model = Model::real_or_complex(text, &variables)?;
        if !model.is_complex {
            let reason = "the formula is real: a complex one has an imaginary number such as 1j";
            return Err(Error::Degenerate(reason.into()));
        }
        let points = count_points(&model, data)?;
        let is_imaginary = [0.0, 1.0].iter().flat_map(|&side| vec![side; points]).collect();
        let columns = data.iter().map(|(_, values)| values.repeat(2)).chain([is_imaginary]);
        Self::compiled(Arc::new(model), columns.map(Cow::from).collect(), 2 * points)
    }

    /// [`Self::fit`] for a model whose rows are the real parts and then the imaginary parts: a
    /// [complex formula](Self::complex_formula), or a closure that writes them so.
    pub fn fit_complex(&mut self, y: &[Complex64], options: &Options) -> Result<Fit, Error> {
        check_length("y", y.len(), self.complex_points()?)?;
        let parts: Vec<_> = y.iter().map(|y| y.re).chain(y.iter().map(|y| y.im)).collect();
        self.fit(&parts, options)
    }

    /// [`Self::predict`] for such a model.
    pub fn predict_complex(&mut self, p: &[f64]) -> Result<Vec<Complex64>, Error> {
        let (points, parts) = (self.complex_points()?, self.predict(p)?);
        Ok((0..points).map(|k| Complex64::new(parts[k], parts[points + k])).collect())
    }

    fn complex_points(&self) -> Result<usize, Error> {
        let rows = self.source.rows();
        if self.setting.program.as_ref().map_or(rows.is_multiple_of(2), |model| model.is_complex) {
            Ok(rows / 2)
        } else {
            Err(Error::Degenerate("the model is real, and has no complex values".into()))
        }
    }
}
