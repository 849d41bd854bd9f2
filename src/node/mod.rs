//! Nodes: the only place where a store does I/O.

#[cfg(test)]
pub(crate) mod contract;
mod file_name;
mod seam;

pub(crate) use file_name::{Area, Epoch, FileName, Session, Ticket};
pub(crate) use seam::{Listed, Lock, LockGuard, Medium, NodeIo, Sink, Site};
