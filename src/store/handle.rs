//! A handle on a store, and all that it can do.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::health::Health;
use super::home::Home;
use crate::catalog::Catalog;
use crate::format::Body;
use crate::health::{self, DOUBT_BUDGET_BYTES, NodeCounters, Status};
use crate::log::Freshness;
use crate::maintenance::{
    self, Maintenance, NodeList, Operation, Progress, Replacement, Report, Unattended, Upkeeper,
};
use crate::node::Location;
use crate::objects::{
    self, Batch, CommitSize, Condition, Info, List, ListFolder, Object, Objects, PutOptions, View,
    Writer, find_entry, foresee_conflict,
};
use crate::{ErrorKind, Layout, Result};

/// How often a `get` starts again because the object was overwritten under it.
const GET_ATTEMPTS: usize = 16;

/// A handle on a store. Clones are cheap and share it, and any number of threads may use them.
///
/// Several processes may have a store open at once. A handle sees its own commits at once, and
/// those of others after [`Store::refresh`] or its own next commit.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// let store = duplet::Store::create(dir.path(), &"simplex:3".parse()?)?;
/// store.put("greeting", b"hello")?;
/// assert_eq!(store.get("greeting")?, b"hello");
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone)]
pub struct Store {
    pub(crate) objects: Arc<Objects>,
    pub(crate) upkeeper: Arc<Upkeeper>,
    unattended: Arc<Unattended>,
    home: Arc<Home>,
}

/// Reading and writing.
impl Store {
    /// Keys that start with this are left out of every listing, and of every restore of a snapshot,
    /// whose prefix does not start with it too. In all else they are keys like any other. They suit a
    /// program's own records, which should not show among its users' files.
    /// The folder `s3/` in it belongs to `duplet serve`.
    ///
    /// ```
    /// # use duplet::Store;
    /// # let dir = tempfile::tempdir()?;
    /// # let store = Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// store.put(&format!("{}indexer/position", Store::HIDDEN_PREFIX), b"17")?;
    /// assert_eq!(store.list("", None).count(), 0);
    /// assert_eq!(store.list(Store::HIDDEN_PREFIX, None).count(), 1);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    pub const HIDDEN_PREFIX: &str = objects::HIDDEN_PREFIX;

    /// Stores `bytes` under `key`, in place of any object there. It is atomic, and durable when
    /// it returns.
    ///
    /// # Errors
    /// As for [`Store::commit`].
    pub fn put(&self, key: &str, bytes: &[u8]) -> Result<Info> {
        self.put_with(key, bytes, Condition::Always, PutOptions::new())
    }

