//! Short forms of file operations that must succeed.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// The sorted names in a directory.
#[track_caller]
pub fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Unlike `Path::exists`, takes only `ENOENT` for a no.
#[track_caller]
pub fn exists(path: impl AsRef<Path>) -> bool {
    match fs::symlink_metadata(&path) {
        Ok(_) => true,
        Err(error) if error.kind() == ErrorKind::NotFound => false,
        Err(error) => panic!("looking up {:?}: {error}", path.as_ref()),
    }
}

#[track_caller]
pub fn open_rw(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// Makes the kernel drop its copy of a file's pages, so that the next read reaches the daemon.
#[track_caller]
pub fn drop_pages(file: &File) {
    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
}

#[track_caller]
pub fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[track_caller]
pub fn mode(path: impl AsRef<Path>) -> u32 {
    fs::symlink_metadata(path).unwrap().mode() & 0o7777
}

#[track_caller]
pub fn inode(path: impl AsRef<Path>) -> u64 {
    fs::symlink_metadata(path).unwrap().ino()
}

/// The user and the group.
#[track_caller]
pub fn owner(path: impl AsRef<Path>) -> (u32, u32) {
    let metadata = fs::symlink_metadata(path).unwrap();
    (metadata.uid(), metadata.gid())
}

/// Makes `depth` directories called `name`, one in another, and opens the deepest. It builds from the bottom up, since
/// no path is long enough to reach that.
pub fn nest(parent: &Path, name: &str, depth: usize) -> File {
    let (top, next) = (parent.join(name), parent.join("next"));
    fs::create_dir(&top).unwrap();
    let deepest = File::open(&top).unwrap();
    for _ in 1..depth {
        fs::create_dir(&next).unwrap();
        fs::rename(&top, next.join(name)).unwrap();
        fs::rename(&next, &top).unwrap();
    }
    deepest
}
