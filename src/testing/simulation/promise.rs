//! What a store owes, given the faults that it has met. This is the statement under test, so it
//! is worked out from the faults alone, and never from what the store says of itself.
//!
//! Invariant: it errs towards owing less. While a layout's k or the number of seats is in doubt,
//! the least favourable value counts. Only a fault excuses anything: maintenance never does, and so
//! neither does the replacing of a healthy disk.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};

use crate::format::Format;

/// A set of slots. A slot is a seat as the simulation sees it, with every disk that has had it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Slots(u32);

impl Slots {
    pub const NONE: Self = Self(0);

    /// Stands for the slot of a seat that the store does not have. No fault is ever put on it.
    pub const NOWHERE: usize = 31;

    pub fn of(slots: impl IntoIterator<Item = usize>) -> Self {
        Self(slots.into_iter().fold(0, |bits, slot| bits | 1 << slot))
    }

    pub fn has(self, slot: usize) -> bool {
        self.0 & 1 << slot != 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..u32::BITS as usize).filter(move |&slot| self.has(slot))
    }
}

impl BitOr for Slots {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Slots {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Slots {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Promise {
    /// That of the store when it was made.
    pub format: Format,
    /// The least and the greatest k, and the greatest m, of the layouts that may be in use.
    pub least_k: usize,
    pub greatest_k: usize,
    pub widest: usize,
    /// Slots that have lost bytes, or had them changed, since the last full repair.
    pub harmed: Slots,
    /// Slots that may have missed a write since then.
    pub missed: Slots,
    /// Slots with a new disk that may be on its way to the seat. That is no fault.
    pub replacing: Slots,
    /// Slots that were failing or away while they were being replaced. The new disk may have the
    /// seat without its shards, which a repair must then take from the retired one.
    pub displaced: Slots,
    /// Slots that are failing or away just now.
    pub faulty: Slots,
    /// Whether some of the harm may pass unseen, as a rollback does and a wipe does not.
    pub has_silent_harm: bool,
    /// Whether a disk may have been retired while it was away. It still takes itself for the holder
    /// of its seat, so once its replacement is lost it is like a node that was rolled back.
    pub has_unaware_disk: bool,
    /// Whether a shard may be damaged in a way that only reading it shows.
    pub has_rot: bool,
    /// Set for good once the faults have gone too far. Any operation may then fail.
    pub is_void: bool,
}

impl Promise {
    pub fn new(layout: &crate::Layout, format: Format) -> Self {
        let k = layout.survives() + 1;
        // Format 1 owes what release 1 did. An upgrade may raise the quorum, and need not finish.
        let is_as_in_release_1 = format == Format::One && layout.is_xor();
        let (harmed, missed, replacing, displaced, faulty) = Default::default();
        Self {
            format,
            least_k: if is_as_in_release_1 { layout.availability() } else { k },
            greatest_k: k,
            widest: layout.nodes(),
            harmed,
            missed,
            replacing,
            displaced,
            faulty,
            has_silent_harm: false,
            has_unaware_disk: false,
            has_rot: false,
            is_void: false,
        }
    }

    pub fn admit(&mut self, layout: &crate::Layout) {
        let other = Self::new(layout, self.format);
        self.least_k = self.least_k.min(other.least_k);
        self.greatest_k = self.greatest_k.max(other.greatest_k);
        self.widest = self.widest.max(other.widest);
    }

    pub fn unwell(&self) -> Slots {
        self.harmed | self.displaced | self.faulty
    }

    /// Whether a listing of each node shows all the damage that there is.
    pub fn is_damage_visible(&self) -> bool {
        !(self.has_rot || self.has_silent_harm)
    }

    /// A full repair has left the store healthy.
    pub fn renew(&mut self) {
        (self.harmed, self.missed, self.displaced) = Default::default();
        (self.has_silent_harm, self.has_rot) = (false, false);
    }

    /// Whether every acknowledged write must be readable now.
    pub fn owes_reads(&self) -> bool {
        // A pack written with nodes away still survives one loss, if its layout survives two.
        let margin = usize::from(self.least_k > 2);
        !self.is_void
            && ((self.unwell() | self.missed).len() < self.least_k || self.unwell().len() <= margin)
    }

    /// Whether the keys must be listed now. The catalog needs no repair after a missed write.
    pub fn owes_listing(&self) -> bool {
        !self.is_void && self.unwell().len() < self.least_k
    }

    /// Whether some disk may look sound, and lack commits that its seat took.
    pub fn has_rollback(&self) -> bool {
        self.has_silent_harm || self.has_unaware_disk
    }

    /// Whether an older state must never be given as the latest. True bytes are always owed.
    pub fn owes_latest(&self) -> bool {
        !(self.is_void && self.has_rollback())
    }

    /// Whether no acknowledged write may be lost.
    /// Nodes that are merely away never excuse that, however many they are.
    pub fn owes_safety(&self) -> bool {
        !self.is_void && (self.harmed == Slots::NONE || self.owes_reads())
    }

    /// Whether a write must succeed, in a store of at least `seats`.
    pub fn owes_writes(&self, seats: usize) -> bool {
        let quorum = (seats / 2 + 1).max(self.greatest_k);
        let spare_shards = if self.least_k > 2 { self.least_k - 2 } else { self.least_k - 1 };
        self.owes_reads() && self.unwell().len() <= seats.saturating_sub(quorum).min(spare_shards)
    }
}