    /// Like [`Store::put`], on a condition and with options. If the condition is bound to fail, it
    /// fails before it writes any of the bytes.
    ///
    /// ```
    /// use duplet::{Condition, PutOptions};
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// let first = store.put_with("lock", b"mine", Condition::Absent, PutOptions::new())?;
    /// let conflict = store.put_with("lock", b"yours", Condition::Absent, PutOptions::new()).unwrap_err();
    /// assert_eq!(conflict.current_version(), Some(first.version()));
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`Store::writer`] and [`Store::commit`].
    pub fn put_with(
        &self,
        key: &str,
        bytes: &[u8],
        condition: Condition,
        options: PutOptions,
    ) -> Result<Info> {
        Self::check_key(key)?;
        let may_ride_inline =
            options.is_plain() && bytes.len() <= self.objects.settings.inline_bytes;
        let mut writer = self.writer(options)?;
        if !may_ride_inline {
            self.check(key, condition)?;
        }
        writer.expect_bytes(bytes.len() as u64);
        writer.write_all(bytes)?;
        let mut batch = Batch::new();
        batch.put(key, writer.finish()?, condition);
        Ok(self.commit(batch)?.swap_remove(0))
    }

    /// Fails if a condition does not hold now, so that a long upload is not begun in vain. If it
    /// holds, this costs a [refresh](Store::refresh) and a lookup, and promises nothing: the commit
    /// must still carry the condition.
    ///
    /// # Errors
    /// [`Conflict`](ErrorKind::Conflict), or as for [`Store::commit`].
    pub fn check(&self, key: &str, condition: Condition) -> Result<()> {
        Self::check_key(key)?;
        if condition == Condition::Always {
            return Ok(());
        }
        let outcome =
            self.refresh().and_then(|()| foresee_conflict(self.catalog(), key, condition));
        self.objects.activity.note_failure(self.catalog(), &outcome);
        outcome
    }

    /// Starts an object. It gets its key, and becomes visible, in a [`Batch`](crate::Batch).
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if the attributes are over their limit, or
    /// the layout needs more nodes than the store has or does not suit
    /// [`cell_bytes`](crate::Options::cell_bytes); otherwise as for [`Store::refresh`].
    pub fn writer(&self, options: PutOptions) -> Result<Writer> {
        Writer::new(&self.objects, options)
    }

    /// Makes all of a batch's changes, or none. They are durable when it returns, with the new
    /// version of each put, copy, rename, join and change of attributes, in order. Commits from many
    /// threads share their syncs.
    ///
    /// # Errors
    /// Nothing was changed after [`Conflict`](ErrorKind::Conflict) (a condition failed),
    /// [`NotFound`](ErrorKind::NotFound) (a change lacks the object that it starts from),
    /// [`InvalidInput`](ErrorKind::InvalidInput), [`NoQuorum`](ErrorKind::NoQuorum) or
    /// [`Busy`](ErrorKind::Busy). After [`OutcomeUnknown`](ErrorKind::OutcomeUnknown) the batch may
    /// or may not take effect; [`Store::settle`] makes final which. A catalog that cannot be read gives
    /// the errors of [`Store::info`].
    ///
    /// A batch that fails takes its staged objects with it. [`Store::try_commit`] keeps them.
    pub fn commit(&self, mut batch: Batch) -> Result<Vec<Info>> {
        self.try_commit(&mut batch)
    }

    /// Like [`Store::commit`], but a batch that fails keeps its changes and its staged objects, so it
    /// can be tried again although their source cannot be read twice. Success leaves it empty.
    ///
    /// ```
    /// use duplet::{Batch, ErrorKind, Info, Store};
    ///
    /// fn commit_patiently(store: &Store, mut batch: Batch) -> duplet::Result<Vec<Info>> {
    ///     for _ in 0..10 {
    ///         match store.try_commit(&mut batch) {
    ///             Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::NoQuorum) => {
    ///                 std::thread::sleep(std::time::Duration::from_secs(1));
    ///             }
    ///             outcome => return outcome,
    ///         }
    ///     }
    ///     store.commit(batch)
    /// }
    /// ```
    ///
    /// # Errors
    /// As for [`Store::commit`]. Two failures use the batch up, and every later try is then
    /// [`InvalidInput`](ErrorKind::InvalidInput): an [unknown outcome](ErrorKind::OutcomeUnknown), and
    /// the loss of its shards to a compaction that took this process for dead.
    pub fn try_commit(&self, batch: &mut Batch) -> Result<Vec<Info>> {
        let Objects { activity, reclaimer, .. } = &*self.objects;
        let outcome =
            reclaimer.retry(&self.objects, || objects::commit_batch(&self.objects, batch));
        activity.note_failure(self.catalog(), &outcome);
        let Some((infos, size)) = outcome? else { return Ok(Vec::new()) };
        activity.note_commit();
        if size.journal_bytes > 0 {
            activity.set_writable(self.catalog(), true);
        }
        self.upkeeper.after_commit(&self.objects, size);
        Ok(infos)
    }

    /// Reads a whole object into memory, verified. [`Store::object`] reads ranges and streams.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound), or as for [`Object::read_exact_at`].
    pub fn get(&self, key: &str) -> Result<Vec<u8>> {
        self.get_with_info(key).map(|(bytes, _)| bytes)
    }

    /// Like [`Store::get`], with the version and the attributes that belong to those very bytes.
    ///
    /// # Errors
    /// As for [`Store::get`].
    pub fn get_with_info(&self, key: &str) -> Result<(Vec<u8>, Info)> {
        for _ in 1..GET_ATTEMPTS {
            match self.read_whole(key) {
                Err(error) if error.kind() == ErrorKind::Changed => {}
                outcome => return outcome,
            }
        }
        self.read_whole(key)
    }

    /// What the catalog says of an object. It reads none of the object's bytes.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound); [`InvalidInput`](ErrorKind::InvalidInput) for a bad key;
    /// [`Unavailable`](ErrorKind::Unavailable) or [`Corrupt`](ErrorKind::Corrupt) if no node at
    /// hand can give that part of the catalog; [`Io`](ErrorKind::Io) if the process is out of
    /// descriptors or threads.
    pub fn info(&self, key: &str) -> Result<Info> {
        Ok(Info::of(key.to_owned(), find_entry(self.catalog(), key)?).0)
    }

    /// Opens the current version of an object.
    ///
    /// # Errors
    /// As for [`Store::info`].
    pub fn object(&self, key: &str) -> Result<Object> {
        Ok(Object::new(&self.objects, key, find_entry(self.catalog(), key)?))
    }

    /// Lists, in byte order, the objects whose keys start with `prefix` and come after `after`.
    /// The prefix matches bytes, not path segments: `a` covers `ab` too.
    ///
    /// It reads the catalog a page at a time, so its memory does not grow with the store. A key
    /// that exists throughout is met exactly once; one put or deleted meanwhile may or may not be.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// for key in ["a/1", "a/2", "b/1"] {
    ///     store.put(key, b"")?;
    /// }
    /// let rest = store.list("a/", Some("a/1")).collect::<duplet::Result<Vec<_>>>()?;
    /// assert_eq!(rest.iter().map(|info| info.key()).collect::<Vec<_>>(), ["a/2"]);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// An item is an error if the catalog cannot be read, as for [`Store::info`].
    pub fn list(&self, prefix: &str, after: Option<&str>) -> List {
        List::new(self.objects.catalog.clone(), prefix, after)
    }

    /// Lists one level: the objects whose keys start with `prefix` and have no `/` after it, and one
    /// folder for each group of keys that do. They come in byte order, from the first name that
    /// is greater than `after`. It jumps over what a folder holds, however much that is.
    ///
    /// ```
    /// use duplet::Listed;
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// for key in ["a/1", "a/b/2", "a/b/3", "c"] {
    ///     store.put(key, b"")?;
    /// }
    /// let items = store.list_folder("a/", None).collect::<duplet::Result<Vec<_>>>()?;
    /// assert_eq!(items, [Listed::Object(store.info("a/1")?), Listed::Folder("a/b/".into())]);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`Store::list`].
    pub fn list_folder(&self, prefix: &str, after: Option<&str>) -> ListFolder {
        ListFolder::new(self.list(prefix, after), prefix, after)
    }

    /// The store as this handle sees it now, for reads and listings that must agree with each
    /// other. It does no I/O, so [`Store::refresh`] first to include other processes' commits.
    pub fn view(&self) -> View {
        View::new(&self.objects)
    }

    /// Checks a key before any work is done for it. A key is 1 to 1,024 bytes of UTF-8 without
    /// NUL. It is kept byte for byte, and never used as a file name.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput), naming the rule that the key breaks.
    pub fn check_key(key: &str) -> Result<()> {
        objects::check_key(key)
    }

    /// Deletes an object, durably, and frees the packs that nothing else uses. A missing key is an
    /// error here, unlike in [`Batch::delete`].
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound), or as for [`Store::commit`].
    pub fn delete(&self, key: &str) -> Result<()> {
        self.commit(Batch::of_strict_delete(key)).map(drop)
    }

    /// Takes on all that other processes have committed. With nothing new, it costs a few system
    /// calls a node.
    ///
    /// # Errors
    /// [`NoQuorum`](ErrorKind::NoQuorum) if too few nodes are sound to be sure of that.
    pub fn refresh(&self) -> Result<()> {
        self.catalog().refresh(Freshness::Commits)?;
        self.objects.packs.close_outdated();
        Ok(())
    }

    /// Makes final whether a commit that ended in [`OutcomeUnknown`](ErrorKind::OutcomeUnknown)
    /// has taken effect, so that reading afterwards tells which. Any write that succeeds does the
    /// same, and this changes nothing else.
    ///
    /// # Errors
    /// As for [`Store::commit`]. The outcome is then still open, so call it again later.
    pub fn settle(&self) -> Result<()> {
        self.catalog().settle()?;
        self.objects.packs.close_outdated();
        self.upkeeper.after_commit(&self.objects, CommitSize::default());
        Ok(())
    }

    /// Gives each node that has missed one of this handle's commits, by being slow or silent, the
    /// [time to wake](crate::Options::wake_time), and then brings its catalog up to date. It is for a
    /// program that is about to exit, and does no I/O if no node is behind and no disk has had
    /// [errors](crate::NodeHealth) that are yet to be recorded. A drop waits only for writes that are under
    /// way and making progress.
    ///
    /// # Errors
    /// As for [`Store::commit`]. Earlier commits are durable all the same.
    pub fn catch_up_nodes(&self) -> Result<()> {
        self.catalog().catch_up_nodes()?;
        // A handle that has only read, or been refused, must not start to write now.
        if self.objects.activity.has_written() && self.health().writable {
            self.catalog().record_errors()?;
        }
        Ok(())
    }

    /// The layout of puts that name none.
    pub fn layout(&self) -> Layout {
        self.objects.default_layout()
    }

    /// Whether the last look at the nodes found enough of them to show every commit. It is false
    /// when [`stale_ok`](crate::Options::stale_ok) was needed to open the store.
    pub fn is_current(&self) -> bool {
        self.catalog().view().is_current
    }
}

