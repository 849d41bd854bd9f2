//! The store's own directory, and the way from a location to a node.
//!
//! Invariant: `duplet.toml` lists a node before the catalog counts on it, and goes on listing it
//! until the catalog no longer does. It is only ever replaced whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::options::Options;
use super::settings::Settings;
use super::settings::file::{self, FILE_NAME, Old};
use crate::cluster::{Relist, cannot};
use crate::format::{MAX_SEATS, StoreId};
use crate::maintenance::Locations;
use crate::node::{Directory, Location, Node, NodeIo, Opening, Queue, Site, ask};
use crate::runtime::{Environment, Timeouts, Wait};
use crate::{Error, Reason, Remedy, Result};

#[derive(Clone)]
pub(crate) struct Home {
    /// `None` for a store whose program keeps the list of nodes.
    directory: Option<PathBuf>,
    /// The store that was opened from the directory, which may since have been given to another.
    store: Option<StoreId>,
    environment: Arc<dyn Environment>,
    memory_map: bool,
    timeouts: Timeouts,
}

/// Who named a node: `duplet.toml`, or a caller that is about to use it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Listed,
    Given,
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
            store: None,
            environment,
            memory_map: options.memory_map,
            timeouts: options.policy.timeouts(Wait::All),
        }
    }

    /// This home, as that of `store` if it is known which is meant.
    pub fn of_store(self, store: Option<StoreId>) -> Self {
        Self { store, ..self }
    }

    /// What the file says; nothing if there is none.
    pub fn settings(&self) -> Result<Settings> {
        match &self.directory {
            Some(directory) => file::read(directory).map(|(settings, _)| settings),
            None => Ok(Settings::default()),
        }
    }

    pub fn already_a_store(&self) -> Error {
        let directory = self.directory.clone().unwrap_or_default();
        Error::invalid(format!(
            "{directory:?} already holds a store; open it, or choose another directory"
        ))
        .with_remedy(Remedy::CheckStatus)
        .with_reason(Reason::AlreadyAStore)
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
            self.node(settings, location, Origin::Listed)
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
            self.node(settings, location, Origin::Given)
        };
        locations.iter().map(node).collect()
    }

    fn node(
        &self,
        settings: &Settings,
        mut location: Location,
        origin: Origin,
    ) -> Result<Arc<Node>> {
        let label = location.label();
        location.domain = location.domain.or_else(|| settings.domains.get(&label).cloned());
        location.capacity_bytes =
            location.capacity_bytes.or_else(|| settings.capacities.get(&label).copied());
        let io: Arc<dyn NodeIo> = match (&location.io, location.bucket_address(), &self.directory) {
            (Some(io), ..) => io.clone(),
            (None, None, _) => {
                Arc::new(Directory::new(location.text.clone().into(), self.memory_map))
            }
            (None, Some(_), None) => {
                return Err(Error::invalid(format!(
                    "the node {location:?} needs a [remote.ALIAS] table in {FILE_NAME}; give the store \
                     a directory, or use `Location::object_store`"
                )));
            }
            (None, Some(address), Some(directory)) => {
                let mut fields = address.splitn(3, '/');
                let (alias, bucket) =
                    (fields.next().unwrap_or_default(), fields.next().unwrap_or_default());
                let remote =
                    settings.remotes.iter().find(|remote| remote.alias.eq_ignore_ascii_case(alias));
                let remote = remote.filter(|_| !bucket.is_empty()).ok_or_else(|| Error::invalid(format!(
                    "the node {location:?} must read s3://ALIAS/BUCKET/PREFIX, with a [remote.ALIAS] \
                     table in {FILE_NAME}; add one for {alias:?}"
                )))?;
                let (io_timeout, may_be_away) = (self.timeouts.timeout, origin == Origin::Listed);
                let opening = Opening { directory, io_timeout, may_be_away };
                let io = open_bucket(remote, bucket, fields.next().unwrap_or_default(), opening)?;
                location.capacity_bytes = location.capacity_bytes.or(remote.capacity);
                io
            }
        };
        Ok(Arc::new(Node::new(location, io, &*self.environment)))
    }

    /// Where a node is, and how much room it has.
    pub fn site_of(&self, node: &Arc<Node>) -> Result<Site> {
        let site = ask(node, Queue::Catalog, self.timeouts, |node| node.io.site());
        site.map_err(|cause| cannot("look at", node, cause))
    }

    /// Lets the catalog find nodes that another process has added.
    pub fn relist(&self) -> Option<Relist> {
        self.directory.as_ref()?;
        let home = self.clone();
        Some(Box::new(move |known| {
            let settings = home.settings().ok().filter(|it| !it.is_for_another(home.store))?;
            let is_known =
                |label: &String| known.iter().any(|node| node.location.label() == *label);
            (!settings.nodes.iter().all(is_known))
                .then(|| home.listed_nodes(&settings, known).ok())?
        }))
    }

    /// Changes the settings under their lock. Without a directory, the change is kept nowhere.
    fn edit<T>(&self, change: impl FnOnce(&mut Settings) -> Result<T>) -> Result<T> {
        let Some(directory) = &self.directory else { return change(&mut Settings::default()) };
        let editor = file::Editor::of(directory)?;
        let (old, text) = file::read(directory)?;
        // A list of only the new nodes, or of the nodes of two stores, would open nothing.
        if old.nodes.is_empty() || old.is_for_another(self.store) {
            return Err(Error::invalid(format!(
                "{:?} no longer lists this store's nodes; attach them, and then \
                 run this again",
                directory.join(FILE_NAME)
            ))
            .with_remedy(Remedy::Attach));
        }
        let mut new = old.clone();
        let outcome = change(&mut new)?;
        if new != old {
            editor.replace(&new.to_text(&text), Old::Discard)?;
        }
        Ok(outcome)
    }

    /// Lists the `nodes` of a new store, unless another store has taken the directory meanwhile.
    pub fn list_founded(&self, id: StoreId, nodes: &[Arc<Node>]) -> Result<()> {
        let Some(directory) = &self.directory else { return Ok(()) };
        let editor = file::Editor::creating(directory)?;
        let (settings, text) = file::read(directory)?;
        if !settings.nodes.is_empty() && settings.id != Some(id) {
            return Err(self.already_a_store());
        }
        editor.replace(&listing_only(settings, id, nodes).to_text(&text), Old::Discard)
    }

    /// Lists `nodes` in place of those that `earlier` did, and keeps the other settings. A file that
    /// cannot be read, or that is another store's, is kept under another name.
    pub fn list_attached(
        &self,
        id: StoreId,
        nodes: &[Arc<Node>],
        earlier: &Settings,
    ) -> Result<()> {
        let Some(directory) = &self.directory else { return Ok(()) };
        let editor = file::Editor::creating(directory)?;
        let ((now, text), old) = match file::read(directory) {
            Ok(read) if read.0.is_for_another(Some(id)) => {
                (read, Old::Keep(format!("{FILE_NAME} listed the nodes of another store")))
            }
            Ok(read) => (read, Old::Discard),
            Err(error) if file::is_unusable(&error) => {
                (Default::default(), Old::Keep(format!("{error}; its settings no longer apply")))
            }
            Err(error) => return Err(error),
        };
        let mut nodes = nodes.to_vec();
        if matches!(old, Old::Discard) {
            // An `add` or a `replace` may have listed a node since, which the catalog now counts on.
            let mut added = now.clone();
            added.nodes.retain(|label| !earlier.nodes.contains(label));
            for node in self.listed_nodes(&added, &[])? {
                if nodes.iter().all(|given| given.location.text != node.location.text) {
                    nodes.push(node);
                }
            }
        }
        editor.replace(&listing_only(now, id, &nodes).to_text(&text), old)
    }
}

