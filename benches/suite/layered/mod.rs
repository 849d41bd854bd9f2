//! The tables for layered codes. Unlike the rows of the main table, each has layouts of its own.

mod disks;
mod small;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::path::Path;

use duplet::Layout;
use serde_json::{Value, json};

use self::disks::{DISK_KINDS, Figures, Speeds};
use super::coding::{self, WIDE_DATA};
use super::in_memory::{self, Peer};
use super::page::Section;
use super::row::{Measured, Target, Unit, rounded};
use super::trial::Settings;

pub const NAME: &str = "layered";
/// The parts that can be run alone.
pub const PARTS: [[&str; 2]; 3] = [
    [
        "layered-disks",
        "reads and rebuilds with a disk dead, on simulated disks, against Reed-Solomon",
    ],
    ["layered-coding", "encoding and rebuilding layered:12,3 in memory, against Reed-Solomon 9+3"],
    ["layered-small", "objects of 64 KiB on layered:8,3, against simplex:3"],
];

/// Each code, and the Reed-Solomon code on as many nodes that survives as much.
const PAIRS: [[&str; 2]; 3] =
    [["layered:12,3", "rs:9+3"], ["simplex:3", "rs:4+3"], ["layered:7,3", "rs:4+3"]];

/// The same amount of data in a stripe, near enough, for `layered:12,3` and for its peer.
const CELL_BYTES: [usize; 2] = [64 << 10, 512 << 10];

#[derive(Default)]
pub struct Tables(Vec<Table>);

struct Table {
    /// For each column, a layout and what it is compared with. The targets are for the first.
    columns: Vec<(Layout, String)>,
    lines: Vec<Line>,
}

struct Line {
    name: String,
    what: String,
    target: Target,
    cells: Vec<Measured>,
}

impl Line {
    fn new(
        name: &str,
        what: &str,
        target: Target,
        cells: impl IntoIterator<Item = Measured>,
    ) -> Self {
        Self { name: name.into(), what: what.into(), target, cells: cells.into_iter().collect() }
    }
}

impl Tables {
    /// Takes the words that name these tables out of `words`, and says for each of [`PARTS`] whether
    /// it was asked for.
    pub fn take_wanted(words: &mut Vec<String>) -> [bool; 3] {
        let wanted = PARTS.map(|[part, _]| words.iter().any(|word| word == NAME || word == part));
        words.retain(|word| word != NAME && PARTS.iter().all(|[part, _]| word != part));
        wanted
    }

    pub fn measure(
        [disks, coding, small]: [bool; 3],
        peer: Option<&Peer<WIDE_DATA>>,
        settings: &Settings,
    ) -> io::Result<Self> {
        let tables = [
            disks.then(|| on_disks(settings)),
            peer.filter(|_| coding).map(in_memory),
            small.then(|| small_objects(settings)),
        ];
        tables.into_iter().flatten().collect::<io::Result<_>>().map(Self)
    }

    pub fn markdown(&self) -> String {
        self.0.iter().map(Table::markdown).collect::<Vec<_>>().join("\n")
    }

    pub fn json(&self) -> Value {
        let mut results = Vec::new();
        for Table { columns, lines } in &self.0 {
            for Line { name, what, target, cells } in lines {
                for (column, ((layout, against), measured)) in columns.iter().zip(cells).enumerate()
                {
                    let target = if column == 0 { *target } else { Target::None };
                    results.push(json!({
                        "row": name,
                        "what": what,
                        "against": against,
                        "layout": layout.to_string(),
                        "measured": measured,
                        "ratio": measured.ratio(),
                        "target": target.ratio(layout),
                        "met": target.is_met(layout, measured),
                    }));
                }
            }
        }
        results.into()
    }

    /// Leaves the page alone unless all the tables were measured.
    pub fn write_page(&self, page: &Path) -> io::Result<()> {
        if self.0.len() < PARTS.len() {
            return Ok(());
        }
        Section::read(page, NAME)?.replace(page, &self.markdown())
    }
}

impl Table {
    fn markdown(&self) -> String {
        let mut text = "| row | what | target |".to_owned();
        for (layout, against) in &self.columns {
            _ = write!(text, " `{layout}` against {against} |");
        }
        _ = writeln!(text, "\n|{}", "---|".repeat(3 + self.columns.len()));
        for Line { name, what, target, cells } in &self.lines {
            _ = write!(text, "| `{name}` | {what} | {target} |");
            for (column, cell) in cells.iter().enumerate() {
                let missed = column == 0 && target.is_met(&self.columns[0].0, cell) == Some(false);
                let verdict = if missed { ", **missed**" } else { "" };
                _ = write!(text, " **{}x** ({}){verdict} |", rounded(cell.ratio()), cell.details());
            }
            text.push('\n');
        }
        text
    }
}

