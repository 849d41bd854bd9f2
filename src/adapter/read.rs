//! Gets: whole objects, ranges and streams.
//!
//! Invariant: all the bytes of one call come from one version, and a stream that cannot give them
//! all ends in an error. Objects are opened through a view, so only another process can cause that
//! by overwriting one.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetRange, GetResult, GetResultPayload, Result};

use super::blocking::{DropAside, unblock};
use super::errors::{generic, translate};
use super::{DupletStore, attributes, is_key, meta_of};
use crate::{Object, Reader, Store};

/// A range up to this long is read at once into the buffer that the caller gets, with no copy.
const AT_ONCE_BYTES: u64 = 8 << 20;
/// A longer one is streamed in pieces of this size.
const PIECE_BYTES: u64 = 1 << 20;
/// Ranges this close are read together, since the bytes between cost less than a second read.
const GAP_BYTES: u64 = 16 << 10;
/// Beyond this, reading side by side gains more than joining saves.
const JOINED_BYTES: u64 = 1 << 20;
const READS_IN_FLIGHT: usize = 8;
/// How often a read starts again because the object was overwritten under it.
const ATTEMPTS: usize = 16;

fn open(store: &Store, path: &Path) -> Result<Object> {
    if !is_key(path) {
        return Err(Error::NotFound { path: path.to_string(), source: "no key is like it".into() });
    }
    store
        .refresh()
        .and_then(|()| store.view().object(path.as_ref()))
        .map_err(|error| translate(error, path))
}

fn read(object: &Object, path: &Path, range: Range<u64>) -> Result<Bytes> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    object.read_exact_at(&mut bytes, range.start).map_err(|error| translate(error, path))?;
    Ok(bytes.into())
}

/// Whether the version that was opened went before it was read. No byte has been given out yet, so
/// the caller may as well have the next version.
fn is_overtaken<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(Error::Precondition { source, .. }) if source.is::<crate::Error>())
}

pub(super) fn get(store: &Store, path: &Path, options: &GetOptions) -> Result<GetResult> {
    for _ in 1..ATTEMPTS {
        let outcome = get_once(store, path.clone(), options);
        if !is_overtaken(&outcome) {
            return outcome;
        }
    }
    get_once(store, path.clone(), options)
}

fn get_once(store: &Store, path: Path, options: &GetOptions) -> Result<GetResult> {
    if options.version.is_some() {
        let source = "duplet keeps no old versions; use `if_match` with the ETag".into();
        return Err(Error::NotSupported { source });
    }
    let object = open(store, &path)?;
    let meta = meta_of(path.clone(), object.info());
    options.check_preconditions(&meta)?;
    let range = match &options.range {
        Some(range) => range.as_range(meta.size).map_err(generic)?,
        None => 0..meta.size,
    };
    let length = range.end - range.start;
    let pieces = if options.head {
        stream::empty().boxed()
    } else if length <= AT_ONCE_BYTES {
        stream::iter([Ok(read(&object, &path, range.clone())?)]).boxed()
    } else {
        let reader = object.range(range.clone()).map_err(|error| translate(error, &path))?;
        stream_of(reader, path, length)
    };
    let (payload, attributes) = (GetResultPayload::Stream(pieces), attributes::of(object.info()));
    Ok(GetResult { payload, meta, range, attributes, extensions: Default::default() })
}

/// Holds no thread between pieces, so any number of slow consumers cannot drain the pool.
fn stream_of(reader: Reader, path: Path, length: u64) -> BoxStream<'static, Result<Bytes>> {
    stream::try_unfold((DropAside::new(reader), path, length), async |(mut reader, path, left)| {
        if left == 0 {
            return Ok(None);
        }
        unblock(move || {
            let mut piece = vec![0; left.min(PIECE_BYTES) as usize];
            reader.read_exact(&mut piece).map_err(|error| translate(error.into(), &path))?;
            let left = left - piece.len() as u64;
            Ok(Some((piece.into(), (reader, path, left))))
        })
        .await
    })
    .boxed()
}

pub(super) async fn get_ranges(
    adapter: &DupletStore,
    path: &Path,
    ranges: &[Range<u64>],
) -> Result<Vec<Bytes>> {
    for _ in 1..ATTEMPTS {
        let outcome = get_ranges_once(adapter, path, ranges).await;
        if !is_overtaken(&outcome) {
            return outcome;
        }
    }
    get_ranges_once(adapter, path, ranges).await
}

async fn get_ranges_once(
    adapter: &DupletStore,
    path: &Path,
    ranges: &[Range<u64>],
) -> Result<Vec<Bytes>> {
    let path = path.clone();
    let opened =
        adapter.run(|store| Ok(Arc::new(DropAside::new((open(store, &path)?, path))))).await?;
    let size = (**opened).0.info().size();
    let clip =
        |range: &Range<u64>| GetRange::Bounded(range.clone()).as_range(size).map_err(generic);
    let ranges = ranges.iter().map(clip).collect::<Result<Vec<_>>>()?;
    let fetch = |range| {
        let opened = opened.clone();
        unblock(move || {
            let (object, path) = &**opened;
            read(object, path, range)
        })
    };
    let spans = join(ranges.clone());
    let reads = stream::iter(spans.clone()).map(fetch).buffered(READS_IN_FLIGHT);
    let reads: Vec<Bytes> = reads.try_collect().await?;
    let slice = |range: &Range<u64>| {
        let index = spans.partition_point(|span| span.start <= range.start) - 1;
        let start = spans[index].start;
        reads[index].slice((range.start - start) as usize..(range.end - start) as usize)
    };
    Ok(ranges.iter().map(slice).collect())
}

/// Disjoint spans, in order, such that each of `ranges` lies within one. The crate's own
/// `coalesce_ranges` has no cap, and would make one read of a whole Parquet row group.
fn join(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, span| {
        let is_near = next.start <= span.end + GAP_BYTES && next.end - span.start <= JOINED_BYTES;
        let is_joined = next.start < span.end || is_near;
        if is_joined {
            span.end = span.end.max(next.end);
        }
        is_joined
    });
    ranges
}