/// Health and maintenance.
impl Store {
    /// Looks at every node, and compares the shards that it lists with the catalog. It changes no
    /// data, and knows only of damage that has been met. It reads a pack only if so many of its
    /// shards are known to be damaged that nothing else can tell what is left, and then 1 GiB at most.
    ///
    /// # Errors
    /// [`NoQuorum`](crate::ErrorKind::NoQuorum) if too few nodes are sound, unless the store was
    /// opened with [`stale_ok`](crate::Options::stale_ok).
    pub fn status(&self) -> Result<Status> {
        self.status_with_progress(|_| ())
    }

    /// Like [`Store::status`], and calls `report` on this thread after every few thousand packs. Its
    /// bytes are those of the packs whose shards have been looked for, and not bytes that are read.
    ///
    /// # Errors
    /// As for [`Store::status`].
    pub fn status_with_progress(&self, report: impl Fn(&Progress)) -> Result<Status> {
        let on_listed = |done_bytes| {
            report(&Progress {
                done_bytes,
                total_bytes: self.catalog().state().usage.stored_bytes,
            });
        };
        let (mut status, _) = health::assess(&self.objects, &[], DOUBT_BUDGET_BYTES, &on_listed)?;
        status.warnings.extend(self.upkeeper.warning(&self.objects));
        Ok(status)
    }

