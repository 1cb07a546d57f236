//! A store in a temporary directory, mounted by the built binary.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use nix::unistd::geteuid;
use tempfile::TempDir;

use super::daemon::Daemon;
use super::expect::wait_for;
use super::stats::Stats;
use super::threads::Threads;
use super::watchdog::Watchdog;
use super::{Content, Index, KIB, MIB, eventually, files, run, sys};

/// How long a test may take before it counts as hung.
const TIME_LIMIT: Duration = Duration::from_secs(240);

/// How to create and mount a store.
#[derive(Debug, Clone)]
pub struct Options {
    index: Index,
    /// The name and the size of each file of the store.
    disks: Vec<(String, u64)>,
    args: Vec<String>,
    prune: bool,
}

impl Options {
    /// The smallest store, with every other setting at its default.
    pub fn new(index: Index) -> Self {
        Self { index, disks: vec![("store".into(), 32 * MIB)], args: Vec::new(), prune: true }
    }

    pub fn size(self, size_bytes: u64) -> Self {
        self.disks(&[("store", size_bytes)])
    }

    /// The names and sizes of the store's files, which lie [`Mount::outside`].
    pub fn disks(self, disks: &[(&str, u64)]) -> Self {
        Self { disks: disks.iter().map(|&(name, size_bytes)| (name.into(), size_bytes)).collect(), ..self }
    }

    /// Adds arguments to every `mount` command.
    pub fn args<const N: usize>(mut self, args: [&str; N]) -> Self {
        self.args.extend(args.map(String::from));
        self
    }

    /// For tests that stay under half full and need every file that they write. Where files may collide, only pinning
    /// them all guarantees that.
    pub fn lossless(self) -> Self {
        if self.index.may_collide() { self.args(["--pin", "*"]) } else { self }
    }

    /// Makes the daemon find closed files as it must on kernels before 6.18.
    pub fn without_prune(self) -> Self {
        Self { prune: false, ..self }
    }

    pub fn mount(self) -> Mount {
        assert!(
            Path::new("/dev/fuse").exists(),
            "these tests make real mounts, but /dev/fuse is missing; run `modprobe fuse`, or start the container with \
             `--device /dev/fuse --cap-add SYS_ADMIN`"
        );
        assert!(geteuid().is_root(), "these tests act as several users, so they need root; tests/run arranges that");
        sys::isolate_descriptors();
        let directory = tempfile::Builder::new().prefix("hashcachefs-test-").tempdir().unwrap();
        files::chmod(&directory, 0o755);
        let daemon = Arc::new(Daemon::new(directory.path().join("mnt")));
        let watchdog = Some(Watchdog::start(Arc::clone(&daemon), TIME_LIMIT));
        let mut mount = Mount { options: self, directory, daemon, watchdog, mounted: false, fillers: 0.into() };
        mount.start();
        mount
    }
}

/// Dropping it unmounts, and fails the test unless the daemon ends cleanly. It leaves nothing behind, even in a panic.
///
/// Create it before opening any file: it gives the test's thread its own descriptor table.
pub struct Mount {
    options: Options,
    directory: TempDir,
    daemon: Arc<Daemon>,
    watchdog: Option<Watchdog>,
    mounted: bool,
    fillers: AtomicU64,
}

impl Mount {
    pub fn new(index: Index) -> Self {
        Options::new(index).mount()
    }

    /// See [`Options::lossless`].
    pub fn lossless(index: Index) -> Self {
        Options::new(index).lossless().mount()
    }

