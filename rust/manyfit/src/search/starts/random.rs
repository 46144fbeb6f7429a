//! The lesser random choices of one candidate, fixed by the seed and the candidate's index.

/// SplitMix64 (Steele, Lea and Flood 2014).
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64, index: u64) -> Self {
        let stream = Self(seed).next();
        Self(Self(stream ^ index.wrapping_mul(0xD1B5_4A32_D192_ED03)).next())
    }

    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        z ^ (z >> 31)
    }

    /// Uniform in [0, 1).
    pub fn unit(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.unit() < probability
    }

    pub fn below(&mut self, count: usize) -> usize {
        (self.unit() * count as f64) as usize
    }

    /// −1 with this probability, else 1.
    pub fn sign(&mut self, negative: f64) -> f64 {
        if self.chance(negative) { -1.0 } else { 1.0 }
    }

    /// Between 10^low and 10^high, evenly in the logarithm.
    pub fn decades(&mut self, low: f64, high: f64) -> f64 {
        decades(low, high, self.unit())
    }
}

/// The same, at a given quantile.
pub fn decades(low: f64, high: f64, quantile: f64) -> f64 {
    (std::f64::consts::LN_10 * (low + quantile * (high - low))).exp()
}