    /// What this handle knows of the store, from memory. It does no I/O and cannot fail, so it suits
    /// a health check on every request. It is as fresh as the handle's last write, [`Store::refresh`],
    /// status or maintenance.
    pub fn health(&self) -> Health {
        Health::of(&self.objects, &self.upkeeper)
    }

    /// Does all that is safe without an operator: it mends what is known to be wrong, brings nodes
    /// that have returned up to date, scrubs and mends what is due, and deletes the snapshots that have
    /// expired. It never replaces a disk.
    ///
    /// A pack is due once after it is written, and then every 30 days, or as
    /// [`older_than`](Maintenance::older_than) says. With nothing due it costs about two calls of
    /// [`Store::status`], so a watchdog may call it every few minutes, with a
    /// [time limit](Maintenance::max_time) and a [rate](Maintenance::bytes_per_second).
    ///
    /// # Errors
    /// As for [`Store::repair`].
    pub fn maintain(&self, options: &Maintenance) -> Result<Report> {
        self.unattended.run(&self.objects, options)
    }

    /// The counters of each seat that has a listed location, in seat order. It does no I/O.
    pub fn counters(&self) -> Vec<NodeCounters> {
        health::counters(&self.catalog().view())
    }

    /// Reads and verifies every shard, parity too, and each node's catalog. It changes no object,
    /// and remembers the damage it found and when each pack was verified.
    ///
    /// # Errors
    /// [`NoQuorum`](ErrorKind::NoQuorum) as for [`Store::status`];
    /// [`Cancelled`](ErrorKind::Cancelled). Damage is no error: the report lists it.
    pub fn scrub(&self, options: &Maintenance) -> Result<Report> {
        Operation::new(&self.objects, options).run("scrub", maintenance::scrub)
    }

