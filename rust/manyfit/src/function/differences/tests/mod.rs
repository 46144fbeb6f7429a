mod accuracy;
mod protocol;
mod verification;

use std::sync::{Arc, Mutex};

use super::*;
use crate::sobol::Sobol;

const INF: f64 = f64::INFINITY;

/// What a callback was asked, in order.
#[derive(Default)]
struct Log {
    points: Vec<Vec<f64>>,
    needed: Vec<Vec<bool>>,
    have_values: Vec<bool>,
    reports: Vec<Report>,
}

type Row<'a> = &'a (dyn Fn(&[f64], usize) -> f64 + Sync);
type Writer<'a> = &'a (dyn Fn(&[f64], bool, &mut [f64]) + Sync);

/// A callback made of closures: one for a row's value, and one that fills the Jacobian and is told
/// whether the solve has just begun.
#[derive(Clone)]
struct Script<'a> {
    m: usize,
    row: Row<'a>,
    fill: Writer<'a>,
    log: Arc<Mutex<Log>>,
    fresh: bool,
    verification: Option<Verification>,
}

impl<'a> Script<'a> {
    fn new(m: usize, row: Row<'a>) -> Self {
        Self { m, row, fill: &|_, _, _| (), log: Arc::default(), fresh: true, verification: None }
    }

    fn dense(&self, n: usize, settings: Derivatives) -> FiniteDifferences<'a> {
        FiniteDifferences::new(Box::new(self.clone()), n, settings)
    }

    fn log(&self) -> std::sync::MutexGuard<'_, Log> {
        self.log.lock().unwrap()
    }
}

impl Callback for Script<'_> {
    fn rows(&self) -> usize {
        self.m
    }

    fn values(&mut self, p: &[f64], out: &mut [f64]) -> Result<(), Halt> {
        self.log().points.push(p.to_vec());
        out.iter_mut().enumerate().for_each(|(i, out)| *out = (self.row)(p, i));
        Ok(())
    }

    fn some_values(&mut self, p: &[f64], needed: &[bool], out: &mut [f64]) -> Result<(), Halt> {
        self.log().needed.push(needed.to_vec());
        self.values(p, out)?;
        out.iter_mut().zip(needed).filter(|(_, needed)| !**needed).for_each(|(out, _)| *out = INF);
        Ok(())
    }

    fn jacobian(
        &mut self,
        p: &[f64],
        f: &mut [f64],
        have: bool,
        out: &mut [f64],
    ) -> Result<(), Halt> {
        self.log().have_values.push(have);
        (self.fill)(p, std::mem::take(&mut self.fresh), out);
        if have { Ok(()) } else { self.values(p, f) }
    }

    fn begin(&mut self) -> Result<Option<Verification>, Halt> {
        self.fresh = true;
        Ok(self.verification.take())
    }

    fn verified(&mut self, report: Report) -> Result<(), Halt> {
        self.log().reports.push(report);
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Callback + '_>> {
        Some(Box::new(self.clone()))
    }
}

fn supplying(supplied: Supplied) -> Derivatives {
    Derivatives { supplied, ..Derivatives::default() }
}

fn bounds<'a>(lower: &'a [f64], upper: &'a [f64]) -> Domain<'a> {
    Domain { lower, upper, rows: &[] }
}

/// The columns of a sweep, then its values.
fn sweep(function: &mut dyn Function, p: &[f64], need: Need<'_>) -> Vec<Vec<f64>> {
    let mut vectors = Vec::new();
    let mut visit = |b: Block<'_>| vectors.extend((0..=b.width()).map(|k| b.column(k).to_vec()));
    function.sweep(p, need, 0..function.rows(), &mut visit).unwrap();
    vectors
}

/// The calls that a sweep costs.
fn cost(function: &mut dyn Function, p: &[f64], need: Need<'_>) -> u64 {
    let before = function.calls().unwrap();
    sweep(function, p, need);
    function.calls().unwrap() - before
}

fn relative_error(actual: &[f64], expected: &[f64]) -> f64 {
    let miss = actual.iter().zip(expected).map(|(a, e)| a - e).fold(0.0, f64::hypot);
    miss / expected.iter().copied().fold(0.0, f64::hypot)
}

#[track_caller]
fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64) {
    assert!(relative_error(actual, expected) <= tolerance, "{actual:?} is not {expected:?}");
}

/// `amplitude · (shape(u + xᵢ) + constant)` with `u = (p − origin) / scale`, in awkward units.
#[derive(Clone, Copy, Debug)]
struct Example {
    m: usize,
    shape: usize,
    amplitude: f64,
    constant: f64,
    scale: f64,
    origin: f64,
    /// Subtract the values at `p`, like a residual at a perfect fit.
    cancels: bool,
    p: f64,
}

impl Example {
    fn family(count: u64) -> impl Iterator<Item = Self> {
        let sobol = Sobol::new(9).unwrap().scrambled(1);
        (0..count)
            .map(move |index| {
                let mut u = [0.0; 9];
                sobol.point(index, &mut u);
                let scale = 10f64.powf(27.0 * u[0] - 15.0);
                let (origin, p) = match (4.0 * u[1]) as usize {
                    0 => (0.0, 0.0),
                    1 => (0.0, scale * 10f64.powf(-20.0 * u[2])),
                    2 => (0.0, scale * (u[2] - 0.5)),
                    _ => (scale * 10f64.powf(9.0 * u[2]), scale * 10f64.powf(9.0 * u[2])),
                };
                Self {
                    m: if u[3] < 0.3 { 1 } else { 12 },
                    shape: (5.0 * u[4]) as usize,
                    amplitude: 10f64.powf(60.0 * u[5] - 30.0),
                    constant: if u[6] < 0.5 { 0.0 } else { 10f64.powf(14.0 * (u[6] - 0.5)) },
                    // Beyond this, a step of order one from zero is lost beside the constant.
                    scale: if u[6] < 0.5 || p.abs() > 1e-3 * scale || scale < 1e5 {
                        scale
                    } else {
                        1e5
                    },
                    origin,
                    cancels: u[7] < 0.5,
                    p,
                }
            })
            .filter(|curve| (curve.p - curve.origin).abs() <= curve.scale)
    }

    fn shape(&self, p: f64, i: usize) -> (f64, f64) {
        let z = (p - self.origin) / self.scale + 0.9 - 0.37 * i as f64;
        match self.shape {
            0 => (z, 1.0),
            1 => (z.exp(), z.exp()),
            2 => (z.sin(), z.cos()),
            3 => ((-z * z).exp(), -2.0 * z * (-z * z).exp()),
            _ => (z.atan(), 1.0 / (1.0 + z * z)),
        }
    }

    fn value(&self, p: f64, i: usize) -> f64 {
        let level = |p| self.shape(p, i).0 + self.constant;
        self.amplitude * (level(p) - if self.cancels { level(self.p) } else { 0.0 })
    }

    fn slopes(&self) -> Vec<f64> {
        (0..self.m).map(|i| self.amplitude * self.shape(self.p, i).1 / self.scale).collect()
    }

    /// The rounding error of the values beside their change over one natural unit.
    fn noise(&self) -> f64 {
        f64::EPSILON * (1.0 + self.constant)
    }
}
