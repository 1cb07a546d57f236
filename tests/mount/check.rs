//! `hashcachefs check` finds each kind of damage, and `--repair` mends it.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Content, Index, KIB, MIB, Mount, Options, default_index, each_index, each_placement, files, sys};

each_index!(damaged_files_are_named_and_dropped);
each_placement!(a_lost_copy_of_a_page_is_restored, pages_lost_twice_are_rebuilt);
default_index!(
    a_bad_superblock_or_checkpoint_falls_back_to_its_twin,
    a_journal_frame_needs_one_copy,
    a_store_of_two_files_is_checked_in_both,
    a_store_that_cannot_be_checked_gets_one_line,
    a_store_cut_short_is_refused_by_every_command,
    only_a_terminal_gets_a_progress_bar
);

const BLOCK_BYTES: usize = 4096;
const FILES: u64 = 12;

fn sample(nth: u64) -> (String, Content) {
    (format!("d{}/{nth}", nth % 3), Content::new(nth + 1000, if nth < 2 { MIB } else { 300 + nth }))
}

/// An unmounted store, whose files have been through a checkpoint. Even ones are pinned.
fn filled(options: Options) -> Mount {
    let mut mount = options.args(["--pin", "*[02468]"]).mount();
    (0..3).for_each(|nth| fs::create_dir(mount.path(format!("d{nth}"))).unwrap());
    (0..FILES).map(sample).for_each(|(name, content)| drop(content.write(mount.path(name))));
    mount.remount();
    mount.unmount();
    mount
}

fn image(mount: &Mount) -> Vec<u8> {
    fs::read(mount.store()).unwrap()
}

fn spoil(mount: &Mount, offsets: impl IntoIterator<Item = usize>) {
    let store = files::open_rw(mount.store());
    offsets.into_iter().for_each(|offset| store.write_all_at(&[0xa5; 8], offset as u64).unwrap());
}

/// The offsets of the blocks that the store has exactly twice, in order.
fn twins(image: &[u8]) -> Vec<[usize; 2]> {
    let mut places = HashMap::<&[u8], Vec<usize>>::new();
    for (nth, block) in image.chunks(BLOCK_BYTES).enumerate().filter(|(_, block)| block[..16] != [0; 16]) {
        places.entry(block).or_default().push(nth * BLOCK_BYTES);
    }
    let mut twins: Vec<[usize; 2]> = places.into_values().filter_map(|all| all.try_into().ok()).collect();
    twins.sort_unstable();
    twins
}

/// The superblocks, checkpoints and journals lie in the first and last 280 KiB.
fn is_page(twin: &[usize; 2]) -> bool {
    twin[0] > 280 << 10
}

/// The counts of a report that are not zero.
fn damage(report: &Value) -> Value {
    let is_zero = |value: &Value| [json!(0), json!(false), json!({"one_copy": 0, "both_copies": 0})].contains(value);
    report["damage"].as_object().unwrap().clone().into_iter().filter(|(_, value)| !is_zero(value)).collect()
}

/// Checks that damage is found without a write, and is gone after a repair. Returns the first report.
#[track_caller]
fn find_and_repair(mount: &Mount) -> Value {
    let images = || std::env::split_paths(&mount.store()).map(|path| fs::read(path).unwrap()).collect::<Vec<_>>();
    let before = images();
    let (status, found) = mount.check(&[]);
    assert_eq!((status, &found["result"]), (4, &json!("damaged")), "{found:#}");
    assert!(images() == before, "a check wrote to the store");
    let (status, repaired) = mount.check(&["--repair"]);
    assert_eq!((status, &repaired["damage"]), (1, &found["damage"]), "{:#}", mount.check(&[]).1);
    assert_eq!(mount.assert_clean()["files"], repaired["files"]);
    found
}

fn survivors(mount: &mut Mount) -> Vec<u64> {
    mount.start();
    let found: Vec<_> = (0..FILES).filter(|&nth| sample(nth).1.survives_at(mount.path(sample(nth).0))).collect();
    assert_eq!(mount.stats().damaged_objects, 0);
    mount.unmount();
    found
}

