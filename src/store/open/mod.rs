//! Creating, opening and attaching a store.

mod home;
mod measure;
mod options;
mod settings;

use std::path::Path;
use std::sync::Arc;

pub(super) use self::home::Home;
pub use self::options::Options;
#[cfg(any(test, feature = "_internals"))]
pub(crate) use self::options::Tuning;
pub(crate) use self::settings::Settings;
use super::{Inner, Store};
use crate::catalog::{Catalog, Founding, MAX_SEATS, cannot};
use crate::format::StoreId;
use crate::node::{Location, Lock, LockGuard, Node, Queue, ask_all};
use crate::runtime::{Wait, Workers};
use crate::{Error, ErrorKind, Layout, Result};

/// Streams and maintenance of one handle have at most this many reads under way.
const RUNNERS: usize = 32;

impl Options {
    /// Creates a store on the [nodes](Self::nodes), or without any on `node-0` and on inside
    /// `directory`, and lists them in `directory/duplet.toml`. A rerun finishes one that was cut
    /// short.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput), with nothing changed, if there are too few or
    /// too many nodes, if one is inside another, or if one already holds a store;
    /// [`Busy`](ErrorKind::Busy) if another process is creating a store on one of them;
    /// [`Io`](ErrorKind::Io) if a node cannot be written, or made [private](Self::private).
    pub fn create(mut self, directory: impl AsRef<Path>, layout: &Layout) -> Result<Store> {
        let home = Home::at(directory.as_ref(), &self)?;
        if self.nodes.is_empty() {
            let node = |seat| Location::new(directory.as_ref().join(format!("node-{seat}")));
            self.nodes = (0..layout.nodes()).map(node).collect();
        }
        self.found(home, layout)
    }

    /// Like [`create`](Self::create), with no directory: the program keeps the list of nodes.
    /// None may be written `s3://`, since only `duplet.toml` says how to reach such a node.
    ///
    /// # Errors
    /// As for [`create`](Self::create).
    pub fn create_on_nodes(self, layout: &Layout) -> Result<Store> {
        let home = Home::nowhere(&self);
        self.found(home, layout)
    }

    /// Opens the store whose nodes `directory/duplet.toml` lists. Opening writes nothing.
    ///
    /// # Errors
    /// [`InvalidInput`](ErrorKind::InvalidInput) if that file is missing or wrong;
    /// [`NoQuorum`](ErrorKind::NoQuorum) if too few nodes are sound, unless
    /// [`stale_ok`](Self::stale_ok); [`Unsupported`](ErrorKind::Unsupported) for a later format;
    /// [`Corrupt`](ErrorKind::Corrupt) if the nodes are of two forks of the store;
    /// [`Io`](ErrorKind::Io) if the file cannot be read, or the process is out of descriptors.
    pub fn open(self, directory: impl AsRef<Path>) -> Result<Store> {
        let directory = directory.as_ref();
        if !self.nodes.is_empty() {
            return Err(Error::invalid(
                "`open` takes its nodes from duplet.toml; use `attach` or `open_on_nodes`",
            ));
        }
        let home = Home::at(directory, &self)?;
        let settings = home.settings()?;
        if settings.nodes.is_empty() {
            return Err(Error::invalid(format!(
                "{directory:?} is not a store: it has no duplet.toml that lists nodes; use `duplet \
                 init` for a new store, or `duplet attach` for nodes that exist"
            )));
        }
        let nodes = home.listed_nodes(&settings, &[])?;
        self.start(home, nodes, settings.id)
    }

    /// Opens the store on the [nodes](Self::nodes), given in any order, with no directory. None
    /// may be written `s3://`.
    ///
    /// # Errors
    /// As for [`open`](Self::open).
    pub fn open_on_nodes(self) -> Result<Store> {
        let home = Home::nowhere(&self);
        let nodes = home.given_nodes(&Settings::default(), &self.nodes)?;
        self.start(home, nodes, None)
    }

    /// Opens the store on the [nodes](Self::nodes), given in any order, and writes
    /// `directory/duplet.toml` again to list them. One that cannot be read, or that is another
    /// store's, becomes `duplet.toml.old`. Disks that have been replaced may be among the nodes.
    ///
    /// # Errors
    /// As for [`open`](Self::open). The file is then left as it was.
    pub fn attach(self, directory: impl AsRef<Path>) -> Result<Store> {
        let home = Home::at(directory.as_ref(), &self)?;
        // A garbled file is what this mends, unless buckets need its tables.
        let has_buckets = self.nodes.iter().any(|node| node.bucket_address().is_some());
        let settings = home
            .settings()
            .or_else(|error| if has_buckets { Err(error) } else { Ok(Settings::default()) })?;
        let nodes = home.given_nodes(&settings, &self.nodes)?;
        // Without the directory at first, or the nodes that the old file lists would count too.
        let trial = self.clone().start(Home::nowhere(&self), nodes.clone(), None)?;
        let id = trial.0.catalog.state().store;
        home.list_attached(id, &nodes, &settings)?;
        self.start(home, nodes, Some(id))
    }

