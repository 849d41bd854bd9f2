//! Measures places before a store is made on them.

use super::home::Home;
use super::options::Options;
use super::settings::Settings;
use crate::Result;
use crate::node::Site;

impl Options {
    /// The name of the disk, pool or server that each of the [nodes](Self::nodes) is on, or would be
    /// made on. Nodes with the same name fail together. Nothing is written.
    ///
    /// # Errors
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a node that is written `s3://`;
    /// [`Io`](crate::ErrorKind::Io) if one cannot be looked at.
    pub fn node_disks(&self) -> Result<Vec<String>> {
        Ok(self.sites()?.into_iter().map(|site| site.device).collect())
    }

    /// The free bytes of each of the [nodes](Self::nodes), as [`Advice::for_sizes`] takes them, or
    /// `None` where no limit is known. Nodes that draw on the same free space get equal shares of
    /// it. Nothing is written.
    ///
    /// [`Advice::for_sizes`]: crate::Advice::for_sizes
    ///
    /// # Errors
    /// As for [`node_disks`](Self::node_disks).
    pub fn node_free_bytes(&self) -> Result<Vec<Option<u64>>> {
        let sites = self.sites()?;
        let share = |site: &Site| {
            let sharers: Vec<_> = sites.iter().filter(|it| it.volume == site.volume).collect();
            // One reading serves a whole volume, so that its nodes compare as equals.
            Some(sharers[0].free_bytes? / sharers.len() as u64)
        };
        Ok(sites.iter().map(share).collect())
    }

    fn sites(&self) -> Result<Vec<Site>> {
        let home = Home::nowhere(self);
        let mut sites = Vec::new();
        for location in self.nodes.chunks(1) {
            for node in home.given_nodes(&Settings::default(), location)? {
                sites.push(home.site_of(&node)?);
            }
        }
        Ok(sites)
    }
}