fn damaged_files_are_named_and_dropped(index: Index) {
    let mut mount = filled(Options::new(index));
    let (mut expected, image) = (survivors(&mut mount), image(&mount));
    assert_eq!(mount.check(&["--repair"]).0, 0);
    assert_eq!(mount.assert_clean()["files"], expected.len());
    // Of each a pinned and an ordinary one: the end of a body, and a head.
    let victims: Vec<_> = expected.extract_if(.., |nth| *nth < 4).collect();
    for (_, content) in victims.iter().copied().map(sample) {
        let needle: [u8; 8] = content.slice(content.len - 8..content.len).try_into().unwrap();
        spoil(&mount, (0..image.len() - 8).filter(|&at| image[at] == needle[0] && image[at..at + 8] == needle));
    }
    let found = find_and_repair(&mount);
    assert_eq!(
        damage(&found),
        json!({"files": victims.len(), "heads": victims.iter().filter(|&&nth| nth >= 2).count()})
    );
    for nth in victims {
        assert!(
            found["damaged_paths"].as_array().unwrap().contains(&json!(format!("/{}", sample(nth).0))),
            "{found:#}"
        );
    }
    assert_eq!(survivors(&mut mount), expected);
}

fn a_bad_superblock_or_checkpoint_falls_back_to_its_twin(index: Index) {
    let mut mount = filled(Options::new(index));
    for (nth, kind) in ["superblocks", "checkpoints"].into_iter().enumerate() {
        for copy in 0..2 {
            let offset = twins(&image(&mount))[nth][copy] + 16;
            spoil(&mount, [offset]);
            assert_eq!(damage(&find_and_repair(&mount)), json!({kind: 1}));
            // A mount needs no repair.
            spoil(&mount, [offset]);
            assert_eq!(survivors(&mut mount).len() as u64, FILES);
            mount.assert_clean();
        }
    }
}

fn a_journal_frame_needs_one_copy(index: Index) {
    let mut mount = Mount::new(index);
    for (name, content) in (0..FILES).map(sample) {
        fs::create_dir_all(mount.path(&name).parent().unwrap()).unwrap();
        content.write(mount.path(name)).sync_all().unwrap();
    }
    mount.kill();
    assert_eq!(mount.assert_clean()["files"], FILES);
    let image = image(&mount);
    let frames: Vec<_> = twins(&image).into_iter().filter(|twin| !is_page(twin)).skip(2).collect();
    spoil(&mount, [frames[1][0], frames[3][1]]);
    assert_eq!(damage(&find_and_repair(&mount)), json!({"journal_frames": {"one_copy": 2, "both_copies": 0}}));
    assert_eq!(survivors(&mut mount).len() as u64, FILES);

    // The frame may have held a purge.
    fs::write(mount.store(), image).unwrap();
    spoil(&mount, frames[3]);
    assert_eq!(damage(&find_and_repair(&mount)), json!({"journal_frames": {"one_copy": 0, "both_copies": 1}}));
    assert_eq!(survivors(&mut mount), [0; 0]);
}

fn a_lost_copy_of_a_page_is_restored(index: Index) {
    let mut mount = filled(Options::new(index));
    let expected = survivors(&mut mount);
    for copy in 0..2 {
        spoil(&mount, twins(&image(&mount)).into_iter().filter(is_page).map(|twin| twin[copy]));
        let found = find_and_repair(&mount);
        let pages = &found["damage"]["catalog_pages"]["one_copy"];
        assert_eq!(damage(&found), json!({"catalog_pages": {"one_copy": pages, "both_copies": 0}}));
    }
    assert_eq!(survivors(&mut mount), expected);
}

