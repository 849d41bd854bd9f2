//! A machine with its own way to the nodes.

use std::fmt;
use std::sync::Arc;

use super::SimNode;
use super::port::{Process, Verdict};
use crate::Location;
use crate::runtime::Mutex;

/// A simulated machine, which may lose sight of nodes that others still reach, or die. Clones
/// share it.
///
/// ```
/// use duplet::testing::{SimHost, SimNode};
/// use duplet::{ErrorKind, Options};
///
/// let (disks, host) = (SimNode::many(3), SimHost::new());
/// let majority = Options::new().nodes(&disks).create_on_nodes(&"simplex:2".parse()?)?;
/// let minority = Options::new().nodes(host.nodes(&disks)).open_on_nodes()?;
/// host.disconnect(&disks[0]);
/// host.disconnect(&disks[1]);
/// assert_eq!(minority.put("key", b"one").unwrap_err().kind(), ErrorKind::NoQuorum);
/// majority.put("key", b"two")?;
/// # Ok::<(), duplet::Error>(())
/// ```
#[derive(Clone)]
pub struct SimHost {
    process: Arc<Process>,
    out_of_reach: Arc<Mutex<Vec<SimNode>>>,
}

impl SimHost {
    /// A machine that reaches every node.
    pub fn new() -> Self {
        let out_of_reach = Arc::<Mutex<Vec<SimNode>>>::default();
        let theirs = out_of_reach.clone();
        let process = Process::new(move |_, node, _| {
            let is_cut_off = theirs.lock().iter().any(|it| it.is(node));
            if is_cut_off { Verdict::Unreachable } else { Verdict::Proceed }
        });
        Self { process, out_of_reach }
    }

    /// The nodes as this machine sees them, for [`Options::nodes`](crate::Options::nodes).
    pub fn nodes(&self, nodes: &[SimNode]) -> Vec<Location> {
        nodes.iter().map(|node| self.process.location(node)).collect()
    }

    /// Fails this machine's requests to the node, until [`heal`](Self::heal). Any lock that it has
    /// there stays until the store gives it up.
    pub fn disconnect(&self, node: &SimNode) {
        self.out_of_reach.lock().push(node.clone());
    }

    /// Lets it reach every node again.
    pub fn heal(&self) {
        self.out_of_reach.lock().clear();
    }

    /// As `kill -9`, for good: its locks are freed, its writes stay as they are, synced or not, and
    /// its stores can change nothing more, not even as they are dropped.
    pub fn kill(&self) {
        self.process.kill();
    }
}

impl Default for SimHost {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SimHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimHost").field("is_dead", &self.process.is_dead()).finish_non_exhaustive()
    }
}
