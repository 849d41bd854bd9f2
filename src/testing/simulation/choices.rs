//! Where a simulation's decisions come from: a seed, or a fuzzer's bytes.
//!
//! Invariant: each decision takes its own few bytes, so that changing one byte of the input
//! changes one decision and a fuzzer can build on what it has found.

pub(super) enum Choices {
    #[cfg(test)]
    /// The stream in use, the other one, and the seed.
    Seeded(fastrand::Rng, fastrand::Rng, u64),
    /// Zeros follow the last byte.
    Given(std::vec::IntoIter<u8>),
}

impl Choices {
    #[cfg(test)]
    pub fn seeded(seed: u64) -> Self {
        Self::Seeded(fastrand::Rng::with_seed(seed), fastrand::Rng::with_seed(!seed), seed)
    }

    /// Changes between a seed's two streams. Formats and threads are drawn from the second, so that
    /// a seed has the same operations and faults whichever it draws, as far as they turn out alike.
    pub fn swap_streams(&mut self) {
        #[cfg(test)]
        if let Self::Seeded(first, second, _) = self {
            std::mem::swap(first, second);
        }
    }

    /// Whether the run has layered codes, as one in five does. A seed decides that by its number and
    /// draws nothing, so that each seed which is kept as a test still tells the story that it did.
    pub fn has_layered_codes(&mut self) -> bool {
        match self {
            #[cfg(test)]
            Self::Seeded(.., seed) => *seed % 5 == 2,
            Self::Given(_) => self.one_in(5),
        }
    }

    /// How many steps a run may take.
    pub fn most_steps(&self) -> usize {
        match self {
            #[cfg(test)]
            Self::Seeded(..) => 20,
            Self::Given(_) => 100,
        }
    }

    pub fn is_exhausted(&self) -> bool {
        matches!(self, Self::Given(bytes) if bytes.len() == 0)
    }

    /// A number below `bound`, which is at most 65,536.
    pub fn below(&mut self, bound: usize) -> usize {
        match self {
            #[cfg(test)]
            Self::Seeded(rng, ..) => rng.usize(..bound),
            Self::Given(bytes) => {
                let taken = bytes.take(if bound > 256 { 2 } else { 1 });
                taken.fold(0, |number, byte| number << 8 | usize::from(byte)) % bound
            }
        }
    }

    /// False once the bytes have run out.
    pub fn one_in(&mut self, cases: usize) -> bool {
        self.below(cases) == cases - 1
    }

    /// A number below `1 << bits`, with each length as likely as any other.
    pub fn skewed(&mut self, bits: usize) -> usize {
        let bits = self.below(bits + 1);
        self.below(1 << bits)
    }

    pub fn pick<T: Clone>(&mut self, among: &[T]) -> T {
        among[self.below(among.len())].clone()
    }

    /// A seed for details that are not worth a fuzzer's steering.
    pub fn seed(&mut self) -> u64 {
        self.below(1 << 16) as u64
    }
}
