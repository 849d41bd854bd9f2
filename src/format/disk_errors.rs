//! A disk's history of errors, which format 2 keeps in the catalog.

/// How often one disk has failed, in each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DiskErrors {
    pub reads: u64,
    pub writes: u64,
    pub checksums: u64,
}

impl DiskErrors {
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    pub fn plus(self, more: Self) -> Self {
        self.zip(more, u64::saturating_add)
    }

    pub fn minus(self, less: Self) -> Self {
        self.zip(less, u64::saturating_sub)
    }

    fn zip(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            reads: join(self.reads, other.reads),
            writes: join(self.writes, other.writes),
            checksums: join(self.checksums, other.checksums),
        }
    }
}