    fn found(self, home: Home, layout: &Layout) -> Result<Store> {
        self.check(layout)?;
        check_width(layout, self.nodes.len())?;
        let settings = home.settings()?;
        let nodes = home.given_nodes(&settings, &self.nodes)?;
        home.check_apart(&nodes, &[])?;
        let config = self.catalog_config();
        let plan = || {
            let founding = Founding::plan(&config, &nodes);
            let is_rerun =
                founding.as_ref().is_ok_and(|it| it.is_rerun && settings.id == Some(it.store));
            if !settings.nodes.is_empty() && !is_rerun {
                return Err(home.already_a_store());
            }
            founding
        };
        let mut founding = plan()?;
        let locks = self.lock_directories(&nodes)?;
        if !locks.is_empty() {
            // Another process may have founded a store there since the plan, and put data in it.
            founding = plan()?;
        }
        let id = founding.store;
        founding.write(&config, &nodes, layout, crate::format::Format::One)?;
        drop(locks);
        home.list_founded(id, &nodes)?;
        let store = self.start(home, nodes, Some(id))?;
        // The first claim is what tells a finished store from one that a rerun may take over.
        store.0.catalog.mend()?;
        Ok(store)
    }

    /// Makes the directories among the `nodes` of a new store, and takes their write locks.
    fn lock_directories(&self, nodes: &[Arc<Node>]) -> Result<Vec<LockGuard>> {
        let directories: Vec<_> =
            nodes.iter().filter(|node| node.location.path().is_some()).cloned().collect();
        let is_private = self.is_private;
        let lock = move |_, node: &Node| {
            if is_private {
                node.io.expect_to_be_private();
            }
            node.io.prepare()?;
            node.io.try_lock(Lock::Write)
        };
        let timeouts = self.catalog_config().timeouts(Wait::All);
        let answers = ask_all(&directories, Queue::Catalog, timeouts, |_| false, lock);
        let mut locks = Vec::new();
        for (node, answer) in directories.iter().zip(answers) {
            let Some(lock) = answer.map_err(|cause| cannot("set up", node, cause))? else {
                let message = format!(
                    "another process is creating or writing a store at {:?}; let it finish, and \
                     then try again",
                    node.location
                );
                return Err(Error::new(ErrorKind::Busy, message));
            };
            locks.push(lock);
        }
        Ok(locks)
    }

    fn start(self, home: Home, nodes: Vec<Arc<Node>>, id: Option<StoreId>) -> Result<Store> {
        if nodes.is_empty() {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "no nodes were given; name at least one",
            ));
        }
        let home = home.of_store(id);
        let catalog = Catalog::open(self.catalog_config(), nodes, id, home.relist())?;
        let runners =
            Workers::new("duplet-run", if self.environment.is_serial() { 0 } else { RUNNERS });
        Ok(Store(Arc::new(Inner {
            catalog,
            options: self,
            home,
            packs: Default::default(),
            former_names: Default::default(),
            space: Default::default(),
            sessions: Default::default(),
            housekeeper: Default::default(),
            runners,
        })))
    }
}

/// Checks that a store of `nodes` can hold packs of `layout`.
pub(super) fn check_width(layout: &Layout, nodes: usize) -> Result<()> {
    let needed = layout.nodes();
    if needed.max(nodes) > MAX_SEATS {
        return Err(Error::invalid(format!(
            "a store has at most {MAX_SEATS} nodes, and this one would have {}; `duplet plan` \
             lists layouts for fewer",
            needed.max(nodes)
        )));
    }
    if nodes >= needed {
        return Ok(());
    }
    let choices = crate::Advice::for_nodes(nodes, None).map(|advice| {
        advice
            .choices()
            .iter()
            .take(3)
            .map(|it| it.layout.to_string())
            .collect::<Vec<_>>()
            .join(", ")
    });
    let choices = choices.map(|choices| format!(", such as {choices}")).unwrap_or_default();
    Err(Error::invalid(format!(
        "the layout {layout} needs {needed} nodes, and there are {nodes}; add nodes, or choose a \
         layout that fits{choices} (see `duplet plan --nodes {nodes}`)"
    )))
}
