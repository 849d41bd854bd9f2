//! A replicated write-ahead log. Every node keeps a copy of it, the node's *journal*.
//!
//! It is Multi-Paxos with the disks as acceptors. A writer claims an *epoch* (a ballot) on W nodes,
//! adopts the journal of highest rank, and then appends records. Locks only keep writers from
//! duelling. What a record's payload means is for the [`StateMachine`] to say.
//!
//! Invariant: a commit is on W nodes before it returns, and a reader hears from R = N - W + 1
//! sound ones, so it meets every commit.

mod append;
mod backlog;
mod epoch;
mod failures;
mod follower;
mod group;
mod guard;
mod install;
mod locks;
mod machine;
mod members;
mod membership;
mod run_writer;
mod start;
mod writer;

pub(crate) use follower::{Follower, Freshness};
pub(crate) use group::{Group, GroupQueue};
pub(crate) use guard::CommitGuard;
pub(crate) use machine::{Publish, StateMachine};
pub(crate) use membership::{add_seat, change_roster, raise_k};
pub(crate) use run_writer::{RunWriter, WrittenRun};
pub(crate) use start::{IsWhole, Start};
pub(crate) use writer::Writer;
