//! How a simulated process takes, restores, deletes and reads snapshots, and what it then saw.

use std::time::Duration;

use super::action::{Action, Bytes, Outcome, Reply};
use super::model::{Content, Contents, FLEETING, KEYS, Name, SNAPSHOTS, SnapshotChange};
use crate::{ErrorKind, RestoreSnapshot, Result, SnapshotOptions, Store};

/// A few steps of a script.
const FLEETING_LIFETIME: Duration = Duration::from_secs(30);

pub(super) fn change(store: &Store, change: SnapshotChange) -> Result<Reply> {
    let (snapshots, options) = (store.snapshots(), SnapshotOptions::new());
    match change {
        SnapshotChange::Create(FLEETING) => {
            let options = options.expires_in(FLEETING_LIFETIME).gives_way(true);
            snapshots.create(SNAPSHOTS[FLEETING], options)?;
        }
        SnapshotChange::Create(name) => _ = snapshots.create(SNAPSHOTS[name], options)?,
        SnapshotChange::Delete(name) => snapshots.delete(&[SNAPSHOTS[name]])?,
        SnapshotChange::Restore { name, folder, deletes } => {
            let options = RestoreSnapshot::new().prefix(folder.unwrap_or_default()).delete(deletes);
            snapshots.restore(SNAPSHOTS[name], &options)?;
        }
    }
    Ok(Reply::Nothing)
}

pub(super) fn read(store: &Store, name: Name) -> Result<Reply> {
    store.refresh()?;
    let (view, mut objects) =
        (store.snapshots().view(SNAPSHOTS[name])?, [const { None }; KEYS.len()]);
    let mut keys = KEYS.iter().enumerate();
    for info in view.list("", None) {
        let info = info?;
        let (key, _) =
            keys.find(|(_, key)| **key == info.key()).expect("a listing has known keys, in order");
        let content = Content::with_id(info.attributes(), info.size());
        objects[key] = Some((content, Bytes(view.get(info.key())?)));
    }
    Ok(Reply::Snapshot(Box::new(objects)))
}

/// The snapshot that was read, and its contents or that it was not there, unless the read failed.
pub(super) fn seen_by(outcome: &Outcome) -> Option<(Name, Option<Contents>)> {
    use ErrorKind::{Changed, NotFound, Unsupported};
    let Action::ReadSnapshot(name) = outcome.action else { return None };
    match &outcome.reply {
        Ok(Reply::Snapshot(objects)) => {
            Some((name, Some(objects.each_ref().map(|it| Some(it.as_ref()?.0)))))
        }
        Err(error) if matches!(error.kind(), NotFound | Changed | Unsupported) => {
            // An error about one key does not say that the snapshot has gone, unless it says why.
            (error.key().is_none() || error.kind() == Changed).then_some((name, None))
        }
        _ => None,
    }
}
