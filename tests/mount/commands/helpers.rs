//! The helpers, run by the system's own mount, mkfs and fsck.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};

use super::place::{SAMPLE, mounts_on};
use super::system::System;
use crate::support::{Content, MIB, Mount, files};

/// Returns all that the command said.
#[track_caller]
fn assert_status(system: &System, line: &str, status: i32) -> String {
    let output = system.shell(line).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{line}: {said}");
    said
}

#[test]
fn options_reach_the_mount() {
    System::run(|system| {
        system.link_built_helpers();
        let generic = "defaults,noatime,nofail,_netdev,x-systemd.before=nginx.service,noexec";
        let own = r#"memory=9M,memory=16M,allow_other,pin="*.{a,b}",pin=*.c,size=32M"#;
        for kind in ["hashcachefs", "fuse.hashcachefs"] {
            system.sh(&format!("mount -n -t {kind} -o '{generic},{own}' $STORE $MNT"));
            assert!(mounts_on(system.place.root())[0][3].contains("nosuid,nodev,noexec,noatime"));
            for name in ["1.a", "2.b", "3.c", "4.d"] {
                SAMPLE.write(system.place.path(name));
            }
            system.place.sync();
            assert_eq!(system.place.stats().pinned_objects, 3);
            system.place.unmount();
        }
    });
}

#[test]
fn mounting_again_neither_fails_nor_stacks() {
    System::run(|system| {
        system.link_built_helpers();
        symlink(system.place.store(), system.place.outside("store.link")).unwrap();
        system.sh("echo $STORE.link $MNT hashcachefs defaults 0 0 >/etc/fstab; mount -a; mount -a; mount $MNT");
        assert_eq!(mounts_on(system.place.root()).len(), 1);
        assert!(assert_status(system, "mount -t hashcachefs $STORE.other $MNT", 32).contains("already a mount"));
        let said = assert_status(system, "mount -o remount $MNT", 1);
        assert!(said.contains("unmount it"), "{said}");
        system.place.unmount();
    });
}

#[test]
fn the_disk_can_be_unmounted_right_after_umount() {
    System::run(|system| {
        system.link_built_helpers();
        let program = Mount::command().get_program().display().to_string();
        let own = format!("{program} mount $STORE.disk/store $MNT --size 32M");
        let by_helper = "mount -t hashcachefs -o x-note $STORE.disk/store $MNT; grep -q x-note /run/mount/utab";
        system.sh("mkdir $STORE.disk $STORE.memory; mount -t tmpfs tmpfs $STORE.memory");
        // systemd gives -c.
        for (mount, umount) in [(&*own, "$MNT"), (by_helper, "$MNT"), (&own, "-c $MNT"), (&own, "-l $MNT")] {
            system.sh(&format!("mount --bind $STORE.memory $STORE.disk; {mount}"));
            SAMPLE.write(system.place.path("file"));
            system.sh(&format!("umount {umount}; umount $STORE.disk"));
            assert_eq!(fs::read_to_string("/run/mount/utab").unwrap(), "");
        }
        system.sh("umount $STORE.memory");
    });
}

#[test]
fn umount_does_not_wait_for_a_cache_that_stays_in_use() {
    System::run(|system| {
        system.link_built_helpers();
        system.place.mount();
        let open = SAMPLE.write(system.place.path("file"));
        system.sh("mkdir $MNT.bound; mount --bind $MNT $MNT.bound; umount -c $MNT.bound");
        assert!(assert_status(system, "umount $MNT", 32).contains("busy"));
        system.sh("umount -l $MNT");
        open.sync_all().unwrap();
        drop(open);
        system.place.mount();
        SAMPLE.assert_at(system.place.path("file"));
        system.place.unmount();
    });
}

#[test]
fn bad_options_mount_nothing() {
    System::run(|system| {
        system.link_built_helpers();
        for (option, status, words) in [
            ("ro", 1, "read-only bind mount"),
            ("sync", 1, "fsync"),
            ("foreground", 1, "never return"),
            ("sise=1G", 1, "\"sise\" is not an option"),
            ("memory", 1, "memory=SIZE"),
            ("sparse=no", 1, "is written sparse"),
            ("memory=1", 1, "between 8M"),
            ("proxy=varnish", 1, "nginx, squid, apache"),
            ("size=64M", 32, "resize"),
        ] {
            let said = assert_status(system, &format!("mount -t hashcachefs -o {option} $STORE $MNT"), status);
            assert!(said.contains(words) && said.lines().count() == 1, "{option}: {said}");
        }
        assert!(system.sh("mount.hashcachefs $STORE $MNT -sfnv -o unknown").contains("to be mounted"));
        assert!(mounts_on(system.place.root()).is_empty());
    });
}

#[test]
fn mkfs_overwrites_only_by_force() {
    System::run(|system| {
        system.link_built_helpers();
        assert!(assert_status(system, "mkfs -t hashcachefs --size 40M $STORE", 1).contains("--force"));
        for force in ["-f", "-F"] {
            system.sh(&format!("mkfs -t hashcachefs -q {force} --size 40M $STORE"));
        }
        assert_eq!(fs::metadata(system.place.store()).unwrap().len(), 40 * MIB);
    });
}

#[test]
fn fsck_reads_the_contents_except_at_boot() {
    System::run(|system| {
        system.link_built_helpers();
        let (place, content) = (&system.place, Content::new(1, MIB));
        place.mount();
        content.write(place.path("file"));
        assert_status(system, "fsck.hashcachefs $STORE", 8);
        place.unmount();
        assert_status(system, "fsck -t hashcachefs $STORE", 0);

        let (image, needle) = (fs::read(place.store()).unwrap(), content.slice(MIB / 2..MIB / 2 + 8));
        let at = (0..image.len()).find(|&at| image[at] == needle[0] && image[at..].starts_with(&needle)).unwrap();
        files::open_rw(place.store()).write_all_at(&[!needle[0]], at as u64).unwrap();
        for (flags, status) in [("-a", 0), ("-p", 0), ("", 4), ("-pfn", 4), ("-y", 1), ("-pf", 0), ("-z", 16)] {
            assert_status(system, &format!("fsck -t hashcachefs $STORE {flags}"), status);
        }
        assert_status(system, "fsck.hashcachefs -a $STORE.missing", 0);
        assert_status(system, "fsck.hashcachefs $STORE.missing", 8);
        let emptied =
            "mkfs.hashcachefs $STORE.a:$STORE.b --size 32M; : >$STORE.b; fsck.hashcachefs -p $STORE.a:$STORE.b";
        assert!(assert_status(system, emptied, 0).contains("the next mount replaces it"));
        assert_status(system, "echo text >$STORE.text; fsck.hashcachefs -a $STORE.text", 8);
    });
}

#[test]
fn every_helper_has_an_example() {
    System::run(|system| {
        system.link_built_helpers();
        for name in ["mount", "mkfs", "fsck"] {
            let help = system.sh(&format!("{name}.hashcachefs --help"));
            assert!(help.contains(&format!("Example:\n  {name} -t hashcachefs ")), "{help}");
        }
    });
}
