//! A lifetime for each of a thousand pixels, one of which is dead.

use manyfit::{Curves, Error, Options, Problem};

const PIXELS: usize = 1000;

fn main() -> Result<(), Error> {
    let t: Vec<f64> = (0..32).map(|i| 0.5 * f64::from(i)).collect();
    let lifetime = |pixel: usize| 1.0 + 4.0 * pixel as f64 / PIXELS as f64;
    let mut y = Vec::new();
    for pixel in 0..PIXELS {
        y.extend(t.iter().map(|t| (1000.0 * (-t / lifetime(pixel)).exp() + 20.0).round()));
    }
    y[..t.len()].fill(f64::NAN);

    let fits = Problem::formula("amp * exp(-t/tau) + base", &[("t", &t)])?
        .bound("tau", 0.1, 50.0)?
        .fit_many(&Curves::new(&y), &Options::default())?;

    let converged = fits.status.iter().filter(|status| status.is_success()).count();
    println!("{converged} of {PIXELS} converged");
    for (pixel, tau) in fits.values_of(1).enumerate().step_by(200) {
        let (status, truth) = (fits.status[pixel], lifetime(pixel));
        println!("pixel {pixel:3}: tau = {tau:.3}, truly {truth:.3} ({status:?})");
    }
    Ok(())
}
