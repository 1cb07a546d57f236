//! The objects of a page are stored together, and fetched with one read after the first head.

use std::fs::{self, File};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Content, Index, KIB, MIB, Mount, Options, each_index, each_placement, eventually, sys};

each_index!(a_group_is_set_before_close, a_writers_burst_is_a_group);
each_placement!(
    a_group_is_set_on_stored_files,
    a_group_is_inherited,
    a_group_has_large_bodies,
    a_group_is_synced_file_by_file,
    a_burst_is_no_group_by_default,
);

const GROUP: &str = "user.cache.group";
const PAGES: u64 = 12;
const OBJECTS: u64 = 10;

/// Pages of ten objects, each page in its own directory.
struct Site {
    mount: Mount,
    object_bytes: u64,
}

impl Site {
    /// It has so many slots that its files hardly ever collide.
    fn new(options: Options, object_bytes: u64) -> Self {
        let mount = options.size(1024 * MIB).args(["--sparse"]).mount();
        (0..PAGES).for_each(|page| fs::create_dir(mount.path(page.to_string())).unwrap());
        Self { mount, object_bytes }
    }

    fn path(&self, page: u64, object: u64) -> PathBuf {
        self.mount.path(format!("{page}/{object}"))
    }

    fn content(&self, page: u64, object: u64) -> Content {
        Content::new(page * OBJECTS + object, self.object_bytes + 100 * object)
    }

    fn write(&self, page: u64, object: u64) -> File {
        self.content(page, object).write(self.path(page, object))
    }

    fn join_group(&self, page: u64, object: u64) {
        sys::set_xattr(self.path(page, object), GROUP, format!("page {page}")).unwrap();
    }

    /// Goes through the pages in turns, with a commit after each, so that none lies together by chance.
    fn scatter(&self, each: impl Fn(u64, u64)) {
        for object in 0..OBJECTS {
            (0..PAGES).for_each(|page| each(page, object));
            self.mount.sync();
        }
    }

    /// The reads that each page takes from a cold start, fewest first. Each is entered at another of its objects.
    fn reads(&mut self) -> Vec<u64> {
        self.mount.remount();
        self.mount.await_quiet();
        // This brings the catalog, which has the directories, into its cache.
        let listed: usize = (0..PAGES).map(|page| self.mount.path(page.to_string()).read_dir().unwrap().count()).sum();
        assert!(listed as u64 + 3 >= PAGES * OBJECTS, "{listed} files are left");
        let fetch = |page| {
            let objects = (page..page + OBJECTS).map(|nth| nth % OBJECTS);
            objects.for_each(|object| _ = self.content(page, object).survives_at(self.path(page, object)));
        };
        let mut reads: Vec<_> = (0..PAGES).map(|page| self.mount.reads_for(|| fetch(page))).collect();
        reads.sort_unstable();
        println!("{}: reads a page: {reads:?}", thread::current().name().unwrap());
        reads
    }

    /// A table index finds members through the catalog, so this holds there only while its pages are cached.
    #[track_caller]
    fn assert_two_reads_a_page(&mut self) {
        let reads = self.reads();
        assert!(reads.iter().all(|&count| count <= 2), "{reads:?}");
    }

    /// The kernel tells the daemon the thread that asks, so each page has a writer of its own. A page that was held up
    /// for long enough to end a burst is written again.
    fn write_in_bursts(&self) {
        let is_prompt = |page, object| {
            let start = Instant::now();
            self.write(page, object);
            start.elapsed() < Duration::from_millis(50)
        };
        for page in 0..PAGES {
            eventually("a page is written without a pause", || {
                (0..OBJECTS).for_each(|object| _ = fs::remove_file(self.path(page, object)));
                let burst = || (0..OBJECTS).all(|object| is_prompt(page, object));
                thread::scope(|scope| scope.spawn(burst).join().unwrap())
            });
        }
    }
}

fn write_in_groups(index: Index, object_bytes: u64) {
    let mut site = Site::new(Options::new(index), object_bytes);
    site.scatter(|page, object| {
        let _open = site.write(page, object);
        site.join_group(page, object);
    });
    site.assert_two_reads_a_page();
}

fn a_group_is_set_before_close(index: Index) {
    write_in_groups(index, 5 * KIB);
}

fn a_group_has_large_bodies(index: Index) {
    write_in_groups(index, 50 * KIB);
}

fn a_group_is_set_on_stored_files(index: Index) {
    let mut site = Site::new(Options::new(index), 12 * KIB);
    site.scatter(|page, object| _ = site.write(page, object));
    let apart = site.reads();
    assert!(apart[PAGES as usize / 2] > 4, "the pages lay together already: {apart:?}");
    site.scatter(|page, object| site.join_group(page, object));
    site.assert_two_reads_a_page();
}

fn a_group_is_inherited(index: Index) {
    let mut site = Site::new(Options::new(index), 5 * KIB);
    (0..PAGES).for_each(|page| sys::set_xattr(site.mount.path(page.to_string()), GROUP, page.to_string()).unwrap());
    site.scatter(|page, object| _ = site.write(page, object));
    site.assert_two_reads_a_page();
}

fn a_group_is_synced_file_by_file(index: Index) {
    let mut site = Site::new(Options::new(index), 5 * KIB);
    site.scatter(|page, object| {
        let file = site.write(page, object);
        site.join_group(page, object);
        file.sync_all().unwrap();
    });
    site.assert_two_reads_a_page();
}

/// A burst is a guess from timing: a pause or a commit within one splits it, so only most pages must hold.
fn a_writers_burst_is_a_group(index: Index) {
    let mut site = Site::new(Options::new(index).args(["--index-option", "prefetch=on"]), 5 * KIB);
    site.write_in_bursts();
    let reads = site.reads();
    assert!(reads[PAGES as usize * 2 / 3] <= 2, "{reads:?}");
}

fn a_burst_is_no_group_by_default(index: Index) {
    let mut site = Site::new(Options::new(index), 12 * KIB);
    site.write_in_bursts();
    let reads = site.reads();
    assert!(reads[PAGES as usize / 2] > 4, "{reads:?}");
}
