//! Runs a [`Program`] over the rows of one block.

use std::ops::Range;

use super::analytic::Component;
use super::functions;
use super::graph::NodeId;
use super::program::{Input, Instruction, Location, Op};
use crate::simd::{Isa, Kernel, Lanes, Pack};

/// The number of vectors in the accumulator. Decoding an instruction costs as much as using eight.
const WIDE: usize = 8;
/// The same for the last few rows.
const NARROW: usize = functions::STEP;

/// One run of a program. It computes whole tiles, so some rows beside `rows` are read and written.
pub struct Run<'a> {
    pub instructions: &'a [Instruction],
    pub scalars: Scalars<'a>,
    pub data: &'a [f64],
    pub registers: &'a mut [f64],
    pub rows: Range<usize>,
    /// `exp` gives zero below this.
    pub exp_floor: f64,
    /// Whether the chain rule's products may be plain ones. See [`NanGuard`](crate::function::NanGuard).
    pub is_unguarded: bool,
}

/// The values of the data-free nodes.
#[derive(Clone, Copy)]
pub enum Scalars<'a> {
    Shared(&'a [f64]),
    /// A vector for each node.
    ByLane(&'a [f64]),
}

impl Kernel for &mut Run<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let (wide, narrow) = (Pack::<S, WIDE>::LEN, Pack::<S, NARROW>::LEN);
        let mut row = self.rows.start / wide * wide;
        while row + wide / 2 < self.rows.end {
            self.tile(isa, row).run::<WIDE>();
            row += wide;
        }
        while row < self.rows.end {
            self.tile(isa, row).run::<NARROW>();
            row += narrow;
        }
    }
}

impl Run<'_> {
    #[inline(always)]
    fn tile<S: Isa>(&mut self, isa: S, row: usize) -> Tile<'_, S> {
        Tile {
            isa,
            instructions: self.instructions,
            scalars: self.scalars,
            data: &self.data[row..],
            registers: &mut self.registers[row..],
            rows: self.rows.end - row,
            exp_floor: self.exp_floor,
            is_unguarded: self.is_unguarded,
        }
    }
}

/// A [`Run`] seen from the first row of a tile.
struct Tile<'a, S> {
    isa: S,
    instructions: &'a [Instruction],
    scalars: Scalars<'a>,
    data: &'a [f64],
    registers: &'a mut [f64],
    /// How many rows are left in the block.
    rows: usize,
    exp_floor: f64,
    is_unguarded: bool,
}

