//! One handle's catalog. Each method hands its work to the part that does it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{Checkpointer, Flush};
use super::commit::{GROUP_BYTES, Needs, Outcome, Transaction, commit_group, unrecorded_errors};
use super::draft::Draft;
use super::lookup::{HasIndex, HolderScan, Lookup, VerifiedRuns, paged};
use super::scan::Scan;
use super::workspace::{Kept, Workspace};
use crate::cluster::{self, Cluster, ClusterView, Config, Marker, Relist};
use crate::format::{
    DiskId, Entry, Format, PackId, PackRecord, Roster, Seat, SeatId, StoreId, rows,
};
use crate::index::{Holds, Index, Packs, State, policy};
use crate::log::{self, Follower, Freshness, Group, GroupQueue, IsWhole, Start, Writer};
use crate::node::Node;
use crate::runtime::Mutex;
use crate::{Error, ErrorKind, Result};

const PAGE_PACKS: usize = 512;

pub(crate) struct Catalog {
    pub cluster: Arc<Cluster>,
    index: Arc<Index>,
    follower: Arc<Follower>,
    writer: Writer,
    queue: GroupQueue<(Needs, Transaction), Outcome>,
    /// After a checkpoint fails, the journal's length at which to try again.
    retry_checkpoint_at: AtomicU64,
    workspace: Mutex<Kept>,
}

impl HasIndex for Catalog {
    fn lookup(&self) -> Lookup<'_> {
        Lookup { index: &self.index, follower: &self.follower, held: None }
    }
}

impl Catalog {
    /// `store` says which store is meant. Without it, that is the one which most nodes belong to.
    pub fn open(
        config: Config,
        nodes: Vec<Arc<Node>>,
        store: Option<StoreId>,
        relist: Option<Relist>,
    ) -> Result<Self> {
        let cluster = Arc::new(Cluster::new(config, nodes, store, relist));
        let index = Arc::new(Index::new(cluster.clone()));
        let follower = Arc::new(Follower::new(cluster.clone(), index.clone()));
        follower.refresh(Freshness::Nodes)?;
        Ok(Self {
            cluster,
            index,
            writer: Writer::new(follower.clone()),
            follower,
            queue: GroupQueue::new(GROUP_BYTES),
            retry_checkpoint_at: AtomicU64::new(0),
            workspace: Mutex::new(Kept::default()),
        })
    }

    /// Brings this handle up to date, and returns what it then knows of the nodes.
    pub fn refresh(&self, freshness: Freshness) -> Result<Arc<ClusterView>> {
        self.writer.refresh(freshness)
    }

    /// The nodes, as they were last seen.
    pub fn view(&self) -> Arc<ClusterView> {
        self.cluster.view()
    }

    /// The latest state that this handle has taken on. It never changes.
    pub fn state(&self) -> Arc<State> {
        self.index.state()
    }

    /// The latest state, whose runs and packs stay until [`Holds::release_state`].
    pub fn hold_state(&self) -> Arc<State> {
        self.index.hold_state()
    }

    pub fn holds(&self) -> &Holds {
        &self.index.holds
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.lookup().read(|index| index.entry(key))
    }

    pub fn pack(&self, id: PackId) -> Result<Option<Arc<PackRecord>>> {
        self.lookup().read(|index| index.pack(id))
    }

