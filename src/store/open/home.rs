//! The store's own directory, and the way from a location to a node.
//!
//! Invariant: `duplet.toml` lists a node before the catalog counts on it, and goes on listing it
//! until the catalog no longer does. It is only ever replaced whole.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::Options;
use super::settings::Settings;
use crate::catalog::{MAX_SEATS, Relist, cannot};
use crate::node::{
    Directory, Environment, Location, Node, NodeIo, Queue, Site, ask, create_dir_durably,
};
use crate::pack::StoreId;
use crate::text::read_text;
use crate::{Error, ErrorKind, Result};

const FILE_NAME: &str = "duplet.toml";
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub(crate) struct Home {
    /// `None` for a store whose program keeps the list of nodes.
    directory: Option<PathBuf>,
    environment: Arc<dyn Environment>,
    memory_map: bool,
    timeout: Duration,
}

/// Without `.` segments or a last slash, so that two spellings compare equal.
fn absolute(path: &Path) -> Result<PathBuf> {
    if path.as_os_str().is_empty() {
        return Err(Error::invalid("a path cannot be empty"));
    }
    let path = std::path::absolute(path)
        .map_err(|cause| Error::io(format_args!("resolve {path:?}"), cause))?;
    Ok(path.components().collect())
}

impl Home {
    pub fn at(directory: &Path, options: &Options) -> Result<Self> {
        Ok(Self { directory: Some(absolute(directory)?), ..Self::nowhere(options) })
    }

    pub fn nowhere(options: &Options) -> Self {
        let environment = options.environment.clone();
        Self {
            directory: None,
            environment,
            memory_map: options.memory_map,
            timeout: options.io_timeout,
        }
    }

    /// What the file says; nothing if there is none.
    pub fn settings(&self) -> Result<Settings> {
        self.read().map(|(settings, _)| settings)
    }

    fn read(&self) -> Result<(Settings, String)> {
        let path = self.directory.as_ref().map(|directory| directory.join(FILE_NAME));
        let Some(path) = path.filter(|path| path.try_exists().unwrap_or(true)) else {
            return Ok(Default::default());
        };
        let text = read_text(&path, MAX_FILE_BYTES, "settings file")?;
        let settings =
            Settings::parse(&text).map_err(|error| error.within(format_args!("{path:?}")))?;
        Ok((settings, text))
    }

    pub fn already_a_store(&self) -> Error {
        let directory = self.directory.clone().unwrap_or_default();
        Error::invalid(format!(
            "{directory:?} already holds a store; see `duplet status`, or choose another directory"
        ))
    }

    /// The nodes that `settings` lists, reusing those of `known` that are the same.
    pub fn listed_nodes(&self, settings: &Settings, known: &[Arc<Node>]) -> Result<Vec<Arc<Node>>> {
        check_count(settings.nodes.len())?;
        let mut unused = known.to_vec();
        let node = |label: &String| {
            if let Some(at) = unused.iter().position(|node| node.location.label() == *label) {
                return Ok(unused.remove(at));
            }
            let mut location = Location { listed_as: Some(label.clone()), ..Location::new(label) };
            if let (Some(path), Some(directory)) = (location.path(), &self.directory) {
                location.text = absolute(&directory.join(path))?.into();
            }
            self.node(settings, location)
        };
        settings.nodes.iter().map(node).collect()
    }

