//! `resize`: what it keeps, and what it refuses.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, chown, symlink};
use std::process::Command;

use serde_json::Value;

use super::namespace::Namespace;
use super::place::{Place, assert_fails, assert_refused, command, mount};
use crate::support::labels::content_of;
use crate::support::{Content, Index, KIB, MIB, Mount, Options, each_placement, files, run, sys};

each_placement!(shrinking_keeps_the_most_valuable, a_pinned_file_with_a_damaged_head_is_not_lost_unasked);

pub fn resize(cache: &Mount, arguments: &[&str]) -> Command {
    let mut resize = command("resize", cache.store());
    resize.args(arguments);
    resize
}

/// Checks the store, and runs `body` while it is mounted with whatever shape it has.
pub fn while_mounted<T>(cache: &Mount, body: impl FnOnce() -> T) -> T {
    run(&mut command("check", cache.store()));
    run(&mut mount(cache.store(), cache.root()));
    let outcome = body();
    run(&mut command("unmount", cache.root()));
    outcome
}

/// All that `find` and `getfattr` show of the tree, and the totals.
fn describe(cache: &Mount) -> String {
    let script =
        "find . -printf '%p %i %y %m %U %G %n %s %T@ %C@ %l\\n' | sort; find . ! -type l | sort | xargs getfattr -d";
    let totals =
        ["/objects", "/bytes", "/directories", "/pinned_objects", "/graph_edges", "/tunables/expiry-pass-limit"]
            .map(|key| cache.stat(key));
    run(Command::new("sh").args(["-c", script]).current_dir(cache.root())) + &format!("{totals:?}")
}

#[test]
fn everything_survives_growing_and_every_index() {
    let mut cache = Options::new(Index::Log).args(["--pin", "*.keep"]).mount();
    let contents = || (0..300).map(|seed| (format!("d/e/{seed}"), Content::new(seed, seed * seed / 2)));
    cache.put("d/e/tagged", &[("depends", "far"), ("priority", "high"), ("expires", "4000000000"), ("group", "g")]);
    cache.put("by-name.keep", &[]);
    cache.put("source", &[("pin", "1")]);
    cache.put("dependent", &[("depends", "/source")]);
    contents().for_each(|(name, content)| drop(content.write(cache.path(name))));
    Content::new(1, 5 * MIB).write(cache.path("large"));
    File::create(cache.path("holes")).unwrap().write_all_at(b"end", 9 * MIB).unwrap();
    symlink("d/e", cache.path("link")).unwrap();
    cache.label("d", "ttl", "7d").unwrap();
    sys::set_xattr(cache.path("large"), "user.own", "value").unwrap();
    chown(cache.path("d"), Some(7), Some(8)).unwrap();
    cache.order("link near far\nset expiry-pass-limit 7");
    fs::write(cache.path("removed"), "").unwrap();
    let last_inode = files::inode(cache.path("removed"));
    fs::remove_file(cache.path("removed")).unwrap();
    cache.remount();
    let before = describe(&cache);
    cache.unmount();
    chown(cache.store(), Some(12), Some(34)).unwrap();
    files::chmod(cache.store(), 0o640);

    for index in ["log", "setmem", "log-lru", "basic", "set", "setmem-lru", "log"] {
        run(&mut resize(&cache, &["--size", "48M", "--index", index]));
        let info: Value = serde_json::from_str(&run(command("info", cache.store()).arg("--json"))).unwrap();
        assert_eq!((&info["size_bytes"], &info["index"]), (&(48 * MIB).into(), &index.into()));
        assert_eq!((files::owner(cache.store()), files::mode(cache.store())), ((12, 34), 0o640));
        while_mounted(&cache, || {
            assert_eq!(describe(&cache), before, "{index}");
            contents().for_each(|(name, content)| content.assert_at(cache.path(name)));
            Content::new(1, 5 * MIB).assert_at(cache.path("large"));
        });
    }
    while_mounted(&cache, || {
        assert!(fs::metadata(cache.path("holes")).unwrap().blocks() < 8);
        assert!(fs::read(cache.path("holes")).unwrap().ends_with(b"\0end"));
        cache.expect("by-name.keep source dependent d/e/tagged", "");
        cache.order("changed near");
        fs::write(cache.path("source"), "new").unwrap();
        cache.sync();
        cache.expect("by-name.keep", "dependent d/e/tagged");
        fs::write(cache.path("new"), "").unwrap();
        assert!(files::inode(cache.path("new")) > last_inode);
    });
}

