//! Whether anything on the machine depends on the names of a cache's directories staying in the kernel.
//!
//! The kernel can be told to distrust all of a mount's names in one step, which makes a purge of most of a large cache
//! instant. But that includes the names of directories, and so detaches what is mounted inside the cache and disturbs
//! the processes that work there. This only reads links and tables in `/proc`, so no filesystem can make it hang.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::{MountEntry, MountTable};

/// The kernel gives the first PID namespace a fixed number. From any other, some processes cannot be seen.
const FIRST_PID_NAMESPACE: &str = "pid:[4026531836]";

#[derive(Default)]
struct Survey {
    /// The mount namespaces and root directories whose tables have been read.
    views: HashSet<(PathBuf, PathBuf)>,
    /// Where the cache appears in any of them.
    mountpoints: Vec<PathBuf>,
    has_inner_mount: bool,
    /// The working and root directories of all processes.
    directories: HashSet<PathBuf>,
}

impl Survey {
    fn add(&mut self, process: &Path, cache: &MountEntry) -> io::Result<()> {
        let links = ["ns/mnt", "root", "cwd"].map(|name| fs::read_link(process.join(name)));
        let [Ok(namespace), Ok(root), Ok(working_directory)] = links else {
            // Even root may not see the links of a process with more capabilities, such as `init`. Such a process is
            // taken to work outside the cache. Its table of mounts is open to all.
            return self.read_table(process, Path::new("/"), cache);
        };
        self.directories.extend([root.clone(), working_directory]);
        let view = (namespace, root);
        if !self.views.contains(&view) {
            self.read_table(process, &view.1, cache)?;
            self.views.insert(view);
        }
        Ok(())
    }

    fn read_table(&mut self, process: &Path, root: &Path, cache: &MountEntry) -> io::Result<()> {
        let table = MountTable::parse(&fs::read(process.join("mountinfo"))?);
        self.has_inner_mount |= table.has_mount_inside(cache);
        for place in table.places_of(cache) {
            // A table's paths start at its process's root.
            self.mountpoints.push(root.join(place.mountpoint.strip_prefix("/").unwrap_or(&place.mountpoint)));
        }
        Ok(())
    }
}

/// Whether `/proc` shows that nothing is mounted inside the cache, and that no process works beneath its root.
pub(super) fn has_nothing_inside(cache: &MountEntry) -> bool {
    let sees_all = fs::read_link("/proc/self/ns/pid").is_ok_and(|link| link == Path::new(FIRST_PID_NAMESPACE));
    let (true, Ok(children)) = (sees_all && nix::unistd::geteuid().is_root(), fs::read_dir("/proc")) else {
        return false;
    };
    let mut survey = Survey::default();
    for child in children.flatten().filter(|child| child.file_name().to_string_lossy().parse::<u32>().is_ok()) {
        // The other errors are those of a process that has ended.
        if survey.add(&child.path(), cache).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
            return false;
        }
    }
    let is_inside = |directory: &PathBuf| {
        survey.mountpoints.iter().any(|mountpoint| directory.starts_with(mountpoint) && directory != mountpoint)
    };
    !survey.has_inner_mount && !survey.directories.iter().any(is_inside)
}
