//! Optimistic transactions: a request decides on what it reads, and commits only if that still holds.
//!
//! Invariant: a request that changes the store takes effect, or is refused, at one commit. So the
//! conditional writes of all processes are linearizable. A refusal needs its commit too, since what a
//! handle reads may be another process's write that never becomes final.

use std::collections::BTreeMap;

use duplet::{Batch, Condition, ErrorKind, Info, Staged, Store};

use super::error::{Error, Result};

/// How often a request decides again because another writer came between.
const ATTEMPTS: usize = 32;

pub struct Transaction<'s> {
    pub store: &'s Store,
    /// What the decision rests on.
    assumptions: Vec<(String, Condition)>,
    /// It checks each assumption as it was made, so a key is read before it is changed.
    pub batch: Batch,
    /// The bytes that the request brought, in order.
    segments: Vec<Staged>,
}

impl<'s> Transaction<'s> {
    fn new(store: &'s Store, segments: Vec<Staged>) -> Self {
        Self { store, assumptions: Vec::new(), batch: Batch::new(), segments }
    }

    /// The object under `key`, if there is one. The transaction commits only if it is still the same.
    pub fn read(&mut self, key: &str) -> Result<Option<Info>> {
        let info = find(self.store, key)?;
        self.assume(key, info.as_ref().map_or(Condition::Absent, |it| Condition::Is(it.version())));
        Ok(info)
    }

    pub fn assume(&mut self, key: &str, condition: Condition) {
        self.assumptions.push((key.to_owned(), condition));
        self.batch.check(key, condition);
    }

    /// Puts the request's bytes under `key`. Nothing may refuse the request after this.
    pub fn put(&mut self, key: &str, attributes: &BTreeMap<String, String>) -> Result<()> {
        let mut segments = std::mem::take(&mut self.segments);
        // A join takes the attributes of its first part.
        for (name, value) in attributes {
            segments[0].set_attribute(name, value)?;
        }
        if segments.len() == 1 {
            self.batch.put(key, segments.remove(0), Condition::Always);
            return Ok(());
        }
        // These keys come and go within the batch, so nobody ever sees them.
        let name = |number| format!("{}s3/segments/{number}", Store::HIDDEN_PREFIX);
        let names: Vec<String> = (0..segments.len()).map(name).collect();
        for (name, segment) in names.iter().zip(segments) {
            self.batch.put(name, segment, Condition::Always);
        }
        self.batch.join(&names, key, Condition::Always);
        for name in names {
            self.batch.delete(name, Condition::Always);
        }
        Ok(())
    }

    /// A batch that changes nothing, and commits only if the assumptions hold.
    fn checks(&self) -> Batch {
        let mut batch = Batch::new();
        for (key, condition) in &self.assumptions {
            batch.check(key, *condition);
        }
        batch
    }
}

/// Commits what `decide` makes of the store. It also returns the object that was written last, if any.
pub fn transact<T>(
    store: &Store,
    mut segments: Vec<Staged>,
    mut decide: impl FnMut(&mut Transaction<'_>) -> Result<T>,
) -> Result<(T, Option<Info>)> {
    let mut attempts = 0;
    loop {
        attempts += 1;
        let mut transaction = Transaction::new(store, segments);
        let decision = decide(&mut transaction);
        let outcome = match decision {
            Ok(_) => store.try_commit(&mut transaction.batch),
            Err(Error::Refused(_)) => store.commit(transaction.checks()),
            Err(Error::Store(error)) => return Err(error.into()),
        };
        match outcome {
            Ok(mut written) => return Ok((decision?, written.pop())),
            Err(error) if error.kind() == ErrorKind::Conflict && attempts < ATTEMPTS => {
                segments = transaction.segments;
                segments.extend(transaction.batch.into_staged());
            }
            Err(error) => {
                if error.kind() == ErrorKind::OutcomeUnknown {
                    // If this works, the client's next read tells for good. If not, the next write does.
                    let _ = store.settle();
                }
                return Err(error.into());
            }
        }
    }
}

/// Refuses a request that is bound to fail, before its body is read. Success promises nothing.
pub fn foresee<T>(store: &Store, check: impl Fn(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
    match check(&mut Transaction::new(store, Vec::new())) {
        Err(Error::Refused(_)) => Ok(transact(store, Vec::new(), check)?.0),
        outcome => outcome,
    }
}

/// The object under `key` as the handle sees it now, if there is one.
pub fn find(store: &Store, key: &str) -> Result<Option<Info>> {
    match store.info(key) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}