fn on_disks(settings: &Settings) -> io::Result<Table> {
    let (mut figures, mut columns) = (BTreeMap::new(), Vec::new());
    for pair @ [code, against] in PAIRS {
        for spec in pair {
            if !figures.contains_key(spec) {
                figures.insert(spec, Figures::measure(&spec.parse()?, settings)?);
            }
        }
        columns.push((code.parse()?, format!("`{against}`")));
    }
    let pairs = PAIRS.map(|pair| pair.map(|spec| &figures[spec]));
    let reads = pairs.map(|pair| {
        let reads = pair.map(|it| it.rebuild_reads);
        // The catalog and the shards' headers add a little.
        Measured::new(Unit::Number, reads).provided(reads[0] < 2.01)
    });
    let what = "bytes read for each byte rebuilt, at most 2";
    let mut lines = vec![Line::new("rebuild-reads", what, Target::AsNamed, reads)];
    for (at, kind) in DISK_KINDS.iter().enumerate() {
        let pairs = pairs.map(|pair| pair.map(|figures| &figures.by_kind[at]));
        let cells = |unit, figure: fn(&Speeds) -> f64| {
            pairs.map(|pair| Measured::new(unit, pair.map(figure)))
        };
        let mut add = |name: &str, what: &str, target, cells: [Measured; 3]| {
            let what = format!("{what}, on {}", kind.description);
            lines.push(Line::new(&format!("{name}-{}", kind.name), &what, target, cells));
        };
        let dead = cells(Unit::PerSecond, |it| it.dead.reads_per_second);
        add("dead", "random 4 KiB reads with a disk dead", Target::AtLeast(1.4), dead);
        let rebuilding = pairs.map(|pair| {
            let [ours, theirs] =
                pair.map(|it| rounded(it.rebuilding.rebuilt_bytes_per_second / 1e6));
            Measured::new(Unit::PerSecond, pair.map(|it| it.rebuilding.reads_per_second))
                .remark(format!("rebuilt at {ours} vs {theirs} MB/s"))
        });
        let what = "the same while it is rebuilt at up to half of a disk's speed";
        add("rebuilding", what, Target::AtLeast(2.0), rebuilding);
        let alone = cells(Unit::BytesPerSecond, |it| it.rebuilding_alone.rebuilt_bytes_per_second);
        add("rebuild", "a rebuild with no other load", Target::None, alone);
        add(
            "put",
            "a large put",
            Target::None,
            cells(Unit::BytesPerSecond, |it| it.put_bytes_per_second),
        );
    }
    Ok(Table { columns, lines })
}

fn in_memory(peer: &Peer<WIDE_DATA>) -> io::Result<Table> {
    let layout: Layout = PAIRS[0][0].parse()?;
    let (encode, target) = (in_memory::encode(&layout, peer, CELL_BYTES)?, peer.encode_target);
    let mut lines = vec![Line::new(
        "layered-encode",
        "encode with checksums",
        Target::AtLeast(target),
        [encode],
    )];
    if let Some((theirs, target)) = peer.rebuild {
        let rebuild = in_memory::race(|| {
            Ok(vec![coding::rebuild(&layout, CELL_BYTES[0]), theirs(CELL_BYTES[1])])
        })?;
        lines.push(Line::new(
            "layered-recover",
            "rebuild in memory",
            Target::AtLeast(target),
            [rebuild],
        ));
    }
    Ok(Table { columns: vec![(layout, format!("{}, 9+3", peer.description))], lines })
}

fn small_objects(settings: &Settings) -> io::Result<Table> {
    let (layout, other): (Layout, Layout) = ("layered:8,3".parse()?, "simplex:3".parse()?);
    let [disk, put, get] = small::measure(&layout, &other, settings)?;
    let what =
        "disk that 10,000 objects of 64 KiB take after upkeep, against the layout's own overhead";
    let lines = vec![
        Line::new("layered-small-disk", what, Target::AtMost(1.15), [disk]),
        Line::new(
            "layered-small-put",
            "time of their puts, one by one, with upkeep",
            Target::AtMost(2.0),
            [put],
        ),
        Line::new("layered-small-get", "time of their cached gets", Target::AtMost(2.0), [get]),
    ];
    Ok(Table { columns: vec![(layout, format!("`{other}`"))], lines })
}
