//! The page's "Marker", "Journal" and "Run": what one node says that the store holds.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::encoding::{Body, Frame, whole};

pub struct Marker {
    pub store: [u8; 16],
    pub seat: u64,
    pub disk: u64,
    pub replaces: Option<u64>,
}

impl Marker {
    pub fn read(node: &Path) -> Self {
        let file = fs::read(node.join("duplet.node")).unwrap();
        whole(Frame::at(&file, 0, b"DupM").body, |body| Self {
            store: body.id(),
            seat: body.int(),
            disk: body.int(),
            replaces: body.optional(Body::int),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PackId {
    pub begun: u64,
    pub nonce: u64,
    pub serial: u64,
}

pub fn pack_id(body: &mut Body) -> PackId {
    PackId { begun: body.int(), nonce: body.int(), serial: body.int() }
}

pub enum Layout {
    Xor { parts: usize, columns: Vec<Vec<Vec<usize>>> },
    ReedSolomon { data: usize, parity: usize },
}

fn layout(body: &mut Body) -> Layout {
    match body.int() {
        0 => {
            let (_name, parts) = (body.text(), body.size());
            let columns = body.list(|column| column.list(|cell| cell.list(Body::size)));
            Layout::Xor { parts, columns }
        }
        1 => Layout::ReedSolomon { data: body.size(), parity: body.size() },
        other => panic!("a layout of kind {other}"),
    }
}

pub struct Pack {
    /// Only a shared pack has these.
    pub earlier_segments: Option<Vec<usize>>,
    pub layout: u64,
    pub cell_bytes: usize,
    pub user_bytes: usize,
    pub pinned: bool,
    pub live_bytes: usize,
    /// The seat of each column, and the shard's own pack_id.
    pub shards: Vec<(u64, Option<PackId>)>,
}

impl Pack {
    /// The user bytes of each segment.
    pub fn segments(&self) -> Vec<usize> {
        let mut segments = self.earlier_segments.clone().unwrap_or_default();
        segments.push(self.user_bytes - segments.iter().sum::<usize>());
        segments
    }
}

pub fn pack(body: &mut Body) -> Pack {
    let (layout, cell_bytes, user_bytes) = (body.int(), body.size(), body.size());
    let (pinned, live_bytes) = (body.bool(), body.size());
    let shards = body.list(|body| (body.int(), body.optional(pack_id)));
    let _verified_nanos = body.optional(Body::int);
    let _lost = body.list(|body| (body.int(), body.int()));
    Pack { layout, cell_bytes, user_bytes, pinned, live_bytes, shards, earlier_segments: None }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub commit_nanos: u64,
    pub tie: u64,
    pub pinned: bool,
    pub attributes: Vec<(String, String)>,
    pub content: Content,
    pub generation: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Inline(Vec<u8>),
    Extents(Vec<Extent>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Extent {
    pub pack: PackId,
    pub offset: usize,
    pub length: usize,
    pub crc: u64,
}

fn extent(body: &mut Body) -> Extent {
    Extent { pack: pack_id(body), offset: body.size(), length: body.size(), crc: body.int() }
}

pub fn entry(body: &mut Body) -> Entry {
    Entry {
        commit_nanos: body.int(),
        tie: body.int(),
        pinned: body.bool(),
        attributes: body.list(|body| (body.text(), body.text())),
        content: match body.int() {
            0 => Content::Inline(body.bytes()),
            1 => Content::Extents(body.list(extent)),
            other => panic!("content of kind {other}"),
        },
        generation: if body.is_empty() { 0 } else { body.int() },
    }
}

type Keyed = (String, Option<Vec<u8>>);

fn keyed(body: &mut Body) -> Keyed {
    (body.text(), body.optional(Body::bytes))
}

/// The disk of each seat.
fn roster(body: &mut Body) -> BTreeMap<u64, u64> {
    let seats = body.list(|body| {
        let (seat, disk) = (body.int(), body.int());
        let (_role, _location, _mount_depth) = (body.int(), body.text(), body.optional(Body::byte));
        (seat, disk)
    });
    let (_k, _previous_k, _next_seat) = (body.int(), body.optional(Body::int), body.int());
    let _retired_disks = body.list(Body::int);
    seats.into_iter().collect()
}

/// Reads a `RunRef`, and then the run that it names.
fn run(body: &mut Body, node: &Path, format: u8) -> Vec<Keyed> {
    let (round, tie, n) = (body.int(), body.int(), body.int());
    let file = fs::read(node.join(format!("catalog/run-{round:08x}-{tie:08x}-{n:x}"))).unwrap();
    let (count, index_offset, index_bytes) = (body.size(), body.size(), body.size());
    let index = Frame::at(&file, index_offset, b"DupI");
    assert_eq!((index.end, index.crc), (index_offset + index_bytes, body.int()));

    let (mut entries, mut offset) = (Vec::new(), 0);
    if index.format == 1 {
        offset = read_blocks(&file, 0, &index, &mut entries);
    } else {
        assert_eq!(format, 2, "only format 2 has sections");
        let section = |body: &mut Body| (body.text(), body.size(), body.size(), body.int());
        for (last_key, blocks_bytes, index_bytes, crc) in whole(index.body, |it| it.list(section)) {
            let index = Frame::at(&file, offset + blocks_bytes, b"DupI");
            assert_eq!(read_blocks(&file, offset, &index, &mut entries), offset + blocks_bytes);
            offset += blocks_bytes + index_bytes;
            assert_eq!((index.format, index.end, index.crc), (1, offset, crc));
            assert_eq!(entries.last().unwrap().0, last_key);
        }
    }
    assert_eq!((offset, entries.len()), (index_offset, count));
    assert!(entries.is_sorted_by(|a, b| a.0 < b.0));
    entries
}

/// Reads the blocks that `index` lists, from `offset` on, and returns where they end.
fn read_blocks(file: &[u8], mut offset: usize, index: &Frame, entries: &mut Vec<Keyed>) -> usize {
    let blocks = whole(index.body, |body| body.list(|body| (body.text(), body.size(), body.int())));
    for (last_key, frame_bytes, body_crc) in blocks {
        let block = Frame::at(file, offset, b"DupB");
        offset += frame_bytes;
        assert_eq!((block.end, block.crc), (offset, body_crc));
        entries.extend(whole(block.body, |body| body.list(keyed)));
        assert_eq!(entries.last().unwrap().0, last_key);
    }
    offset
}

fn set<K: Ord, V>(map: &mut BTreeMap<K, V>, changes: impl IntoIterator<Item = (K, Option<V>)>) {
    for (key, value) in changes {
        match value {
            Some(value) => map.insert(key, value),
            None => map.remove(&key),
        };
    }
}

/// The part of format 2's `Usage` that can be checked without a layout's arithmetic.
#[derive(Default)]
pub struct Usage {
    pub small_packs: usize,
    pub index_rows: usize,
    pub packs_by_layout: BTreeMap<u64, usize>,
}

fn usage(body: &mut Body) -> Usage {
    let [_stored, _garbage, small_packs, _largest, index_rows, _moves] =
        [(); 6].map(|()| body.size());
    let _seats = body.list(|body| (body.int(), body.int()));
    let packs_by_layout = body.list(|body| (body.int(), body.size())).into_iter().collect();
    Usage { small_packs, index_rows, packs_by_layout }
}

#[derive(Default)]
pub struct Retention {
    pub generation: u64,
    pub entries: usize,
    pub inline_bytes: usize,
    pub coded_bytes: usize,
    pub is_releasing: bool,
}

fn retention(body: &mut Body) -> Retention {
    let (generation, [entries, inline_bytes, coded_bytes]) =
        (body.int(), [(); 3].map(|()| body.size()));
    let release = body.optional(|body| (body.int(), body.text(), body.bool()));
    Retention { generation, entries, inline_bytes, coded_bytes, is_releasing: release.is_some() }
}

/// Its name.
fn snapshot(body: &mut Body) -> String {
    let name = body.text();
    let (_created, _expires, _gives_way) = (body.int(), body.optional(Body::int), body.bool());
    name
}

/// The state after the last frame of a node's current journal.
#[derive(Default)]
pub struct Journal {
    pub store: [u8; 16],
    pub rank: (u64, u64, u64),
    pub records: usize,
    pub disks: BTreeMap<u64, u64>,
    pub layouts: BTreeMap<u64, Layout>,
    pub packs: BTreeMap<PackId, Pack>,
    pub in_runs: BTreeMap<String, Option<Vec<u8>>>,
    pub rows: BTreeMap<String, Vec<u8>>,
    /// The rows that are objects.
    pub entries: BTreeMap<String, Entry>,
    pub format: u8,
    pub usage: Usage,
    pub retention: Retention,
    /// Their names, by generation.
    pub snapshots: BTreeMap<u64, String>,
}

impl Journal {
    pub fn read(node: &Path) -> Self {
        let numbered = |file: fs::DirEntry| {
            let name = file.file_name().into_string().unwrap();
            let numbers = name.strip_prefix("journal-")?.split('-');
            let numbers: Vec<_> = numbers.map(|n| u64::from_str_radix(n, 16).unwrap()).collect();
            Some((numbers, file.path()))
        };
        let files = fs::read_dir(node.join("catalog")).unwrap().map(Result::unwrap);
        let file = fs::read(files.filter_map(numbered).max().unwrap().1).unwrap();

        let mut journal = Self::default();
        let mut frame = Frame::at(&file, 0, b"DupC");
        journal.format = frame.format;
        whole(frame.body, |body| journal.apply_checkpoint(body, node));
        while frame.end < file.len() {
            let previous_crc = frame.crc;
            frame = Frame::at(&file, frame.end, b"DupR");
            assert_eq!(frame.format, journal.format);
            whole(frame.body, |body| journal.apply_record(body, previous_crc));
        }
        for (key, value) in journal.rows.iter().filter(|(key, _)| !key.starts_with('\0')) {
            journal.entries.insert(key.clone(), whole(value, entry));
        }
        journal
    }

    fn apply_checkpoint(&mut self, body: &mut Body, node: &Path) {
        self.store = body.id();
        self.rank = (body.int(), body.int(), body.int());
        self.disks = roster(body);
        let runs = body.list(|body| run(body, node, self.format));
        self.in_runs = runs.into_iter().rev().flatten().collect();
        set(&mut self.rows, self.in_runs.clone());
        self.apply_delta(body);
    }

    fn apply_record(&mut self, body: &mut Body, previous_crc: u64) {
        let sequence = self.rank.2 + 1;
        self.rank = (body.int(), body.int(), body.int());
        assert_eq!((self.rank.2, body.int()), (sequence, previous_crc));
        if let Some(disks) = body.optional(roster) {
            self.disks = disks;
        }
        self.apply_delta(body);
        self.records += 1;
    }

    fn apply_delta(&mut self, body: &mut Body) {
        let [_default_layout, objects, _bytes, _inline_bytes, _clock_nanos, _void_before] =
            [(); 6].map(|()| body.size());
        self.layouts.extend(body.list(|body| (body.int(), layout(body))));
        set(&mut self.packs, body.list(|body| (pack_id(body), body.optional(pack))));
        let _voided = body.list(|body| (body.int(), body.int()));
        set(&mut self.rows, body.list(keyed));
        assert_eq!(objects, self.rows.range("\u{1}".to_owned()..).count());
        if self.format == 2 {
            if let Some(usage) = body.optional(usage) {
                self.usage = usage;
            }
            let _errors = body.list(|body| [(); 4].map(|()| body.int()));
            if let Some(retention) = body.optional(retention) {
                self.retention = retention;
            }
            set(&mut self.snapshots, body.list(|body| (body.int(), body.optional(snapshot))));
        }
    }
}
