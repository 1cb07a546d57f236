//! Eviction, purges, renames, mappings and listings at once. The mount's watchdog turns a deadlock into a failure.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::support::{Content, Index, KIB, MIB, Mount, Options, each_placement, eventually, files, sys};

each_placement!(everything_at_once_ends_at_rest, so_it_does_without_prune);

const DIRECTORIES: u64 = 4;
const NAMES: u64 = 200;

fn everything_at_once_ends_at_rest(index: Index) {
    stress(Options::new(index));
}

fn so_it_does_without_prune(index: Index) {
    stress(Options::new(index).without_prune());
}

/// The daemon's threads and descriptors.
fn resources(mount: &Mount) -> [usize; 2] {
    ["task", "fd"].map(|kind| files::names(format!("/proc/{}/{kind}", mount.pid())).len())
}

fn stress(options: Options) {
    let mut mount = options.args(["--memory", "8M"]).mount();
    mount.sync();
    let (resting, resting_nodes) = (resources(&mount), mount.stats().nodes);
    for nth in 0..DIRECTORIES {
        fs::create_dir(mount.path(nth.to_string())).unwrap();
        sys::set_xattr(mount.path(nth.to_string()), "user.cache.depends", format!("tag{}", nth % 2)).unwrap();
    }
    fs::create_dir_all(mount.path("here/inner")).unwrap();
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let jobs: [fn(&Mount, &mut Rng); 8] = [replace, replace, read, read, map, list, purge, move_directory];
        for (seed, job) in (0..).zip(jobs) {
            let (mount, is_over, mut random) = (&mount, &is_over, Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in (0..).take_while(|&round| round < 20 || !is_over.load(SeqCst)) {
                    job(mount, &mut random);
                    thread::sleep(Duration::from_millis(2));
                }
            });
        }
        let flooded = scope.spawn(|| mount.flood(4)).join();
        is_over.store(true, SeqCst);
        flooded.unwrap();
    });
    assert!(mount.stats().invalidations > 0);
    let is_idle = || matches!(mount.stats(), stats if [stats.drafts, stats.dirty_bytes, stats.held_bytes, stats.pending_changes] == [0; 4]);
    eventually("the gauges are at rest", is_idle);
    mount.sync();
    // The kernel forgets what is removed.
    files::names(mount.root()).iter().for_each(|name| fs::remove_dir_all(mount.path(name)).unwrap());
    eventually("the nodes are gone", || is_idle() && mount.stats().nodes == resting_nodes);
    eventually("threads and descriptors are as they were", || {
        resources(&mount).into_iter().zip(resting).all(|(now, before)| now <= before)
    });
    let stats = mount.stats();
    assert_eq!((stats.objects, stats.bytes, stats.damaged_objects), (0, 0, 0));
    mount.unmount();
    mount.assert_clean();
}

/// A name, and a content whose seed says which name it is for.
fn pick(mount: &Mount, random: &mut Rng) -> (PathBuf, Content) {
    let (name, most_bytes) = (random.u64(..NAMES), if random.u8(..8) == 0 { MIB / 2 } else { 12 * KIB });
    let content = Content::new(random.u64(..1 << 40) * NAMES + name, random.u64(16..most_bytes));
    (mount.path(format!("{}/{name}", name % DIRECTORIES)), content)
}

/// Any file can be evicted or purged at any time.
#[track_caller]
fn unless_gone<T>(outcome: io::Result<T>) -> Option<T> {
    outcome.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::NotFound, "{error}")).ok()
}

fn replace(mount: &Mount, random: &mut Rng) {
    let (path, content) = pick(mount, random);
    let temporary = path.with_extension(content.seed.to_string());
    let still_open = Some(content.write(&temporary)).filter(|_| random.bool());
    unless_gone(fs::rename(temporary, path));
    still_open.inspect(|file| content.assert_in(file));
}

fn read(mount: &Mount, random: &mut Rng) {
    let (path, Content { seed, .. }) = pick(mount, random);
    let Some(mut file) = unless_gone(File::open(&path)) else { return };
    files::drop_pages(&file);
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut file, &mut bytes).unwrap();
    assert_eq!(Content::identify(&bytes).map(|found| found.seed % NAMES), Some(seed % NAMES), "{path:?}");
}

fn map(mount: &Mount, random: &mut Rng) {
    let (path, content) = pick(mount, random);
    let temporary = path.with_extension(content.seed.to_string());
    let file = File::create_new(&temporary).unwrap();
    file.set_len(content.len).unwrap();
    let mut mapping = sys::map_shared(&file);
    mapping.copy_from_slice(&content.bytes());
    mapping.flush().unwrap();
    drop(mapping);
    unless_gone(fs::rename(temporary, path));
    files::drop_pages(&file);
    assert_eq!(Content::identify(&sys::map_shared(&file)), Some(content));
}

fn list(mount: &Mount, random: &mut Rng) {
    let directory = mount.path(random.u64(..DIRECTORIES).to_string());
    let names = files::names(&directory);
    assert!(names.is_sorted_by(|a, b| a < b), "a name is listed twice: {names:?}");
    names.iter().for_each(|name| _ = unless_gone(fs::metadata(directory.join(name))));
}

fn purge(mount: &Mount, random: &mut Rng) {
    let (nth, name) = (random.u64(..DIRECTORIES), random.u64(..NAMES));
    let lines =
        [format!("changed tag{}", nth % 2), format!("purge /{nth}"), format!("purge /{}/{name}", name % DIRECTORIES)];
    mount.control(&lines[random.usize(..lines.len())]).unwrap();
    thread::sleep(Duration::from_millis(40));
}

fn move_directory(mount: &Mount, random: &mut Rng) {
    let content = Content::new(random.u64(..), KIB);
    content.write(mount.path("here/inner/file"));
    fs::rename(mount.path("here"), mount.path("there")).unwrap();
    content.survives_at(mount.path("there/inner/file"));
    fs::rename(mount.path("there"), mount.path("here")).unwrap();
}