    /// The nodes at locations that a caller gave.
    pub fn given_nodes(
        &self,
        settings: &Settings,
        locations: &[Location],
    ) -> Result<Vec<Arc<Node>>> {
        check_count(locations.len())?;
        let node = |location: &Location| {
            let mut location = location.clone();
            if let Some(path) = location.path() {
                let path = absolute(path)?;
                // A node inside the store's directory moves with it.
                let within =
                    self.directory.as_ref().and_then(|directory| path.strip_prefix(directory).ok());
                location.listed_as =
                    within.and_then(Path::to_str).filter(|it| !it.is_empty()).map(str::to_owned);
                location.text = path.into();
            }
            if self.directory.is_some()
                && (location.io.is_some()
                    || (location.text.to_str().is_none() && location.listed_as.is_none()))
            {
                return Err(Error::invalid(format!(
                    "{FILE_NAME} cannot list the node {location:?}, which is not a UTF-8 path or a \
                     bucket's address; use `create_on_nodes` and `open_on_nodes`"
                )));
            }
            self.node(settings, location)
        };
        locations.iter().map(node).collect()
    }

    fn node(&self, settings: &Settings, mut location: Location) -> Result<Arc<Node>> {
        let label = location.label();
        location.domain = location.domain.or_else(|| settings.domains.get(&label).cloned());
        location.capacity_bytes =
            location.capacity_bytes.or_else(|| settings.capacities.get(&label).copied());
        let io: Arc<dyn NodeIo> = match (&location.io, location.bucket_address()) {
            (Some(io), _) => io.clone(),
            (None, None) => Arc::new(Directory::new(location.text.clone().into(), self.memory_map)),
            (None, Some(_)) if self.directory.is_none() => {
                return Err(Error::invalid(format!(
                    "the node {location:?} needs a [remote.ALIAS] table in {FILE_NAME}; give the store \
                     a directory, or use `Location::object_store`"
                )));
            }
            (None, Some(address)) => {
                let mut fields = address.splitn(3, '/');
                let (alias, bucket) =
                    (fields.next().unwrap_or_default(), fields.next().unwrap_or_default());
                let remote =
                    settings.remotes.iter().find(|remote| remote.alias.eq_ignore_ascii_case(alias));
                let remote = remote.filter(|_| !bucket.is_empty()).ok_or_else(|| Error::invalid(format!(
                    "the node {location:?} must read s3://ALIAS/BUCKET/PREFIX, with a [remote.ALIAS] \
                     table in {FILE_NAME}; add one for {alias:?}"
                )))?;
                let io = open_bucket(remote, bucket, fields.next().unwrap_or_default())?;
                location.capacity_bytes = location.capacity_bytes.or(remote.capacity);
                io
            }
        };
        Ok(Arc::new(Node::new(location, io, &*self.environment)))
    }

    /// Whether `name`, as a user typed it, means this node's location.
    pub fn is_location_of(&self, name: &str, node: &Node) -> bool {
        let location = &node.location;
        let bases = [Some(Path::new("")), self.directory.as_deref()].into_iter().flatten();
        let mut paths = bases.filter_map(|base| absolute(&base.join(name)).ok());
        name.trim_end_matches('/') == location.label().trim_end_matches('/')
            || location.path().is_some_and(|ours| paths.any(|path| path == ours))
    }

    /// Refuses a new node that is, holds or lies in another, and returns the new nodes' sites.
    pub fn check_apart(&self, new: &[Arc<Node>], old: &[(Arc<Node>, Site)]) -> Result<Vec<Site>> {
        let mut all = old.to_vec();
        for node in new {
            let site = ask(node, Queue::Catalog, self.timeout, |node| node.io.site());
            let site = site.map_err(|cause| cannot("look at", node, cause))?;
            let overlaps = |(_, other): &&(Arc<Node>, Site)| {
                other.real_path.starts_with(&site.real_path)
                    || site.real_path.starts_with(&other.real_path)
            };
            if let Some((other, its_site)) = all.iter().find(overlaps) {
                let how = if its_site.real_path == site.real_path {
                    "are the same place"
                } else {
                    "lie one inside the other"
                };
                return Err(Error::invalid(format!(
                    "the nodes {:?} and {:?} {how}; give each node a place of its own",
                    other.location, node.location
                )));
            }
            all.push((node.clone(), site));
        }
        Ok(all.into_iter().skip(old.len()).map(|(_, site)| site).collect())
    }

