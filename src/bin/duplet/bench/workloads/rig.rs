//! A throw-away store on real directories, and the mishaps that are staged on it.

use std::path::PathBuf;
use std::{fs, io};

use duplet::{Layout, Maintenance, Options, Replacement, Store};

use super::{Cost, Scratch, Watch, cache, cost_of};

/// The nodes of a store. No `Store` should be open on them while a method moves or removes one.
pub struct Rig {
    pub nodes: Vec<PathBuf>,
    pub watch: Watch,
    _scratch: Vec<Scratch>,
}

impl Rig {
    /// Creates an empty store with a node in each of `dirs`, and more in turn if the layout needs more.
    pub fn create(dirs: &[PathBuf], layout: &Layout, watch: Watch) -> io::Result<Self> {
        let scratch =
            dirs.iter().map(|dir| Scratch::new_in(dir)).collect::<io::Result<Vec<_>>>()?;
        let places = scratch.iter().cycle().take(layout.nodes().max(dirs.len())).enumerate();
        let nodes: Vec<_> =
            places.map(|(seat, dir)| dir.path().join(format!("node-{seat}"))).collect();
        nodes.iter().try_for_each(fs::create_dir)?;
        let rig = Self { nodes, watch, _scratch: scratch };
        rig.options().create_on_nodes(layout)?;
        Ok(rig)
    }

    pub fn options(&self) -> Options {
        Options::new().nodes(self.nodes.iter().map(PathBuf::as_path))
    }

    pub fn open(&self) -> io::Result<Store> {
        Ok(self.options().open_on_nodes()?)
    }

    /// Runs `work` on the store while its first `lost` nodes are away. Packs vary the order of their
    /// columns, so these are no better or worse than any others.
    pub fn without<T>(
        &self,
        lost: usize,
        work: impl FnOnce(&Store) -> io::Result<T>,
    ) -> io::Result<T> {
        let away = |node: &PathBuf| node.with_extension("away");
        let lost = &self.nodes[..lost];
        lost.iter().try_for_each(|node| fs::rename(node, away(node)))?;
        let outcome = self.options().stale_ok(true).open_on_nodes().map_err(io::Error::from);
        let outcome = outcome.and_then(|store| work(&store));
        lost.iter().try_for_each(|node| fs::rename(away(node), node))?;
        outcome
    }

    /// Empties the fullest node, as if its disk had been swapped, and returns its seat. With more
    /// nodes than the layout needs, some may hold nothing.
    pub fn wipe_fullest_node(&self) -> io::Result<usize> {
        let used: Vec<u64> =
            self.open()?.status()?.nodes.iter().map(|node| node.used_bytes).collect();
        let seat = (0..used.len()).max_by_key(|&seat| used[seat]).expect("a store has nodes");
        fs::remove_dir_all(&self.nodes[seat])?;
        fs::create_dir(&self.nodes[seat])?;
        Ok(seat)
    }

    /// Rebuilds that node once it is wiped. Returns the cost, and the bytes written.
    pub fn rebuild_node(&self, seat: usize) -> io::Result<(Cost, u64)> {
        let store = self.open()?;
        let maintenance = Maintenance::new().cancel_when(self.watch.interrupted.clone());
        let mut bytes_written = 0;
        let cost = cost_of(|| {
            let report =
                store.replace(&[Replacement::new(format!("node-{seat}"))], &maintenance)?;
            bytes_written = report.bytes_written;
            if report.healthy {
                Ok(())
            } else {
                Err(io::Error::other("the rebuild left the store short"))
            }
        })?;
        Ok((cost, bytes_written))
    }

    /// Reads the whole store into the system's cache.
    pub fn warm(&self) -> io::Result<()> {
        cache::warm(&self.nodes, &self.watch)
    }
}
