//! Real and complex values. Complex arithmetic becomes real nodes as it is written.
//!
//! A part that is the constant zero drops out of products. So `1j * x` costs nothing, and a
//! parameter that enters a complex model linearly enters both of its parts linearly.

use super::analytic::{Analytic, Component};
use super::definitions;
use super::graph::{Graph, NodeId};
use super::op::{BinaryOp, UnaryOp};
use super::outline::Real;
use super::special::Family;

/// The value of a formula.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quantity {
    /// The real part.
    pub re: Real,
    /// The imaginary part, if the value is complex.
    pub im: Option<Real>,
    /// The outline of the whole: about the modulus, if the value is complex.
    pub size: NodeId,
}

impl From<Real> for Quantity {
    fn from(re: Real) -> Self {
        Self { re, im: None, size: re.outline }
    }
}

impl From<NodeId> for Quantity {
    fn from(node: NodeId) -> Self {
        Real::from(node).into()
    }
}

impl Quantity {
    /// The value, unless it is complex.
    pub fn as_real(self) -> Option<Real> {
        self.im.is_none().then_some(self.re)
    }

    /// The same value, with one outline for itself and for its parts.
    pub fn outlined(self, outline: NodeId) -> Self {
        let part = |part: Real| Real { outline, ..part };
        Self { re: part(self.re), im: self.im.map(part), size: outline }
    }
}

/// Whole powers of a complex value up to this one become products, as they do in NumPy.
const LARGEST_EXPANDED_POWER: f64 = 99.0;

/// Each function returns `None` if it is not defined for complex values, and was given one.
impl Graph {
    /// The number `value` · i.
    pub(super) fn imaginary(&mut self, value: f64) -> Quantity {
        let (zero, size) = (self.constant(0.0), self.constant(value));
        Quantity { re: zero.into(), im: Some(size.into()), size }
    }

    /// The imaginary part, which is zero for a real value.
    pub fn imaginary_part(&mut self, a: Quantity) -> Real {
        a.im.unwrap_or_else(|| self.constant(0.0).into())
    }

    pub(super) fn conjugate(&mut self, a: Quantity) -> Quantity {
        Quantity { im: a.im.map(|im| self.real_unary(UnaryOp::Neg, im)), ..a }
    }

    pub(super) fn apply_unary(&mut self, op: UnaryOp, a: Quantity) -> Option<Quantity> {
        let Some(im) = a.im else { return Some(self.real_unary(op, a.re).into()) };
        Some(match op {
            UnaryOp::Neg => Quantity {
                re: self.real_unary(op, a.re),
                im: Some(self.real_unary(op, im)),
                size: self.unary(op, a.size),
            },
            UnaryOp::Abs => Real {
                node: self.binary(BinaryOp::Hypot, a.re.node, im.node),
                outline: self.unary(op, a.size),
            }
            .into(),
            UnaryOp::Square => self.product(a, a),
            _ => definitions::complex(self, op, a)?,
        })
    }

    pub(super) fn apply_binary(
        &mut self,
        op: BinaryOp,
        a: Quantity,
        b: Quantity,
    ) -> Option<Quantity> {
        use BinaryOp::*;
        if let (Some(a), Some(b)) = (a.as_real(), b.as_real()) {
            return Some(self.real_binary(op, a, b).into());
        }
        Some(match (op, b.as_real()) {
            (Add | Sub, _) => self.sum(op, a, b),
            (Mul, _) => self.product(a, b),
            (Div, Some(divisor)) => {
                let [re, im] = [a.re, a.im?].map(|part| {
                    if self.is_zero(part) { part } else { self.real_binary(Div, part, divisor) }
                });
                Quantity { re, im: Some(im), size: self.binary(Div, a.size, b.size) }
            }
            (Div, None) => {
                let reciprocal = self.analytic(Analytic::Recip, b);
                self.product(a, reciprocal)
            }
            (Pow, _) => self.power(a, b),
            (Equal | NotEqual, _) => {
                let (a_im, b_im) = (self.imaginary_part(a), self.imaginary_part(b));
                let (re, im) = (self.real_binary(op, a.re, b.re), self.real_binary(op, a_im, b_im));
                self.real_binary(if op == Equal { And } else { Or }, re, im).into()
            }
            (Family(family), _) => {
                use self::Family::{Iv, Jv, Kv, Polygamma, Yv};
                let function = match (family, self.as_whole(a)?) {
                    (Jv | Yv | Iv | Kv, order) => Analytic::Bessel(family, order),
                    (Polygamma, 1) => Analytic::Trigamma,
                    _ => return None,
                };
                self.analytic(function, b)
            }
            _ => return None,
        })
    }

