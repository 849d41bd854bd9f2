//! Atomic batches, conditions, and many threads on one store.

use std::io::Write;

use duplet::{Batch, Condition, ErrorKind, PutOptions, Store};

use crate::support::*;

fn put_if(store: &Store, key: &str, bytes: &[u8], condition: Condition) -> duplet::Result<()> {
    let (mut writer, mut batch) = (store.writer(PutOptions::new())?, Batch::new());
    writer.write_all(bytes)?;
    batch.put(key, writer.finish()?, condition);
    store.commit(batch).map(drop)
}

#[test]
fn a_failed_condition_undoes_the_whole_batch_and_its_packs() {
    let (site, store) = Site::new("simplex:2");
    let old = store.put("a", b"old").unwrap().version();
    store.put("a", b"new").unwrap();
    let mut batch = Batch::new();
    add_put(&store, &mut batch, "b", &noise(1, 1_100_000), PutOptions::new());
    batch.delete("a", Condition::Is(old));
    assert!(site.shard_bytes(0) > 0);
    let error = store.commit(batch).unwrap_err();
    assert_eq!((error.kind(), error.key()), (ErrorKind::Conflict, Some("a")));
    assert_eq!(store.get("b").unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!((store.get("a").unwrap(), site.shard_bytes(0)), (b"new".to_vec(), 0));
}

#[test]
fn copies_share_a_pack_until_the_last_one_goes() {
    let (site, store) = Site::new("simplex:2");
    let (bytes, mut batch) = (noise(1, 100_000), Batch::new());
    add_put(&store, &mut batch, "first", &bytes, PutOptions::new().attribute("colour", "red"));
    batch.copy("first", "second", Condition::Absent);
    batch.rename("first", "third", Condition::Absent);
    batch.rename("third", "third", Condition::Always);
    let infos = store.commit(batch).unwrap();
    assert!(infos.is_sorted_by(|one, next| one.committed() < next.committed()));
    assert_eq!(
        infos[3].version().to_string().parse::<duplet::Version>().unwrap(),
        infos[3].version()
    );
    assert_eq!(site.open().info("second").unwrap().attributes()["colour"], "red");
    assert_eq!(store.delete("first").unwrap_err().kind(), ErrorKind::NotFound);
    store.delete("second").unwrap();
    assert_eq!((site.shards(0).len(), store.get("third").unwrap()), (1, bytes));
    store.put("third", b"small").unwrap();
    assert_eq!(site.shards(0).len(), 0);
}

#[test]
fn a_dropped_writer_leaves_nothing() {
    let (site, store) = Site::new("simplex:2");
    let mut writer = store.writer(PutOptions::new()).unwrap();
    writer.write_all(&noise(1, 1_500_000)).unwrap();
    assert!(site.shard_bytes(0) > 0);
    drop(writer);
    assert_eq!((0..3).map(|at| site.shards(at).len()).sum::<usize>(), 0);
}

#[test]
fn threads_and_handles_lose_no_increment() {
    let (site, store) = Site::new("simplex:3");
    store.put("counter", &0u32.to_le_bytes()).unwrap();
    let handles = [store.clone(), site.open()];
    let increment = |store: &Store| loop {
        store.refresh().unwrap();
        let (object, mut count) = (store.object("counter").unwrap(), [0; 4]);
        object.read_exact_at(&mut count, 0).unwrap();
        let next = (u32::from_le_bytes(count) + 1).to_le_bytes();
        match put_if(store, "counter", &next, Condition::Is(object.info().version())) {
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            outcome => return outcome.unwrap(),
        }
    };
    std::thread::scope(|scope| {
        for store in handles.iter().cycle().take(8) {
            scope.spawn(move || (0..15).for_each(|_| increment(store)));
        }
    });
    assert_eq!(site.open().get("counter").unwrap(), 120u32.to_le_bytes());
}

#[test]
fn a_stronger_layout_raises_the_write_quorum_until_it_is_gone() {
    let (site, store) = Site::with_capacities("copies:2", &[None; 5]);
    let mut batch = Batch::new();
    add_put(
        &store,
        &mut batch,
        "precious",
        b"x",
        PutOptions::new().layout("copies:5".parse().unwrap()),
    );
    store.commit(batch).unwrap();
    site.without(&[0, 1, 2, 3], || assert_eq!(site.open().get("precious").unwrap(), b"x"));
    site.without(&[0], || assert_eq!(store.put("a", b"").unwrap_err().kind(), ErrorKind::NoQuorum));
    store.delete("precious").unwrap();
    assert!(store.compact(&duplet::Maintenance::new()).unwrap().failures.is_empty());
    site.without(&[0, 1], || store.put("a", b"").unwrap());
}
