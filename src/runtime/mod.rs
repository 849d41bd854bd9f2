//! The clock, threads and locks. The engine takes them from here and nowhere else, so that the
//! simulation can replace them.

mod environment;
mod ordered_tasks;
mod timeouts;
mod workers;

pub(crate) use std::sync::mpsc;
pub(crate) use std::thread::sleep;
pub(crate) use std::time::Instant;

pub(crate) use environment::{Environment, System};
pub(crate) use ordered_tasks::{Crew, OrderedTasks};
pub(crate) use parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard};
pub(crate) use timeouts::{Timeouts, Wait};
pub(crate) use workers::{Workers, hung, local_fault, no_thread};
