//! How long to wait for a slow node.

use std::time::Duration;

/// What a caller is waiting for, which decides how soon it leaves a slow node behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// A probe of directories for a reader.
    ReadProbe,
    /// A probe for a writer or for maintenance, or one that includes buckets.
    WriteProbe,
    /// A step of a commit.
    Commit,
    /// A listing, a removal or a measure of free space.
    Maintenance,
    /// Something that nothing stored depends on, such as a session's lock.
    Hint,
    /// A step that needs every node.
    All,
}

impl Wait {
    /// `io_timeout` is how long to wait for a node that the caller cannot do without.
    pub fn timeouts(self, io_timeout: Duration) -> Timeouts {
        let grace = match self {
            Self::ReadProbe => Duration::from_millis(300),
            Self::Hint => Duration::from_millis(500),
            Self::WriteProbe => Duration::from_millis(1500),
            Self::Commit | Self::Maintenance => Duration::from_secs(2),
            Self::All => Duration::MAX,
        };
        Timeouts::new(grace, io_timeout)
    }
}

/// How long to wait for a node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    /// When the others would do.
    pub grace: Duration,
    /// When they would not.
    pub timeout: Duration,
}

impl Timeouts {
    pub fn new(grace: Duration, timeout: Duration) -> Self {
        Self { grace: grace.min(timeout), timeout }
    }

    /// Whether to give up on a node after `waited`. `stalled` is how long its queue has made no
    /// progress, and `others_took` how long the others needed, if they would do.
    pub fn is_spent(
        self,
        waited: Duration,
        stalled: Duration,
        others_took: Option<Duration>,
    ) -> bool {
        let silent = waited.max(stalled);
        let is_straggler = others_took.is_some_and(|took| waited >= took * 4);
        waited >= self.timeout || (is_straggler && silent >= self.grace)
    }
}
