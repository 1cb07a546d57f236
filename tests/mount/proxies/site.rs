//! An origin, a proxy in front of it, and the mount that the proxy caches in.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::support::http::Origin;
use crate::support::proxy::{Apache, Nginx, Outcome, Proxy, Squid};
use crate::support::{Content, Index, Mount, Network, Options, eventually, sys};

pub const FRESH: &str = "Cache-Control: max-age=86400";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Nginx,
    SquidAufs,
    SquidUfs,
    Apache,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::SquidAufs | Self::SquidUfs => "squid",
            Self::Apache => "apache",
        }
    }

    pub fn mount(self) -> Mount {
        Options::new(Index::Log).args(["--proxy", self.name()]).mount()
    }
}

/// The fields are in the order in which they must end.
pub struct Site {
    proxy: Option<Box<dyn Proxy>>,
    pub origin: Origin,
    network: Network,
    pub mount: Mount,
    pub cache: PathBuf,
    kind: Kind,
}

impl Site {
    pub fn start(kind: Kind) -> Self {
        Self::start_in(kind, "")
    }

    /// Only Apache can be given a `directory` of the mount to cache in.
    pub fn start_in(kind: Kind, directory: &str) -> Self {
        Self::start_on(kind, kind.mount(), directory)
    }

    pub fn start_on(kind: Kind, mount: Mount, directory: &str) -> Self {
        let network = Network::loopback_only();
        let cache = mount.path(directory).components().collect();
        let mut site = Self { proxy: None, origin: Origin::start(&network), network, mount, cache, kind };
        site.start_proxy();
        site
    }

    pub fn proxy(&self) -> &dyn Proxy {
        self.proxy.as_deref().unwrap()
    }

    /// Publishes a response and has the proxy store it.
    #[track_caller]
    pub fn store(&self, path: &str, content: Content, headers: &[&str]) {
        self.origin.publish_with(path, content, headers);
        self.refetch(path, content);
    }

    /// Fails the test unless the proxy goes to the origin for the whole of `path`, and stores it.
    #[track_caller]
    pub fn refetch(&self, path: &str, content: Content) {
        assert_eq!(self.proxy().fetch(path, content), Outcome::Miss, "{path}");
        assert_eq!(self.origin.statuses(path).last(), Some(&200), "{path}");
        self.await_heads(path, 1);
    }

    /// Fails the test unless the proxy serves `path` without asking the origin.
    #[track_caller]
    pub fn hit(&self, path: &str, content: Content) {
        let before = self.origin.statuses(path);
        assert_eq!(self.proxy().fetch(path, content), Outcome::Hit, "{path}");
        assert_eq!(self.origin.statuses(path), before, "{path}");
        self.proxy().finish_storing();
    }

    #[track_caller]
    pub fn await_heads(&self, path: &str, count: usize) {
        eventually(&format!("{count} files have the URL of {path}"), || self.heads(path).len() >= count);
        self.proxy().finish_storing();
    }

    /// The files whose `user.cache.url` is that of `path`.
    pub fn heads(&self, path: &str) -> Vec<PathBuf> {
        let url = self.proxy().url(path);
        let has_url = |file: &PathBuf| sys::get_xattr(file, "user.cache.url").is_ok_and(|got| got == url.as_bytes());
        self.files().into_iter().filter(has_url).collect()
    }

    /// Every file of the cache but Squid's journal.
    pub fn files(&self) -> Vec<PathBuf> {
        let mut files = Vec::new();
        collect_files(&self.cache, &mut files);
        files.retain(|file| !file.file_name().unwrap().as_encoded_bytes().starts_with(b"swap.state"));
        files
    }

    #[track_caller]
    pub fn purge_tag(&self, tag: &str) {
        self.mount.control(&format!("changed {tag}")).unwrap();
    }

    #[track_caller]
    pub fn purge_url(&self, path: &str) {
        self.mount.control(&format!("purge-url {}", self.proxy().url(path))).unwrap();
    }

    /// Stops the proxy, remounts, and starts it again.
    #[track_caller]
    pub fn remount(&mut self) {
        self.stop_proxy();
        self.mount.remount();
        self.start_proxy();
    }

    /// Fails the test if the proxy complained, or wrote a head that was not recognised.
    #[track_caller]
    pub fn finish(mut self) {
        self.stop_proxy();
    }

    fn start_proxy(&mut self) {
        let Self { network, mount, origin, .. } = &*self;
        self.proxy = Some(match self.kind {
            Kind::Nginx => Box::new(Nginx::start(network, mount, origin)),
            Kind::SquidAufs => Box::new(Squid::start(network, mount, origin, "aufs")),
            Kind::SquidUfs => Box::new(Squid::start(network, mount, origin, "ufs")),
            Kind::Apache => Box::new(Apache::start(network, mount, origin, &self.cache)),
        });
    }

    #[track_caller]
    fn stop_proxy(&mut self) {
        assert_eq!(self.proxy().complaints(), [""; 0]);
        self.proxy = None;
        self.mount.sync();
        assert_eq!(unrecognised_objects(&self.mount), 0);
    }
}

#[track_caller]
pub fn unrecognised_objects(mount: &Mount) -> u64 {
    let stats: serde_json::Value = serde_json::from_slice(&fs::read(mount.path(".hashcache/stats")).unwrap()).unwrap();
    stats["unrecognised_objects"].as_u64().unwrap()
}

/// The sorted ids in a file's `user.cache.depends`.
#[track_caller]
pub fn tags(file: &Path) -> Vec<String> {
    let value = String::from_utf8(sys::get_xattr(file, "user.cache.depends").unwrap()).unwrap();
    let mut tags: Vec<_> = value.split([',', ' ']).filter(|tag| !tag.is_empty()).map(String::from).collect();
    tags.sort();
    tags
}

fn collect_files(directory: &Path, files: &mut Vec<PathBuf>) {
    let entries = match fs::read_dir(directory) {
        // Reclaimed since it was listed.
        Err(error) if error.kind() == ErrorKind::NotFound => return,
        entries => entries.unwrap(),
    };
    for entry in entries.map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            collect_files(&entry.path(), files);
        } else {
            files.push(entry.path());
        }
    }
}
