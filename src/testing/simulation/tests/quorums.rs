//! Stores on a code that survives more losses than its k - 1, and more than a majority quorum does.

use crate::format::Format;
use crate::testing::SimNode;
use crate::{ErrorKind, Maintenance, Options, Store};

/// It survives three of its five nodes. Release 1 knows of fewer, and commits on three.
const LAYOUT: &str = "layered:5,3";
static PACKED: [u8; 50_000] = [7; 50_000];

fn store_of(format: Format) -> (Vec<SimNode>, Store) {
    let nodes = SimNode::many(5);
    let options = Options::new().nodes(&nodes).format(format);
    let store = options.create_on_nodes(&LAYOUT.parse().unwrap()).unwrap();
    store.put("packed", &PACKED).unwrap();
    (nodes, store)
}

/// Works on a new handle while the first `away` nodes are.
fn without<T>(nodes: &[SimNode], away: usize, work: impl FnOnce(crate::Result<Store>) -> T) -> T {
    nodes[..away].iter().for_each(SimNode::disconnect);
    let result = work(Options::new().nodes(nodes).open_on_nodes());
    nodes[..away].iter().for_each(SimNode::heal);
    result
}

/// The losses that `status` promises, and whether it advises an upgrade.
fn promise(store: &Store) -> (usize, bool) {
    let status = store.status().unwrap();
    (status.survives, status.warnings.iter().any(|it| it.contains("`duplet upgrade`")))
}

fn assert_survives_three(nodes: &[SimNode], store: &Store) {
    assert_eq!(promise(store), (3, false));
    assert_eq!(without(nodes, 3, |store| store?.get("packed")).unwrap(), PACKED);
    let refusal = without(nodes, 2, |store| store?.put("inline", b"")).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NoQuorum);
}

#[test]
fn a_new_store_keeps_its_catalog_as_safe_as_its_data() {
    let (nodes, store) = store_of(Format::Two);
    assert!(store.compact(&Maintenance::new()).unwrap().healthy);
    assert_survives_three(&nodes, &store);
}

#[test]
fn a_store_of_format_1_writes_as_before_and_gains_the_loss_by_its_upgrade() {
    let (nodes, store) = store_of(Format::One);
    assert_eq!(promise(&store), (2, true));
    without(&nodes, 2, |store| {
        let store = store.unwrap();
        store.put("inline", b"").unwrap();
        assert_eq!(store.put("short", &PACKED).unwrap_err().kind(), ErrorKind::NoQuorum);
    });
    assert!(store.repair(&Maintenance::new()).unwrap().healthy);
    assert_eq!(promise(&store), (2, true));

    assert!(store.upgrade().unwrap());
    assert_survives_three(&nodes, &store);
}

#[test]
fn an_upgrade_with_nodes_away_promises_no_more_until_it_is_run_again() {
    let (nodes, store) = store_of(Format::One);
    drop(store);
    without(&nodes, 2, |store| {
        let store = store.unwrap();
        assert!(store.upgrade().unwrap());
        assert!(!store.status().unwrap().writable && !store.health().writable);
        assert_eq!(store.put("short", &PACKED).unwrap_err().kind(), ErrorKind::NoQuorum);
        store.put("inline", b"").unwrap();
    });
    let store = Options::new().nodes(&nodes).open_on_nodes().unwrap();
    assert!(store.repair(&Maintenance::new()).unwrap().healthy);
    assert_eq!(promise(&store), (2, true));
    assert!(!store.upgrade().unwrap());
    assert_survives_three(&nodes, &store);
}
