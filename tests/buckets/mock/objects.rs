//! As much of S3 as a node uses, in memory. Keys must need no escaping.

use std::collections::BTreeMap;
use std::time::SystemTime;

use chrono::{DateTime, Utc};

use super::{Reply, Request};

#[derive(Default)]
pub(super) struct Objects {
    objects: BTreeMap<String, (Vec<u8>, DateTime<Utc>)>,
    /// The parts of each key's unfinished upload.
    uploads: BTreeMap<String, BTreeMap<usize, Vec<u8>>>,
}

impl Objects {
    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.objects.keys()
    }

    pub fn answer(&mut self, request: &Request, body: Vec<u8>) -> Reply {
        let (key, has) = (&request.key, |name| request.query.contains_key(name));
        let is_forbidden =
            request.headers.contains_key("if-none-match") && self.objects.contains_key(key);
        match &*request.method {
            _ if has("uploads") || has("uploadId") => self.upload(request, body),
            "GET" if has("list-type") => self.list(&request.query["prefix"]),
            "GET" | "HEAD" => self.get(request),
            "PUT" if is_forbidden => Reply::error(request, 412, "PreconditionFailed"),
            "PUT" => {
                self.objects.insert(key.clone(), (body, SystemTime::now().into()));
                Reply::new(200, "").with("etag", "\"tag\"")
            }
            "DELETE" => {
                self.objects.remove(key);
                Reply::new(204, "")
            }
            "POST" if has("delete") => self.delete_many(str::from_utf8(&body).unwrap()),
            _ => panic!("unexpected {request:?}"),
        }
    }

    fn get(&self, request: &Request) -> Reply {
        let Some((bytes, written)) = self.objects.get(&request.key) else {
            return Reply::error(request, 404, "NoSuchKey");
        };
        let reply = match request.range() {
            None => Reply::new(200, &**bytes),
            Some((first, _)) if first >= bytes.len() => Reply::error(request, 416, "InvalidRange"),
            Some((first, last)) => {
                let last = last.min(bytes.len() - 1);
                let range = format!("bytes {first}-{last}/{}", bytes.len());
                Reply::new(206, &bytes[first..=last]).with("content-range", range)
            }
        };
        let tag = format!("\"{}\"", written.timestamp_micros());
        reply.with("etag", tag).with("last-modified", written.to_rfc2822())
    }

    fn list(&self, prefix: &str) -> Reply {
        let mut entries = String::new();
        for (key, (bytes, written)) in self.objects.iter().filter(|it| it.0.starts_with(prefix)) {
            let (size, written) = (bytes.len(), written.to_rfc3339());
            entries += &format!(
                "<Contents><Key>{key}</Key><Size>{size}</Size>\
                 <LastModified>{written}</LastModified></Contents>"
            );
        }
        Reply::new(200, format!("<ListBucketResult>{entries}</ListBucketResult>"))
    }

    fn delete_many(&mut self, document: &str) -> Reply {
        let mut entries = String::new();
        for (key, _) in document.split("<Key>").filter_map(|rest| rest.split_once("</Key>")) {
            self.objects.remove(key);
            entries += &format!("<Deleted><Key>{key}</Key></Deleted>");
        }
        Reply::new(200, format!("<DeleteResult>{entries}</DeleteResult>"))
    }

    fn upload(&mut self, request: &Request, body: Vec<u8>) -> Reply {
        let key = &request.key;
        let document = |name: &str, more: &str| {
            Reply::new(200, format!("<{name}><Key>{key}</Key>{more}</{name}>"))
        };
        if request.query.contains_key("uploads") {
            self.uploads.insert(key.clone(), BTreeMap::new());
            return document("InitiateMultipartUploadResult", "<UploadId>id</UploadId>");
        }
        let Some(mut parts) = self.uploads.remove(key) else {
            return Reply::error(request, 404, "NoSuchUpload");
        };
        match &*request.method {
            "PUT" => {
                parts.insert(request.query["partNumber"].parse().unwrap(), body);
                self.uploads.insert(key.clone(), parts);
                Reply::new(200, "").with("etag", "\"tag\"")
            }
            "POST" => {
                let bytes = Vec::from_iter(parts.into_values()).concat();
                self.objects.insert(key.clone(), (bytes, SystemTime::now().into()));
                document("CompleteMultipartUploadResult", "<ETag>\"tag\"</ETag>")
            }
            _ => Reply::new(204, ""),
        }
    }
}
