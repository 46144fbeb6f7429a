//! Rust closures as models and constraints.

use crate::function::{Callback, Halt};

/// Fills its second argument from the parameters.
pub type Fill<'a> = std::sync::Arc<dyn Fn(&[f64], &mut [f64]) + Send + Sync + 'a>;

#[derive(Clone)]
pub struct Closure<'a> {
    pub rows: usize,
    pub values: Fill<'a>,
    /// Column by column.
    pub jacobian: Option<Fill<'a>>,
}

impl Callback for Closure<'_> {
    fn rows(&self) -> usize {
        self.rows
    }

    fn values(&mut self, p: &[f64], out: &mut [f64]) -> Result<(), Halt> {
        (self.values)(p, out);
        Ok(())
    }

    fn jacobian(
        &mut self,
        p: &[f64],
        values: &mut [f64],
        have_values: bool,
        jacobian: &mut [f64],
    ) -> Result<(), Halt> {
        if !have_values {
            (self.values)(p, values);
        }
        self.jacobian.iter().for_each(|fill| fill(p, jacobian));
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Callback + '_>> {
        Some(Box::new(self.clone()))
    }
}
