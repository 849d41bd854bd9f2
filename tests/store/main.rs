//! The library on real directories.

mod batches;
mod growth;
mod losses;
mod reading;
mod refusals;
mod support;
mod upkeep;
