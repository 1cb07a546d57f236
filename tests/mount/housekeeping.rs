//! Trimming the node table and purging leave alone a working directory and a mount inside the cache.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::mount::{MntFlags, MsFlags, mount, umount2};

use crate::support::{Content, Index, MIB, Mount, Options, eventually, files};

/// A process whose working directory is in the cache, and a tmpfs on another of its directories.
struct Tenants {
    process: Child,
    home: PathBuf,
    mountpoint: PathBuf,
}

impl Tenants {
    fn move_into(cache: &Mount) -> Self {
        let (home, mountpoint) = (cache.path("upper/home"), cache.path("upper/mounted"));
        for directory in [&home, &mountpoint] {
            fs::create_dir_all(directory).unwrap();
        }
        mount(Some("tmpfs"), &mountpoint, Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
        fs::write(mountpoint.join("witness"), "").unwrap();
        let process = Command::new("cat").current_dir(&home).stdin(Stdio::piped()).spawn().unwrap();
        Self { process, home, mountpoint }
    }

    #[track_caller]
    fn assert_undisturbed(&self) {
        // The kernel acts on some notifications only when the path is next walked.
        assert!(files::exists(&self.home));
        assert!(files::exists(self.mountpoint.join("witness")), "the mount was detached");
        let working_directory = format!("/proc/{}/cwd", self.process.id());
        assert_eq!(fs::read_link(&working_directory).unwrap(), self.home);
        File::create(Path::new(&working_directory).join("new")).unwrap().sync_all().unwrap();
        File::open(&working_directory).unwrap().sync_all().unwrap();
    }
}

impl Drop for Tenants {
    fn drop(&mut self) {
        // These fail only if the test has failed already.
        _ = self.process.wait();
        _ = umount2(&self.mountpoint, MntFlags::MNT_DETACH);
    }
}

fn assert_trimming_disturbs_nobody(options: Options, make: fn(&Path)) {
    let cache = options.size(64 * MIB).args(["--memory", "8M", "--object-size", "1k"]).mount();
    let tenants = Tenants::move_into(&cache);
    (0..10_000).for_each(|serial| make(&cache.path(serial.to_string())));
    // Each pass takes the names up again, until the trimming has been round the whole table.
    for _ in 0..2 {
        assert!((0..10_000).all(|serial| files::exists(cache.path(serial.to_string()))));
    }
    eventually("the table is trimmed", || cache.stats().nodes < 6000);
    cache.sync();
    tenants.assert_undisturbed();
}

#[test]
fn trimming_files_without_prune() {
    assert_trimming_disturbs_nobody(Options::new(Index::Log).without_prune(), |path| drop(File::create(path).unwrap()));
}

#[test]
fn trimming_directories() {
    // A name that was looked up in vain can keep its directory from being forgotten.
    assert_trimming_disturbs_nobody(Options::new(Index::Log).without_prune(), |path| {
        fs::create_dir(path).unwrap();
        assert!(!files::exists(path.join("absent")));
    });
}

/// Purges most of what the kernel holds.
fn purge_many_cached_names(cache: &Mount) {
    fs::create_dir_all(cache.path("upper")).unwrap();
    let paths: Vec<_> = (0..3000).map(|serial| cache.path(format!("upper/{serial}"))).collect();
    paths.iter().for_each(|path| fs::write(path, "page").unwrap());
    cache.sync();
    cache.settle();
    assert!(paths.iter().all(files::exists));
    cache.order("purge /upper");
    assert!(!paths.iter().any(files::exists));
}

#[test]
fn a_purge_of_many_cached_names() {
    let cache = Options::new(Index::Log).size(64 * MIB).mount();
    let tenants = Tenants::move_into(&cache);
    purge_many_cached_names(&cache);
    tenants.assert_undisturbed();
}

#[test]
fn a_purge_of_many_cached_names_leaves_the_name_of_a_working_directory_cached() {
    let cache = Options::new(Index::Log).size(64 * MIB).mount();
    let home = cache.path("home");
    fs::create_dir(&home).unwrap();
    let mut process = Command::new("cat").current_dir(&home).stdin(Stdio::piped()).spawn().unwrap();
    purge_many_cached_names(&cache);
    let before = cache.stats().fuse_requests["lookup"];
    assert!(files::exists(&home));
    assert_eq!(cache.stats().fuse_requests["lookup"], before);
    process.wait().unwrap();
}

#[test]
fn a_purge_of_many_cached_names_with_nothing_inside_spares_open_and_other_files() {
    let cache = Options::new(Index::Log).size(64 * MIB).mount();
    fs::create_dir(cache.path("upper")).unwrap();
    let [open, other] = [1, 2].map(|seed| Content::new(seed, 5000));
    let file = open.write(cache.path("upper/open"));
    file.sync_all().unwrap();
    other.write(cache.path("other"));
    purge_many_cached_names(&cache);
    assert!(!files::exists(cache.path("upper/open")));
    files::drop_pages(&file);
    open.assert_in(&file);
    other.assert_at(cache.path("other"));
}

#[test]
fn a_purge_of_many_cached_names_leaves_a_mount_in_another_namespace() {
    let cache = Options::new(Index::Log).size(64 * MIB).mount();
    let mountpoint = cache.path("mounted");
    fs::create_dir(&mountpoint).unwrap();
    // The namespace's copies of other tests' mounts would keep their daemons from seeing an unmount.
    let script = r#"
        findmnt -rn -t fuse.hashcachefs -o TARGET | grep -vxF "${0%/*}" | xargs -r umount -lic 2>/dev/null
        mount -t tmpfs tmpfs "$0" && : >"$0/witness" && echo ready && read -r _
        test -e "$0/witness"
    "#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(&mountpoint).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut process = command.spawn().unwrap();
    process.stdout.take().unwrap().read_exact(&mut [0; 6]).unwrap();
    purge_many_cached_names(&cache);
    assert!(process.wait().unwrap().success(), "the mount was detached");
}
