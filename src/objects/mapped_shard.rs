//! One shard of a pinned object, mapped into memory for private retrieval.
//!
//! Invariant: a [`MappedShard`] exists only once every block of its file has passed its checksum.
//! What happens to the file after that is for its user to watch, with the means given here.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use memmap2::Mmap;

use crate::codec::{BLOCK_BYTES, accumulate, block_crcs};
use crate::layout::Column;
use crate::pack::{Fault, Pack};
use crate::{Error, Remedy, Result};

pub(crate) struct MappedShard {
    source: Source,
    map: Mmap,
    stamp: Stamp,
    block_sum: Vec<u8>,
}

/// A shard and the file that holds it.
struct Source {
    pack: Arc<Pack>,
    column: Column,
    path: PathBuf,
}

/// What changes when a file is replaced or written to: device, inode, length and time.
type Stamp = (u64, u64, u64, i64, i64);

fn stamp(file: &Metadata) -> Stamp {
    (file.dev(), file.ino(), file.len(), file.mtime(), file.mtime_nsec())
}

impl MappedShard {
    /// Verifies and maps a column that lies on a directory node.
    pub fn open(pack: Arc<Pack>, column: Column) -> Result<Self> {
        let shard = pack.shard(column);
        let Some(root) = shard.node.as_ref().and_then(|node| node.location.path()) else {
            return Err(Error::invalid("only a node that is a directory can be mapped"));
        };
        let path = root.join(shard.file.area().folder()).join(shard.file.to_string());
        let source = Source { pack, column, path };
        let unreadable = |cause| {
            Error::io(format_args!("read the shard {:?}", source.path), cause)
                .within("the store needs a repair")
                .with_remedy(Remedy::Repair)
        };

        let file = File::open(&source.path).map_err(unreadable)?;
        let metadata = file.metadata().map_err(unreadable)?;
        let geometry = source.pack.geometry.clone();
        if metadata.len() != geometry.shard_bytes() {
            return Err(source.damaged("its length is wrong".to_owned()));
        }
        // Plain reads come first, since a bad sector is an error to them and fatal under a map.
        let mut block_sum = vec![0; BLOCK_BYTES];
        let mut buffer = vec![0; geometry.column_bytes(0)];
        for stripe in 0..geometry.stripes() {
            file.read_exact_at(&mut buffer, source.start(stripe)).map_err(unreadable)?;
            source.verify(stripe, &buffer)?;
            let blocks = buffer[..source.cells_bytes()].chunks(BLOCK_BYTES);
            accumulate(&mut block_sum, &blocks.map(|block| (block, 1)).collect::<Vec<_>>());
        }
        // SAFETY: duplet never changes or shortens a published shard; it only replaces or removes
        // the name. We cannot keep another program from doing so, nor a sector from failing. A
        // change is caught by `is_unchanged` or the block sum, and a page that is gone ends the
        // process.
        #[allow(unsafe_code)]
        let map = unsafe { Mmap::map(&file) }.map_err(unreadable)?;
        Ok(Self { source, map, stamp: stamp(&metadata), block_sum })
    }

    /// The stripe's cells, end to end.
    pub fn cells(&self, stripe: u64) -> &[u8] {
        &self.map[self.source.start(stripe) as usize..][..self.source.cells_bytes()]
    }

    /// The XOR of all blocks of all cells, as they were when they were verified.
    pub fn block_sum(&self) -> &[u8] {
        &self.block_sum
    }

    /// Whether the shard's name still leads to the mapped file, and that has not been written to.
    pub fn is_unchanged(&self) -> bool {
        fs::metadata(&self.source.path).is_ok_and(|file| stamp(&file) == self.stamp)
    }

    /// Checks the mapped bytes of a stripe against their checksums.
    pub fn verify(&self, stripe: u64) -> Result<()> {
        let bytes = self.source.pack.geometry.column_bytes(stripe);
        self.source.verify(stripe, &self.map[self.source.start(stripe) as usize..][..bytes])
    }

    /// Notes on the node that the shard is damaged, and gives the error to report.
    pub fn damaged(&self, how: &str) -> Error {
        self.source.damaged(how.to_owned())
    }
}

impl Source {
    fn start(&self, stripe: u64) -> u64 {
        self.pack.geometry.cell_offset(&self.pack.geometry.whole(stripe), 0)
    }

    fn cells_bytes(&self) -> usize {
        self.pack.geometry.rows * self.pack.geometry.cell_bytes
    }

    /// `bytes` are the stripe's cells and then their table of checksums.
    fn verify(&self, stripe: u64, bytes: &[u8]) -> Result<()> {
        let (cells, table) = bytes.split_at(self.cells_bytes());
        let mut found = vec![0; cells.len() / BLOCK_BYTES];
        block_crcs(cells, &mut found);
        let position = self.pack.geometry.position(&self.pack.geometry.whole(stripe), 0);
        match self.pack.shard(self.column).salt.crcs(position, table).eq(found) {
            true => Ok(()),
            false => Err(self.damaged(format!("a block of stripe {stripe} fails its checksum"))),
        }
    }

    fn damaged(&self, how: String) -> Error {
        let path = &self.path;
        let message = format!("the shard {path:?} is damaged ({how}); repair the store");
        self.pack.blame(self.column, Fault::Damaged(how));
        Error::corrupt(message).with_remedy(Remedy::Repair)
    }
}
