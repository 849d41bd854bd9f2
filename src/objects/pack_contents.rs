//! Finds what lies in packs, in memory that does not grow with the number of objects.

use std::collections::{BTreeMap, BTreeSet};

use crate::Result;
use crate::catalog::Catalog;
use crate::format::{Entry, PackId, Span};
use crate::runtime::Mutex;

/// A window holds no more spans than this, unless its first pack alone does.
const MAX_WINDOW_SPANS: usize = 1 << 20;

/// How far out of order the packs may be asked for without a second lookup.
const REORDERING: usize = 32;

/// The objects that have an extent in one of `packs`, each once.
pub(crate) fn entries_in<'a>(
    catalog: &'a Catalog,
    packs: &'a BTreeSet<PackId>,
) -> impl Iterator<Item = Result<(String, Entry)>> + 'a {
    // Only an object with several extents can come twice, and few of those fit in a pack.
    let mut seen = BTreeSet::new();
    catalog.entries_in(packs).filter(move |item| match item {
        Ok((key, entry)) if entry.body.extents().len() > 1 => seen.insert(key.clone()),
        _ => true,
    })
}

/// The live spans of packs that are visited in a known order, looked up a window at a time.
pub(crate) struct PackSpans {
    order: Vec<PackId>,
    positions: BTreeMap<PackId, usize>,
    window: Mutex<Window>,
}

#[derive(Default)]
struct Window {
    /// By position in the order.
    spans: BTreeMap<usize, Vec<Span>>,
    /// The position after the last that has been looked up.
    end: usize,
}

impl PackSpans {
    /// It reads nothing until a pack is asked for.
    pub fn new(order: impl IntoIterator<Item = PackId>) -> Self {
        let order: Vec<_> = order.into_iter().collect();
        let positions = order.iter().copied().zip(0..).collect();
        Self { order, positions, window: Mutex::default() }
    }

    /// The spans of a pack in the order, sorted and apart.
    pub fn take(&self, catalog: &Catalog, pack: PackId) -> Result<Vec<Span>> {
        self.look_up(catalog, pack)?;
        let spans = self.window.lock().spans.remove(&self.positions[&pack]);
        match spans {
            Some(spans) => Ok(spans),
            None => Ok(spans_of_first(catalog, &[pack], MAX_WINDOW_SPANS)?.swap_remove(0)),
        }
    }

    /// Moves the window on until it has `pack`, so that [`Self::take`] need not read for it.
    pub fn look_up(&self, catalog: &Catalog, pack: PackId) -> Result<()> {
        let (position, mut window) = (self.positions[&pack], self.window.lock());
        let oldest_wanted = position.saturating_sub(REORDERING);
        while window.end <= position {
            window.spans = window.spans.split_off(&oldest_wanted);
            let start = window.end.max(oldest_wanted);
            let spans = spans_of_first(catalog, &self.order[start..], MAX_WINDOW_SPANS)?;
            window.end = start + spans.len();
            window.spans.extend((start..).zip(spans));
        }
        Ok(())
    }
}

/// The spans of as many of the first `packs` as have `most_spans` together, and of at least one.
pub(super) fn spans_of_first(
    catalog: &Catalog,
    packs: &[PackId],
    most_spans: usize,
) -> Result<Vec<Vec<Span>>> {
    // Without a pack index every lookup is a scan of all keys, so it takes in as many packs as it can.
    let most_packs = if catalog.has_pack_index() { 1 } else { usize::MAX };
    let positions: BTreeMap<PackId, usize> = packs.iter().copied().zip(0..most_packs).collect();
    let (mut spans, mut count) = (vec![Vec::<Span>::new(); positions.len()], 0);
    for item in entries_in(catalog, &positions.keys().copied().collect()) {
        for extent in item?.1.body.extents() {
            if let Some(of_pack) = positions.get(&extent.pack).and_then(|&at| spans.get_mut(at)) {
                of_pack.push(extent.span);
                count += 1;
            }
        }
        while count > most_spans && spans.len() > 1 {
            count -= spans.pop().map_or(0, |of_pack| of_pack.len());
        }
    }
    for of_pack in &mut spans {
        of_pack.sort_unstable();
        // Copies of an object name the same extent.
        of_pack.dedup_by(|next, kept| next.offset < kept.range().end);
    }
    Ok(spans)
}
