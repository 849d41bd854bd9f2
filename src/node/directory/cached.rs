//! File access that fails rather than wait for a device. Only Linux can promise that; elsewhere
//! every call fails, and the caller goes through the node's queue.

pub(super) use imp::{exists, open, read};

#[cfg(target_os = "linux")]
mod imp {
    use std::fs::File;
    use std::io::{self, IoSliceMut};
    use std::path::Path;

    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
    use rustix::io::{ReadWriteFlags, preadv2};

    fn open_with(path: &Path, flags: OFlags) -> io::Result<File> {
        Ok(openat2(CWD, path, flags | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED)?.into())
    }

    pub fn open(path: &Path) -> io::Result<File> {
        // `NONBLOCK` changes nothing for a regular file, and keeps a pipe in its place harmless.
        open_with(path, OFlags::RDONLY | OFlags::NONBLOCK)
    }

    pub fn exists(path: &Path) -> bool {
        open_with(path, OFlags::PATH).is_ok()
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

    pub fn exists(_: &Path) -> bool {
        false
    }

    pub fn read(_: &File, _: u64, _: &mut [u8]) -> bool {
        false
    }
}
