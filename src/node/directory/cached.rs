//! File access that fails rather than wait for a device. Only Linux can promise that, and only on
//! [some file systems](super::sharing::Promptness). Elsewhere the caller uses the node's queue.

pub(super) use imp::{open, read, read_onto};

#[cfg(target_os = "linux")]
mod imp {
    use std::fs::File;
    use std::io::{self, IoSliceMut};
    use std::os::fd::AsRawFd;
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

    /// Reads into the spare room of `out`, which `rustix` cannot do with these flags.
    #[allow(unsafe_code)]
    pub fn read_onto(file: &File, offset: u64, bytes: usize, out: &mut Vec<u8>) -> bool {
        out.reserve(bytes);
        let room =
            libc::iovec { iov_base: out.spare_capacity_mut().as_mut_ptr().cast(), iov_len: bytes };
        // The call takes the offset as two halves, of which a 64-bit kernel needs only the low one.
        let (low, high) = (offset as libc::c_long, (offset >> 32) as libc::c_long);
        let [descriptor, one, flags] =
            [file.as_raw_fd(), 1, libc::RWF_NOWAIT].map(libc::c_long::from);
        // SAFETY: `room` lies within the capacity of `out`, and the descriptor is open for as long as
        // `file` is. The length grows only by bytes that the kernel has written.
        unsafe {
            let read = libc::syscall(
                libc::SYS_preadv2,
                descriptor,
                &raw const room,
                one,
                low,
                high,
                flags,
            );
            let is_whole = usize::try_from(read) == Ok(bytes);
            if is_whole {
                out.set_len(out.len() + bytes);
            }
            is_whole
        }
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

    pub fn read_onto(_: &File, _: u64, _: usize, _: &mut Vec<u8>) -> bool {
        false
    }
}
