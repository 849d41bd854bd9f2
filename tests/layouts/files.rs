//! `file:PATH`.

use duplet::{ErrorKind, Layout, Result};

use crate::{assert_recovery_sets, layout, refusal, survives_any};

const FVY: &str = "\
x1, x2, x4, x5, x7, x8, x10+x11+x12
x2, x3, x5, x6, x7+x8+x9, x10, x11
x3, x1, x4+x5+x6, x8, x9, x11, x12
x1+x2+x3, x6, x4, x9, x7, x12, x10
";

pub fn from_text(bytes: &[u8]) -> Result<Layout> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    format!("file:{}", file.path().display()).parse()
}

fn mistake(text: &str) -> String {
    let error = from_text(text.as_bytes()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    error.to_string()
}

#[test]
fn a_file_reads_the_same_however_it_is_typed() {
    let braced = (10..=12)
        .fold(FVY.to_owned(), |text, n| text.replace(&format!("x{n}"), &format!("x{{{n}}}")));
    for text in [
        FVY.to_owned(),
        FVY.to_uppercase(),
        format!("```text\n{FVY}```"),
        format!("sep=;\n{}", FVY.replace(',', ";")),
        FVY.replace(' ', ""),
        FVY.replace(',', " \u{A0},").replace('+', "\t+ ").replace('x', "x "),
        braced.replace('x', "x_"),
        braced.replace('x', "$x_").replace(',', "$,").replace('+', "$ \\oplus "),
        FVY.replace('1', "₁").replace('0', "₀").replace('2', "₂").replace('+', "⊕"),
        format!("# four nodes, x1 & on\n\n{}", FVY.replace('\n', " # a node\n \n")),
        FVY.replace('\n', ",\r\n"),
        FVY.replace('\n', "\r"),
        FVY.replace(", ", "\t"),
        FVY.replace(", ", "\";\"").replace('\n', "\";;\n;;;\n\""),
        format!("\u{FEFF}{}", FVY.trim_end()),
    ] {
        assert_eq!(from_text(text.as_bytes()).unwrap(), layout("fvy"), "{text}");
    }
    let wide: Vec<u8> =
        format!("\u{FEFF}{FVY}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(from_text(&wide).unwrap(), layout("fvy"));
    assert_eq!(from_text(&[b"# caf\xE9\n", FVY.as_bytes()].concat()).unwrap(), layout("fvy"));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (line, cause) in [
        ("x1, y2", "expected a part such as x1, but found \"y2\""),
        ("x1, x", "expected a part"),
        ("x1,, x2", "expected a part"),
        ("x1, x_{2", "expected a part"),
        ("x1 x2", "expected a comma or +"),
        ("x1, x1 2", "expected a comma or +"),
        ("x1, x1-x2", "expected a comma or +"),
        ("x1, x2+", "a part is missing"),
        ("x0, x1", "numbered from x1"),
        ("x1, x2+x2", "x2 is in one cell twice"),
        ("x1, x1025", "limit of 1024 parts"),
        ("x1, x99999999999999999999999", "limit of 1024 parts"),
        ("x1", "this one has 1 and line 2 has 2"),
        ("x_1&x_2\\\\", "each of its columns"),
        ("x1, \x1b[2J", r"\u{1b}"),
    ] {
        let message = mistake(&format!("# a code\nx1, x2\n\n{line}\n"));
        assert!(message.contains("line 4: ") && message.contains(cause), "{message}");
    }
}

#[test]
fn a_code_that_loses_a_part_is_refused() {
    assert!(mistake("x1\nx3\nx1+x3").contains("cannot recover x2,"));
    assert!(mistake("x1+x2\nx2+x3\nx1+x3").contains("cannot recover x1, x2, x3,"));
    assert!(mistake("# nothing\n").contains("no nodes"));
    assert!(refusal("file:/no/such/code").contains("/no/such/code"));
    assert!(refusal("file:").contains("needs a path"));
}

#[test]
fn limits_are_refused_by_name() {
    assert!(mistake(&"x1\n".repeat(4097)).contains("line 4097: a layout has at most 4096 nodes"));
    assert!(mistake(&"x1,".repeat(1025)).contains("at most 1024 cells"));
    assert!(mistake(&"x1+x1024\n".repeat(4096)).contains("steps"));
    assert!(refusal("file:/dev/zero").contains("limit of 16 MiB"));
}

#[test]
fn k_is_computed() {
    let ring =
        |m| (0..m).map(move |j| format!("x{}, x{}+x{}\n", j + 1, (j + 2) % m + 1, (j + 3) % m + 1));
    let parity = |p| {
        let parts: Vec<String> = (1..=p).map(|part| format!("x{part}")).collect();
        format!("{}\n{}", parts.join("\n"), parts.join("+"))
    };
    for (text, k, locality) in [
        (ring(5).collect(), 3, 2),
        (ring(40).collect(), 3, 2),
        ("x1\nx2".into(), 1, 1),
        // Each node gives both parts, though neither is a cell of the last.
        ("x1, x2\nx1, x1+x2\nx1+x2, x2".into(), 3, 1),
        // The pairs for x1 are a path, and its middle edge is in no maximum matching.
        ("x1+x2, x3\nx2, x3\nx1+x3, x2\nx1+x2, x1+x3".into(), 2, 2),
        (parity(3), 2, 3),
        (parity(20), 2, 20),
        // Only all the nodes together give x3.
        ("x1\nx2\nx1+x2+x3".into(), 1, 3),
    ] {
        let layout = from_text(text.as_bytes()).unwrap();
        assert_eq!(layout.availability(), k, "{text}");
        assert_recovery_sets(&layout, locality);
    }
}

/// The most disjoint sets among `nodes` that span `part`, straight from the definition.
fn most_sets(columns: &[[u8; 2]], nodes: u8, part: u8) -> usize {
    let spans = |set: u8| {
        let cells = columns.iter().zip(0..).filter(|(_, at)| set >> at & 1 == 1).flat_map(|x| x.0);
        let grow = |span: u16, &cell: &u8| {
            (0..16).fold(span, |all, x| all | (span >> x & 1) << (x ^ cell))
        };
        cells.fold(1, grow) >> (1 << part) & 1 == 1
    };
    let sets = (1..=nodes).filter(|&set| set & !nodes == 0 && spans(set));
    sets.map(|set| 1 + most_sets(columns, nodes ^ set, part)).max().unwrap_or(0)
}

#[test]
fn k_of_random_codes_is_that_of_the_definition() {
    let mut random = fastrand::Rng::with_seed(4);
    for round in 0..80 {
        let mut column = || {
            let first = random.u8(1..16);
            [first, if round % 2 == 0 { first } else { random.u8(1..16) }]
        };
        let columns: Vec<[u8; 2]> = [[8, 8]].into_iter().chain((0..5).map(|_| column())).collect();
        let cell = |sum: u8| {
            let parts =
                (0..4).filter(|part| sum >> part & 1 == 1).map(|part| format!("x{}", part + 1));
            parts.collect::<Vec<_>>().join("+")
        };
        // Repeating the cells changes no span, and takes the path of codes with a large t.
        let line =
            |column: &[u8; 2]| (column.map(cell).join(",") + ",").repeat(1 + round % 3 * 2) + "\n";
        let text: String = columns.iter().map(line).collect();
        let expected = (0..4).map(|part| most_sets(&columns, 63, part)).min().unwrap();
        assert_eq!(from_text(text.as_bytes()).map_or(0, |x| x.availability()), expected, "{text}");
    }
}

#[test]
fn the_losses_that_random_codes_survive_are_those_of_the_definition() {
    let (mut random, mut beyond_k) = (fastrand::Rng::with_seed(5), 0);
    for _ in 0..150 {
        let (nodes, rows) = (random.usize(4..9), random.usize(1..4));
        let parts = random.usize(2..=nodes * rows / 2);
        let mut cell = || {
            let sum = random.u32(1..1 << parts);
            let names =
                (0..parts).filter(|part| sum >> part & 1 == 1).map(|x| format!("x{}", x + 1));
            names.collect::<Vec<_>>().join("+")
        };
        let mut line = || (0..rows).map(|_| cell()).collect::<Vec<_>>().join(",") + "\n";
        let text: String = (0..nodes).map(|_| line()).collect();
        let Ok(code) = from_text(text.as_bytes()) else { continue };
        let losses = code.survives();
        assert!(survives_any(&code, losses) && !survives_any(&code, losses + 1), "{text}");
        beyond_k += usize::from(losses >= code.availability());
    }
    assert!(beyond_k >= 10, "only {beyond_k} codes survive more than k - 1");
}