fn shrinking_keeps_the_most_valuable(index: Index) {
    let mut cache = Options::new(index).size(128 * MIB).mount();
    let file = |kind: &str, nth: u64| (format!("{kind}/{nth}"), Content::new(nth, 200 * KIB));
    let kinds = [
        ("pinned", "pin", "1", 10),
        ("high", "priority", "high", 10),
        ("plain", "", "", 160),
        ("low", "priority", "low", 10),
    ];
    for (kind, attribute, value, count) in kinds {
        fs::create_dir(cache.path(kind)).unwrap();
        if !attribute.is_empty() {
            cache.label(kind, attribute, value).unwrap();
        }
        (0..count).map(|nth| file(kind, nth)).for_each(|(name, content)| drop(content.write(cache.path(name))));
    }
    assert_eq!(cache.stats().objects, 190);
    cache.unmount();
    let report: Value = serde_json::from_str(&run(&mut resize(&cache, &["--size", "32M", "--json"]))).unwrap();
    while_mounted(&cache, || {
        let survives = |(name, content): (String, Content)| content.survives_at(cache.path(name));
        let [pinned, high, plain, low] =
            kinds.map(|(kind, .., count)| (0..count).filter(|&nth| survives(file(kind, nth))).collect::<Vec<_>>());
        assert_eq!((pinned.len(), high.len(), low.len()), (10, 10, 0));
        // Files of nearly one age go in the order of the log, which a table does not have.
        let slack = if index.may_collide() { 16 } else { 0 };
        assert!(plain[0] + slack >= 160 - plain.len() as u64, "{plain:?}");
        let log_bytes = cache.stat("/log_bytes").as_u64().unwrap();
        assert!(cache.stats().bytes > log_bytes / 4 * 3, "only {} of {log_bytes} bytes are used", cache.stats().bytes);
        assert_eq!(
            (&report["kept_objects"], &report["dropped_objects"]),
            (&(20 + plain.len()).into(), &(170 - plain.len()).into())
        );
    });
}

