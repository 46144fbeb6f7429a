//! The operations that are too long, or too rare, to inline into the machine.
//!
//! Each overwrites its first operand, whose length is a multiple of [`STEP`] vectors.

use super::analytic::Analytic;
use super::op::{BinaryOp, UnaryOp};
use crate::simd::{Isa, Pack};

/// The number of vectors that these functions take at a time.
pub const STEP: usize = 2;

type Stride<S> = Pack<S, STEP>;

/// Replaces each pack `$a` of `$first` by `$result`, which may use the pack `$b` of `$second`.
macro_rules! transform {
    ($isa:ident, $a:ident in $first:ident $(, $b:ident in $second:ident)? => $result:expr) => {
        $isa.enter(
            #[inline(always)]
            || {
                for k in 0..$first.len() / Stride::<S>::LEN {
                    let lanes = k * Stride::<S>::LEN..(k + 1) * Stride::<S>::LEN;
                    let $a = Stride::load($isa, &$first[lanes.clone()]);
                    $(let $b = Stride::load($isa, &$second[lanes.clone()]);)?
                    $result.store(&mut $first[lanes]);
                }
            },
        )
    };
}

#[inline(never)]
pub fn unary<S: Isa>(isa: S, op: UnaryOp, values: &mut [f64]) {
    match op {
        UnaryOp::Log => transform!(isa, a in values => a.ln()),
        UnaryOp::Log1p => transform!(isa, a in values => a.ln_1p()),
        UnaryOp::Expm1 => transform!(isa, a in values => a.expm1()),
        UnaryOp::Exp2 => transform!(isa, a in values => a.like(2.0).pow(a)),
        UnaryOp::Expit => transform!(isa, a in values => a.expit()),
        UnaryOp::Sin => transform!(isa, a in values => a.sin_cos().0),
        UnaryOp::Cos => transform!(isa, a in values => a.sin_cos().1),
        UnaryOp::Atan => transform!(isa, a in values => a.atan()),
        UnaryOp::Sinh => transform!(isa, a in values => a.sinh()),
        UnaryOp::Cosh => transform!(isa, a in values => a.cosh()),
        UnaryOp::Tanh => transform!(isa, a in values => a.tanh()),
        UnaryOp::Erf => transform!(isa, a in values => a.erf()),
        UnaryOp::Erfc => transform!(isa, a in values => a.erfc()),
        UnaryOp::Sign => {
            transform!(isa, a in values => a.gt(0.0).select(1.0, a.lt(0.0).select(-1.0, a.abs())))
        }
        UnaryOp::Not => transform!(isa, a in values => a.eq(0.0).select(1.0, 0.0)),
        _ => values.iter_mut().for_each(|value| *value = op.apply(*value)),
    }
}

#[inline(never)]
pub fn binary<S: Isa>(isa: S, op: BinaryOp, left: &mut [f64], right: &[f64]) {
    use BinaryOp::*;
    match op {
        Div => transform!(isa, a in left, b in right => a / b),
        Pow => transform!(isa, a in left, b in right => a.pow(b)),
        Hypot => transform!(isa, a in left, b in right => a.hypot(b)),
        Min => transform!(isa, a in left, b in right => (a.le(b) | !a.eq(a)).select(a, b)),
        Max => transform!(isa, a in left, b in right => (b.le(a) | !a.eq(a)).select(a, b)),
        Less => transform!(isa, a in left, b in right => a.lt(b).select(1.0, 0.0)),
        LessEqual => transform!(isa, a in left, b in right => a.le(b).select(1.0, 0.0)),
        Greater => transform!(isa, a in left, b in right => b.lt(a).select(1.0, 0.0)),
        GreaterEqual => transform!(isa, a in left, b in right => b.le(a).select(1.0, 0.0)),
        Equal => transform!(isa, a in left, b in right => a.eq(b).select(1.0, 0.0)),
        NotEqual => transform!(isa, a in left, b in right => a.eq(b).select(0.0, 1.0)),
        And => transform!(isa, a in left, b in right => (a.eq(0.0) | b.eq(0.0)).select(0.0, 1.0)),
        Or => transform!(isa, a in left, b in right => (a.eq(0.0) & b.eq(0.0)).select(0.0, 1.0)),
        _ => left.iter_mut().zip(right).for_each(|(a, &b)| *a = op.apply(*a, b)),
    }
}

/// Replaces the real and the imaginary parts of complex numbers by those of `function`.
#[inline(never)]
pub fn analytic<S: Isa>(isa: S, function: Analytic, re: &mut [f64], im: &mut [f64]) {
    isa.enter(
        #[inline(always)]
        || {
            for k in 0..re.len() / Stride::<S>::LEN {
                let lanes = k * Stride::<S>::LEN..(k + 1) * Stride::<S>::LEN;
                let (re, im) = (&mut re[lanes.clone()], &mut im[lanes]);
                let (x, y) = (Stride::load(isa, re), Stride::load(isa, im));
                let (mut u, mut v) = match function {
                    Analytic::Recip => x.complex_recip(y),
                    Analytic::Sqrt => x.complex_sqrt(y),
                    Analytic::Faddeeva => x.faddeeva(y),
                    Analytic::FaddeevaTail(1) => x.faddeeva_tail(y, 1),
                    _ => (x.like(f64::NAN), y),
                };
                if u.may_have_nan() {
                    complete(function, [re, im], [u.as_mut_slice(), v.as_mut_slice()]);
                }
                u.store(re);
                v.store(im);
            }
        },
    );
}

/// Computes the lanes that vector code has left as NaN.
#[inline(never)]
fn complete(function: Analytic, [x, y]: [&[f64]; 2], [re, im]: [&mut [f64]; 2]) {
    for k in 0..re.len() {
        if re[k].is_nan() {
            let value = function.apply(x[k], y[k]);
            (re[k], im[k]) = (value.re, value.im);
        }
    }
}

/// [`BinaryOp::Chain`]. Where the plain product is a number, this is that number to the bit.
#[cold]
#[inline(never)]
pub fn chain<S: Isa>(isa: S, left: &mut [f64], right: &[f64]) {
    transform!(isa, a in left, b in right => {
        let product = a * b;
        (!product.eq(product) & (a.eq(0.0) | b.eq(0.0))).select(0.0, product)
    });
}

/// The product with the reciprocal where that is finite, and the quotient elsewhere.
#[cold]
#[inline(never)]
pub fn quotient<S: Isa>(isa: S, left: &mut [f64], right: &[f64]) {
    transform!(isa, a in left, b in right => b.recip().abs().le(f64::MAX).select(a * b.recip(), a / b));
}

/// Leaves the sines in `values` and the cosines in `others`, or the reverse.
#[inline(never)]
pub fn sin_cos<S: Isa>(isa: S, values: &mut [f64], others: &mut [f64], keeps_sine: bool) {
    let mut others = others.chunks_exact_mut(Stride::<S>::LEN);
    transform!(isa, a in values => {
        let (sin, cos) = a.sin_cos();
        let (kept, other) = if keeps_sine { (sin, cos) } else { (cos, sin) };
        if let Some(target) = others.next() {
            other.store(target);
        }
        kept
    });
}