impl<S: Isa> Tile<'_, S> {
    #[inline(always)]
    fn run<const N: usize>(mut self) {
        let mut accumulator = Pack::<S, N>::splat(self.isa, 0.0);
        for instruction in self.instructions {
            if let Some(source) = instruction.load {
                accumulator = self.source(source);
            }
            accumulator = self.apply(&instruction.op, accumulator);
            if let Some(register) = instruction.store {
                self.store(register, accumulator);
            }
        }
    }

    #[inline(always)]
    fn apply<const N: usize>(&mut self, op: &Op, a: Pack<S, N>) -> Pack<S, N> {
        match *op {
            Op::Keep => a,
            Op::Neg => -a,
            Op::Abs => a.abs(),
            Op::Square => a * a,
            Op::Recip => a.recip(),
            Op::Sqrt => a.sqrt(),
            Op::Exp => a.exp_above(self.exp_floor),
            Op::Add(b) => a + self.vector::<N>(b),
            Op::AddScalar(b) => a + self.scalar::<N>(b),
            Op::Sub(b) => a - self.vector::<N>(b),
            Op::SubScalar(b) => a - self.scalar::<N>(b),
            Op::SubFrom(Input::Vector(b)) => self.vector::<N>(b) - a,
            Op::SubFrom(Input::Scalar(b)) => self.scalar::<N>(b) - a,
            Op::Mul(b) => a * self.vector::<N>(b),
            Op::MulScalar(b) => a * self.scalar::<N>(b),
            Op::Chain(b) => self.chain(a, Input::Vector(b)),
            Op::ChainScalar(factor) => self.chain(a, Input::Scalar(factor)),
            Op::Emit { factor, output } => self.emit(a, factor, output),
            Op::Quotient { divisor, reciprocal } => {
                let reciprocal = self.vector::<N>(reciprocal);
                if (reciprocal * 0.0).may_have_nan() {
                    self.call(functions::quotient, a, Input::Vector(divisor))
                } else {
                    a * reciprocal
                }
            }
            Op::QuotientScalar { divisor, reciprocal } => self.divide(a, divisor, reciprocal),
            Op::Select(chosen, other) => {
                a.eq(0.0).select(self.source::<N>(other), self.source::<N>(chosen))
            }
            Op::Unary(op) => self.in_memory(a, |isa, a| functions::unary(isa, op, a)),
            Op::Binary(op, b) => self.call(|isa, a, b| functions::binary(isa, op, a, b), a, b),
            Op::SinCos { keeps_sine, other } => {
                let (isa, rows) = (self.isa, self.rows);
                let other = &mut self.registers[other as usize..];
                in_memory(a, rows, |a| {
                    functions::sin_cos(isa, a, &mut other[..a.len()], keeps_sine)
                })
            }
            Op::Analytic { function, kept, imag, other } => {
                let (mut im, isa) = (self.source::<N>(imag), self.isa);
                let re = in_memory(a, self.rows, |re| {
                    functions::analytic(isa, function, re, &mut im.as_mut_slice()[..re.len()])
                });
                let (kept, spare) = if kept == Component::Re { (re, im) } else { (im, re) };
                if let Some(register) = other {
                    self.store(register, spare);
                }
                kept
            }
            Op::Lookup(ref table) => self.in_memory(a, |_, a| table.replace(a)),
            Op::Standardize { centre, divisor, reciprocal } => {
                self.divide(a - self.scalar::<N>(centre), divisor, reciprocal)
            }
            Op::ScaledSquare(factor) => a * a * self.scalar::<N>(factor),
            Op::Affine(factor, term) => a * self.scalar::<N>(factor) + self.scalar::<N>(term),
            Op::ScaleAndAdd(factor, term) => a * self.scalar::<N>(factor) + self.vector::<N>(term),
            Op::ChainAndEmit { operand, factor, output } => {
                self.emit(self.chain(a, Input::Vector(operand)), factor, output)
            }
        }
    }

    #[inline(always)]
    fn divide<const N: usize>(&self, a: Pack<S, N>, by: NodeId, reciprocal: NodeId) -> Pack<S, N> {
        match self.scalar(reciprocal) {
            factor if factor.is_within(f64::MAX) => a * Pack::<S, N>::repeat(factor),
            _ => self.call(functions::quotient, a, Input::Scalar(by)),
        }
    }

    #[inline(always)]
    fn emit<const N: usize>(&mut self, a: Pack<S, N>, factor: NodeId, output: u32) -> Pack<S, N> {
        self.store(output, self.chain(a, Input::Scalar(factor)));
        a
    }

    #[inline(always)]
    fn chain<const N: usize>(&self, a: Pack<S, N>, b: Input) -> Pack<S, N> {
        if self.is_unguarded {
            return a * self.source::<N>(b);
        }
        let product = a * self.source::<N>(b);
        if product.may_have_nan() { self.call(functions::chain, a, b) } else { product }
    }

    #[inline(always)]
    fn scalar<const N: usize>(&self, id: NodeId) -> Pack<S, N> {
        Pack::repeat(match self.scalars {
            Scalars::Shared(values) => Lanes::splat(self.isa, values[id.index()]),
            Scalars::ByLane(values) => Lanes::get(self.isa, values, id.index()),
        })
    }

    #[inline(always)]
    fn slice(&self, vector: Location, len: usize) -> &[f64] {
        let bank = if vector.is_data { self.data } else { &*self.registers };
        &bank[vector.offset as usize..vector.offset as usize + len]
    }

    #[inline(always)]
    fn vector<const N: usize>(&self, vector: Location) -> Pack<S, N> {
        Pack::load(self.isa, self.slice(vector, Pack::<S, N>::LEN))
    }

    #[inline(always)]
    fn source<const N: usize>(&self, source: Input) -> Pack<S, N> {
        match source {
            Input::Vector(vector) => self.vector(vector),
            Input::Scalar(scalar) => self.scalar(scalar),
        }
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, register: u32, value: Pack<S, N>) {
        value.store(&mut self.registers[register as usize..register as usize + Pack::<S, N>::LEN]);
    }

    #[inline(always)]
    fn in_memory<const N: usize>(
        &self,
        a: Pack<S, N>,
        function: impl FnOnce(S, &mut [f64]),
    ) -> Pack<S, N> {
        in_memory(a, self.rows, |a| function(self.isa, a))
    }

    /// Applies an out-of-line function of two operands.
    #[inline(always)]
    fn call<const N: usize>(
        &self,
        function: impl FnOnce(S, &mut [f64], &[f64]),
        a: Pack<S, N>,
        b: Input,
    ) -> Pack<S, N> {
        let mut b = self.source::<N>(b);
        let b = &*b.as_mut_slice();
        self.in_memory(a, |isa, a| function(isa, a, &b[..a.len()]))
    }
}

/// Lets an out-of-line function transform the first `rows` lanes of `a`, or a few more.
#[inline(always)]
fn in_memory<S: Isa, const N: usize>(
    a: Pack<S, N>,
    rows: usize,
    function: impl FnOnce(&mut [f64]),
) -> Pack<S, N> {
    let mut copy = a;
    let len = rows.next_multiple_of(Pack::<S, NARROW>::LEN).min(Pack::<S, N>::LEN);
    function(&mut copy.as_mut_slice()[..len]);
    copy
}