fn pages_lost_twice_are_rebuilt(index: Index) {
    let mut mount = Mount::new(index);
    let name = |nth: u64| format!("directory-{}/below-{}/file-with-a-long-name-{nth}", nth % 60, nth % 2);
    for nth in 0..300 {
        fs::create_dir_all(mount.path(name(nth)).parent().unwrap()).unwrap();
        Content::new(nth, 100).write(mount.path(name(nth)));
        sys::set_xattr(mount.path(name(nth)), "user.cache.depends", format!("tag /{}", name(nth % 5))).unwrap();
    }
    mount.remount();
    mount.await_quiet();
    mount.unmount();
    let (image, mut disagreements) = (image(&mount), 0);
    let mut pages: Vec<_> = twins(&image).into_iter().filter(is_page).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pages);
    let mut losses = 0;
    while losses < 8 || disagreements == 0 {
        let Some(page) = pages.pop() else { break };
        spoil(&mount, page);
        let (status, report) = mount.check(&["--repair"]);
        // Many are of runs that have been merged, and cost nothing.
        let is_lost = report["damage"]["catalog_pages"]["both_copies"] == 1;
        assert_eq!(status, i32::from(is_lost), "{page:?}: {report:#}, then {:#}", mount.check(&[]).1);
        if is_lost {
            assert!(report["recorded_files"].as_u64() > Some(290), "{report:#}");
            mount.start();
            let found = (0..300).filter(|&nth| Content::new(nth, 100).survives_at(mount.path(name(nth)))).count();
            assert_eq!(report["files"], found, "{page:?}");
            mount.unmount();
            files::open_rw(mount.store()).write_all_at(&image, 0).unwrap();
            disagreements += report["damage"]["disagreements"].as_u64().unwrap();
            losses += 1;
        }
    }
    assert!(losses >= 6 && disagreements > 0, "{losses} lost pages led to {disagreements} disagreements");
}

fn a_store_of_two_files_is_checked_in_both(index: Index) {
    let mut mount = filled(Options::new(index).disks(&[("a", 32 * MIB), ("b", 32 * MIB)]));
    mount.rotate_disks();
    assert_eq!(mount.assert_clean()["files"], FILES);
    for name in ["a", "b"] {
        files::open_rw(mount.outside(name)).write_all_at(&[0; BLOCK_BYTES], 0).unwrap();
    }
    assert_eq!(damage(&find_and_repair(&mount)), json!({"superblocks": 2}));
}

#[track_caller]
fn assert_says(command: &mut Command, status: i32, words: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), said.lines().count()), (Some(status), 1), "{command:?}: {said}");
    assert!(said.contains(words) && output.stdout.is_empty(), "{command:?}: {said}");
}

fn a_store_that_cannot_be_checked_gets_one_line(index: Index) {
    let mut mount = Mount::new(index);
    assert_says(Mount::command().arg("check").arg(mount.store()), 8, "in use");
    mount.unmount();
    assert_says(Mount::command().arg("check").arg(mount.outside("absent")), 8, "does not exist");
    let twins = twins(&image(&mount));
    for (nth, words) in [(1, "both checkpoints"), (0, "neither superblock")] {
        spoil(&mount, twins[nth].map(|offset| offset + 16));
        assert_says(Mount::command().args(["check", "--repair"]).arg(mount.store()), 8, words);
    }
}

fn a_store_cut_short_is_refused_by_every_command(index: Index) {
    let mount = filled(Options::new(index));
    for len_bytes in [32 * MIB - 1, 16 * MIB, 4 * KIB, 100] {
        files::open_rw(mount.store()).set_len(len_bytes).unwrap();
        let before = image(&mount);
        assert_says(Mount::command().arg("check").arg(mount.store()), 8, "cut short");
        assert_says(Mount::command().args(["check", "--repair"]).arg(mount.store()), 8, "cut short");
        assert_says(Mount::command().arg("info").arg(mount.store()), 1, "cut short");
        assert_says(Mount::command().arg("advise").arg(mount.store()), 1, "cut short");
        assert_says(Mount::command().arg("mount").arg(mount.store()).arg(mount.root()), 1, "cut short");
        assert!(image(&mount) == before, "a store that is cut short was changed");
    }
}

/// Every other test shows that a pipe gets none.
fn only_a_terminal_gets_a_progress_bar(index: Index) {
    let mount = filled(Options::new(index));
    let line = format!("{:?} check {:?}", Mount::command().get_program(), mount.store());
    let shown = crate::support::run(Command::new("script").args(["-qec", &line, "/dev/null"]).env("TERM", "xterm"));
    assert!(shown.contains('%') && shown.contains("clean"), "{shown}");
}
