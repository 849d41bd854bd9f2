//! Copies or renames a key or a prefix within a store, moving no data.
//!
//! Invariant: a rename gives an object its new key and takes its old one in the same commit. However
//! it is stopped, each object has exactly one of the two, and a rerun finds just those that are left.

use super::metadata::HardLink;
use super::namesakes::{namesake, replaces};
use super::prefix::Prefix;
use super::report::Report;
use super::source::look_up;
use super::tally::Tally;
use super::watch::Watch;
use crate::{Batch, Condition, Error, ErrorKind, Info, Remedy, Result, Store};

/// Bounds the memory of a commit, and how long it keeps other writers waiting.
const KEYS_A_COMMIT: usize = 8192;

/// Copies or renames objects with their attributes, moving no data. The report counts them as
/// [`files`](Report::files), but for folders, and their sizes as [`bytes`](Report::bytes).
///
/// ```
/// use duplet::tree::{Transfer, Watch};
/// # let dir = tempfile::tempdir()?;
/// # let store = duplet::Store::create(dir.path(), &"simplex:2".parse()?)?;
/// store.put("inbox/cat.jpg", b"a cat")?;
/// Transfer::new().recursive(true).rename(&store, "inbox", "photos/2026", &Watch::new())?.complete()?;
/// assert_eq!(store.get("photos/2026/cat.jpg")?, b"a cat");
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Transfer {
    recursive: bool,
    overwrite: bool,
}

impl Transfer {
    /// Takes one key, and replaces none. A destination that ends with a slash is a folder, in which
    /// the key keeps its last segment.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes a whole [`Prefix`], in several commits if it is large: `FROM/a` becomes `TO/a`. A folder
    /// that both have stays as the destination has it, unless it may be overwritten.
    #[must_use]
    pub fn recursive(mut self, recursive: bool) -> Self {
        self.recursive = recursive;
        self
    }

    /// Replaces the keys that the destination has.
    #[must_use]
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }

    /// Copies `from` to `to`. The copies of a hard-linked file are linked only to each other.
    ///
    /// # Errors
    /// Before anything is changed: [`NotFound`](ErrorKind::NotFound) if `from` has no key,
    /// [`Conflict`](ErrorKind::Conflict) if a key would be replaced, and
    /// [`InvalidInput`](ErrorKind::InvalidInput) if one would be too long or land within `from`.
    /// Trouble after the first commit is in the report.
    pub fn copy(&self, store: &Store, from: &str, to: &str, watch: &Watch<'_>) -> Result<Report> {
        self.run(Job { store, keeps_source: true, overwrite: self.overwrite }, from, to, watch)
    }

    /// Renames `from` to `to`. If it is stopped it loses nothing, and a rerun finishes it.
    ///
    /// # Errors
    /// As for [`copy`](Self::copy).
    pub fn rename(&self, store: &Store, from: &str, to: &str, watch: &Watch<'_>) -> Result<Report> {
        self.run(Job { store, keeps_source: false, overwrite: self.overwrite }, from, to, watch)
    }

    fn run(&self, job: Job, from: &str, to: &str, watch: &Watch) -> Result<Report> {
        let tally = Tally::new(watch);
        if self.recursive {
            let (from, to) = (Prefix::new(from), Prefix::new(to));
            tally.set_total(job.check_all(&from, &to, &tally)?);
            if let Err(error) = job.take_all(&from, &to, &tally) {
                tally.abort(error);
            }
        } else {
            let pair = job.check_one(from, to)?;
            job.commit(&[&pair], &pair.to, &tally)?;
        }
        tally.finish()
    }
}

/// An object, and the key that it is to have.
struct Pair {
    info: Info,
    to: String,
}

impl Pair {
    fn new(info: Info, from: &Prefix, to: &Prefix) -> Self {
        let to = match info.key().strip_prefix(from.folder()) {
            Some(relative) => [to.folder(), relative].concat(),
            None => to.stem().unwrap_or_default().to_owned(),
        };
        Self { info, to }
    }

    fn is_folder(&self) -> bool {
        is_folder(&self.info)
    }
}

fn is_folder(info: &Info) -> bool {
    info.key().ends_with('/') && info.size() == 0
}

#[derive(Clone, Copy)]
struct Job<'a> {
    store: &'a Store,
    keeps_source: bool,
    overwrite: bool,
}

