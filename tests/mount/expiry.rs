//! Lifetimes, and the other attributes that decide how long a file stays.

use std::fs::{self, File};
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use nix::errno::Errno;

use crate::support::labels::content_of;
use crate::support::{Content, Index, KIB, MIB, Mount, Options, assert_errno, each_placement, eventually, files, sys};

each_placement!(files_expire_on_time_though_the_kernel_has_them, files_expire_while_no_daemon_runs);

/// Long enough to set up a few files on a loaded machine.
const TTL_SECS: u64 = 4;

fn now_secs() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// Sleeps until every lifetime of `TTL_SECS` that has begun is over, with a margin for the kernel's clock tick.
fn outlive() {
    sleep(Duration::from_secs(TTL_SECS) + Duration::from_millis(50));
}

fn files_expire_on_time_though_the_kernel_has_them(index: Index) {
    let (mount, ttl) = (Mount::lossless(index), TTL_SECS.to_string());
    fs::create_dir_all(mount.path("short/deep")).unwrap();
    mount.put("short/earlier", &[]);
    mount.label("short", "ttl", &ttl).unwrap();
    mount.put("shortened", &[("ttl", "1h")]);
    mount.put("pinned", &[("pin", "1")]);
    mount.put("stored", &[]);
    mount.sync();
    for name in ["shortened", "pinned", "stored"] {
        mount.label(name, "ttl", &ttl).unwrap();
    }
    for name in ["ttl", "open", "lengthened", "cleared", "moving"] {
        mount.put(name, &[("ttl", &ttl)]);
    }
    let open = File::open(mount.path("open")).unwrap();
    mount.label("lengthened", "ttl", "1h").unwrap();
    sys::remove_xattr(mount.path("cleared"), "user.cache.ttl").unwrap();
    fs::rename(mount.path("moving"), mount.path("moved")).unwrap();
    mount.put("instant", &[("expires", &(now_secs() + TTL_SECS).to_string())]);
    mount.put("short/deep/inherits", &[]);
    mount.put("short/overrides", &[("ttl", "1h")]);
    mount.expect("shortened pinned stored", "");

    outlive();
    assert!(!files::exists(mount.path("moved")));
    mount.expect(
        "lengthened cleared short/earlier short/overrides",
        "ttl open instant shortened pinned stored short/deep/inherits",
    );
    assert_eq!(files::names(mount.root()), ["cleared", "lengthened", "short"]);
    files::drop_pages(&open);
    content_of("open").assert_in(&open);
    eventually("all are counted", || mount.stats().expirations == 8);
    assert_eq!(mount.stats().objects, 4);

    // The name and the directory are free again, and a new file starts a new life.
    fs::remove_dir(mount.path("short/deep")).unwrap();
    File::create_new(mount.path("ttl")).unwrap();
    assert_errno(mount.label_of("ttl", "ttl"), Errno::ENODATA);
}

fn files_expire_while_no_daemon_runs(index: Index) {
    let mut mounts = [Mount::lossless(index), Mount::lossless(index)];
    for mount in &mounts {
        mount.put("lasting", &[("ttl", "1h")]);
        for name in ["rewritten", "replaced"] {
            Content::new(1, 20 * KIB).write(mount.path(name)).sync_all().unwrap();
        }
        fs::remove_file(mount.path("replaced")).unwrap();
        let names = ["d/plain", "d/unseen", "rewritten", "replaced"];
        names.iter().for_each(|name| mount.put(name, &[]));
        names.iter().for_each(|name| mount.label(name, "ttl", &TTL_SECS.to_string()).unwrap());
        mount.sync();
    }
    mounts[0].unmount();
    mounts[1].kill();
    outlive();
    for mount in &mut mounts {
        mount.start();
        mount.expect("lasting", "d/plain rewritten replaced");
        assert_eq!(files::names(mount.path("d")), [""; 0]);
        mount.crash();
        mount.expect("lasting", "d/plain d/unseen rewritten replaced");
        eventually("their room is free", || mount.stats().objects == 1);
    }
}

#[test]
fn an_instant_in_the_past_ends_a_file_for_good() {
    let mut mount = Mount::new(Index::Log);
    for (name, attribute, value) in [("a", "expires", "1"), ("b", "expires", "2001-02-03T04:05:06Z"), ("c", "ttl", "0")]
    {
        mount.put(name, &[]);
        mount.sync();
        mount.label(name, attribute, value).unwrap();
        eventually("it is gone", || !mount.has(name));
    }
    mount.crash();
    mount.expect("", "a b c");
}

