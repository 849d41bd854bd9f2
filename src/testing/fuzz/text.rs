//! The parsers of what people type: layouts, settings, and names.
//!
//! Invariant: what is accepted can be written out and read back the same, and what is refused
//! gets a message that is harmless on a terminal.

use crate::encoding::decode_text;
use crate::format::{Area, FileName};
use crate::layout::{Cell, Part, Symbol};
use crate::store::Settings;
use crate::{Error, ErrorKind, Layout, Location, Version};

/// Larger codes are parsed all the same, but checking them would take most of a run.
const MAX_CHECKED_CELLS: usize = 64;

/// Reads the input as a layout's name, and as a layout file.
pub fn layout(input: &[u8]) {
    let text = decode_text(input);
    let names_a_file = text.to_lowercase().contains("file");
    let by_name = (!names_a_file).then(|| text.parse::<Layout>());
    if let Some(Ok(layout)) = &by_name {
        assert_eq!(layout.to_string().parse::<Layout>().as_ref().ok(), Some(layout));
    }
    for parsed in by_name.into_iter().chain([Layout::from_file_text("code.txt", &text)]) {
        parsed.map_or_else(check_refusal, check_layout);
    }
}

fn check_layout(layout: Layout) {
    if layout.nodes() * layout.cells() > MAX_CHECKED_CELLS {
        return;
    }
    let stored = Layout::from_recipe(layout.recipe()).expect("what is accepted can be stored");
    assert_eq!((&stored, stored.survives()), (&layout, layout.survives()));
    let parts: Vec<_> = (0..layout.parts() as u16).map(|part| Symbol::Part(Part(part))).collect();
    let cell = |at: usize| Cell {
        column: crate::layout::Column((at / layout.cells() % layout.nodes()) as u16),
        row: (at % layout.cells()) as u16,
    };
    for first in 0..layout.nodes() {
        let kept = first..first + layout.nodes() - layout.survives();
        let cells: Vec<_> =
            (kept.start * layout.cells()..kept.end * layout.cells()).map(cell).collect();
        assert!(layout.solve(&parts, &cells).is_complete(), "{layout} overstates what it survives");
    }
}

/// Reads the input as a settings file, as a version, and as the name of a node's file.
pub fn settings(input: &[u8]) {
    let text = decode_text(input);
    match Settings::parse(&text) {
        Err(error) => check_refusal(error),
        Ok(mut settings) => {
            if !settings.nodes.is_empty() {
                settings.nodes.remove(input.len() % settings.nodes.len());
            }
            settings.list(&Location::new("new").domain("shelf").capacity_bytes(7));
            let again =
                Settings::parse(&settings.to_text(&text)).expect("what is written can be read");
            // What is said of nodes is written only with the nodes.
            settings.domains.retain(|node, _| settings.nodes.contains(node));
            settings.capacities.retain(|node, _| settings.nodes.contains(node));
            assert_eq!(again, settings);
        }
    }
    if let Ok(version) = text.parse::<Version>() {
        assert_eq!(version.to_string(), text.to_lowercase());
    }
    for area in Area::FOLDERS.into_iter().chain([Area::Root]) {
        assert!(FileName::parse(area, &text).is_none_or(|name| name.to_string() == text));
    }
}

fn check_refusal(error: Error) {
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error}");
    assert!(!error.to_string().contains(char::is_control), "{:?}", error.to_string());
}
