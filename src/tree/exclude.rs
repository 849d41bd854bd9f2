//! The patterns of the paths that a tree leaves alone.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::text::read_text;
use crate::{Error, Result};

const MOST_FILE_BYTES: u64 = 1 << 20;

/// Patterns as in a `.gitignore` at the top of the tree. The last one that matches a path decides,
/// and nothing below an excluded folder can be included again.
///
/// ```
/// let exclude = duplet::tree::Exclude::new().patterns(["*.o", "!keep.o", "/cache/"])?;
/// assert!(exclude.covers("src/main.o") && exclude.covers("cache/keep.o"));
/// assert!(!exclude.covers("src/keep.o") && !exclude.covers("src/cache/"));
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Exclude {
    builder: GitignoreBuilder,
    matcher: Gitignore,
}

impl Exclude {
    /// Excludes nothing.
    pub fn new() -> Self {
        Self { builder: GitignoreBuilder::new("."), matcher: Gitignore::empty() }
    }

    /// Adds patterns.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if one is malformed.
    pub fn patterns(mut self, patterns: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        for pattern in patterns {
            self.add(pattern.as_ref())?;
        }
        self.build()
    }

    /// Adds the patterns of a text file, one a line.
    ///
    /// # Errors
    /// Also [`Io`](crate::ErrorKind::Io) if the file cannot be read.
    pub fn file(mut self, path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        for (line, number) in read_text(path, MOST_FILE_BYTES, "pattern file")?.lines().zip(1..) {
            self.add(line)
                .map_err(|error| error.within(format_args!("{path:?}, line {number}")))?;
        }
        self.build()
    }

    /// Whether a path within the tree is excluded. That of a folder ends with a slash.
    pub fn covers(&self, path: &str) -> bool {
        let mut folders = path.match_indices('/').map(|(at, _)| &path[..=at]);
        !self.matcher.is_empty() && (folders.any(|it| self.matches(it)) || self.matches(path))
    }

    /// Like [`covers`](Self::covers), for a path whose folders are known not to be excluded.
    pub(super) fn matches(&self, path: &str) -> bool {
        let name = path.strip_suffix('/').unwrap_or(path);
        !name.is_empty() && self.matcher.matched(name, path.ends_with('/')).is_ignore()
    }

    fn add(&mut self, pattern: &str) -> Result<()> {
        // Each of these would silently match nothing that was meant.
        if pattern.starts_with("- ") || pattern.starts_with("+ ") {
            return Err(Error::invalid(format!(
                "{pattern:?} is a filter rule of rsync; write PATTERN to exclude and !PATTERN to \
                 include, or a backslash first for a name that starts so"
            )));
        }
        if pattern.starts_with([' ', '\t']) && !pattern.trim().is_empty() {
            if pattern.trim_start().starts_with('#') {
                return Ok(());
            }
            return Err(Error::invalid(format!(
                "the pattern {pattern:?} starts with a blank; remove it, or write a backslash first \
                 for a name that starts so"
            )));
        }
        let (negation, path) = pattern.split_at(usize::from(pattern.starts_with('!')));
        let path = if path.starts_with("./") { &path[1..] } else { path };
        match self.builder.add_line(None, &format!("{negation}{path}")) {
            Ok(_) => Ok(()),
            Err(ignore::Error::Glob { err, .. }) => {
                Err(Error::invalid(format!("the pattern {pattern:?} is malformed: {err}")))
            }
            Err(cause) => Err(Error::invalid(cause.to_string())),
        }
    }

    fn build(mut self) -> Result<Self> {
        let unusable = |cause| Error::invalid(format!("the patterns cannot be used: {cause}"));
        self.matcher = self.builder.build().map_err(unusable)?;
        Ok(self)
    }
}

impl Default for Exclude {
    fn default() -> Self {
        Self::new()
    }
}
