//! Bounds the chunks of an `aws-chunked` body, since `s3s` holds each one whole in memory.
//!
//! Some clients send a whole object as one unsigned chunk, which is cut into small ones here. A signed
//! chunk cannot be cut, so it has a limit.

use futures::{Stream, TryStreamExt};
use hyper::body::Bytes;
use s3s::StdError;

const PIECE_BYTES: usize = 64 << 10;
const MAX_SIGNED_CHUNK_BYTES: usize = 16 << 20;
/// A size, and a signature of 64 digits.
const MAX_LINE_BYTES: usize = 128;

#[derive(Debug, thiserror::Error)]
#[error("a signed chunk may have 16 MiB at most")]
pub struct ChunkTooLarge;

struct Chunks<S> {
    body: S,
    /// What has been taken from the body and not yet passed on.
    unread: Bytes,
    place: Place,
}

enum Place {
    BetweenChunks,
    InUnsignedChunk {
        bytes_left: usize,
    },
    /// After the last chunk. `s3s` has a limit on what follows.
    InTrailer,
}

/// The same payload and trailer as `body`, in chunks of bounded size.
pub fn bounded<S>(body: S) -> impl Stream<Item = Result<Bytes, StdError>>
where
    S: Stream<Item = Result<Bytes, StdError>> + Unpin,
{
    let chunks = Chunks { body, unread: Bytes::new(), place: Place::BetweenChunks };
    futures::stream::try_unfold(chunks, |mut chunks| async move {
        Ok(chunks.next().await?.map(|bytes| (bytes, chunks)))
    })
}

impl<S: Stream<Item = Result<Bytes, StdError>> + Unpin> Chunks<S> {
    async fn next(&mut self) -> Result<Option<Bytes>, StdError> {
        let bytes_left = match self.place {
            Place::InTrailer if self.unread.is_empty() => return self.body.try_next().await,
            Place::InTrailer => return Ok(Some(std::mem::take(&mut self.unread))),
            Place::InUnsignedChunk { bytes_left } => bytes_left,
            Place::BetweenChunks => {
                let mut chunk = self.line().await?;
                let (size, is_signed) = parse_line(&chunk).ok_or("a chunk has no size")?;
                if size == 0 {
                    self.place = Place::InTrailer;
                    return Ok(Some(chunk.into()));
                }
                if is_signed && size > MAX_SIGNED_CHUNK_BYTES {
                    return Err(ChunkTooLarge.into());
                }
                if is_signed {
                    self.copy(size + "\r\n".len(), &mut chunk).await?;
                    return Ok(Some(chunk.into()));
                }
                size
            }
        };
        let size = bytes_left.min(PIECE_BYTES);
        let mut chunk = format!("{size:x}\r\n").into_bytes();
        chunk.reserve_exact(size + "\r\n".len());
        self.copy(size, &mut chunk).await?;
        if size == bytes_left {
            // `s3s` checks that these two bytes are a line end.
            self.copy("\r\n".len(), &mut chunk).await?;
            self.place = Place::BetweenChunks;
        } else {
            chunk.extend_from_slice(b"\r\n");
            self.place = Place::InUnsignedChunk { bytes_left: bytes_left - size };
        }
        Ok(Some(chunk.into()))
    }

    async fn line(&mut self) -> Result<Vec<u8>, StdError> {
        let mut line = Vec::new();
        while !line.ends_with(b"\n") && line.len() < MAX_LINE_BYTES {
            self.copy(1, &mut line).await?;
        }
        Ok(line)
    }

    async fn copy(&mut self, mut bytes: usize, onto: &mut Vec<u8>) -> Result<(), StdError> {
        while bytes > 0 {
            if self.unread.is_empty() {
                self.unread = self.body.try_next().await?.ok_or("the last chunk is missing")?;
            }
            let taken = self.unread.split_to(bytes.min(self.unread.len()));
            onto.extend_from_slice(&taken);
            bytes -= taken.len();
        }
        Ok(())
    }
}

/// The size of the chunk that a line starts, and whether it is signed.
fn parse_line(line: &[u8]) -> Option<(usize, bool)> {
    let line = str::from_utf8(line).ok()?.strip_suffix("\r\n")?;
    let size = line.split(';').next()?;
    Some((usize::from_str_radix(size, 16).ok()?, line.contains(';')))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What comes out when `body` arrives `step` bytes at a time.
    fn cut(body: &[u8], step: usize) -> Result<Vec<Bytes>, StdError> {
        let frames = body.chunks(step).map(|frame| Ok(Bytes::copy_from_slice(frame)));
        futures::executor::block_on(bounded(futures::stream::iter(frames)).try_collect())
    }

    #[test]
    fn a_long_unsigned_chunk_is_cut_however_it_arrives() {
        let (full, trailer) =
            ("x".repeat(PIECE_BYTES), "0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n");
        let body = format!("20001\r\n{full}{full}y\r\n1\r\nz\r\n{trailer}");
        let expected =
            format!("10000\r\n{full}\r\n10000\r\n{full}\r\n1\r\ny\r\n1\r\nz\r\n{trailer}");
        for step in [1, 7, PIECE_BYTES, body.len()] {
            assert!(cut(body.as_bytes(), step).unwrap().concat() == expected.as_bytes(), "{step}");
        }
    }

    #[test]
    fn a_signed_chunk_stays_whole_up_to_its_limit() {
        let body = format!(
            "20000;chunk-signature=1\r\n{}\r\n0;chunk-signature=2\r\n\r\n",
            "x".repeat(0x20000)
        );
        assert!(cut(body.as_bytes(), 1000).unwrap().concat() == body.as_bytes());
        assert!(cut(b"1000001;chunk-signature=1\r\n", 9).unwrap_err().is::<ChunkTooLarge>());
    }

    #[test]
    fn a_body_that_is_cut_short_or_garbled_is_an_error() {
        let endless_line = "0".repeat(200) + "\r\n";
        for body in
            ["", "3\r\nab", "3\r\nabc\r\n", "g\r\n", "\r\n", "3\nabc\r\n0\r\n", &endless_line]
        {
            assert!(cut(body.as_bytes(), 2).is_err(), "{body:?}");
        }
    }
}
