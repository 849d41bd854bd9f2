//! The ways in which stores like this one have lost data, each with its right outcome.

#![cfg(feature = "testing")]

mod absence;
mod damage;
mod durability;
mod fuzzed;
mod identity;
mod keys;
mod limits;
mod metadata;
mod moves;
mod races;
mod records;
mod reports;
mod rig;
mod scale;
mod seats;
mod slowness;
mod space;
#[allow(dead_code)]
#[path = "../store/support.rs"]
mod support;
