//! That the fuzz targets reach what they claim to, and the inputs on which they once failed.

use duplet::_internals::{catalog, layout, settings, shard};

const OBJECTS: usize = 6;

#[test]
fn the_unedited_catalog_bears_every_action() {
    for (format, actions) in [(0, 11), (1 << 5, 14)] {
        for action in 0..actions {
            assert_eq!(catalog(&[format, action]).unwrap(), OBJECTS, "action {action}");
        }
    }
}

#[test]
fn a_sealed_edit_passes_the_checksums_and_a_plain_one_does_not() {
    // A bit of the inline object that ends the first block of the oldest run.
    assert_eq!(catalog(&[0, 0, 1, 2, 0, 1, 0]).unwrap(), OBJECTS);
    assert!(!catalog(&[0, 0, 1, 2, 0, 0xC1, 0]).is_ok_and(|objects| objects == OBJECTS));
}

#[test]
fn random_edits_break_nothing() {
    let mut random = fastrand::Rng::with_seed(1);
    for edits in (1..4).cycle().take(30) {
        let input: Vec<_> = (0..2 + 5 * edits).map(|_| random.u8(..)).collect();
        eprintln!("{input:?}");
        let _ = catalog(&input);
        shard(&input);
    }
}

#[test]
fn good_texts_read_back_the_same() {
    layout(b"simplex:3");
    layout(b"x1\nx2\nx1+x2\n");
    settings(b"nodes = ['a']\n[capacity]\na = '4 TB'\n");
}

#[test]
fn a_forged_block_is_not_vouched_for_by_the_checksums_of_other_cells() {
    shard(&[105, 195, 159, 247, 166, 110, 15]);
}

#[test]
fn a_scrub_ends_when_a_sum_is_bad_and_every_part_is_cached() {
    shard(&[57, 82, 112, 126, 225, 173]);
}

#[cfg(feature = "tree")]
#[test]
fn the_attributes_of_a_tree_read_back_the_same() {
    assert!(duplet::_internals::tree(b"stat=100644 1 2\nholes=5 10:5\nxattr.user.a=YQ==\n"));
    assert!(!duplet::_internals::tree(b"stat=\xff"));
}

#[cfg(feature = "tree")]
#[test]
fn a_malformed_pattern_is_quoted_without_its_control_characters() {
    let message = duplet::tree::Exclude::new().patterns(["[z-\x1b]"]).unwrap_err().to_string();
    assert!(message.ends_with("invalid range; 'z' > '\\u{1b}'"), "{message:?}");
}
