//! The parts that a handle's readers, writers and maintenance share.

use std::sync::Arc;

use super::activity::Activity;
use super::open_packs::OpenPacks;
use super::reclaim::Reclaimer;
use super::session::Sessions;
use super::space::Space;
use super::write::Sharing;
use crate::catalog::Catalog;
use crate::codec::BLOCK_BYTES;
use crate::format::{Format, max_cell_bytes};
use crate::runtime::{Environment, Workers};
use crate::{Error, Layout, Result};

/// Streams and maintenance of one handle have at most this many stripes under way.
const STRIPE_WORKERS: usize = 32;

/// One handle's data path. It only holds the parts; each has its own interface.
pub(crate) struct Objects {
    pub catalog: Arc<Catalog>,
    pub settings: PackSettings,
    pub activity: Activity,
    pub packs: OpenPacks,
    pub space: Space,
    pub sessions: Sessions,
    pub sharing: Sharing,
    pub reclaimer: Reclaimer<Self>,
    /// Runs the reads of stripes that streams and maintenance start ahead of their use.
    pub stripe_workers: Workers,
}

impl Objects {
    /// `reclaim` frees space for a write that lacks it, and says whether it could.
    pub fn new(
        catalog: Catalog,
        settings: PackSettings,
        reclaim: fn(&Arc<Self>) -> bool,
    ) -> Arc<Self> {
        let catalog = Arc::new(catalog);
        let threads =
            if catalog.cluster.config.environment.is_serial() { 0 } else { STRIPE_WORKERS };
        Arc::new(Self {
            settings,
            activity: Activity::default(),
            packs: OpenPacks::new(catalog.clone()),
            space: Space::new(catalog.clone()),
            sessions: Sessions::new(catalog.clone()),
            sharing: Sharing::new(),
            reclaimer: Reclaimer::new(reclaim),
            stripe_workers: Workers::new("duplet-run", threads),
            catalog,
        })
    }

    pub fn environment(&self) -> &dyn Environment {
        &*self.catalog.cluster.config.environment
    }

    pub fn format(&self) -> Format {
        self.catalog.state().format
    }

    /// The layout of puts that name none.
    pub fn default_layout(&self) -> Layout {
        self.catalog.state().default_layout().clone()
    }
}

/// The sizes that decide where a new object's bytes go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PackSettings {
    /// The most user bytes of a new pack.
    pub pack_bytes: u64,
    /// `None` leaves the cell size to the layout.
    pub cell_bytes: Option<usize>,
    /// An object up to this size may ride inline in its record.
    pub inline_bytes: usize,
    /// An object under this size waits in memory for its commit, and shares a pack.
    pub staged_bytes: usize,
}

impl PackSettings {
    /// Checks that packs of `layout` can be written with this cell size.
    pub fn check(&self, layout: &Layout) -> Result<()> {
        let most = max_cell_bytes(layout);
        match self.cell_bytes {
            Some(bytes) if !(1..=most).contains(&bytes) || !bytes.is_multiple_of(BLOCK_BYTES) => {
                Err(Error::invalid(format!(
                    "a cell of {layout} cannot have {bytes} bytes; use a multiple of 4096 up to {most}"
                )))
            }
            _ => Ok(()),
        }
    }
}
