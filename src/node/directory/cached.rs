//! File access that fails rather than wait for a device. Only Linux can promise that, and only on
//! [some file systems](super::sharing::Promptness). Elsewhere the caller uses the node's queue.

pub(super) use imp::{open, read};

#[cfg(target_os = "linux")]
mod imp {
    use std::fs::File;
    use std::io::{self, IoSliceMut};
    use std::path::Path;

    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
    use rustix::io::{ReadWriteFlags, preadv2};

    pub fn open(path: &Path) -> io::Result<File> {
        // `NONBLOCK` changes nothing for a regular file, and keeps a pipe in its place harmless.
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED)?.into())
    }

    pub fn read(file: &File, offset: u64, out: &mut [u8]) -> bool {
        let wanted = out.len();
        preadv2(file, &mut [IoSliceMut::new(out)], offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
    }
}

#[cfg(not(target_os = "linux"))]
mod imp {
    use std::{fs::File, io, path::Path};

    pub fn open(_: &Path) -> io::Result<File> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    pub fn read(_: &File, _: u64, _: &mut [u8]) -> bool {
        false
    }
}