    /// `a` where `condition` is not zero, and `b` elsewhere.
    pub(super) fn choose(
        &mut self,
        condition: Quantity,
        a: Quantity,
        b: Quantity,
    ) -> Option<Quantity> {
        let condition = condition.as_real()?;
        let re = self.real_select(condition, a.re, b.re);
        if a.im.is_none() && b.im.is_none() {
            return Some(re.into());
        }
        let (a_im, b_im) = (self.imaginary_part(a), self.imaginary_part(b));
        let im = Some(self.real_select(condition, a_im, b_im));
        Some(Quantity { re, im, size: self.select(condition.outline, a.size, b.size) })
    }

    /// The real part of `a` in the rows where `is_imaginary` is zero, and its imaginary part in
    /// the others.
    pub fn by_parts(&mut self, a: Quantity, is_imaginary: NodeId) -> Real {
        let im = self.imaginary_part(a);
        Real { node: self.select(is_imaginary, im.node, a.re.node), outline: a.size }
    }

    pub(super) fn analytic(&mut self, function: Analytic, z: Quantity) -> Quantity {
        let im = self.imaginary_part(z);
        let [re, im] = [Component::Re, Component::Im]
            .map(|part| self.binary(BinaryOp::Part(function, part), z.re.node, im.node));
        let outline = definitions::outline_of_complex(self, function.outline(), z);
        Quantity { re: re.into(), im: Some(im.into()), size: outline }.outlined(outline)
    }

    /// The value of `a`, if it is a small whole constant.
    pub(super) fn as_whole(&self, a: Quantity) -> Option<i8> {
        let value = self.as_constant(a.as_real()?.node)?;
        (value.fract() == 0.0 && value.abs() <= LARGEST_EXPANDED_POWER).then_some(value as i8)
    }

    fn is_zero(&self, part: Real) -> bool {
        self.as_constant(part.node) == Some(0.0)
    }

    fn sum(&mut self, op: BinaryOp, a: Quantity, b: Quantity) -> Quantity {
        let (a_im, b_im) = (self.imaginary_part(a), self.imaginary_part(b));
        // A real and an imaginary term cannot cancel.
        let is_square =
            self.is_zero(a_im) && self.is_zero(b.re) || self.is_zero(a.re) && self.is_zero(b_im);
        Quantity {
            re: self.part_sum(op, a.re, b.re),
            im: Some(self.part_sum(op, a_im, b_im)),
            size: self.binary(if is_square { BinaryOp::Hypot } else { op }, a.size, b.size),
        }
    }

    fn product(&mut self, a: Quantity, b: Quantity) -> Quantity {
        let (a_im, b_im) = (self.imaginary_part(a), self.imaginary_part(b));
        let [rr, ii, ri, ir] = [(a.re, b.re), (a_im, b_im), (a.re, b_im), (a_im, b.re)]
            .map(|(a, b)| self.part_product(a, b));
        Quantity {
            re: self.part_sum(BinaryOp::Sub, rr, ii),
            im: Some(self.part_sum(BinaryOp::Add, ri, ir)),
            size: self.binary(BinaryOp::Mul, a.size, b.size),
        }
    }

    fn part_sum(&mut self, op: BinaryOp, a: Real, b: Real) -> Real {
        if op == BinaryOp::Sub && self.is_zero(a) && !self.is_zero(b) {
            self.real_unary(UnaryOp::Neg, b)
        } else {
            self.real_binary(op, a, b)
        }
    }

    fn part_product(&mut self, a: Real, b: Real) -> Real {
        if self.is_zero(a) || self.is_zero(b) {
            self.constant(0.0).into()
        } else {
            self.real_binary(BinaryOp::Mul, a, b)
        }
    }

    fn power(&mut self, base: Quantity, exponent: Quantity) -> Quantity {
        match self.as_whole(exponent) {
            Some(whole) if whole < 0 => {
                let power = self.whole_power(base, whole.unsigned_abs());
                self.analytic(Analytic::Recip, power)
            }
            Some(whole) => self.whole_power(base, whole.unsigned_abs()),
            None if exponent.im.is_none() && self.as_constant(exponent.re.node) == Some(0.5) => {
                self.analytic(Analytic::Sqrt, base)
            }
            None => definitions::complex_power(self, base, exponent),
        }
    }

    fn whole_power(&mut self, base: Quantity, exponent: u8) -> Quantity {
        if exponent == 0 {
            let one = self.constant(1.0).into();
            return self.product(one, one);
        }
        let root = self.whole_power(base, exponent / 2);
        let even = self.product(root, root);
        if exponent % 2 == 1 { self.product(even, base) } else { even }
    }
}
