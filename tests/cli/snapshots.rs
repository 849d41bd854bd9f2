//! `snapshot`, and what `status` and maintenance say of snapshots.

use serde_json::json;

use crate::vault::{Vault, column, noise, zero_from};

#[test]
fn a_folder_that_was_deleted_by_mistake_comes_back_with_nodes_lost() {
    let vault = Vault::fvy();
    vault.write("home/photos/large", noise(1, 2_000_000));
    vault.write("home/photos/2019/small", "small");
    vault.write("home/notes", "notes");
    vault.run("put -r v home home").exits(0);
    let taken = vault.run("snapshot create v monday --expires 30d --json").exits(0).json();
    assert!(taken["expires"].as_str() > taken["created"].as_str());
    vault.run("snapshot create v monday").exits(1).says("already");
    vault.run("rm -r v home/photos").exits(0);
    vault.put("home/stray", "later");

    let status = vault.run("status v --json").exits(0).json();
    assert!(status["snapshots"] == 1 && status["snapshot_bytes"].as_u64() > Some(4_000_000));
    vault.run("status v").says("MiB held only by 1 snapshot");
    vault.wipe(&[0, 3]);
    vault.run("replace v node-0 node-3").exits(0);
    vault.wipe(&[1]);
    vault.run("snapshot restore v monday home/photo").exits(4).says("whole path segments");
    vault.run("snapshot restore v tuesday").exits(4).says("duplet snapshot list");
    vault.run("snapshot restore v monday home/photos").exits(0).says("restored 4 objects");
    let rest = vault.run("snapshot restore v monday --delete --json").exits(0).json();
    assert_eq!(rest, json!({ "restored": 0, "bytes": 0, "deleted": 1 }));
    vault.run("snapshot delete v monday").exits(0);
    vault.holds_tree("home", "home");
}

#[test]
fn snapshots_are_listed_oldest_first_and_deleted_together_or_expire() {
    let vault = Vault::new("copies:1", 1);
    let listed = || vault.run("snapshot list v --json").exits(0).json()["snapshots"].clone();
    assert_eq!(listed(), json!([]));
    for arguments in ["z", "brief --expires 0", "a --expires 1w"] {
        vault.run(&format!("snapshot create v {arguments}")).exits(0);
    }
    vault.run("snapshot create v a/b").exits(2).says("slash");
    vault.run("snapshot delete v z nope").exits(4);
    assert_eq!(column(&listed(), "name"), ["z", "a"]);
    assert!(listed()[0]["expires"].is_null());
    vault.run("snapshot list v").says("never");
    vault.run("snapshot delete v z a z").exits(0).says("deleted 2 snapshots");
    assert_eq!(listed(), json!([]));
}

#[test]
fn a_loss_that_only_a_snapshot_suffers_is_reported_as_such() {
    let vault = Vault::new("copies:1", 1);
    vault.put("key", noise(1, 2_000_000));
    vault.run("snapshot create v old").exits(0);
    vault.put("key", "sound");
    zero_from(&vault.shards(0)[0], 100);
    vault.run("scrub v").exits(1).says("unreadable in a snapshot: old/key");
    let status = vault.run("status v --json").exits(1).json();
    assert!(
        status["unreadable"] == json!([])
            && status["unreadable_in_snapshots"] == json!(["old/key"])
    );
    vault.run("snapshot delete v old").exits(0);
    vault.run("status v").exits(0);
}
