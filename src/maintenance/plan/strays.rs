//! Which of the files on the nodes no record accounts for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::format::{FileName, PackId, PackRecord, SeatId, Session};
use crate::health::{ListedPack, Presence};
use crate::node::Listed;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Strays {
    /// Shards that no record names, by the session whose death would make them garbage.
    pub shards: BTreeMap<Session, Vec<(SeatId, Listed)>>,
    /// Notes whose shard has gone.
    pub notes: Vec<(SeatId, Listed)>,
}

/// `packs` and `unsettled` are all that any of the `files` may belong to, as an inventory has them.
pub fn find(
    files: impl Iterator<Item = (SeatId, Listed)>,
    packs: &BTreeMap<PackId, ListedPack>,
    unsettled: &BTreeMap<PackId, Arc<PackRecord>>,
    former_names: impl Fn(PackId, u16) -> Vec<FileName>,
) -> Strays {
    let listed = packs.iter().map(|(id, pack)| (*id, &pack.record, &pack.presence[..]));
    let (mut seats, mut missed) = (BTreeMap::new(), BTreeSet::new());
    for (id, record, presence) in listed.chain(unsettled.iter().map(|(id, it)| (*id, it, &[][..])))
    {
        for (column, (seat, file)) in (0u16..).zip(record.files()) {
            seats.insert(file, seat);
            // A shard that has strayed onto the wrong node, or was moved while its node was away,
            // may be the only copy. It goes only once the shard in its place has been seen whole.
            if presence.get(usize::from(column)) != Some(&Presence::Whole) {
                missed.extend([file, FileName::Shard(id, column)]);
                missed.extend(former_names(id, column));
            }
        }
    }
    let mut strays = Strays::default();
    for (seat, listed) in files {
        match listed.file {
            FileName::Shard(id, _) => {
                let is_wanted =
                    seats.get(&listed.file) == Some(&seat) || missed.contains(&listed.file);
                if listed.unfinished.is_some() || !is_wanted {
                    let writer = listed.unfinished.unwrap_or(id.session);
                    strays.shards.entry(writer).or_default().push((seat, listed));
                }
            }
            FileName::Note(id, column) if !seats.contains_key(&FileName::Shard(id, column)) => {
                strays.notes.push((seat, listed));
            }
            _ => {}
        }
    }
    strays
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on(seat: u32, file: FileName) -> (SeatId, Listed) {
        (SeatId(seat), Listed { file, bytes: 1, unfinished: None })
    }

    #[test]
    fn a_copy_in_the_wrong_place_is_a_stray_only_if_the_shard_was_seen_whole() {
        let (id, mut pack) = ListedPack::sample(0, "copies:2", 1);
        let (former, unnamed) = (PackId { serial: 8, ..id }, PackId { serial: 9, ..id });
        pack.presence[1] = Presence::Away;
        let (late, late_pack) = ListedPack::sample(1, "copies:2", 1);
        let files = [
            on(0, FileName::Shard(id, 0)),
            on(2, FileName::Shard(id, 0)),
            on(2, FileName::Shard(id, 1)),
            on(2, FileName::Shard(former, 1)),
            on(2, FileName::Shard(late, 0)),
            on(0, FileName::Shard(unnamed, 0)),
            on(0, FileName::Note(id, 1)),
            on(0, FileName::Note(unnamed, 0)),
        ];
        let former_names = |_, column| vec![FileName::Shard(former, column)];
        let strays = find(
            files.into_iter(),
            &[(id, pack)].into(),
            &[(late, late_pack.record)].into(),
            former_names,
        );
        let shards = [(id.session, vec![files[1], files[5]])].into();
        assert_eq!(strays, Strays { shards, notes: vec![files[7]] });
    }

    #[test]
    fn an_unfinished_file_belongs_to_the_session_that_began_it_even_under_a_name_in_use() {
        let (id, pack) = ListedPack::sample(0, "copies:1", 1);
        let (seat, listed) = on(0, FileName::Shard(id, 0));
        let repairer = Session { begun: 7, nonce: 7 };
        let file = (seat, Listed { unfinished: Some(repairer), ..listed });
        let strays =
            find([file].into_iter(), &[(id, pack)].into(), &BTreeMap::new(), |_, _| Vec::new());
        assert_eq!(strays.shards, [(repairer, vec![file])].into());
    }
}
