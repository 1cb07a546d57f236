//! The kernel's table of mounts, which can be read without asking any filesystem.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::store::volume::StorePaths;

pub(super) const SUBTYPE: &str = "hashcachefs";
const MOUNTINFO: &str = "/proc/self/mountinfo";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MountEntry {
    pub mountpoint: PathBuf,
    /// The directory of the filesystem that it shows.
    root: PathBuf,
    id: String,
    parent_id: String,
    device: String,
    kind: String,
    source: String,
}

impl MountEntry {
    fn parse(line: &[u8]) -> Option<Self> {
        let text = |field: &[u8]| String::from_utf8_lossy(&unescape(field)).into_owned();
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [id, parent_id, device, root, mountpoint, ref rest @ ..] = fields[..] else { return None };
        let [kind, source, ..] = *rest.splitn(2, |&field| field == b"-").nth(1)? else { return None };
        // The kernel also says this of a directory whose name it was only told to drop.
        let root = root.strip_suffix(b"//deleted").unwrap_or(root);
        Some(Self {
            mountpoint: OsString::from_vec(unescape(mountpoint)).into(),
            root: OsString::from_vec(unescape(root)).into(),
            id: text(id),
            parent_id: text(parent_id),
            device: text(device),
            kind: text(kind),
            source: text(source),
        })
    }

    /// The kernel reads 128 KiB ahead, which leaves a disk idle between requests. Only root can change that.
    pub(super) fn widen_read_ahead(&self, bytes: usize) {
        if let Err(error) =
            fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", self.device), (bytes >> 10).to_string())
        {
            log::debug!("the kernel's read-ahead stays as it is: {error}");
        }
    }

    pub(crate) fn store(&self) -> StorePaths {
        StorePaths::from_absolute(&self.source)
    }

    pub(crate) fn minor(&self) -> Option<u32> {
        self.device.split_once(':')?.1.parse().ok()
    }

    fn is_cache(&self) -> bool {
        self.kind.strip_prefix("fuse.") == Some(SUBTYPE)
    }
}

pub(crate) struct MountTable(Vec<MountEntry>);

impl MountTable {
    pub(crate) fn read() -> Result<Self> {
        let text = fs::read(MOUNTINFO).map_err(|error| Error::io(format!("cannot read {MOUNTINFO}"), &error))?;
        Ok(Self::parse(&text))
    }

    pub(super) fn parse(text: &[u8]) -> Self {
        Self(text.split(|&byte| byte == b'\n').filter_map(MountEntry::parse).collect())
    }

    /// Whether something is mounted on a file or directory of the cache, or a part of the cache is mounted elsewhere.
    pub(super) fn has_mount_inside(&self, cache: &MountEntry) -> bool {
        let has_child = |place: &MountEntry| self.0.iter().any(|other| other.parent_id == place.id);
        self.places_of(cache).any(|place| place.root.parent().is_some() || has_child(place))
    }

    /// The uppermost mount at the resolved `path`, if it is a cache.
    pub(crate) fn cache_at(&self, path: &Path) -> Option<&MountEntry> {
        let stack = || self.0.iter().filter(|entry| entry.mountpoint == path);
        stack().rfind(|entry| stack().all(|other| other.parent_id != entry.id)).filter(|entry| entry.is_cache())
    }

    /// Like `cache_at`, for a path that a user gave as a mount.
    pub(super) fn require_cache_at(&self, path: &Path) -> Result<&MountEntry> {
        self.cache_at(path).ok_or_else(|| {
            let path = path.display();
            Error::invalid(format!("{path} is not a hashcachefs mount; `findmnt -t fuse.{SUBTYPE}` lists them"))
        })
    }

    /// Like `require_cache_at`, but the mount must show the cache's root, where the control files are.
    pub(crate) fn require_root_at(&self, path: &Path) -> Result<&MountEntry> {
        let entry = self.require_cache_at(path)?;
        if entry.root.parent().is_none() {
            return Ok(entry);
        }
        let (path, root) = (path.display(), entry.root.display());
        Err(Error::invalid(format!("{path} shows only {root} of a cache; give the mount point of the whole")))
    }

    /// Rewrites the resolved `path` to start at the root of the cache of `entry`, if it lies in any mount of that
    /// cache.
    pub(crate) fn path_in(&self, entry: &MountEntry, path: &Path) -> Option<PathBuf> {
        let nearest = path.ancestors().find(|&above| self.0.iter().any(|other| other.mountpoint == above))?;
        let place = self.cache_at(nearest).filter(|&place| self.places_of(entry).any(|other| other == place))?;
        Some(place.root.join(path.strip_prefix(nearest).ok()?).components().collect())
    }

    /// Every mount of the same filesystem as `entry`. The device alone would not do, as its number is reused.
    pub(super) fn places_of(&self, entry: &MountEntry) -> impl Iterator<Item = &MountEntry> {
        self.0.iter().filter(move |other| other.device == entry.device && other.source == entry.source)
    }

    pub(super) fn mounts_of_store(&self, entry: &MountEntry) -> usize {
        self.0.iter().filter(|other| other.is_cache() && other.source == entry.source).count()
    }
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        match part.get(..3).and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&part[3..])),
            None => bytes.extend(b"\\".iter().chain(part)),
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = br"20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
31 20 0:40 / /a\040b\134 rw shared:7 master:2 - fuse.hashcachefs /s\0401:/t rw,user_id=0
32 20 0:40 /d//deleted /bound rw - fuse.hashcachefs /s\0401:/t rw
34 33 0:42 / /covered rw - tmpfs tmpfs rw
33 20 0:41 / /covered rw - fuse.hashcachefs /u rw
";

    #[test]
    fn escapes_and_optional_fields_are_understood() {
        let table = MountTable::parse(TABLE);
        let entry = table.cache_at(Path::new(r"/a b\")).unwrap();
        assert_eq!(entry.store().iter().collect::<Vec<_>>(), ["/s 1", "/t"].map(Path::new));
        assert_eq!(table.places_of(entry).count(), 2);
    }

    #[test]
    fn a_path_leads_into_the_mount_that_shows_it() {
        let table = MountTable::parse(TABLE);
        let inside = |entry: usize, path: &str| table.path_in(&table.0[entry], Path::new(path));
        assert_eq!(inside(1, "/bound/file"), Some("/d/file".into()));
        assert_eq!([inside(1, "/elsewhere"), inside(4, "/covered/file")], [None, None]);
    }

    #[test]
    fn only_an_uppermost_cache_is_found() {
        for path in ["/", "/covered", "/bound/below"] {
            assert_eq!(MountTable::parse(TABLE).cache_at(Path::new(path)), None, "{path}");
        }
    }
}
