//! A copy of this system that a test can install into.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::namespace::{Attached, Namespace};
use super::place::{Place, SAMPLE, mounts_on};
use crate::support::{Mount, run};

pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// Changes to `/usr`, `/etc`, `/var` and `/run` are seen by this thread alone, and end with it.
pub struct Layers {
    directory: PathBuf,
    mounts: Vec<Attached>,
}

impl Layers {
    pub fn run(body: impl FnOnce(&mut Self) + Send) {
        Namespace::run(|namespace| {
            let directory = tempfile::tempdir().unwrap();
            let tmpfs = namespace.tmpfs(directory.path().join("layers"), "2g");
            let mut layers = Self { directory: tmpfs.0.clone(), mounts: vec![tmpfs] };
            ["/usr", "/etc", "/var"].into_iter().for_each(|path| layers.cover(Path::new(path)));
            fs::create_dir(layers.scratch("run")).unwrap();
            layers.mounts.push(namespace.bind(layers.scratch("run"), "/run"));
            body(&mut layers);
        });
    }

    /// Keeps changes to one more directory from the machine.
    pub fn cover(&mut self, path: &Path) {
        let [upper, work] = ["upper", "work"].map(|name| self.scratch(&format!("{name}-{}", self.mounts.len())));
        fs::create_dir(&upper).and(fs::create_dir(&work)).unwrap();
        let options = format!("lowerdir={},upperdir={},workdir={}", path.display(), upper.display(), work.display());
        let flags = nix::mount::MsFlags::empty();
        nix::mount::mount(Some("overlay"), path, Some("overlay"), flags, Some(options.as_str())).unwrap();
        self.mounts.push(Attached(path.to_owned()));
    }

    pub fn scratch(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }
}

/// With a place to mount, whose time limit starts when it is made.
pub struct System<'a> {
    pub layers: &'a Layers,
    pub place: Place,
}

impl<'a> System<'a> {
    pub fn new(layers: &'a Layers) -> Self {
        Self { layers, place: Place::new() }
    }

    pub fn run(body: impl FnOnce(&System<'_>) + Send) {
        Layers::run(|layers| body(&System::new(layers)));
    }

    /// Links `program` under the helpers' names, as the manual says to.
    pub fn link_helpers(&self, program: impl AsRef<Path>) {
        for helper in ["mount", "mount.fuse", "umount.fuse", "mkfs", "fsck"] {
            let link = format!("/sbin/{helper}.hashcachefs");
            let _ = fs::remove_file(&link);
            symlink(&program, link).unwrap();
        }
    }

    pub fn link_built_helpers(&self) {
        self.link_helpers(Mount::command().get_program());
    }

    /// A shell command, away from the checkout, with `$STORE` and `$MNT` set.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-euc", line]).env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").current_dir("/");
        command.env("STORE", self.place.store()).env("MNT", self.place.root());
        command
    }

    #[track_caller]
    pub fn sh(&self, line: &str) -> String {
        run(&mut self.shell(line))
    }

    /// Mounts with `mount -t` and then from `/etc/fstab`, and finds a file again.
    pub fn assert_mounts_and_serves(&self) {
        self.sh("mount -t hashcachefs $STORE $MNT");
        SAMPLE.write(self.place.path("file"));
        self.sh("umount $MNT");
        self.sh("echo $STORE $MNT hashcachefs defaults,nofail,size=32M 0 0 >/etc/fstab; mount -a; mount -a");
        assert_eq!(mounts_on(self.place.root()).len(), 1);
        SAMPLE.assert_at(self.place.path("file"));
        self.place.unmount();
    }
}
