//! What to do about an error or a problem, as a value.

/// The next step for an [`Error`](crate::Error) or a [`Problem`](crate::Problem). Each names the
/// call that takes it, and [`command_line`](Self::command_line) gives the same for a shell.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Remedy {
    /// Mend what is known to be wrong: [`Store::maintain`](crate::Store::maintain), or
    /// [`Store::repair`](crate::Store::repair).
    Repair,
    /// [Replace](crate::Store::replace) these nodes, each by the disk at its own location. One
    /// call for them all reads less than one for each.
    ReplaceInPlace(Vec<String>),
    /// [Replace](crate::Store::replace) this node [with](crate::Replacement::with) an empty
    /// location that the caller chooses.
    ReplaceElsewhere(String),
    /// [`Store::scrub`](crate::Store::scrub) finds all the damage.
    Scrub,
    /// [`Store::compact`](crate::Store::compact) gives space back.
    Compact,
    /// [`Store::convert`](crate::Store::convert) rewrites the data in another layout.
    Convert,
    /// [`Store::settle`](crate::Store::settle) makes the outcome of a commit final.
    Settle,
    /// [`Store::status`](crate::Store::status) says how each node stands.
    CheckStatus,
    /// [`Store::list`](crate::Store::list) gives the keys that there are.
    ListKeys,
    /// [`Snapshots::list`](crate::Snapshots::list) gives the snapshots that there are.
    ListSnapshots,
    /// [`Snapshots::delete`](crate::Snapshots::delete) lets go of what only those snapshots hold.
    DeleteSnapshot,
    /// [`Store::upgrade`](crate::Store::upgrade) takes the store to the latest format.
    Upgrade,
    /// [`Options::create`](crate::Options::create) makes a new store.
    Create,
    /// [`Options::attach`](crate::Options::attach) lists the nodes of a store that exists.
    Attach,
    /// [`Advice`](crate::Advice) gives the layouts that fit.
    ChooseLayout,
    /// Raise [`Options::lock_wait`](crate::Options::lock_wait).
    WaitLonger,
    /// Open the store with [`Options::stale_ok`](crate::Options::stale_ok).
    OpenStale,
    /// Put the object [pinned](crate::PutOptions::pinned), for private retrieval.
    Pin,
    /// Publish a lookup table, for private retrieval by key.
    PublishTable,
    /// Let a restore, a copy or a rename of a tree overwrite what is in its way.
    Overwrite,
    /// Take the key as a prefix, with all that is below it.
    Recurse,
    /// Read the object by itself, with [`Store::object`](crate::Store::object).
    GetOne,
    /// Store what the file yields by itself, with [`Store::writer`](crate::Store::writer).
    PutOne,
    /// Let the save of a tree delete the keys whose files are gone.
    DeleteGone,
    /// Raise the number of keys that the save of a tree may delete.
    DeleteMore,
    /// [Delete](crate::Batch::delete) the keys of the tree, if it is meant to be empty.
    DeleteTree,
    /// Save the tree once while forgetting the mount at this key, if its disk is gone for good.
    ForgetMount(String),
}

impl Remedy {
    /// The `duplet` command, or the flag, that does it. `STORE` stands for the store's directory,
    /// and other words in capitals for what the operator must choose.
    ///
    /// ```
    /// let remedy = duplet::Remedy::ReplaceElsewhere("node-2".into());
    /// assert_eq!(remedy.command_line(), "duplet replace STORE node-2 --with NEW");
    /// ```
    pub fn command_line(&self) -> String {
        let line = match self {
            Self::Repair => "duplet repair STORE --known",
            Self::ReplaceInPlace(nodes) => &format!("duplet replace STORE {}", nodes.join(" ")),
            Self::ReplaceElsewhere(node) => &format!("duplet replace STORE {node} --with NEW"),
            Self::Scrub => "duplet scrub STORE",
            Self::Compact => "duplet compact STORE",
            Self::Convert => "duplet convert STORE --layout SPEC",
            Self::Settle => "duplet settle STORE",
            Self::CheckStatus => "duplet status STORE",
            Self::ListKeys => "duplet ls STORE",
            Self::ListSnapshots => "duplet snapshot list STORE",
            Self::DeleteSnapshot => "duplet snapshot delete STORE NAME",
            Self::Upgrade => "duplet upgrade STORE",
            Self::Create => "duplet init STORE NODE...",
            Self::Attach => "duplet attach STORE NODE...",
            Self::ChooseLayout => "duplet plan",
            Self::WaitLonger => "--lock-wait",
            Self::OpenStale => "--stale-ok",
            Self::Pin => "duplet put STORE KEY FILE --pinned",
            Self::PublishTable => "duplet pir table STORE TABLE FILE",
            Self::Overwrite => "--overwrite",
            Self::Recurse => "--recursive",
            Self::GetOne => "duplet get STORE KEY FILE",
            Self::PutOne => "duplet put STORE KEY FILE",
            Self::DeleteGone => "duplet put -r STORE PREFIX DIR --delete",
            Self::DeleteMore => "--max-delete",
            Self::DeleteTree => "duplet rm -r STORE PREFIX",
            Self::ForgetMount(_) => "--forget-mount=KEY",
        };
        line.to_owned()
    }
}
