//! Reads: what they see, what they cost and how they fail.

use std::time::Duration;

use futures::{FutureExt, StreamExt};
use object_store::GetOptions;

use super::*;

#[test]
fn every_kind_of_read_sees_another_handles_commit() {
    let fixture = Fixture::new();
    let (other, objects, path) = (fixture.other_handle(), &fixture.objects, Path::from("k"));
    run(async {
        other.put("k", b"1").unwrap();
        assert_eq!(fixture.get("k").await.unwrap(), "1");
        other.put("k", b"22").unwrap();
        assert_eq!(objects.head(&path).await.unwrap().size, 2);
        other.put("k", b"333").unwrap();
        assert_eq!(objects.get_ranges(&path, &[0..1, 1..3]).await.unwrap(), ["3", "33"]);
        other.put("l", b"").unwrap();
        assert_eq!(keys(objects.list(None)).await, ["k", "l"]);
        other.delete("k").unwrap();
        assert_eq!(objects.list_with_delimiter(None).await.unwrap().objects.len(), 1);
    });
}

#[test]
fn ranges_come_back_in_the_order_asked_and_bad_ones_are_errors() {
    let (fixture, bytes, path) = (Fixture::new(), pattern(3 * MIB), Path::from("k"));
    fixture.store.put("k", &bytes).unwrap();
    let size = bytes.len() as u64;
    let ranges = [
        2_000_000..2_000_001,
        5..1_100_000,
        0..10,
        7..8,
        size - 1..u64::MAX,
        1_100_000..1_100_009,
        2_000_100..2_000_200,
    ];
    run(async {
        let found = fixture.objects.get_ranges(&path, &ranges).await.unwrap();
        let wanted =
            ranges.map(|range| bytes.slice(range.start as usize..range.end.min(size) as usize));
        assert!(found == wanted);
        assert!(fixture.objects.get_ranges(&path, &[]).await.unwrap().is_empty());
        for (start, end) in [(size, size + 1), (9, 9), (9, 2)] {
            assert!(fixture.objects.get_ranges(&path, &[0..1, start..end]).await.is_err());
            assert!(fixture.objects.get_range(&path, start..end).await.is_err());
        }
    });
}

#[test]
fn a_stream_reads_little_ahead_and_ends_in_an_error_when_nodes_go() {
    let (fixture, bytes) = (Fixture::new(), pattern(96 * MIB));
    fixture.store.put("k", &bytes).unwrap();
    run(async {
        fixture.take_bytes_read();
        fixture.objects.head(&"k".into()).await.unwrap();
        assert!(fixture.take_bytes_read() < 64 << 10);

        let mut stream = fixture.objects.get(&"k".into()).await.unwrap().into_stream();
        let mut read = stream.next().await.unwrap().unwrap().len();
        assert!(fixture.take_bytes_read() < 48 << 20);
        fixture.nodes[1..].iter().for_each(SimNode::disconnect);
        let error = loop {
            match stream.next().await.expect("the stream ended cleanly") {
                Ok(piece) => {
                    assert!(piece == bytes[read..][..piece.len()]);
                    read += piece.len();
                }
                Err(error) => break error,
            }
        };
        assert_eq!(inner_kind(&error), ErrorKind::Unavailable);
    });
}

#[test]
fn an_object_that_cannot_be_reached_is_not_reported_as_absent() {
    let fixture = Fixture::new();
    fixture.other_handle().put("k", b"bytes").unwrap();
    fixture.nodes.iter().for_each(SimNode::disconnect);
    run(async {
        assert_eq!(inner_kind(&fixture.get("k").await.unwrap_err()), ErrorKind::NoQuorum);
        let first = fixture.objects.list(None).next().await.unwrap();
        assert_eq!(inner_kind(&first.unwrap_err()), ErrorKind::NoQuorum);
    });
}

#[test]
fn an_old_version_cannot_be_asked_for() {
    let fixture = Fixture::new();
    let old = fixture.store.put("k", b"old").unwrap().version().to_string();
    fixture.store.put("k", b"new").unwrap();
    let found =
        run(fixture.objects.get_opts(&"k".into(), GetOptions::new().with_version(Some(old))));
    assert!(matches!(found, Err(Error::NotSupported { .. })));
}

/// The runtime has one thread, so a call that waited on it for the nodes would keep them from
/// being healed, and fail once the store gave up on them.
#[test]
fn no_call_blocks_the_runtime_while_the_nodes_hang() {
    let fixture = Fixture::new();
    fixture.store.put("k", &pattern(9 * MIB)).unwrap();
    let (objects, path, to) = (&fixture.objects, &Path::from("k"), &Path::from("to"));
    run(async {
        let mut stream = objects.get(path).await.unwrap().into_stream();
        let mut upload = objects.put_multipart(to).await.unwrap();
        fixture.nodes.iter().for_each(SimNode::stall);
        let calls = futures::future::try_join_all([
            async { objects.put(to, "x".into()).await.map(drop) }.boxed(),
            async { objects.get(path).await.map(drop) }.boxed(),
            async { objects.get_ranges(path, &[0..1, 5..6]).await.map(drop) }.boxed(),
            async { objects.list(None).try_next().await.map(drop) }.boxed(),
            async { objects.list_with_delimiter(None).await.map(drop) }.boxed(),
            async { stream.try_next().await.map(drop) }.boxed(),
            async {
                upload.put_part(pattern(2 * MIB).into()).await?;
                upload.complete().await.map(drop)
            }
            .boxed(),
            objects.copy(path, to).boxed(),
            objects.delete(to).boxed(),
        ]);
        let heal = async {
            tokio::time::sleep(Duration::from_millis(50)).await;
            fixture.nodes.iter().for_each(SimNode::heal);
        };
        futures::join!(calls, heal).0.unwrap();
    });
}

#[test]
fn a_get_that_races_overwrites_gives_one_whole_version() {
    let (fixture, path) = (Fixture::new(), Path::from("k"));
    let put = |byte: u8| fixture.store.put("k", &vec![byte; MIB]).map(drop).unwrap();
    let is_whole = |bytes: &[u8]| bytes.len() == MIB && bytes == vec![bytes[0]; MIB];
    put(0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (1..12).for_each(put));
        while !writer.is_finished() {
            assert!(is_whole(&run(fixture.get("k")).unwrap()));
            let halves = [0..MIB as u64 / 2, MIB as u64 / 2..MIB as u64];
            assert!(is_whole(&run(fixture.objects.get_ranges(&path, &halves)).unwrap().concat()));
        }
    });
}

#[test]
fn an_overwrite_in_the_same_process_does_not_break_a_stream() {
    let (fixture, bytes, path) = (Fixture::new(), pattern(24 * MIB), Path::from("k"));
    fixture.store.put("k", &bytes).unwrap();
    run(async {
        let download = fixture.objects.get(&path).await.unwrap();
        fixture.objects.put(&path, "new".into()).await.unwrap();
        assert!(download.bytes().await.unwrap() == bytes);
    });
}