#[test]
fn an_acl_opens_the_new_store_to_nobody_else() {
    const ACL: &str = "system.posix_acl_access";
    // Of the owner, user 7, the group, the mask and others: a tag, the permissions and an id.
    let entries: [(u16, u16, u32); 5] = [(1, 6, !0), (2, 4, 7), (4, 0, !0), (16, 4, !0), (32, 0, !0)];
    let entry =
        |(tag, bits, id): (u16, u16, u32)| [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat();
    let acl = [2_u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat();
    let place = Place::new();
    Namespace::run(|namespace| {
        let store = place.outside("disk/store");
        let _disk = namespace.tmpfs(place.outside("disk"), "96m");
        run(command("format", &store).args(["--size", "32M"]));
        sys::set_xattr(&store, ACL, &acl).expect("this kernel's tmpfs has no ACLs");
        run(command("resize", &store).args(["--size", "33M"]));
        assert_eq!(sys::get_xattr(&store, ACL).unwrap(), acl);
    });
}

#[test]
fn purged_and_expired_files_stay_gone() {
    let mut cache = Mount::new(Index::Log);
    cache.put("kept", &[]);
    cache.put("expired", &[]);
    cache.label("expired", "ttl", "3").unwrap();
    cache.label("kept", "pin", "1").unwrap();
    fs::create_dir(cache.path("many")).unwrap();
    (0..2000).for_each(|nth| fs::write(cache.path(format!("many/{nth}")), "x").unwrap());
    cache.sync();
    // The sweep is cut short.
    cache.order("purge /many");
    cache.kill();
    std::thread::sleep(std::time::Duration::from_secs(3));
    let report: Value = serde_json::from_str(&run(&mut resize(&cache, &["--size", "40M", "--json"]))).unwrap();
    assert_eq!(report["kept_objects"], 1);
    while_mounted(&cache, || {
        cache.expect("kept", "expired");
        assert!(files::names(cache.path("many")).is_empty());
    });
}

/// Where a file starts in the store.
fn first_offset(cache: &Mount, name: &str) -> u64 {
    cache.label_of(name, "location").unwrap().lines().next().unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn damage_costs_its_own_file_but_never_a_pinned_one_unasked() {
    let mut cache = Mount::new(Index::Log);
    cache.put("sound", &[]);
    cache.put("plain.big", &[]);
    cache.put("pinned.big", &[("pin", "1")]);
    cache.sync();
    let offsets = ["plain.big", "pinned.big"].map(|name| first_offset(&cache, name));
    cache.unmount();
    offsets.into_iter().for_each(|offset| files::open_rw(cache.store()).write_all_at(b"damage", offset).unwrap());
    assert_refused(&cache, &mut resize(&cache, &["--size", "40M"]), &["/pinned.big", "check --repair"]);
    let start = &content_of("pinned.big").bytes()[..6];
    files::open_rw(cache.store()).write_all_at(start, offsets[1]).unwrap();
    run(&mut resize(&cache, &["--size", "40M"]));
    while_mounted(&cache, || cache.expect("sound pinned.big", "plain.big"));
}

fn a_pinned_file_with_a_damaged_head_is_not_lost_unasked(index: Index) {
    let mut cache = Mount::new(index);
    cache.put("pinned", &[("pin", "1")]);
    cache.sync();
    let offset = first_offset(&cache, "pinned");
    cache.unmount();
    files::open_rw(cache.store()).write_all_at(b"damage", offset).unwrap();
    let refusal = resize(&cache, &["--size", "40M"]).output().unwrap();
    assert!(!refusal.status.success() && String::from_utf8_lossy(&refusal.stderr).contains("a pinned file is damaged"));
    assert_eq!(fs::metadata(cache.store()).unwrap().len(), cache.size_bytes());
}

#[test]
fn what_cannot_be_done_changes_nothing() {
    let mut cache = Options::new(Index::Log).size(64 * MIB).args(["--pin", "*"]).mount();
    Content::new(0, 12 * MIB).write(cache.path("first"));
    cache.unmount();
    assert_refused(&cache, &mut resize(&cache, &["--size", "32M"]), &["/first", "too large", "--size"]);
    cache.start();
    (1..3).for_each(|seed| drop(Content::new(seed, 10 * MIB).write(cache.path(seed.to_string()))));
    cache.unmount();
    assert_refused(&cache, &mut resize(&cache, &["--size", "32M"]), &["pinned", "do not fit", "--size"]);
    assert_fails(&mut resize(&cache, &["--size", "1M"]), &["32M"]);
    assert_fails(&mut resize(&cache, &["--size", "32M:32M"]), &["2 sizes for 1"]);
    assert_fails(&mut resize(&cache, &[]), &["--size"]);
    assert_fails(command("resize", cache.outside("absent")).args(["--size", "1G"]), &["does not exist"]);
}

#[test]
fn the_host_must_have_room_and_allow_a_rename() {
    Namespace::run(|namespace| {
        let place = Place::new();
        let host = namespace.tmpfs(place.outside("small"), "60m");
        let store = host.0.join("store");
        run(command("format", &store).args(["--size", "32M"]));
        assert_fails(command("resize", &store).args(["--size", "40M"]), &["no space", "40M", "28M is free"]);
        let bound = namespace.bind(&store, place.store());
        assert_fails(command("resize", &bound.0).args(["--size", "40M"]), &["mount of its own"]);
        assert_eq!(files::names(&host.0), ["store"]);
    });
}
