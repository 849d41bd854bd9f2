//! The choice of shapes, and the bytes of the messages.

use crate::ErrorKind;
use crate::pir::choose::{Margins, Outline, cheapest};
use crate::pir::shape::Geometry;
use crate::pir::wire::{self, Code, Description, Edition, Question, Reply, TableHeader};

#[test]
fn traffic_for_a_gibibyte_matches_an_independent_calculation() {
    // Tenths of a kB over all nodes: no margin, one spare set, and two colluders in one part.
    let expected = [
        ("simplex:3", 256, [41, 153, 2676]),
        ("simplex:3", 4096, [296, 328, 2676]),
        ("simplex:3", 65536, [2680, 3060, 3060]),
        ("small:3", 256, [54, 64, 169]),
        ("small:3", 4096, [412, 745, 768]),
        ("small:3", 65536, [3930, 4670, 4670]),
        ("fvy", 256, [119, 2030, 2030]),
        ("fvy", 4096, [1160, 2030, 2030]),
        ("fvy", 65536, [9290, 18410, 18410]),
    ];
    for (spec, bytes, tenths) in expected {
        let layout = spec.parse().unwrap();
        let geometry = Geometry::new(&layout, 1 << 20, 1 << 30);
        for ((colluders, spare), tenths) in [(1, 0), (1, 1), (2, 0)].into_iter().zip(tenths) {
            let (outline, margins) =
                (Outline { bytes, aligned: true }, Margins { colluders, spare });
            let shape = cheapest(geometry, outline, layout.availability(), margins).unwrap();
            let each = shape.query_bytes() + layout.cells() * shape.slice_bytes();
            let traffic = layout.nodes() * each;
            // Figures of 100 kB and more are known to the whole kB.
            let slack = if tenths < 1000 { 50 } else { 500 };
            assert!(
                traffic.abs_diff(tenths * 100) <= slack,
                "{spec} {bytes} {margins:?}: {traffic}"
            );
        }
    }
}

#[test]
fn an_outline_counts_exactly_the_blocks_of_its_worst_range() {
    for (bytes, block_bytes) in (1..40).flat_map(|bytes| (1..20).map(move |block| (bytes, block))) {
        let touched = |start: u64| (start + bytes).div_ceil(block_bytes) - start / block_bytes;
        let blocks = |aligned| Some(Outline { bytes, aligned }.blocks(block_bytes as usize));
        assert_eq!(blocks(true), (0..block_bytes).map(|record| touched(record * bytes)).max());
        assert_eq!(blocks(false), (0..block_bytes).map(touched).max());
    }
}

#[test]
fn no_shape_is_chosen_that_a_server_would_refuse() {
    let layout = "simplex:2".parse().unwrap();
    let (outline, margins) =
        (Outline { bytes: 1, aligned: true }, Margins { colluders: 1, spare: 0 });
    let choose = |bytes| cheapest(Geometry::new(&layout, 4096, bytes), outline, 2, margins);
    assert_eq!(choose(1).unwrap().block_bytes, 64);
    assert_eq!(choose(8 << 30).unwrap().query_bytes(), 1 << 20);
    assert_eq!(choose((8 << 30) + 1), None);
}

#[test]
fn version_1_messages_keep_their_bytes() {
    assert_eq!(wire::encode(&Question::Describe { key: "ab" }), b"DPIR\x01\x00\x02ab");
    let edition = Edition(*b"edition!");
    let query = Question::Query {
        key: "k",
        edition,
        column: 6,
        block_bytes: 4096,
        axes: 2,
        slices: 1,
        query: b"qq",
    };
    assert_eq!(wire::encode(&query), b"DPIR\x01\x01\x01kedition!\x06\x80\x20\x02\x01\x02qq");
    assert_eq!(wire::encode(&Reply::NotPublished), b"DPIR\x01\x00");
    assert_eq!(wire::encode(&Reply::Replaced), b"DPIR\x01\x01");
    assert_eq!(wire::encode(&Reply::Answer(b"yes")), b"DPIR\x01\x03\x03yes");

    let object = Description {
        identity: *b"identity",
        bytes: 5,
        cell_bytes: 4096,
        code: Code::Xor { spec: "c".into(), parts: 1, columns: vec![vec![vec![0]]; 2] },
        table: Some(TableHeader { salt: *b"sixteen of salt.", bucket_bytes: 64 }),
    };
    let expected = b"DPIR\x01\x02\x01identity\x05\x80\x20\
                     \x00\x01c\x01\x02\x01\x01\x00\x01\x01\x00\x01sixteen of salt.\x40";
    // The first bytes of SHA-256("sixteen of salt.key") are 321f1960f05e7fca.
    assert_eq!(object.table.unwrap().bucket_of(b"key", 64 * 1000), Some(490 * 64..491 * 64));
    assert_eq!(wire::encode(&Reply::Description { column: 1, object }), expected);
}

#[test]
fn foreign_cut_and_padded_messages_are_refused() {
    let kind = |message: &[u8]| wire::decode::<Question>(message).unwrap_err().kind();
    let message = wire::encode(&Question::Describe { key: "ab" });
    for length in 0..message.len() {
        assert_eq!(kind(&message[..length]), ErrorKind::InvalidInput);
    }
    assert_eq!(kind(b"DPIR\x01\x00\x02ab\x00"), ErrorKind::InvalidInput);
    assert_eq!(kind(b"DPIR\x01\x00\xff\xff\xff\xff\xff\xff\xff\xff\x7f"), ErrorKind::InvalidInput);
    assert_eq!(kind(b"DPIR\x02\x00\x02ab"), ErrorKind::Unsupported);
}
