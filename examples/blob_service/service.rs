//! A blob service: files are stored under their digests, and a manifest gives them names.
//!
//! Invariant: the manifest names only blobs that are there. So a blob is committed before the
//! manifest that names it, and deleted only together with the manifest that drops its last name.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::time::Duration;

use duplet::{
    Batch, Condition, ErrorKind, Maintenance, Object, Problem, ProblemKind, PutOptions,
    Replacement, Store, Version, View,
};
use sha2::{Digest, Sha256};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const MANIFEST: &str = "manifest";
const ATTEMPTS: usize = 10;

/// The order in which an upload is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    BlobFirst,
    /// The planted bug. It passes every test in which nothing crashes.
    ManifestFirst,
}

pub struct Service {
    pub store: Store,
    pub order: Order,
}

/// Each name's blob, and the version at which that was read.
#[derive(Default)]
struct Manifest {
    blobs: BTreeMap<String, String>,
    version: Option<Version>,
}

impl Service {
    /// Stores `body`, which can be read only once, under `name`.
    pub fn upload(&self, name: &str, mut body: impl Read) -> Result<()> {
        let (mut writer, mut digest) = (self.store.writer(PutOptions::new())?, Sha256::new());
        let mut piece = vec![0; 64 << 10];
        while let bytes @ 1.. = body.read(&mut piece)? {
            digest.update(&piece[..bytes]);
            writer.write_all(&piece[..bytes])?;
        }
        let digest: String = digest.finalize().iter().map(|byte| format!("{byte:02x}")).collect();
        let (key, mut blob) = (format!("blobs/{digest}"), writer.finish()?);
        blob.set_attribute("sha256", digest)?;
        let mut batch = Batch::new();
        batch.put(&key, blob, Condition::Always);

        if self.order == Order::ManifestFirst {
            self.set_name(name, Some(&key))?;
            return Ok(self.commit(&mut batch)?);
        }
        self.commit(&mut batch)?;
        self.set_name(name, Some(&key))
    }

    /// The manifest and the blob are of one moment, and no later upload breaks the download.
    pub fn download(&self, name: &str) -> Result<Option<Object>> {
        let view = self.store.view();
        Ok(Manifest::read(&view)?.blobs.get(name).map(|key| view.object(key)).transpose()?)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.set_name(name, None)
    }

    /// One round of a watchdog. It returns the problems that need a person.
    pub fn watch(&self) -> Result<Vec<Problem>> {
        let gently = Maintenance::new().max_time(Duration::from_secs(60));
        if self.store.maintain(&gently)?.healthy {
            return Ok(Vec::new());
        }
        // A disk that is only unplugged may come back. A blank one was put there to be used.
        let problems = self.store.status()?.problems.into_iter();
        let blank = problems.filter(|problem| problem.kind == ProblemKind::NodeBlank);
        let replacements: Vec<_> = blank.filter_map(|it| it.node).map(Replacement::new).collect();
        if !replacements.is_empty() && self.store.replace(&replacements, &gently)?.healthy {
            return Ok(Vec::new());
        }
        Ok(self.store.status()?.problems)
    }

    /// Changes the manifest by compare-and-swap, and deletes a blob that has lost its last name.
    fn set_name(&self, name: &str, key: Option<&str>) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let (mut manifest, mut batch) = (Manifest::read(&self.store.view())?, Batch::new());
            let old = match key {
                Some(key) => manifest.blobs.insert(name.to_owned(), key.to_owned()),
                None => manifest.blobs.remove(name),
            };
            if let Some(key) = key.filter(|_| self.order == Order::BlobFirst) {
                // Another thread may have removed the last name of the same bytes just now.
                batch.check(key, Condition::Present);
            }
            if let Some(old) = old.filter(|old| manifest.blobs.values().all(|key| key != old)) {
                batch.delete(old, Condition::Always);
            }
            let mut writer = self.store.writer(PutOptions::new())?;
            serde_json::to_writer(&mut writer, &manifest.blobs)?;
            let unchanged = manifest.version.map_or(Condition::Absent, Condition::Is);
            batch.put(MANIFEST, writer.finish()?, unchanged);
            match self.commit(&mut batch) {
                Err(error)
                    if error.kind() == ErrorKind::Conflict && error.key() == Some(MANIFEST) => {}
                // The change is the same however often it is made, so it can be made again.
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => self.store.settle()?,
                outcome => return Ok(outcome?),
            }
        }
        Err(io::Error::other("the manifest keeps changing").into())
    }

    /// A batch that is refused keeps its objects, so a short outage costs no second upload. A real
    /// service would wait between the tries.
    fn commit(&self, batch: &mut Batch) -> duplet::Result<()> {
        for _ in 1..ATTEMPTS {
            match self.store.try_commit(batch) {
                Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::NoQuorum) => {}
                outcome => return outcome.map(drop),
            }
        }
        self.store.try_commit(batch).map(drop)
    }
}

impl Manifest {
    fn read(view: &View) -> Result<Self> {
        match view.object(MANIFEST) {
            Ok(object) => Ok(Self {
                blobs: serde_json::from_reader(object.reader())?,
                version: Some(object.info().version()),
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(error.into()),
        }
    }
}
