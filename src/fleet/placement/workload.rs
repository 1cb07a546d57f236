//! What the logs asked for.

use std::fmt::Write;
use std::path::PathBuf;

use foldhash::HashMap;

use super::{DocumentId, Fleet, RegionId};
use crate::access_log::{Reader, Request};
use crate::error::Result;

/// For a list of keys. It is also the default `--object-size`.
const ASSUMED_SIZE_BYTES: u64 = 8 << 10;
/// A longer pause ends a session.
const SESSION_GAP_SECS: u32 = 3600;

pub(crate) struct Document {
    /// As it was logged. Bytes that are not UTF-8 are written `\xHH`, as nginx logs them.
    pub url: String,
    /// The largest that was logged, as a transfer that was cut short logs less.
    pub size_bytes: u64,
    pub(super) requests: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub document: DocumentId,
    client: Option<u32>,
    pub time_secs: u32,
}

#[derive(Default)]
pub(crate) struct Workload {
    pub documents: Vec<Document>,
    /// By client, then by time.
    pub(super) visits: Vec<Visit>,
    client_regions: Vec<Option<RegionId>>,
}

#[derive(Default)]
pub(super) struct Builder {
    workload: Workload,
    documents: HashMap<String, DocumentId>,
    clients: HashMap<Box<[u8]>, u32>,
}

impl Builder {
    pub(super) fn add(&mut self, request: Request, fleet: &Fleet) {
        let Workload { documents, visits, client_regions } = &mut self.workload;
        let document = *self.documents.entry(as_text(request.url)).or_insert_with(|| {
            documents.push(Document { url: String::new(), size_bytes: 0, requests: 0 });
            documents.len() - 1
        });
        let Document { size_bytes, requests, .. } = &mut documents[document];
        *size_bytes = request.size_bytes.unwrap_or(ASSUMED_SIZE_BYTES).max(*size_bytes);
        *requests += 1;
        let client = request.client.map(|name| {
            *self.clients.entry(name).or_insert_with_key(|name| {
                client_regions.push(fleet.region_of(name));
                client_regions.len() as u32 - 1
            })
        });
        visits.push(Visit { document, client, time_secs: request.time_secs.unwrap_or(0.0) as u32 });
    }

    pub(super) fn finish(mut self) -> Workload {
        for (url, document) in self.documents {
            self.workload.documents[document].url = url;
        }
        self.workload.visits.sort_by_key(|visit| (visit.client, visit.time_secs));
        self.workload
    }
}

impl Workload {
    pub(crate) fn read(logs: &[PathBuf], fleet: &Fleet, mut warn: impl FnMut(String)) -> Result<Self> {
        let mut builder = Builder::default();
        for path in logs {
            let (mut reader, mut lacks_sizes) = (Reader::open(path)?, false);
            for request in &mut reader {
                let request = request?;
                lacks_sizes |= request.size_bytes.is_none();
                builder.add(request, fleet);
            }
            reader.warning().map(&mut warn);
            if lacks_sizes {
                warn(format!("{} is a list of keys without sizes, so each is taken to be 8K", path.display()));
            }
        }
        Ok(builder.finish())
    }

    /// Of one copy of each document.
    pub(super) fn size_bytes(&self) -> u64 {
        self.documents.iter().fold(0, |sum, document| sum.saturating_add(document.size_bytes))
    }

    pub(super) fn region(&self, visit: &Visit) -> Option<RegionId> {
        self.client_regions[visit.client? as usize]
    }

    pub(crate) fn has_regions(&self) -> bool {
        self.client_regions.iter().any(Option::is_some)
    }

    pub(super) fn sessions(&self) -> impl Iterator<Item = &[Visit]> {
        self.visits.chunk_by(|a, b| {
            a.client.is_some() && a.client == b.client && b.time_secs - a.time_secs <= SESSION_GAP_SECS
        })
    }

    /// The workload of some of the visits, and the id that each of its documents has here.
    pub(super) fn part(&self, visits: &[Visit]) -> (Self, Vec<DocumentId>) {
        let mut part = Self { client_regions: self.client_regions.clone(), ..Self::default() };
        let (mut ids, mut originals) = (HashMap::default(), Vec::new());
        for visit in visits {
            let document = *ids.entry(visit.document).or_insert_with(|| {
                let Document { url, size_bytes, .. } = &self.documents[visit.document];
                part.documents.push(Document { url: url.clone(), size_bytes: *size_bytes, requests: 0 });
                originals.push(visit.document);
                originals.len() - 1
            });
            part.documents[document].requests += 1;
            part.visits.push(Visit { document, ..*visit });
        }
        part.visits.sort_by_key(|visit| (visit.client, visit.time_secs));
        (part, originals)
    }
}

fn as_text(url: Vec<u8>) -> String {
    String::from_utf8(url).unwrap_or_else(|error| {
        let mut text = String::new();
        for chunk in error.as_bytes().utf8_chunks() {
            text.push_str(chunk.valid());
            for byte in chunk.invalid() {
                let _ = write!(text, r"\x{byte:02X}");
            }
        }
        text
    })
}

/// A URL's host and port, if it has them, and the rest.
pub(super) fn split_url(url: &str) -> (&str, &str) {
    match url.split_once("://") {
        Some((scheme, rest)) if scheme.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
            rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()))
        }
        _ => ("", url),
    }
}