    /// Finds what [`Store::scrub`] would, or with [`Maintenance::known_only`] takes only what is
    /// known, and mends it on the nodes that are there. The most endangered packs go first, and
    /// an object that is beyond repair is reported, and its shards are left as they are. Blocks that
    /// the nodes cannot give are taken from any replaced or drained disk that is listed.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// store.put("big", &vec![7; 100_000])?;
    /// std::fs::remove_dir_all(dir.path().join("node-1/shards"))?;
    /// let report = store.repair(&duplet::Maintenance::new().known_only(true))?;
    /// assert_eq!((report.shards_rebuilt, report.healthy), (1, true));
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`NoQuorum`](crate::ErrorKind::NoQuorum) if too few nodes are sound to know the latest
    /// state; [`Cancelled`](crate::ErrorKind::Cancelled).
    pub fn repair(&self, options: &Maintenance) -> Result<Report> {
        Operation::new(&self.objects, options).run("repair", maintenance::repair)
    }

    /// Gives each lost or failing node's seat to an empty directory or bucket, and rebuilds its
    /// shards there from the fewest reads. An old disk that still answers keeps its seat until
    /// the new one has every shard that it has; if that cannot be, the report has a
    /// [failure](Report::failures). Afterwards the old disk is never written again, but if it is
    /// listed it still lends its shards where no others will do.
    ///
    /// It needs only enough nodes to read the store. With too few to write, the new nodes are
    /// rebuilt but not yet seated; replace the others, and the store is whole.
    ///
    /// ```
    /// use duplet::{Maintenance, Replacement};
    /// # let dir = tempfile::tempdir()?;
    /// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
    /// store.put("big", &vec![7; 100_000])?;
    /// std::fs::remove_dir_all(dir.path().join("node-1"))?;
    /// assert!(store.replace(&[Replacement::new("node-1")], &Maintenance::new())?.healthy);
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput), with nothing changed, if there is no such
    /// node, or the new location is in use, is another store's, is too small, or was a mount point
    /// and no longer is. Otherwise as for [`Store::repair`].
    pub fn replace(&self, replacements: &[Replacement], options: &Maintenance) -> Result<Report> {
        Operation::new(&self.objects, options)
            .run("replace", |it| maintenance::replace(it, self.node_list(), replacements))
    }

    /// Gives each location a new seat, and returns the seats' names. New packs use them at once;
    /// [`Store::rebalance`] moves old shards there. A node that is in the store already keeps its
    /// seat, and stops draining if it was; a draining node may also be given by its name.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput), with nothing changed, if a location holds
    /// another store or overlaps a node, or the store would pass 256 nodes. Otherwise as for
    /// [`Store::commit`], but that any failure after the first seat was given is
    /// [`OutcomeUnknown`](ErrorKind::OutcomeUnknown). A rerun finishes.
    pub fn add(&self, locations: impl IntoIterator<Item: Into<Location>>) -> Result<Vec<String>> {
        let locations: Vec<_> = locations.into_iter().map(Into::into).collect();
        maintenance::add(
            &Operation::new(&self.objects, &Maintenance::new()),
            self.node_list(),
            &locations,
        )
    }

    /// Moves a node's shards to the others, and then takes it out of the store. `node` is a seat's
    /// name or a location. If it is away, its shards are rebuilt instead.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput), with nothing changed, if there is no such
    /// node, a layout in use needs it, or its shards do not fit elsewhere. Otherwise as for
    /// [`Store::commit`]. A shard that cannot be moved is a [failure](Report::failures), and the
    /// node then stays.
    pub fn drain(&self, node: &str, options: &Maintenance) -> Result<Report> {
        Operation::new(&self.objects, options)
            .run("drain", |it| maintenance::drain(it, self.node_list(), node))
    }

    /// Moves shards from the fullest nodes to the emptiest, until each holds about its share for
    /// its size. No shard moves to where more of its pack would fail together, and a second run
    /// moves none.
    ///
    /// # Errors
    /// As for [`Store::commit`], and [`Cancelled`](ErrorKind::Cancelled).
    pub fn rebalance(&self, options: &Maintenance) -> Result<Report> {
        Operation::new(&self.objects, options).run("rebalance", maintenance::rebalance)
    }

    /// Rewrites the objects under `prefix` in another layout. It matches whole path segments: `old`
    /// or `old/` covers the key `old` and all of `old/`, but not `older`. Without a prefix it takes them all,
    /// and the layout becomes the default. Versions stay the same, and
    /// [pinned](crate::PutOptions::pinned) objects are left as they are.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput) if the layout needs more nodes than the store
    /// has; [`NoQuorum`](ErrorKind::NoQuorum), with nothing changed, if the data would not fit in
    /// it, or too few nodes are well for it to be the default. Otherwise as for [`Store::commit`], and [`Cancelled`](ErrorKind::Cancelled). An object
    /// that cannot be read is a [failure](Report::failures), and stays as it is. Data moves only to
    /// whole packs, so too few nodes for one is a failure too.
    pub fn convert(
        &self,
        layout: &Layout,
        prefix: Option<&str>,
        options: &Maintenance,
    ) -> Result<Report> {
        Operation::new(&self.objects, options)
            .run("convert", |it| maintenance::convert(it, layout, prefix))
    }

    /// Gives back the space of deleted and overwritten objects, and of writes whose process has
    /// died. It also merges small packs, and moves small objects from the catalog into packs.
    ///
    /// A pack that is under 2% garbage is left as it is, so this is no way to erase a secret.
    /// Upkeep does this by itself once garbage nears the size of the live data. On full disks
    /// it works in the space that each node holds back for that.
    ///
    /// # Errors
    /// As for [`Store::commit`], and [`Cancelled`](crate::ErrorKind::Cancelled). Data moves only to whole
    /// packs, so too few nodes with room for one is a [failure](Report::failures).
    pub fn compact(&self, options: &Maintenance) -> Result<Report> {
        Operation::new(&self.objects, options).run("compact", |it| {
            self.upkeeper.give_way(it)?;
            maintenance::compact(it)
        })
    }

    /// Takes a store from format 1 to format 2, and says whether there was that to do. Format 2 opens
    /// as quickly with a million packs as with a few, and its upkeep reads only the part of the catalog
    /// that it changes. There is no way back, and release 1 refuses the store afterwards.
    ///
    /// It rewrites no shard, and is one commit: it takes effect whole or not at all. It reads the whole
    /// catalog, and other writers wait until it ends. If a layout in use [survives](Layout::survives)
    /// more losses than its k - 1, it then raises the write quorum to match, if enough nodes are there.
    ///
    /// # Errors
    /// As for [`Store::commit`]. After [`OutcomeUnknown`](ErrorKind::OutcomeUnknown) the store may be in
    /// either format, with the same objects, and a rerun finishes.
    pub fn upgrade(&self) -> Result<bool> {
        self.catalog().upgrade()
    }

    /// Does all the [upkeep](crate::Upkeep) that is due, on this thread. Unlike [`Store::compact`], it
    /// stops once the store is well within its bounds, and does nothing if it is there already.
    ///
    /// # Errors
    /// As for [`Store::refresh`], and [`Cancelled`](ErrorKind::Cancelled). A step that cannot be taken
    /// is a [failure](Report::failures).
    pub fn run_upkeep(&self, options: &Maintenance) -> Result<Report> {
        self.upkeeper.run(&self.objects, options)
    }

    /// Does this handle's share of the [upkeep](crate::Upkeep), for a program that is about to exit. It
    /// waits for the steps under way, and then takes as many as the handle's own commits call for, and
    /// one more. Dropping a handle instead loses nothing, but leaves that work to the next writer.
    ///
    /// # Errors
    /// [`Cancelled`](ErrorKind::Cancelled). A step that cannot be taken is a [failure](Report::failures).
    pub fn finish_upkeep(&self, options: &Maintenance) -> Result<Report> {
        self.upkeeper.finish(&self.objects, options)
    }
}

