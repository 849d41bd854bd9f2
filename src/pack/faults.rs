//! What an operation on a pack found wrong with its shards.

use std::collections::BTreeMap;
use std::{fmt, io};

use crate::layout::Column;
use crate::node::is_local_fault;

/// How a shard failed a read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// Its node is away or does not answer, which says nothing of the shard.
    Unreachable(String),
    Missing,
    /// Some of its bytes are wrong or unreadable.
    Damaged(String),
}

impl Fault {
    /// The fault, if the error concerns the whole shard and not just some sectors of it.
    pub(super) fn of(error: &io::Error) -> Option<Self> {
        use io::ErrorKind::{InvalidData, NotConnected, NotFound, PermissionDenied, TimedOut};
        match error.kind() {
            NotFound => Some(Self::Missing),
            InvalidData => Some(Self::Damaged(error.to_string())),
            NotConnected | PermissionDenied | TimedOut => {
                Some(Self::Unreachable(error.to_string()))
            }
            _ if is_local_fault(error) => Some(Self::Unreachable(error.to_string())),
            _ => None,
        }
    }

    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged(_))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(why) => write!(f, "cannot be reached ({why})"),
            Self::Missing => f.write_str("is missing"),
            Self::Damaged(how) => write!(f, "is damaged ({how})"),
        }
    }
}

/// The fault of each shard that showed one to an operation. A shard whose node is away counts as
/// unreachable, whether or not it was needed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Faults(BTreeMap<Column, Fault>);

impl Faults {
    pub fn get(&self, column: Column) -> Option<&Fault> {
        self.0.get(&column)
    }

    /// In the order of the columns.
    pub fn iter(&self) -> impl Iterator<Item = (Column, &Fault)> {
        self.0.iter().map(|(&column, fault)| (column, fault))
    }

    /// Whether a node that cannot be reached may hold bytes that the others lack.
    pub fn has_unreachable(&self) -> bool {
        self.0.values().any(|fault| matches!(fault, Fault::Unreachable(_)))
    }

    /// A shard keeps its first fault, except that damage takes the place of any other kind.
    pub(super) fn add(&mut self, column: Column, fault: Fault) {
        if self.get(column).is_none_or(|known| fault.is_damage() && !known.is_damage()) {
            self.0.insert(column, fault);
        }
    }

    /// Adds the faults that a later operation met.
    pub fn merge(&mut self, later: Self) {
        for (column, fault) in later.0 {
            self.add(column, fault);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_outranks_other_faults_and_otherwise_the_first_stays() {
        let (away, rotten) = (Fault::Unreachable("away".into()), Fault::Damaged("rot".into()));
        let mut faults = Faults::default();
        faults.add(Column(0), away.clone());
        faults.add(Column(0), Fault::Missing);
        assert_eq!((faults.get(Column(0)), faults.has_unreachable()), (Some(&away), true));
        faults.add(Column(0), rotten.clone());
        faults.add(Column(0), away);
        assert_eq!((faults.get(Column(0)), faults.has_unreachable()), (Some(&rotten), false));
    }
}
