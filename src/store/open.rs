//! Creating, opening and attaching a store.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::handle::Store;
use super::home::Home;
use super::options::Options;
use super::settings::Settings;
use crate::catalog::Catalog;
use crate::cluster::{Founding, cannot};
use crate::format::FileName;
use crate::format::StoreId;
use crate::maintenance::{Locations, Upkeeper};
use crate::node::{Location, Lock, LockGuard, Node, Queue, ask_all};
use crate::objects::{Objects, check_width};
use crate::runtime::Wait;
use crate::{Error, ErrorKind, Layout, Reason, Remedy, Result};

impl Store {
    /// Creates a store whose nodes are `node-0` and on, inside `directory`. They share a disk, so
    /// this is for trying things out; [`Options::nodes`] puts them on disks of their own.
    ///
    /// # Errors
    /// As for [`Options::create`].
    pub fn create(directory: impl AsRef<Path>, layout: &Layout) -> Result<Self> {
        Options::new().create(directory, layout)
    }

    /// Opens the store that `directory` lists the nodes of. Opening writes nothing.
    ///
    /// # Errors
    /// As for [`Options::open`].
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(directory)
    }
}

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
    /// [`InvalidInput`](ErrorKind::InvalidInput) if that file is missing or wrong, which
    /// [`Error::reason`] tells apart;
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
            let why = if !directory.exists() {
                "it does not exist; check its name, create a new store, or attach the nodes of one \
                 whose duplet.toml is lost"
            } else if directory.join(FileName::Marker.to_string()).exists() {
                "it is one of a store's nodes; give the directory that holds duplet.toml"
            } else {
                "it has no duplet.toml that lists nodes; create a new store, or attach the nodes \
                 of one that exists"
            };
            return Err(Error::invalid(format!("{directory:?} is not a store: {why}"))
                .with_remedy(Remedy::Create)
                .with_reason(Reason::NoStore));
        }
        let nodes = home.listed_nodes(&settings, &[])?;
        // The settings show that there is a store, even if none of its disks is mounted.
        self.start(home, nodes, settings.id).map_err(|error| error.with_reason(None))
    }

    /// Opens the store in `directory`, or [creates](Self::create) it if there is none. The
    /// [nodes](Self::nodes) and `layout` apply only to a new store. Any number of processes may
    /// call it at once, and all get the same store.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let start = || duplet::Options::new().open_or_create(dir.path(), &"simplex:2".parse()?);
    /// start()?.put("key", b"kept")?;
    /// assert_eq!(start()?.get("key")?, b"kept");
    /// # Ok::<(), duplet::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`open`](Self::open) and [`create`](Self::create). It never makes a new store in the
    /// place of one that it cannot open. If `duplet.toml` is lost and the nodes are not, the reason
    /// is [`AlreadyAStore`](Reason::AlreadyAStore), and [`attach`](Self::attach) mends that.
    pub fn open_or_create(self, directory: impl AsRef<Path>, layout: &Layout) -> Result<Store> {
        let directory = directory.as_ref();
        self.open_or_else_create(
            || Self { nodes: Vec::new(), ..self.clone() }.open(directory),
            |error| error.reason() == Some(Reason::NoStore),
            || self.clone().create(directory, layout),
        )
    }

    /// Like [`open_or_create`](Self::open_or_create), with no directory. It creates the store only
    /// if every node answers, and none holds any data.
    ///
    /// Nothing then remembers that there was a store, so empty mount points look like new disks.
    ///
    /// # Errors
    /// As for [`open`](Self::open) and [`create`](Self::create).
    pub fn open_or_create_on_nodes(self, layout: &Layout) -> Result<Store> {
        self.open_or_else_create(
            || self.clone().open_on_nodes(),
            // A creation that was cut short leaves nodes that are neither blank nor sound.
            |error| error.kind() == ErrorKind::NoQuorum,
            || self.clone().create_on_nodes(layout),
        )
    }

    fn open_or_else_create(
        &self,
        open: impl Fn() -> Result<Store>,
        may_be_missing: impl Fn(&Error) -> bool,
        create: impl Fn() -> Result<Store>,
    ) -> Result<Store> {
        let config = self.catalog_config();
        let deadline = config.lock_deadline();
        loop {
            let not_opened = match open() {
                Err(error) if may_be_missing(&error) => error,
                outcome => return outcome,
            };
            let has_no_store = |error: &Error| error.reason() == Some(Reason::NoStore);
            match create() {
                // Another process is creating it.
                Err(error) if error.kind() == ErrorKind::Busy => {
                    config.back_off(deadline, Duration::from_millis(200))?;
                }
                Err(taken) if taken.reason() == Some(Reason::AlreadyAStore) => {
                    return open()
                        .map_err(|error| if has_no_store(&error) { taken } else { error });
                }
                Err(_) if !has_no_store(&not_opened) => return Err(not_opened),
                outcome => return outcome,
            }
        }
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
        let id = trial.catalog().state().store;
        home.list_attached(id, &nodes, &settings)?;
        self.start(home, nodes, Some(id))
    }

    fn found(self, home: Home, layout: &Layout) -> Result<Store> {
        self.pack_settings().check(layout)?;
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
        founding.write(&config, &nodes, layout, self.format)?;
        drop(locks);
        home.list_founded(id, &nodes)?;
        let store = self.start(home, nodes, Some(id))?;
        // The first claim is what tells a finished store from one that a rerun may take over.
        store.catalog().mend()?;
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
        let objects =
            Objects::new(catalog, self.pack_settings(), crate::maintenance::reclaim_space);
        let upkeeper = Upkeeper::new(&objects, self.upkeep, self.upkeep_limits());
        Ok(Store::new(objects, upkeeper, home))
    }
}