impl Store {
    pub(super) fn new(objects: Arc<Objects>, upkeeper: Upkeeper, home: Home) -> Self {
        Self {
            objects,
            upkeeper: Arc::new(upkeeper),
            unattended: Arc::default(),
            home: Arc::new(home),
        }
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.objects.catalog
    }

    fn node_list(&self) -> NodeList<'_> {
        NodeList { catalog: self.catalog(), locations: &*self.home }
    }

    fn read_whole(&self, key: &str) -> Result<(Vec<u8>, Info)> {
        let entry = find_entry(self.catalog(), key)?;
        if let Body::Extents(_) = entry.body {
            let object = Object::new(&self.objects, key, entry);
            return Ok((object.read_to_vec()?, object.info().clone()));
        }
        let (info, body) = Info::of(key.to_owned(), entry);
        let Body::Inline(bytes) = body else { unreachable!("it has no extents") };
        Ok((bytes, info))
    }

    /// The pack that is the whole of the object, if that exists, is pinned and is not empty.
    #[cfg(feature = "pir")]
    pub(crate) fn pinned_pack(&self, key: &str) -> Result<Option<(Info, Arc<crate::pack::Pack>)>> {
        let Some(entry) = self.catalog().get(key)?.filter(|entry| entry.is_pinned) else {
            return Ok(None);
        };
        let (info, body) = Info::of(key.to_owned(), entry);
        let Some(extent) = body.extents().first() else { return Ok(None) };
        let pack = self.objects.packs.open(extent.pack)?;
        let pack = pack.filter(|it| it.geometry.is_pinned && it.geometry.user_bytes == info.size());
        Ok(pack.map(|pack| (info, pack)))
    }

    /// Changes whenever a pack is dropped or a shard is moved.
    #[cfg(feature = "pir")]
    pub(crate) fn pack_generation(&self) -> u64 {
        self.catalog().cluster.generation.load(std::sync::atomic::Ordering::Acquire)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> =
            self.catalog().cluster.nodes().iter().map(|node| node.location.clone()).collect();
        f.debug_struct("Store").field("layout", &self.layout()).field("nodes", &nodes).finish()
    }
}
