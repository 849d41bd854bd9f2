//! Leases last while their holder does.

use std::thread::sleep;
use std::time::Duration;

use super::watched::Request::{Delete, Get, Put, PutIfAbsent};
use super::*;
use crate::node::Lock;

#[test]
fn a_lease_runs_out() {
    a_dead_holders_lease_runs_out(&watched_node().1);
}

#[test]
fn a_lease_is_two_requests_to_take_and_one_to_give_up() {
    let (watched, node) = watched_node();
    drop(take(&node, Duration::from_secs(600)).unwrap());
    assert_eq!(watched.take_requests(), [Get, PutIfAbsent, Delete]);
}

#[test]
fn a_lease_is_renewed_while_it_is_held_and_not_after() {
    let (watched, node) = watched_node();
    let guard = take(&node, SHORT).unwrap();
    let mut renewals = 0;
    let is_renewed = (0..1_000).any(|_| {
        sleep(SHORT);
        renewals += watched.take_requests().iter().filter(|&&request| request == Put).count();
        renewals >= 3
    });
    assert!(is_renewed);
    drop(guard);
    assert_eq!(watched.take_requests().last(), Some(&Delete));
    sleep(2 * SHORT);
    assert_eq!(watched.take_requests(), []);
}

#[test]
fn a_service_without_conditions_still_gives_turns() {
    let (watched, node) = watched_node();
    watched.refuse(Some(PutIfAbsent));
    for _ in 0..2 {
        let _guard = node.try_lock(Lock::Write).unwrap().unwrap();
        assert!(node.try_lock(Lock::Write).unwrap().is_none());
    }
}
