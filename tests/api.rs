//! The traits that programs may rely on, which a change to a private field could take away.

use std::fmt::Debug;

use duplet::*;

fn shared<T: Send + Sync + Unpin + Debug + 'static>() {}
fn movable<T: Send + Unpin + Debug + 'static>() {}

macro_rules! each {
    ($check:ident: $($type:ty),+) => { $(const _: fn() = $check::<$type>;)+ };
}

each!(shared: Store, Options, Location, Object, Info, Version, List, Error, ErrorKind);
each!(shared: Batch, Condition, PutOptions, Staged);
each!(shared: Maintenance, Replacement, Progress, Report, Damage);
each!(shared: Status, NodeStatus, NodeState, NodeCounters, Problem);
each!(shared: Layout, Advice, Choice, Preference, Bounds, Fraction, RebuildCost);
each!(shared: View, ListFolder, Listed, Usage, Reason, Remedy, ProblemKind);
each!(shared: Health, NodeHealth, Counters, UpkeepDebt);
each!(movable: Reader, Writer);

#[cfg(feature = "tree")]
each!(shared: tree::Save, tree::Restore, tree::Check, tree::Transfer, tree::Watch<'static>);
#[cfg(feature = "tree")]
each!(shared: tree::Prefix, tree::Exclude, tree::Metadata, tree::Report, tree::Comparison);
#[cfg(all(feature = "mount", target_os = "linux"))]
each!(shared: mount::Mount, mount::Mounted);
#[cfg(feature = "object-store")]
each!(shared: DupletStore);
#[cfg(feature = "pir")]
each!(shared: pir::Server, pir::Table, pir::ClientOptions, pir::Request);
#[cfg(feature = "pir")]
each!(movable: pir::Client<&'static [pir::Server]>);
#[cfg(feature = "testing")]
each!(shared: testing::SimNode, testing::Snapshot, testing::IoCounts);
#[cfg(feature = "testing")]
each!(shared: testing::SimHost, testing::Harm, testing::FailedCheck);