impl Job<'_> {
    fn check_one(self, from: &str, to: &str) -> Result<Pair> {
        let info = self.store.info(from).map_err(|error| {
            match self.store.list(Prefix::new(from).folder(), None).next() {
                Some(Ok(_)) if error.kind() == ErrorKind::NotFound => {
                    Error::new(error.kind(), format!("{from:?} is a prefix, not a key"))
                        .with_remedy(Remedy::Recurse)
                }
                _ => error,
            }
        })?;
        if is_folder(&info) && self.store.list(from, Some(from)).next().is_some() {
            let message = format!("{from:?} is a folder with keys in it");
            return Err(Error::invalid(message).with_remedy(Remedy::Recurse));
        }
        let to = match to.ends_with('/') {
            true => [Prefix::new(to).folder(), from.rsplit('/').next().unwrap_or(from)].concat(),
            false => to.to_owned(),
        };
        if to == from {
            return Err(Error::invalid(format!("{from:?} is both the source and the destination")));
        }
        let pair = Pair { info, to };
        self.check_free(&pair).map(|()| pair)
    }

    /// Finds whatever would stop the job halfway. Returns the objects' total size.
    fn check_all(self, from: &Prefix, to: &Prefix, tally: &Tally) -> Result<u64> {
        from.check_exists(self.store)?;
        let lands_within = |key: &str| key.starts_with(from.folder()) || Some(key) == from.stem();
        if lands_within(to.folder()) {
            return Err(Error::invalid(format!(
                "{to} lies within {from}; choose a place outside it"
            )));
        }
        let (is_vacant, mut total_bytes) = (to.objects(self.store).next().is_none(), 0u64);
        for info in from.objects(self.store) {
            tally.go_on()?;
            let pair = Pair::new(info?, from, to);
            total_bytes = total_bytes.saturating_add(pair.info.size());
            if lands_within(&pair.to) {
                return Err(Error::invalid(format!(
                    "{:?} would become {:?}, which is within {from}; go by way of another prefix",
                    pair.info.key(),
                    pair.to
                )));
            }
            // The top of the store has no key, so a folder that goes there needs none.
            if !(pair.to.is_empty() && pair.is_folder()) {
                Store::check_key(&pair.to)?;
            }
            if !is_vacant {
                self.check_free(&pair)?;
            }
        }
        Ok(total_bytes)
    }

    fn check_free(self, pair: &Pair) -> Result<()> {
        let there = if self.overwrite { None } else { look_up(self.store, &pair.to)? };
        if there.is_none_or(|there| pair.is_folder() && is_folder(&there)) {
            return Ok(());
        }
        let message = format!("nothing was changed: {:?} already exists", pair.to);
        Err(Error::new(ErrorKind::Conflict, message)
            .with_key(&pair.to)
            .with_remedy(Remedy::Overwrite))
    }

    fn take_all(self, from: &Prefix, to: &Prefix, tally: &Tally) -> Result<()> {
        let (mut objects, mut pairs, mut last) =
            (from.objects(self.store).peekable(), vec![], vec![]);
        while let Some(info) = objects.next().transpose()? {
            // Of a file and a folder of one name, a restore gives the one that was committed later.
            let may_have_namesake = !info.key().ends_with('/')
                && matches!(objects.peek(), Some(Ok(next)) if next.key().starts_with(info.key()));
            let goes_last = may_have_namesake
                && namesake(self.store, info.key())?
                    .is_some_and(|folder| !replaces(&folder, &info));
            if goes_last { &mut last } else { &mut pairs }.push(Pair::new(info, from, to));
            if pairs.len() == KEYS_A_COMMIT {
                self.commit_what_is_left(&std::mem::take(&mut pairs), to, tally)?;
            }
        }
        pairs.append(&mut last);
        pairs.chunks(KEYS_A_COMMIT).try_for_each(|pairs| self.commit_what_is_left(pairs, to, tally))
    }

    /// Passes over the objects that another process has deleted since they were listed.
    fn commit_what_is_left(self, pairs: &[Pair], to: &Prefix, tally: &Tally) -> Result<()> {
        let mut left: Vec<_> = pairs.iter().collect();
        loop {
            tally.go_on()?;
            let error = match self.commit(&left, to.folder(), tally) {
                Err(error) if error.kind() == ErrorKind::NotFound => error,
                outcome => return outcome,
            };
            self.store.refresh()?;
            let tried = left.len();
            left.retain(|pair| !matches!(look_up(self.store, pair.info.key()), Ok(None)));
            if left.len() == tried {
                return Err(error);
            }
        }
    }

    /// `place` is where all of the job's objects go.
    fn commit(self, pairs: &[&Pair], place: &str, tally: &Tally) -> Result<()> {
        let condition = if self.overwrite { Condition::Always } else { Condition::Absent };
        let (mut batch, mut files, mut bytes) = (Batch::new(), 0, 0u64);
        for pair @ Pair { info, to } in pairs.iter().copied() {
            let has_its_folder = pair.is_folder()
                && (to.is_empty()
                    || (!self.overwrite
                        && look_up(self.store, to)?.as_ref().is_some_and(is_folder)));
            match (has_its_folder, self.keeps_source) {
                (true, true) => {}
                (true, false) => batch.delete(info.key(), Condition::Is(info.version())),
                (false, false) => batch.rename(info.key(), to, condition),
                (false, true) => {
                    batch.copy(info.key(), to, condition);
                    if let Some(link) = HardLink::of(info.attributes()) {
                        let mut attributes = info.attributes().clone();
                        link.copied_to(place).spell_into(&mut attributes);
                        batch.check(info.key(), Condition::Is(info.version()));
                        batch.set_attributes(to, attributes, Condition::Always);
                    }
                }
            }
            files += u64::from(!pair.is_folder());
            bytes = bytes.saturating_add(info.size());
        }
        if !batch.is_empty() {
            self.store.commit(batch)?;
            tally.written(files, bytes);
            tally.advance(bytes);
        }
        Ok(())
    }
}
