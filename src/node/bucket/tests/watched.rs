//! A bucket in memory that counts its requests, and can refuse some.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::{BoxStream, StreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
    UploadPart,
};
use parking_lot::Mutex;

/// The calls of S3 that a node makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Get,
    Head,
    List,
    Put,
    PutIfAbsent,
    Delete,
    Begin,
    Part(usize),
    Complete,
    Abort,
}

#[derive(Debug, Default)]
struct Log {
    requests: Vec<(Request, Path)>,
    refused: Option<Request>,
    /// The start of the paths whose gets fail, what they fail with, and how many more will.
    get_errors: (&'static str, &'static str, usize),
}

#[derive(Debug, Default)]
pub struct Watched {
    pub memory: InMemory,
    log: Arc<Mutex<Log>>,
}

fn note(log: &Mutex<Log>, request: Request, path: &Path) -> Result<()> {
    let mut log = log.lock();
    log.requests.push((request, path.clone()));
    match log.refused == Some(request) {
        true => Err(Error::NotSupported { source: "refused".into() }),
        false => Ok(()),
    }
}

impl Watched {
    /// The requests since the last call, with their paths.
    pub fn take_log(&self) -> Vec<(Request, Path)> {
        std::mem::take(&mut self.log.lock().requests)
    }

    pub fn take_requests(&self) -> Vec<Request> {
        self.take_log().into_iter().map(|(request, _)| request).collect()
    }

    /// Fails the next `count` gets of paths that start with `prefix`, with this code of S3's.
    pub fn fail_gets(&self, prefix: &'static str, code: &'static str, count: usize) {
        self.log.lock().get_errors = (prefix, code, count);
    }

    pub fn refuse(&self, request: Option<Request>) {
        self.log.lock().refused = request;
    }
}

impl fmt::Display for Watched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Watched")
    }
}

#[async_trait]
impl ObjectStore for Watched {
    async fn put_opts(&self, path: &Path, data: PutPayload, opts: PutOptions) -> Result<PutResult> {
        let request =
            if opts.mode == PutMode::Create { Request::PutIfAbsent } else { Request::Put };
        note(&self.log, request, path)?;
        self.memory.put_opts(path, data, opts).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        opts: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        note(&self.log, Request::Begin, path)?;
        let upload = self.memory.put_multipart_opts(path, opts).await?;
        Ok(Box::new(WatchedUpload { upload, path: path.clone(), log: self.log.clone() }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        note(&self.log, if options.head { Request::Head } else { Request::Get }, path)?;
        if !options.head
            && let (prefix, code, left @ 1..) = &mut self.log.lock().get_errors
            && path.as_ref().starts_with(*prefix)
        {
            *left -= 1;
            return Err(Error::Generic {
                store: "S3",
                source: format!("<Code>{code}</Code>").into(),
            });
        }
        self.memory.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let log = self.log.clone();
        // S3 deletes a thousand objects a request.
        let noted = paths.enumerate().map(move |(index, path)| match (index % 1_000, path?) {
            (0, path) => note(&log, Request::Delete, &path).map(|()| path),
            (_, path) => Ok(path),
        });
        self.memory.delete_stream(noted.boxed())
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        // Any other folder may be a whole bucket, with any number of other people's objects.
        let folder = prefix.filter(|it| it.filename() == Some("shards"));
        let folder = folder.unwrap_or_else(|| panic!("a node listed all that is under {prefix:?}"));
        match note(&self.log, Request::List, folder) {
            Ok(()) => self.memory.list(prefix),
            Err(error) => futures::stream::iter([Err(error)]).boxed(),
        }
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        note(&self.log, Request::List, prefix.expect("a node listed a whole bucket"))?;
        self.memory.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        unreachable!("a node copied {from}")
    }
}

#[derive(Debug)]
struct WatchedUpload {
    upload: Box<dyn MultipartUpload>,
    path: Path,
    log: Arc<Mutex<Log>>,
}

#[async_trait]
impl MultipartUpload for WatchedUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        match note(&self.log, Request::Part(data.content_length()), &self.path) {
            Ok(()) => self.upload.put_part(data),
            refusal => Box::pin(async { refusal }),
        }
    }

    async fn complete(&mut self) -> Result<PutResult> {
        note(&self.log, Request::Complete, &self.path)?;
        self.upload.complete().await
    }

    async fn abort(&mut self) -> Result<()> {
        note(&self.log, Request::Abort, &self.path)?;
        self.upload.abort().await
    }
}
