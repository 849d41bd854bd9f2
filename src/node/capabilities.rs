//! What a kind of storage can do. The layers above adapt to these answers, and never ask which
//! kind of storage gave them.

/// What a node can do. None of it changes while the node is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Capabilities {
    /// Whether a journal or a shard can grow as one file. If not, each record is an object of its
    /// own, and reading a journal costs a request for each.
    pub can_append: bool,
    /// Whether a lock ends with its holder's process, and is cheap to try. If not, it is a lease.
    /// [`NodeIo::locks_exclude`](super::NodeIo::locks_exclude) says whether it reaches every writer.
    pub has_locks: bool,
    /// Whether the node draws on free space that can be measured, and held back in files.
    pub has_free_space: bool,
    /// Whether its files have owners and permissions, which `chown` can change.
    pub has_owners: bool,
    /// Whether a read that fails for no stated reason points to a bad sector. If not, it is more
    /// likely the network's fault, and says nothing of the bytes.
    pub has_sectors: bool,
    /// Whether each request is a round trip to a server, and so costs about as much as moving a
    /// megabyte.
    pub has_costly_requests: bool,
}

impl Capabilities {
    pub const DIRECTORY: Self = Self {
        can_append: true,
        has_locks: true,
        has_free_space: true,
        has_owners: true,
        has_sectors: true,
        has_costly_requests: false,
    };

    #[cfg(any(test, feature = "_buckets", feature = "testing"))]
    pub const BUCKET: Self = Self {
        can_append: false,
        has_locks: false,
        has_free_space: false,
        has_owners: false,
        has_sectors: false,
        has_costly_requests: true,
    };
}