impl Locations for Home {
    fn open(&self, location: &Location) -> Result<Arc<Node>> {
        Ok(self.given_nodes(&self.settings()?, std::slice::from_ref(location))?.swap_remove(0))
    }

    fn is_location_of(&self, name: &str, node: &Node) -> bool {
        let location = &node.location;
        let bases = [Some(Path::new("")), self.directory.as_deref()].into_iter().flatten();
        let mut paths = bases.filter_map(|base| absolute(&base.join(name)).ok());
        name.trim_end_matches('/') == location.label().trim_end_matches('/')
            || location.path().is_some_and(|ours| paths.any(|path| path == ours))
    }

    fn check_apart(&self, new: &[Arc<Node>], old: &[(Arc<Node>, Site)]) -> Result<Vec<Site>> {
        let mut all = old.to_vec();
        for node in new {
            let site = self.site_of(node)?;
            for (other, its_site) in &all {
                let how = match (site.is_within(its_site), its_site.is_within(&site)) {
                    (false, false) => continue,
                    (true, true) => "are the same place",
                    _ => "lie one inside the other",
                };
                return Err(Error::invalid(format!(
                    "the nodes {:?} and {:?} {how}; give each node a place of its own",
                    other.location, node.location
                )));
            }
            all.push((node.clone(), site));
        }
        let in_use: Vec<_> = old.iter().map(|(_, site)| site).collect();
        for node in new {
            node.io.expect_to_join(&in_use);
        }
        Ok(all.into_iter().skip(old.len()).map(|(_, site)| site).collect())
    }

