//! The instruction sets, the few operations that `pulp` lacks, and the dispatch.

use std::slice;

use pulp::{Simd, bytemuck};

/// The most floats in any instruction set's vector.
pub const MAX_LANES: usize = 8;

/// Proof that the processor has an instruction set.
pub trait Isa: Simd {
    /// Whether the processor fuses multiply and add. The vector functions rely on that; without
    /// it they leave each lane to libm.
    const FUSED: bool = true;

    /// Runs `work`, which must be inlined, with the instruction set enabled.
    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        self.vectorize(work)
    }

    /// Whether any lane is set.
    #[inline(always)]
    fn any(self, mask: Self::m64s) -> bool {
        self.first_true_m64s(mask) < Self::F64_LANES
    }

    /// Rotates the bits of each lane to the left.
    #[inline(always)]
    fn rotate_bits(self, mut a: Self::f64s, count: u32) -> Self::f64s {
        for lane in bytemuck::cast_slice_mut::<_, u64>(slice::from_mut(&mut a)) {
            *lane = lane.rotate_left(count);
        }
        a
    }

    /// Shifts the bits of each lane to the left.
    #[inline(always)]
    fn shift_left(self, a: Self::f64s, count: u32) -> Self::f64s {
        let kept = self.splat_f64s(f64::from_bits(u64::MAX << count));
        self.and_f64s(self.rotate_bits(a, count), kept)
    }

    /// Shifts the bits of each lane to the right.
    #[inline(always)]
    fn shift_right(self, a: Self::f64s, count: u32) -> Self::f64s {
        let kept = self.splat_f64s(f64::from_bits(u64::MAX >> count));
        self.and_f64s(self.rotate_bits(a, 64 - count), kept)
    }

    /// a · 2ⁿ, if one instruction gives it.
    #[inline(always)]
    fn scale(self, _a: Self::f64s, _n: Self::f64s) -> Option<Self::f64s> {
        None
    }

    /// The sum of the lanes of each of four vectors.
    #[inline(always)]
    fn sum_each(self, [a, b, c, d]: [Self::f64s; 4]) -> [f64; 4] {
        [
            self.reduce_sum_f64s(a),
            self.reduce_sum_f64s(b),
            self.reduce_sum_f64s(c),
            self.reduce_sum_f64s(d),
        ]
    }
}

impl Isa for pulp::Scalar {
    const FUSED: bool = false;
}

#[cfg(test)]
impl Isa for pulp::Scalar128b {}

#[cfg(target_arch = "aarch64")]
impl Isa for pulp::aarch64::Neon {}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use pulp::x86::V3;
    #[cfg(feature = "avx512")]
    use pulp::x86::V4;
    use pulp::{Simd, cast};

    use super::Isa;

    impl Isa for V3 {
        #[inline(always)]
        fn any(self, mask: Self::m64s) -> bool {
            self.avx._mm256_movemask_pd(cast(mask)) != 0
        }

        #[inline(always)]
        fn shift_left(self, a: Self::f64s, count: u32) -> Self::f64s {
            cast(self.avx2._mm256_sllv_epi64(cast(a), cast(self.splat_u64s(count.into()))))
        }

        #[inline(always)]
        fn shift_right(self, a: Self::f64s, count: u32) -> Self::f64s {
            cast(self.avx2._mm256_srlv_epi64(cast(a), cast(self.splat_u64s(count.into()))))
        }

        #[inline(always)]
        fn sum_each(self, [a, b, c, d]: [Self::f64s; 4]) -> [f64; 4] {
            let ab = self.avx._mm256_hadd_pd(cast(a), cast(b));
            let cd = self.avx._mm256_hadd_pd(cast(c), cast(d));
            let crossed = self.avx._mm256_permute2f128_pd::<0x21>(ab, cd);
            cast(self.avx._mm256_add_pd(crossed, self.avx._mm256_blend_pd::<0b1100>(ab, cd)))
        }
    }

    #[cfg(feature = "avx512")]
    impl Isa for V4 {
        #[inline(always)]
        fn any(self, mask: Self::m64s) -> bool {
            mask.0 != 0
        }

        #[inline(always)]
        fn shift_left(self, a: Self::f64s, count: u32) -> Self::f64s {
            cast(self.avx512f._mm512_sllv_epi64(cast(a), cast(self.splat_u64s(count.into()))))
        }

        #[inline(always)]
        fn shift_right(self, a: Self::f64s, count: u32) -> Self::f64s {
            cast(self.avx512f._mm512_srlv_epi64(cast(a), cast(self.splat_u64s(count.into()))))
        }

        #[inline(always)]
        fn scale(self, a: Self::f64s, n: Self::f64s) -> Option<Self::f64s> {
            Some(cast(self.avx512f._mm512_scalef_pd(cast(a), cast(n))))
        }

        #[inline(always)]
        fn sum_each(self, vectors: [Self::f64s; 4]) -> [f64; 4] {
            let narrow: V3 = *self;
            let mut folded = [narrow.splat_f64s(0.0); 4];
            for (sum, vector) in folded.iter_mut().zip(vectors) {
                let [low, high] = cast(vector);
                *sum = narrow.add_f64s(low, high);
            }
            narrow.sum_each(folded)
        }
    }
}

/// Work that can run on any instruction set.
pub trait Kernel {
    /// Does the work. It must be `#[inline(always)]`.
    fn run<S: Isa>(self, isa: S);
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub enum Path {
    #[cfg(all(target_arch = "x86_64", feature = "avx512"))]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
    /// Two emulated lanes: it runs the code of the NEON path on any processor.
    #[cfg(test)]
    Emulated,
    Scalar,
}

impl Path {
    /// Every path that this processor can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let paths = [
            #[cfg(all(target_arch = "x86_64", feature = "avx512"))]
            pulp::x86::V4::try_new().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            pulp::aarch64::Neon::try_new().map(Self::Neon),
            #[cfg(test)]
            Some(Self::Emulated),
            Some(Self::Scalar),
        ];
        paths.into_iter().flatten()
    }

    /// The fastest path.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::Scalar)
    }

    /// The number of floats in a vector.
    pub fn lanes(self) -> usize {
        match self {
            #[cfg(all(target_arch = "x86_64", feature = "avx512"))]
            Self::Avx512(_) => 8,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => 4,
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => 2,
            #[cfg(test)]
            Self::Emulated => 2,
            Self::Scalar => 1,
        }
    }

    /// Runs `kernel` on this path.
    #[inline]
    pub fn run(self, kernel: impl Kernel) {
        #[inline(always)]
        fn on<S: Isa>(isa: S, kernel: impl Kernel) {
            isa.enter(
                #[inline(always)]
                || kernel.run(isa),
            );
        }
        #[inline(never)]
        fn out_of_line<S: Isa>(isa: S, kernel: impl Kernel) {
            on(isa, kernel);
        }
        match self {
            #[cfg(all(target_arch = "x86_64", feature = "avx512"))]
            Self::Avx512(isa) => on(isa, kernel),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(isa) => on(isa, kernel),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(isa) => on(isa, kernel),
            #[cfg(test)]
            Self::Emulated => out_of_line(pulp::Scalar128b, kernel),
            Self::Scalar => out_of_line(pulp::Scalar, kernel),
        }
    }
}
