//! Two overlapping peaks, found with no guess, under a bound and two constraints.

use manyfit::{Error, Options, Problem};

fn main() -> Result<(), Error> {
    let x: Vec<f64> = (0..200).map(|i| 400.0 + f64::from(i)).collect();
    let peak = |x: f64, centre: f64| (-((x - centre) / 15.0).powi(2)).exp();
    let ripple = |x: f64| 0.05 * (x * x).sin();
    let y: Vec<f64> =
        x.iter().map(|&x| 3.0 * peak(x, 480.0) + 1.6 * peak(x, 510.0) + ripple(x)).collect();

    let doublet = "h1 * exp(-((x - c1)/width)^2) + h2 * exp(-((x - c2)/width)^2)";
    let fit = Problem::formula(doublet, &[("x", &x)])?
        .bound("width", 1.0, f64::INFINITY)?
        .constraint("c1 <= c2")?
        .constraint("h1 >= 2*h2")?
        .fit(&y, &Options::default())?;

    println!("{fit}");
    for minimum in &fit.minima {
        println!("{:3} starts reached cost {:.6}", minimum.hits, minimum.cost);
    }
    Ok(())
}
