//! The daemon works on while the kernel holds it to little memory.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Content, Index, KIB, MIB, Mount, Options, each_placement, files, run};

each_placement!(it_works_under_a_data_limit);

/// What the daemon may take once it has started with `--memory 16M`. The work is several times this.
const LIMIT_BYTES: u64 = 16 * MIB;

/// A child of this process's memory cgroup.
struct Cgroup(PathBuf);

impl Cgroup {
    fn confine(pid: u32) -> io::Result<Self> {
        let own = fs::read_to_string("/proc/self/cgroup")?;
        let path_after = |mark| own.lines().find_map(|line| Some(line.split_once(mark)?.1));
        let (parent, limit, swap) = match path_after(":memory:/") {
            Some(path) => (Path::new("/sys/fs/cgroup/memory").join(path), "memory.limit_in_bytes", "memory.swappiness"),
            None => {
                (Path::new("/sys/fs/cgroup").join(path_after("0::/").unwrap_or("")), "memory.max", "memory.swap.max")
            }
        };
        let path = parent.join(format!("hashcachefs-test-{pid}"));
        fs::create_dir(&path)?;
        let cgroup = Self(path);
        cgroup.set(limit, LIMIT_BYTES)?;
        // A kernel without swap has no such file.
        _ = cgroup.set(swap, 0);
        cgroup.set("cgroup.procs", pid.into()).map(|()| cgroup)
    }

    fn set(&self, name: &str, value: u64) -> io::Result<()> {
        io::Write::write_all(&mut File::options().write(true).open(self.0.join(name))?, value.to_string().as_bytes())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // After a failure the daemon is still in it.
        let inside = fs::read(self.0.join("cgroup.procs")).unwrap_or_default();
        _ = fs::write(self.0.with_file_name("cgroup.procs"), inside);
        _ = fs::remove_dir(&self.0);
    }
}

/// Lets the private, writable mappings of a process grow by the limit.
fn limit_data(mount: &Mount) {
    // Each thread that reads requests maps 16 MiB as it starts.
    mount.await_quiet();
    let pid = mount.pid();
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmData:")).unwrap();
    let now_bytes = line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * KIB;
    run(Command::new("prlimit").args([format!("--pid={pid}"), format!("--data={}", now_bytes + LIMIT_BYTES)]));
}

#[test]
#[ignore = "needs a memory cgroup; tests/run looks for one"]
fn it_works_in_a_small_cgroup_with_a_log() {
    work_in_a_small_cgroup(Index::Log);
}

#[test]
#[ignore = "needs a memory cgroup; tests/run looks for one"]
fn it_works_in_a_small_cgroup_with_a_table() {
    work_in_a_small_cgroup(Index::Setmem);
}

fn work_in_a_small_cgroup(index: Index) {
    let mut mount = small_mount(index);
    // With version 2, only the root cgroup can have both processes and children with limits.
    let _cgroup = Cgroup::confine(mount.pid()).expect("cannot make a memory cgroup");
    work(&mount);
    mount.unmount();
}

fn it_works_under_a_data_limit(index: Index) {
    let mount = small_mount(index);
    limit_data(&mount);
    work(&mount);
}

fn small_mount(index: Index) -> Mount {
    Options::new(index).size(160 * MIB).args(["--memory", "16M"]).mount()
}

/// Many unfinished files at once, a file larger than the limit, and many names.
fn work(mount: &Mount) {
    let unfinished = (0..200).map(|seed| Content::new(seed, 120 * KIB));
    let open: Vec<_> =
        unfinished.map(|content| (content, content.write(mount.path(content.seed.to_string())))).collect();
    let large = Content::new(1000, 40 * MIB);
    for (content, file) in open.into_iter().chain([(large, large.write(mount.path("large")))]) {
        files::drop_pages(&file);
        content.assert_in(&file);
    }
    fs::create_dir(mount.path("many")).unwrap();
    let small = (0..3000).map(|seed| (Content::new(seed, 2 * KIB), mount.path(format!("many/{seed}"))));
    small.clone().for_each(|(content, path)| drop(content.write(path)));
    mount.sync();
    let listed = files::names(mount.path("many")).len();
    assert!(listed > 2500, "only {listed} files are left");
    assert_eq!(small.filter(|(content, path)| content.survives_at(path)).count(), listed);
}
