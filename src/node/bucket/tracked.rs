//! Multipart uploads that can be aborted after their process has died.
//!
//! Invariant: an upload's id is stored beside its target before any part is sent, and removed only
//! once the upload has ended. The client cannot list uploads, so that object is how a killed
//! writer's parts come to be listed as an unfinished file, and swept up.

use std::sync::Arc;
use std::{fmt, io};

use async_trait::async_trait;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{MultipartUpload, ObjectStoreExt, PutPayload, PutResult, Result, UploadPart};
use parking_lot::Mutex;

use super::Bucket;
use super::failure::{explain, is_missing};
use super::names::{ObjectName, Piece};
use crate::format::{FileName, Session};

/// Starts an upload, tracked if the service allows it.
pub(super) async fn begin(
    bucket: Arc<Bucket>,
    name: ObjectName,
    owner: Session,
) -> Result<Box<dyn MultipartUpload>> {
    let target = bucket.path(name);
    let Some(uploads) = bucket.extras.uploads.clone() else {
        return bucket.objects.put_multipart(&target).await;
    };
    let id = uploads.create_multipart(&target).await?;
    let tracker = bucket.path(ObjectName { file: name.file, piece: Piece::Upload(owner) });
    let stored = bucket.objects.put(&tracker, format!("{name} {id}").into()).await;
    let upload = Ongoing { bucket, uploads, target, tracker, id, parts: Mutex::default() };
    match stored {
        Ok(_) => Ok(Box::new(Tracked(Arc::new(upload)))),
        Err(error) => upload.abort().await.and(Err(error)),
    }
}

/// Aborts the upload that `owner` left unfinished, if there is one.
pub(super) async fn abort_abandoned(
    bucket: &Arc<Bucket>,
    file: FileName,
    owner: Session,
) -> io::Result<()> {
    let tracker = bucket.path(ObjectName { file, piece: Piece::Upload(owner) });
    let text = match async { bucket.objects.get(&tracker).await?.bytes().await }.await {
        Err(error) if is_missing(&error) => return Ok(()),
        text => text.map_err(explain)?,
    };
    let upload = str::from_utf8(&text).ok().and_then(|text| {
        let (name, id) = text.split_once(' ')?;
        let target = bucket.path(ObjectName::parse(file.area(), name)?);
        let (uploads, tracker) = (bucket.extras.uploads.clone()?, tracker.clone());
        let parts = Mutex::default();
        Some(Ongoing { bucket: bucket.clone(), uploads, target, tracker, id: id.into(), parts })
    });
    match upload {
        Some(upload) => upload.abort().await.map_err(explain),
        None => bucket.delete(vec![tracker]).await,
    }
}

struct Ongoing {
    bucket: Arc<Bucket>,
    uploads: Arc<dyn MultipartStore>,
    target: Path,
    tracker: Path,
    id: String,
    /// One for each part begun, filled in when it has arrived.
    parts: Mutex<Vec<Option<PartId>>>,
}

impl Ongoing {
    async fn abort(&self) -> Result<()> {
        let unless_missing = |error| if is_missing(&error) { Ok(()) } else { Err(error) };
        self.uploads.abort_multipart(&self.target, &self.id).await.or_else(unless_missing)?;
        self.bucket.objects.delete(&self.tracker).await.or_else(unless_missing)
    }
}

struct Tracked(Arc<Ongoing>);

impl fmt::Debug for Tracked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tracked").field(&self.0.target).finish()
    }
}

#[async_trait]
impl MultipartUpload for Tracked {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let upload = self.0.clone();
        let index = upload.parts.lock().len();
        upload.parts.lock().push(None);
        Box::pin(async move {
            let part = upload.uploads.put_part(&upload.target, &upload.id, index, data).await?;
            upload.parts.lock()[index] = Some(part);
            Ok(())
        })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let upload = &self.0;
        let parts: Option<Vec<PartId>> = upload.parts.lock().iter().cloned().collect();
        let parts = parts.expect("an upload is completed only after all of its parts");
        let result = upload.uploads.complete_multipart(&upload.target, &upload.id, parts).await?;
        // The file is there whatever happens now, and a tracker that is left is swept up.
        drop(upload.bucket.objects.delete(&upload.tracker).await);
        Ok(result)
    }

    async fn abort(&mut self) -> Result<()> {
        self.0.abort().await
    }
}
