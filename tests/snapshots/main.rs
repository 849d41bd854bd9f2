//! Named snapshots, through the library.

#![cfg(feature = "testing")]

mod maintenance;
mod reading;
mod restoring;
mod space;
mod support;