#[test]
fn lifetimes_are_read_as_people_write_them() {
    let mut mount = Mount::new(Index::Log);
    mount.put("file", &[]);
    for (value, secs) in [("900", 900), ("900s", 900), ("15m", 900), (" 2H\n", 7200), ("7d", 604_800)] {
        let began = Instant::now();
        mount.label("file", "ttl", value).unwrap();
        let left: u64 = mount.label_of("file", "ttl").unwrap().parse().unwrap();
        assert!((secs - began.elapsed().as_secs() - 1..=secs).contains(&left), "{value:?} gave {left}");
    }
    for value in ["4102444800", "2100-01-01T00:00:00Z", "2100-01-01T02:00:00+02:00", "2099-12-31t19:00:00-05:00\r\n"] {
        mount.label("file", "ttl", "1h").unwrap();
        mount.label("file", "expires", value).unwrap();
        assert_eq!(mount.label_of("file", "expires").unwrap(), "4102444800", "{value:?}");
    }
    mount.remount();
    assert_eq!(mount.label_of("file", "expires").unwrap(), "4102444800");
}

#[test]
fn a_bad_value_changes_nothing() {
    let mount = Mount::new(Index::Log);
    mount.put("file", &[("expires", "4102444800"), ("depends", "a=2"), ("threshold", "3"), ("priority", "high")]);
    let state = || ["expires", "depends", "threshold", "priority"].map(|name| mount.label_of("file", name).unwrap());
    let before = state();
    let bad: [(&str, &[&str]); 6] = [
        ("ttl", &["", "soon", "-5", "5 weeks", "1e3", "99999999999999999999999"]),
        ("expires", &["", "tomorrow", "2100-02-30T00:00:00Z", "2100-01-01T00:00:00", "01/02/2100"]),
        ("depends", &["a=-1", "=1"]),
        ("threshold", &["", "-1", "NaN", "inf", "1,5"]),
        ("priority", &["", "urgent", "1"]),
        ("tll", &["5"]),
    ];
    for (attribute, values) in bad {
        for value in values {
            assert_eq!(mount.label("file", attribute, value), Err(Errno::EINVAL), "{attribute}={value:?}");
        }
    }
    assert!(mount.label("file", "location", "0").is_err() && mount.label("file", "url", "/a").is_err());
    assert_eq!(state(), before);
}

#[test]
fn a_listing_omits_what_a_copy_must_not_take() {
    let mount = Mount::new(Index::Log);
    mount.put("file", &[("ttl", "1h"), ("depends", "a, b=2"), ("threshold", "1.5"), ("priority", "low")]);
    mount.put("plain", &[]);
    mount.sync();
    let listed = ["depends", "expires", "priority", "threshold"].map(|name| format!("user.cache.{name}"));
    assert_eq!(sys::list_xattrs(mount.path("file")).unwrap(), listed);
    assert_eq!(sys::list_xattrs(mount.path("plain")).unwrap(), [""; 0]);
    assert_ne!(mount.label_of("file", "location").unwrap(), mount.label_of("plain", "location").unwrap());

    crate::support::run(std::process::Command::new("cp").arg("-a").arg(mount.path("file")).arg(mount.path("copy")));
    for name in ["depends", "expires", "priority", "threshold"] {
        assert_eq!(mount.label_of("copy", name).unwrap(), mount.label_of("file", name).unwrap());
    }
    mount.order("changed b");
    assert_eq!(files::names(mount.root()), ["plain"]);
}

/// Writes `count` files of 256 KiB into a directory, which is made with the given defaults.
fn fill(mount: &Mount, directory: &str, defaults: &[(&str, &str)], count: u64) {
    fs::create_dir(mount.path(directory)).unwrap();
    defaults.iter().for_each(|(attribute, value)| mount.label(directory, attribute, value).unwrap());
    (0..count).for_each(|seed| drop(Content::new(seed, MIB / 4).write(mount.path(format!("{directory}/{seed}")))));
    mount.sync();
}

#[test]
fn expired_files_give_up_their_room_before_live_ones() {
    let mount = Mount::new(Index::Log);
    // So wide that no pass in the background has removed them yet.
    mount.order("set expiry-group-width 1h");
    fill(&mount, "live", &[], 16);
    fill(&mount, "brief", &[("ttl", "2")], 64);
    // Groups go by whole seconds.
    sleep(Duration::from_secs(3));
    fill(&mount, "new", &[], 48);
    assert_eq!((files::names(mount.path("live")).len(), mount.stats().evictions), (16, 0));
}

#[test]
fn low_priority_goes_first_and_high_last() {
    let mount = Options::new(Index::Log).mount();
    let priorities = ["high", "normal", "low"];
    priorities.iter().for_each(|priority| fill(&mount, priority, &[("priority", priority)], 8));
    assert_eq!(mount.label_of("low/0", "priority").unwrap(), "low");
    let mut gone_at = [None; 3];
    for round in 0..60 {
        fill(&mount, &round.to_string(), &[], 4);
        for (priority, gone_at) in priorities.iter().zip(&mut gone_at) {
            *gone_at = gone_at.or((files::names(mount.path(priority)).len() <= 4).then_some(round));
        }
        if gone_at[1].is_some() {
            break;
        }
    }
    assert!(matches!(gone_at, [None, Some(normal), Some(low)] if low <= normal), "{gone_at:?}");
}