    /// Lets the catalog find nodes that another process has added.
    pub fn relist(&self) -> Option<Relist> {
        self.directory.as_ref()?;
        let home = self.clone();
        Some(Box::new(move |known| {
            let settings = home.settings().ok()?;
            let is_known =
                |label: &String| known.iter().any(|node| node.location.label() == *label);
            (!settings.nodes.iter().all(is_known))
                .then(|| home.listed_nodes(&settings, known).ok())?
        }))
    }

    /// Lists exactly `nodes`, and keeps the other settings. A garbled file is put aside.
    pub fn write_afresh(&self, id: StoreId, nodes: &[Arc<Node>]) -> Result<()> {
        self.rewrite(|| {
            let (mut settings, old) = self.read().or_else(|error| self.put_aside(error))?;
            settings.id = Some(id);
            settings.nodes.clear();
            nodes.iter().for_each(|node| settings.list(&node.location));
            for node in settings.domains.keys().filter(|node| !settings.nodes.contains(node)) {
                tracing::warn!(
                    target: "duplet",
                    "{node:?} is not listed, so its domain is now only a comment in {FILE_NAME}; \
                     declare it again if the node returns"
                );
            }
            Ok(settings.to_text(&old))
        })
    }

    fn put_aside(&self, why: Error) -> Result<(Settings, String)> {
        if why.kind() != ErrorKind::InvalidInput {
            return Err(why);
        }
        let path = self.directory.clone().unwrap_or_default().join(FILE_NAME);
        let aside = path.with_extension("toml.old");
        std::fs::rename(&path, &aside)
            .map_err(|cause| Error::io(format_args!("put {path:?} aside"), cause))?;
        tracing::warn!(target: "duplet", "{why}; that file is now {aside:?}, and its settings no longer apply");
        Ok(Default::default())
    }

    /// Lists some nodes more, and others no longer.
    pub fn edit(&self, add: &[Arc<Node>], remove: &[Arc<Node>]) -> Result<()> {
        self.rewrite(|| {
            let (mut settings, old) = self.read()?;
            settings
                .nodes
                .retain(|label| remove.iter().all(|node| node.location.label() != *label));
            add.iter().for_each(|node| settings.list(&node.location));
            Ok(settings.to_text(&old))
        })
    }

    fn rewrite(&self, make: impl FnOnce() -> Result<String>) -> Result<()> {
        let Some(directory) = &self.directory else { return Ok(()) };
        let path = directory.join(FILE_NAME);
        let failed = |cause| Error::io(format_args!("write {path:?}"), cause);
        let folder =
            create_dir_durably(directory).and_then(|()| File::open(directory)).map_err(failed)?;
        // Two commands that edit at once must not undo each other.
        folder.lock().map_err(failed)?;
        let write = |text: String| -> io::Result<()> {
            let permissions =
                path.metadata().map_or(Permissions::from_mode(0o666), |old| old.permissions());
            let mut file =
                tempfile::Builder::new().permissions(permissions).tempfile_in(directory)?;
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            folder.sync_all()
        };
        let outcome = make().and_then(|text| write(text).map_err(failed));
        let _ = folder.unlock();
        outcome
    }
}

fn check_count(nodes: usize) -> Result<()> {
    // While a disk is being replaced, both it and its heir are listed.
    if nodes > 2 * MAX_SEATS {
        return Err(Error::invalid(format!(
            "{nodes} nodes are listed, and a store has at most {MAX_SEATS}"
        )));
    }
    Ok(())
}

#[cfg(feature = "s3")]
use crate::node::bucket::open_s3 as open_bucket;

#[cfg(not(feature = "s3"))]
fn open_bucket(remote: &crate::node::Remote, _: &str, _: &str) -> Result<Arc<dyn NodeIo>> {
    Err(Error::invalid(format!(
        "the remote {:?} needs a build of duplet with the feature `s3`",
        remote.alias
    )))
}
