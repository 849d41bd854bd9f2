//! Puts, uploads, copies and deletes.

use futures::future::join_all;
use futures::{StreamExt, stream};
use object_store::{Attribute, Attributes, PutMode};

use super::*;

#[test]
fn one_of_many_creates_wins_across_handles() {
    let fixture = Fixture::new();
    let (handles, path) =
        ([fixture.objects.clone(), fixture.other_handle().into()], Path::from("k"));
    let create = |number: usize| {
        handles[number % 2].put_opts(&path, number.to_string().into(), PutMode::Create.into())
    };
    run(async {
        let results = join_all((0..16).map(create)).await;
        let is_late = |result: &&_| matches!(result, Err(Error::AlreadyExists { .. }));
        assert_eq!(results.iter().filter(is_late).count(), 15);
        let winner = results.iter().position(Result::is_ok).unwrap();
        assert_eq!(fixture.get("k").await.unwrap(), winner.to_string());
    });
}

#[test]
fn metadata_named_like_a_header_stays_metadata() {
    let fixture = Fixture::new();
    let attributes = Attributes::from_iter([
        (Attribute::ContentType, "text/plain"),
        (Attribute::StorageClass, "COLD"),
        (Attribute::Metadata("content-type".into()), "1"),
        (Attribute::Metadata("metadata:content-type".into()), "2"),
        (Attribute::Metadata("metadata:owner".into()), "3"),
        (Attribute::Metadata("owner".into()), "4"),
    ]);
    run(async {
        fixture.objects.put_opts(&"k".into(), "".into(), attributes.clone().into()).await.unwrap();
        assert_eq!(fixture.objects.get(&"k".into()).await.unwrap().attributes, attributes);
    });
    let info = fixture.store.info("k").unwrap();
    assert_eq!(
        (&*info.attributes()["content-type"], &*info.attributes()["owner"]),
        ("text/plain", "4")
    );
}

#[test]
fn copies_and_renames_move_no_data() {
    let (fixture, bytes) = (Fixture::new(), pattern(4 * MIB));
    fixture.store.put("a", &bytes).unwrap();
    let before = fixture.used_bytes();
    run(async {
        fixture.take_bytes_read();
        fixture.objects.copy(&"a".into(), &"b".into()).await.unwrap();
        fixture.objects.rename(&"a".into(), &"c".into()).await.unwrap();
        fixture.objects.rename(&"c".into(), &"c".into()).await.unwrap();
        let refused = fixture.objects.rename_if_not_exists(&"b".into(), &"c".into()).await;
        assert!(matches!(refused, Err(Error::AlreadyExists { path, .. }) if path == "c"));
        let refused = fixture.objects.rename(&"a".into(), &"d".into()).await;
        assert!(matches!(refused, Err(Error::NotFound { path, .. }) if path == "a"));
        assert!(fixture.take_bytes_read() < 64 << 10 && fixture.used_bytes() < before + (64 << 10));
        assert_eq!(keys(fixture.objects.list(None)).await, ["b", "c"]);
        assert!(
            fixture.get("b").await.unwrap() == bytes && fixture.get("c").await.unwrap() == bytes
        );
    });
}

#[test]
fn a_path_that_cannot_be_a_key_is_refused_by_writes_and_absent_for_the_rest() {
    let fixture = Fixture::new();
    let objects = &fixture.objects;
    run(async {
        for bad in [Path::ROOT, Path::from("x".repeat(1_025))] {
            let errors = [
                objects.put(&bad, "x".into()).await.unwrap_err(),
                objects.put_multipart(&bad).await.unwrap_err(),
            ];
            assert_eq!(errors.each_ref().map(inner_kind), [ErrorKind::InvalidInput; 2]);
            assert!(matches!(objects.head(&bad).await, Err(Error::NotFound { .. })));

            fixture.store.put("k", b"x").unwrap();
            let given = [Ok(bad), Err(Error::NotSupported { source: "".into() }), Ok("k".into())];
            let results = objects.delete_stream(stream::iter(given).boxed());
            assert_eq!(
                results.map(|result| result.is_ok()).collect::<Vec<_>>().await,
                [true, false, true]
            );
            assert!(matches!(fixture.get("k").await, Err(Error::NotFound { .. })));
        }
    });
}