    /// The binary under test.
    pub fn command() -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hashcachefs"));
        command.stdin(Stdio::null());
        command
    }

    pub fn root(&self) -> PathBuf {
        self.outside("mnt")
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// A path in the temporary directory beside the mount, which every user can enter.
    pub fn outside(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The `STORE` argument.
    pub fn store(&self) -> PathBuf {
        std::env::join_paths(self.options.disks.iter().map(|(name, _)| self.outside(name))).unwrap().into()
    }

    /// Makes later mounts have these arguments in place of those of [`Options::args`].
    pub fn set_args(&mut self, args: &[&str]) {
        self.options.args = args.iter().map(|&arg| arg.into()).collect();
    }

    /// Makes later mounts give the files in another order.
    pub fn rotate_disks(&mut self) {
        self.options.disks.rotate_left(1);
    }

    pub fn size_bytes(&self) -> u64 {
        self.options.disks.iter().map(|(_, size_bytes)| size_bytes).sum()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.pid()
    }

    #[track_caller]
    pub fn stats(&self) -> Stats {
        serde_json::from_slice(&fs::read(self.path(".hashcache/stats")).unwrap()).unwrap()
    }

    /// The reads of the store that `work` causes.
    pub fn reads_for(&self, work: impl FnOnce()) -> u64 {
        let before = self.stats().store_reads;
        work();
        self.stats().store_reads - before
    }

    pub fn control(&self, line: &str) -> io::Result<()> {
        File::options().write(true).open(self.path(".hashcache/control"))?.write_all(format!("{line}\n").as_bytes())
    }

    #[track_caller]
    pub fn sync(&self) {
        self.control("sync").unwrap();
    }

    /// Waits until the daemon has stored every file of its own accord. They must all be closed.
    #[track_caller]
    pub fn settle(&self) {
        eventually("no drafts are left", || self.stats().drafts == 0);
    }

    /// Waits until background work, such as the merging and cleaning that follow a mount, has ended.
    #[track_caller]
    pub fn await_quiet(&self) {
        let traffic = || {
            self.sync();
            let stats = self.stats();
            (stats.store_reads, stats.store_writes)
        };
        eventually("the store is left alone", || {
            let before = traffic();
            thread::sleep(Duration::from_millis(250));
            Threads::of(self.pid()).are_asleep() && traffic() == before
        });
    }

    /// Writes `laps` times the size of the store as new files under `filler/`, so that older files are evicted.
    #[track_caller]
    pub fn flood(&self, laps: u64) {
        fs::create_dir_all(self.path("filler")).unwrap();
        let (file_bytes, evictions_before) = (256 * KIB, self.stats().evictions);
        for _ in 0..laps * self.size_bytes() / file_bytes {
            let serial = self.fillers.fetch_add(1, Ordering::Relaxed);
            Content::new(serial, file_bytes).write(self.path(format!("filler/{serial}")));
        }
        self.sync();
        assert!(self.stats().evictions > evictions_before, "a flood evicted nothing");
    }

    /// Drives the log round `laps` times, with never more than one more MiB alive.
    #[track_caller]
    pub fn churn(&self, laps: u64) {
        for serial in 0..laps * self.size_bytes() / MIB {
            Content::new(serial, MIB).write(self.path("churn")).sync_all().unwrap();
            fs::remove_file(self.path("churn")).unwrap();
        }
    }

    /// Mounts the store, creating it the first time. The daemon stays in the foreground, so that its id and its exit
    /// status are known.
    pub fn start(&mut self) {
        self.spawn();
        self.await_ready();
    }

    fn spawn(&self) {
        let log = File::options().create(true).append(true).open(self.outside("daemon.log")).unwrap();
        let mut command = Self::command();
        command.arg("mount").arg(self.store()).arg(self.root()).arg("--foreground");
        let sizes: Vec<_> = self.options.disks.iter().map(|(_, size_bytes)| format!("{}k", size_bytes / KIB)).collect();
        command.args(["--index", self.options.index.name(), "--size", &sizes.join(":")]);
        command.args(&self.options.args).stdout(log.try_clone().unwrap()).stderr(log);
        if !self.options.prune {
            command.env("HASHCACHEFS_NO_PRUNE", "1");
        }
        self.daemon.spawn(&mut command);
    }

    fn await_ready(&mut self) {
        eventually("the mount answers", || {
            assert!(self.daemon.is_running(), "the daemon ended while mounting");
            fs::read(self.path(".hashcache/stats")).is_ok()
        });
        self.mounted = true;
        eventually("the daemon has started its threads", || Threads::of(self.pid()).have_started());
    }

    pub fn unmount(&mut self) {
        self.mounted = false;
        run(Self::command().arg("unmount").arg(self.root()));
        let status = self.daemon.wait().expect("the daemon outlived its mount");
        assert!(status.success(), "the daemon ended with {status}");
    }

    /// Also the way to drop the kernel's caches of this mount alone.
    pub fn remount(&mut self) {
        self.unmount();
        self.start();
    }

    /// `kill -9`. The dead mount stays, for the next `start` to clear.
    pub fn kill(&mut self) {
        assert!(self.daemon.is_running(), "the daemon had ended by itself");
        self.mounted = false;
        self.daemon.kill();
        self.daemon.wait().expect("the daemon survived SIGKILL");
    }

    /// Waits for a daemon that ends by itself.
    pub fn await_end(&mut self) -> std::process::ExitStatus {
        self.mounted = false;
        self.daemon.wait().expect("the daemon goes on")
    }

    /// `kill -9`, then the next mount.
    pub fn crash(&mut self) {
        self.kill();
        self.start();
    }

    /// `kill -9`, then the next mount at once, which may have to free the old daemon from the kernel before that can
    /// end. `announce` is called just before the signal.
    pub fn crash_without_waiting(&mut self, announce: impl FnOnce()) {
        assert!(self.daemon.is_running(), "the daemon had ended by itself");
        self.mounted = false;
        let mut old = self.daemon.take();
        announce();
        old.kill().unwrap();
        self.spawn();
        // A call on the old mount could hang for as long as its daemon is there.
        if !wait_for(|| old.try_wait().unwrap().is_some()) {
            // This frees the test's threads that are blocked on the mount.
            self.daemon.destroy();
            panic!("the killed daemon has not ended, although the store was mounted again");
        }
        self.await_ready();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let sound = !thread::panicking()
            && std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.mounted.then(|| self.unmount()))).is_ok();
        self.daemon.destroy();
        let hung = self.watchdog.take().is_some_and(Watchdog::stop);
        if hung || !sound {
            eprintln!("daemon's log:\n{}", fs::read_to_string(self.outside("daemon.log")).unwrap_or_default());
            assert!(thread::panicking(), "{}", if hung { "the test hung" } else { "the last unmount failed" });
        }
    }
}
