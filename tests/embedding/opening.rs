//! Open-or-create, and the reasons for which an open fails.

use std::fs;

use duplet::testing::{SimNode, simulate};
use duplet::{ErrorKind, Layout, Options, Reason, Remedy, Store};

fn layout() -> Layout {
    "simplex:2".parse().unwrap()
}

#[test]
fn no_store_a_store_and_garbled_settings_are_told_apart_and_only_the_first_is_created() {
    let root = tempfile::tempdir().unwrap();
    let (home, settings) = (root.path().join("store"), root.path().join("store/duplet.toml"));
    let refusal = |outcome: duplet::Result<Store>| {
        let error = outcome.unwrap_err();
        assert!(!error.to_string().contains("`duplet"), "{error}");
        (error.reason(), error.remedy().cloned())
    };
    let start = || Options::new().open_or_create(&home, &layout());
    assert_eq!(refusal(Store::open(&home)), (Some(Reason::NoStore), Some(Remedy::Create)));
    start().unwrap().put("key", b"kept").unwrap();
    assert_eq!(refusal(Store::create(&home, &layout())).0, Some(Reason::AlreadyAStore));

    let text = fs::read(&settings).unwrap();
    fs::write(&settings, "nodes = [").unwrap();
    assert_eq!(refusal(start()), (Some(Reason::UnreadableSettings), None));
    fs::remove_file(&settings).unwrap();
    assert_eq!(refusal(start()), (Some(Reason::AlreadyAStore), Some(Remedy::Attach)));
    fs::write(&settings, text).unwrap();
    assert_eq!(start().unwrap().get("key").unwrap(), b"kept");

    // With its disks unmounted, the store is still there.
    for node in 0..3 {
        fs::remove_dir_all(home.join(format!("node-{node}"))).unwrap();
    }
    let error = start().unwrap_err();
    assert_eq!((error.kind(), error.reason()), (ErrorKind::NoQuorum, None));
    assert!(!home.join("node-0").exists());
}

#[test]
fn all_who_start_at_once_get_the_same_store() {
    let root = tempfile::tempdir().unwrap();
    let start = || Options::new().open_or_create(root.path(), &layout()).unwrap();
    std::thread::scope(|scope| {
        for number in 0..4 {
            scope.spawn(move || start().put(&number.to_string(), b"").unwrap());
        }
    });
    assert_eq!(start().list("", None).count(), 4);
}

#[test]
fn nodes_alone_make_a_new_store_only_if_all_answer_and_hold_nothing() {
    simulate(1, |_| {
        let disks = SimNode::many(3);
        let options = Options::new().nodes(&disks);
        let start = || options.clone().open_or_create_on_nodes(&layout());
        assert_eq!(options.clone().open_on_nodes().unwrap_err().reason(), Some(Reason::NoStore));
        // A creation that fails part-way is finished by the next.
        disks[2].make_read_only();
        start().unwrap_err();
        disks[2].heal();
        start().unwrap().put("key", b"kept").unwrap();
        assert_eq!(start().unwrap().get("key").unwrap(), b"kept");

        disks[..2].iter().for_each(SimNode::wipe);
        assert_eq!(start().unwrap_err().remedy(), Some(&Remedy::OpenStale));
        disks[2].disconnect();
        assert_eq!(start().unwrap_err().kind(), ErrorKind::NoQuorum);
        assert_eq!(disks[0].used_bytes(), 0);
    });
}