    fn add(&self, nodes: &[Arc<Node>]) -> Result<()> {
        self.edit(|settings| {
            nodes.iter().for_each(|node| settings.list(&node.location));
            Ok(())
        })
    }

    fn remove(&self, choose: &dyn Fn() -> Result<Vec<Arc<Node>>>) -> Result<Vec<Arc<Node>>> {
        self.edit(|settings| {
            let nodes = choose()?;
            settings.nodes.retain(|label| nodes.iter().all(|it| it.location.label() != *label));
            Ok(nodes)
        })
    }
}

/// `settings`, for the store `id` on exactly `nodes`.
fn listing_only(mut settings: Settings, id: StoreId, nodes: &[Arc<Node>]) -> Settings {
    settings.id = Some(id);
    settings.nodes.clear();
    for node in nodes {
        settings.list(&node.location);
    }
    for node in settings.domains.keys().filter(|node| !settings.nodes.contains(node)) {
        tracing::warn!(
            target: "duplet",
            "{node:?} is not listed, so its domain is now only a comment in {FILE_NAME}; \
             declare it again if the node returns"
        );
    }
    settings
}

fn check_count(nodes: usize) -> Result<()> {
    // While a disk is being replaced, both it and its replacement are listed.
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
fn open_bucket(
    remote: &crate::node::Remote,
    _: &str,
    _: &str,
    _: Opening<'_>,
) -> Result<Arc<dyn NodeIo>> {
    Err(Error::invalid(format!(
        "the remote {:?} needs a build of duplet with the feature `s3`",
        remote.alias
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OURS: StoreId = StoreId([1; 16]);
    const THEIRS: StoreId = StoreId([2; 16]);

    fn nodes(home: &Home, labels: &[&str]) -> Vec<Arc<Node>> {
        let nodes = labels.iter().map(|label| label.to_string()).collect();
        home.listed_nodes(&Settings { nodes, ..Settings::default() }, &[]).unwrap()
    }

    fn founded() -> (tempfile::TempDir, Home) {
        let directory = tempfile::tempdir().unwrap();
        let home = Home::at(directory.path(), &Options::new()).unwrap().of_store(Some(OURS));
        home.list_founded(OURS, &nodes(&home, &["a", "b"])).unwrap();
        (directory, home)
    }

    #[test]
    fn the_slower_of_two_inits_leaves_the_others_list_alone() {
        let (_directory, home) = founded();
        let refusal = home.list_founded(THEIRS, &nodes(&home, &["x", "y"])).unwrap_err();
        assert!(refusal.to_string().contains("already holds a store"), "{refusal}");
        assert_eq!(home.settings().unwrap().nodes, ["a", "b"]);
    }

    #[test]
    fn attach_keeps_a_node_that_was_added_while_it_ran() {
        let (_directory, home) = founded();
        let earlier = home.settings().unwrap();
        home.add(&nodes(&home, &["added"])).unwrap();
        home.list_attached(OURS, &nodes(&home, &["a", "moved"]), &earlier).unwrap();
        assert_eq!(home.settings().unwrap().nodes, ["a", "moved", "added"]);
    }

    #[test]
    fn a_list_that_has_gone_or_become_another_stores_is_neither_edited_nor_followed() {
        let (directory, home) = founded();
        std::fs::remove_file(directory.path().join(FILE_NAME)).unwrap();
        let add = || home.add(&nodes(&home, &["added"])).unwrap_err();
        assert_eq!(add().remedy(), Some(&Remedy::Attach));
        home.list_founded(THEIRS, &nodes(&home, &["x", "y"])).unwrap();
        assert_eq!(add().remedy(), Some(&Remedy::Attach));
        assert_eq!(home.settings().unwrap().nodes, ["x", "y"]);
        assert!(home.relist().unwrap()(&nodes(&home, &["a", "b"])).is_none());
    }

    #[test]
    fn a_node_that_is_listed_while_another_command_chooses_to_unlist_it_stays_listed() {
        let (_directory, home) = founded();
        let nodes = nodes(&home, &["b"]);
        std::thread::scope(|scope| {
            let choose = || {
                scope.spawn(|| home.add(&nodes).unwrap());
                std::thread::sleep(std::time::Duration::from_millis(100));
                Ok(nodes.clone())
            };
            home.remove(&choose).unwrap();
        });
        assert_eq!(home.settings().unwrap().nodes, ["a", "b"]);
    }
}