#[test]
fn a_refused_bulk_delete_fails_each_path() {
    let fixture = Fixture::new();
    fixture.nodes[3..].iter().for_each(SimNode::disconnect);
    let paths = stream::iter(["a", "b"]).map(|key| Ok(key.into())).boxed();
    let results: Vec<_> = run(fixture.objects.delete_stream(paths).collect());
    assert_eq!(results.iter().filter(|result| result.is_err()).count(), 2);
}

#[test]
fn awaiting_the_last_part_first_writes_all_before_it() {
    let (fixture, bytes) = (Fixture::new(), pattern(48 * MIB));
    let before = fixture.used_bytes();
    run(async {
        let mut upload = fixture.objects.put_multipart(&"k".into()).await.unwrap();
        let part = |index: usize| bytes.slice(index * 6 * MIB..(index + 1) * 6 * MIB);
        let mut parts: Vec<_> = (0..8).map(|index| upload.put_part(part(index).into())).collect();
        parts.pop().unwrap().await.unwrap();
        assert!(
            fixture.used_bytes() > before + bytes.len() as u64,
            "the parts are still in memory"
        );
        upload.complete().await.unwrap();
        assert!(join_all(parts).await.iter().all(Result::is_ok));
        assert!(upload.complete().await.is_err() && upload.put_part("x".into()).await.is_err());
        assert!(fixture.get("k").await.unwrap() == bytes);
    });
}

#[test]
fn an_upload_that_is_aborted_dropped_or_broken_leaves_the_old_object() {
    let fixture = Fixture::new();
    fixture.store.put("k", b"old").unwrap();
    let part = || pattern(24 * MIB).into();
    run(async {
        let begin = async || {
            let mut upload = fixture.objects.put_multipart(&"k".into()).await.unwrap();
            upload.put_part(pattern(2 * MIB).into()).await.unwrap();
            upload
        };
        let mut aborted = begin().await;
        aborted.abort().await.unwrap();
        assert!(aborted.complete().await.is_err());

        let mut dropped = begin().await;
        let last = dropped.put_part(part());
        drop(dropped);
        // Written or not, its future must end.
        drop(last.await);

        let mut broken = begin().await;
        fixture.nodes.iter().for_each(SimNode::disconnect);
        assert!(broken.put_part(part()).await.and(broken.put_part(part()).await).is_err());
        fixture.nodes.iter().for_each(SimNode::heal);
        assert!(broken.complete().await.is_err());
        assert_eq!(fixture.get("k").await.unwrap(), "old");
    });
}

#[test]
fn it_works_without_tokio() {
    let fixture = Fixture::new();
    futures::executor::block_on(async {
        let mut upload = fixture.objects.put_multipart(&"k".into()).await.unwrap();
        upload.put_part("bytes".into()).await.unwrap();
        upload.complete().await.unwrap();
        assert_eq!(fixture.get("k").await.unwrap(), "bytes");
    });
}

#[test]
fn a_put_that_is_bound_to_conflict_writes_nothing() {
    let fixture = Fixture::new();
    fixture.store.put("k", b"first").unwrap();
    fixture.store.catch_up_nodes().unwrap();
    let written = || fixture.nodes.iter().map(|it| it.take_counts().bytes_written).sum::<u64>();
    written();
    let create = object_store::PutMode::Create.into();
    let outcome = run(fixture.objects.put_opts(&"k".into(), pattern(2 * MIB).into(), create));
    assert!(matches!(outcome, Err(Error::AlreadyExists { .. })));
    assert_eq!(written(), 0);
}

#[test]
fn an_upload_whose_completion_was_refused_can_be_completed_again() {
    let fixture = Fixture::new();
    run(async {
        let mut upload = fixture.objects.put_multipart(&"k".into()).await.unwrap();
        upload.put_part(pattern(100_000).into()).await.unwrap();
        fixture.nodes.iter().for_each(SimNode::disconnect);
        assert_eq!(inner_kind(&upload.complete().await.unwrap_err()), ErrorKind::NoQuorum);
        fixture.nodes.iter().for_each(SimNode::heal);
        upload.put_part("late".into()).await.unwrap_err();
        upload.complete().await.unwrap();
        assert!(fixture.get("k").await.unwrap() == pattern(100_000));
    });
}
