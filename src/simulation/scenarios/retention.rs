//! Files that cannot be evicted for a while must not cost the files that the policy values.

use std::sync::Arc;

use super::Bench;
use crate::policy::Retention;
use crate::simulation::plan::Plan;
use crate::store::checksum::Secret;
use crate::store::geometry::{Geometry, Shape};
use crate::store::ids::Ino;
use crate::store::layout::Layout;
use crate::tree::Notification;

const SMALL_FILES: usize = 100;

impl Bench {
    /// A `log` store of 32 MiB whose oldest files are small ones, which its policy values most.
    fn with_small_files() -> Self {
        let shape = Shape { size_bytes: vec![32 << 20], ..Shape::default() };
        let layout = Layout::new(Geometry::new(&shape, 1, Secret([1; 16])).unwrap());
        let bench = Self::of(Plan { layout, retention: Retention::Resource, ..Plan::new(0, 1) });
        (0..SMALL_FILES).for_each(|nth| bench.close(bench.write(&format!("small{nth}"), &[1; 2 << 10])));
        bench.engine.sync().unwrap();
        bench
    }

    /// Writes twice the store's size in large files, and hands each to `close`.
    fn flood(&self, close: impl Fn(Ino)) {
        let body = vec![2; 256 << 10];
        (0..256).for_each(|nth| close(self.write(&format!("large{nth}"), &body)));
        assert!(self.engine.maintain(|tree| tree.stats()).evictions > 100);
    }

    fn small_files_left(&self) -> usize {
        (0..SMALL_FILES).filter(|nth| self.read(&format!("small{nth}")).is_some()).count()
    }

    /// Plays a kernel that acts on probes only once somebody waits for them, as on a machine that is short of CPU.
    /// The test closes a file by sending its number to the returned channel.
    fn connect_late_kernel(&self) -> crossbeam_channel::Sender<Ino> {
        let ((sender, notifications), (closer, closings)) =
            (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
        self.engine.connect(sender);
        let engine = Arc::downgrade(&self.engine);
        std::thread::spawn(move || {
            for notification in notifications {
                match (notification, engine.upgrade()) {
                    (Notification::Barrier(_, done) | Notification::ProbeNow(_, done), Some(engine)) => {
                        engine.maintain(|tree| closings.try_iter().for_each(|ino| tree.forget(ino, 1)));
                        _ = done.send(());
                    }
                    (Notification::HasForgotten(_, answer), _) => _ = answer.send(false),
                    _ => {}
                }
            }
        });
        closer
    }
}

#[test]
fn closed_files_whose_probes_come_late_are_evicted_before_better_ones() {
    let bench = Bench::with_small_files();
    let closer = bench.connect_late_kernel();
    bench.flood(|ino| closer.send(ino).unwrap());
    assert_eq!(bench.small_files_left(), SMALL_FILES);
}

#[test]
fn copying_a_large_open_file_evicts_no_better_one() {
    for is_read in [false, true] {
        let bench = Bench::with_small_files();
        bench.close(bench.write("download", &vec![3; 6 << 20]));
        bench.engine.sync().unwrap();
        let _closer = bench.connect_late_kernel();
        let download = bench.engine.read(|tree| tree.lookup(Ino::ROOT, b"download")).unwrap().ino;
        if is_read {
            bench.engine.read(|tree| tree.read(download, 0, 1)).unwrap();
        }
        bench.flood(|ino| bench.close(ino));
        assert!(bench.engine.maintain(|tree| tree.stats()).copied_bytes >= 6 << 20);
        assert_eq!(bench.small_files_left(), SMALL_FILES, "is_read: {is_read}");
    }
}

#[test]
fn files_that_stay_open_for_writing_leave_the_choice_to_the_policy() {
    let bench = Bench::with_small_files();
    // The tails of the open files share segments with closed ones, which makes those look worth compacting.
    for nth in 0..70 {
        bench.write(&format!("open{nth}"), &vec![3; 256 << 10]);
        bench.close(bench.write(&format!("closed{nth}"), &vec![3; 100 << 10]));
    }
    bench.flood(|ino| bench.close(ino));
    assert_eq!(bench.small_files_left(), SMALL_FILES);
}