    /// The packs in order of id. One that is there throughout is met once.
    pub fn packs(
        &self,
        mut after: Option<PackId>,
    ) -> impl Iterator<Item = Result<(PackId, Arc<PackRecord>)>> + '_ {
        paged(move || {
            let page = self.lookup().read(|index| index.packs_after(after, PAGE_PACKS))?;
            after = page.last().map(|&(id, _)| id);
            Ok(after.map(|_| page))
        })
    }

    /// How many packs to hold in memory at a time. Format 1 has them all there anyway, and a bucket
    /// can only list all of its shards, so there it is all of them.
    pub fn window_packs(&self) -> usize {
        let has_bucket = self.view().disks().any(|it| it.node.capabilities().has_costly_requests);
        if has_bucket || !self.has_pack_index() {
            usize::MAX
        } else {
            self.cluster.config.window_packs
        }
    }

    /// The pack that files a shard under `id`: the pack of that id, or one whose shard was moved.
    pub fn pack_filed_under(&self, id: PackId) -> Result<Option<PackId>> {
        self.lookup().read(|index| match index.pack(id)? {
            Some(_) => Ok(Some(id)),
            None => index.pack_of_moved_shard(id),
        })
    }

    /// Up to `limit` packs that have garbage, those with the greatest share of it first.
    pub fn emptiest_packs(&self, limit: usize) -> Result<Packs> {
        self.lookup().read(|index| index.emptiest_packs(limit))
    }

    /// Up to `limit` packs that are worth merging with others.
    pub fn small_packs(&self, limit: usize) -> Result<Packs> {
        self.lookup().read(|index| index.small_packs(limit))
    }

    /// Whether [`Self::entries_in`] reads only what concerns the packs that it is given.
    pub fn has_pack_index(&self) -> bool {
        self.state().format == Format::Two
    }

    /// The entries that have an extent in one of `packs`, retained ones too. One may come more than once.
    pub fn entries_in<'a>(
        &'a self,
        packs: &'a BTreeSet<PackId>,
    ) -> impl Iterator<Item = Result<(String, Entry)>> + 'a {
        let mut holders = self.has_pack_index().then(|| HolderScan::new(packs));
        let mut all = Scan::new("", "");
        paged(move || {
            if let Some(holders) = &mut holders {
                return holders.next_page(self.lookup());
            }
            while let Some((key, entry)) = all.next(self)? {
                if entry.body.extents().iter().any(|extent| packs.contains(&extent.pack)) {
                    return Ok(Some(vec![(key, entry)]));
                }
            }
            Ok(None)
        })
    }

    /// The inline entries that are in the memtable, and so cost no reading.
    pub fn recent_inline_entries(&self) -> Result<Vec<(String, Entry)>> {
        let mut inline = Vec::new();
        for (key, row) in &self.state().memtable.rows {
            if let Some(value) = row
                && rows::has_entry(key)
                && Entry::inline_bytes_of(value) > 0
            {
                inline.push((key.to_string(), Entry::decode(key, value)?));
            }
        }
        Ok(inline)
    }

    pub fn verify_runs(&self) -> Result<VerifiedRuns> {
        self.lookup().verify_runs(&self.cluster)
    }

    /// Runs `transaction` on the latest state, and commits what it drafts. Also returns the packs
    /// that the commit dropped, whose shards may now be removed.
    pub fn commit<T: Send + 'static>(
        &self,
        needs: Needs,
        transaction: impl FnOnce(&mut Draft<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(T, Packs)> {
        let transaction: Transaction = Box::new(|draft| Ok(Box::new(transaction(draft)?)));
        let lead = |group: &mut Group<'_, _, _>| {
            let commit = |guard: &mut log::CommitGuard<'_>| {
                Ok(commit_group(guard, &self.cluster, &self.index, group.take()))
            };
            let outcomes = self.writer.with_guard(Start::Resume, commit);
            outcomes
                .unwrap_or_else(|error| group.take().iter().map(|_| Err(error.clone())).collect())
        };
        let outcome = self.queue.submit((needs, transaction), needs.growth_bytes, lead);
        let died = || Error::new(ErrorKind::OutcomeUnknown, "the committing thread died");
        let (value, dropped) = outcome.ok_or_else(died)??;
        Ok((*value.downcast().expect("it is this transaction's value"), dropped))
    }

    /// Makes final the outcome of every commit that failed part-way, by committing after it.
    pub fn settle(&self) -> Result<()> {
        self.commit(Needs::default(), |_| Ok(())).map(drop)
    }

    /// Commits the disks' errors that no commit has taken along yet, if there are any.
    pub fn record_errors(&self) -> Result<()> {
        if unrecorded_errors(&self.cluster, &self.state()).is_empty() {
            Ok(())
        } else {
            self.settle()
        }
    }

    /// Gives silent nodes the time to wake, and then the commits of this handle that they have missed.
    pub fn catch_up_nodes(&self) -> Result<()> {
        self.writer.catch_up_nodes()
    }

    /// The time as the catalog records it: of a scrub, or of a snapshot's expiry.
    pub fn now_nanos(&self) -> u64 {
        let since_1970 =
            self.cluster.config.environment.now().duration_since(std::time::UNIX_EPOCH);
        since_1970.map_or(0, |time| time.as_nanos().try_into().unwrap_or(u64::MAX))
    }

    /// Opens a new epoch, which brings the journal of every node that is there up to date.
    pub fn mend(&self) -> Result<()> {
        self.writer.with_guard(Start::Afresh, |_| Ok(()))
    }

    /// Marks a listed node and gives it a new seat, if it still has the marker that it was `seen` with.
    pub fn add_seat(&self, node: &Arc<Node>, seen: Option<Marker>) -> Result<SeatId> {
        let seat = log::add_seat(&self.writer, &self.cluster.config, node, seen)?;
        // The seat is given, whether or not the nodes still answer.
        let _ = self.follower.refresh(Freshness::NodesForWriting);
        Ok(seat)
    }

    /// Marks a node as the replacement of a seat's disk, if it still has the marker that it was `seen` with.
    pub fn mark_replacement(
        &self,
        node: &Arc<Node>,
        seat: &Seat,
        seen: Option<Marker>,
    ) -> Result<()> {
        let disk = DiskId(self.cluster.config.environment.random());
        let marker =
            Marker { store: self.cluster.store(), seat: seat.id, disk, replaces: Some(seat.disk) };
        let mut shards = BTreeSet::new();
        for pack in self.packs(None) {
            shards.extend(pack?.1.files().filter(|it| it.0 == seat.id).map(|(_, file)| file));
        }
        cluster::mark_replacement(&self.cluster.config, node, marker, seen, shards)
    }

    /// Seats each replacement that `is_whole` or whose old disk is gone, and retires the old disks.
    pub fn seat_whole_replacements(&self, is_whole: IsWhole<'_>) -> Result<()> {
        self.writer.with_guard(Start::SeatingReplacements(is_whole), |_| Ok(()))
    }

    /// Commits the roster that `edit` makes of the latest state, if it makes one.
    pub fn edit_roster(&self, edit: impl FnOnce(&State) -> Result<Option<Roster>>) -> Result<()> {
        self.writer.with_guard(Start::Resume, |guard| match edit(&self.state())? {
            Some(roster) => log::change_roster(guard, roster),
            None => Ok(()),
        })
    }

    /// Lowers k to what the layouts in use call for, so that writes need no more nodes than that.
    pub fn relax_k(&self) -> Result<()> {
        self.edit_roster(|state| {
            let k = state.k_in_use();
            Ok((k < state.roster.k).then(|| state.roster.joint(k)))
        })
    }

    pub fn is_checkpoint_due(&self) -> bool {
        let can_append = self.view().found.iter().all(|found| found.node.capabilities().can_append);
        let state = self.state();
        policy::is_flush_due(&state, self.checkpointer().journal_limit(&state), can_append)
            && state.journal_bytes >= self.retry_checkpoint_at.load(Relaxed)
    }

    pub fn is_checkpoint_overdue(&self) -> bool {
        let state = self.state();
        policy::is_flush_overdue(&state, self.checkpointer().journal_limit(&state))
    }

    /// Flushes the memtable if that is due. It holds the commit lock for a bounded time.
    pub fn checkpoint_if_due(&self) -> Result<()> {
        if !self.is_checkpoint_due() {
            return Ok(());
        }
        let outcome = self.writer.with_guard(Start::Resume, |guard| {
            if self.is_checkpoint_due() {
                self.checkpointer().flush(guard, Flush::AsDue)
            } else {
                Ok(())
            }
        });
        let retry_at = if outcome.is_ok() { 0 } else { self.state().journal_bytes / 4 * 5 };
        self.retry_checkpoint_at.store(retry_at, Relaxed);
        outcome
    }

    /// Makes one run of all rows, under the commit lock. For full disks, where two steps would not fit.
    pub fn checkpoint_fully(&self) -> Result<()> {
        self.flush(Flush::WithAllRuns)
    }

    /// Makes a checkpoint in the least space: it shortens the journal, and rewrites no run.
    pub fn checkpoint_frugally(&self) -> Result<()> {
        self.flush(Flush::Alone)
    }

    /// Empties the journal, and gives back the space of dead rows if there is much of it.
    pub fn compact_index(&self, keep_going: &dyn Fn() -> bool) -> Result<()> {
        let state = self.state();
        if policy::has_waste(&state)
            && state.run_bytes() <= self.checkpointer().journal_limit(&state)
        {
            return self.flush(Flush::WithAllRuns);
        }
        self.flush(Flush::Everything)?;
        if !policy::has_waste(&self.state()) {
            return Ok(());
        }
        self.checkpointer().merge(|state| state.runs.len(), keep_going)
    }

    /// The size of the merge of runs that is due, if one is.
    pub fn due_merge_bytes(&self) -> Option<u64> {
        let state = self.state();
        let runs = &state.runs[..policy::runs_to_merge(&state)];
        runs.iter().map(|run| run.at.bytes()).reduce(u64::saturating_add)
    }

    /// Makes the merge that is due, outside the commit lock, unless `keep_going` says to stop.
    pub fn merge_runs(&self, keep_going: &dyn Fn() -> bool) -> Result<()> {
        self.checkpointer().merge(policy::runs_to_merge, keep_going)
    }

    /// Takes the store to format 2, and says whether it was in format 1.
    pub fn upgrade(&self) -> Result<bool> {
        self.writer.with_guard(Start::Afresh, |guard| {
            let is_upgraded = self.checkpointer().upgrade(guard)?;
            // The upgrade stands without this. If too few nodes are there for the higher k, `status`
            // says what the store falls short of, and a rerun or the next pack raises it.
            let _ = log::raise_k(guard, self.state().k_in_use());
            Ok(is_upgraded)
        })
    }

    pub fn workspace(&self) -> Workspace<'_> {
        Workspace { cluster: &self.cluster, index: &self.index, kept: &self.workspace }
    }

    fn flush(&self, how: Flush) -> Result<()> {
        self.writer.with_guard(Start::Resume, |guard| self.checkpointer().flush(guard, how))
    }

    fn checkpointer(&self) -> Checkpointer<'_> {
        let journal_bytes = self.cluster.config.journal_bytes;
        Checkpointer { writer: &self.writer, index: &self.index, journal_bytes }
    }
}
