//! How many requests an nginx store takes. `docs/architecture.md` gives the cause of each.

use std::collections::BTreeMap;
use std::fs;

use crate::support::http::Origin;
use crate::support::proxy::{Nginx, Outcome, Proxy};
use crate::support::{Content, Index, KIB, Mount, Network, Options, eventually, files};

/// The requests since the counts were `before`. A FORGET has no reply, so it is no round trip.
fn round_trips_since(mount: &Mount, before: &BTreeMap<String, u64>) -> BTreeMap<String, u64> {
    let mut counts = mount.stats().fuse_requests;
    counts.iter_mut().for_each(|(operation, count)| *count -= before[operation]);
    counts.retain(|operation, count| *count > 0 && operation != "forget");
    counts
}

#[test]
fn an_nginx_store_takes_no_more_requests_than_the_kernel_needs() {
    const OBJECTS: u64 = 100;
    let mount = Options::new(Index::Log).args(["--proxy", "nginx"]).lossless().mount();
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let site: Vec<_> = (0..OBJECTS).map(|serial| (format!("/{serial}"), Content::new(serial, KIB))).collect();
    site.iter().for_each(|(path, content)| origin.publish(path, *content));
    // nginx makes its directories when it first needs them, which is no part of a typical store.
    let tops = (0..16).map(|top| format!("{top:x}"));
    for directory in tops.chain((0..4096).map(|leaf| format!("{:x}/{:02x}", leaf / 256, leaf % 256))) {
        fs::create_dir(mount.path(&directory)).unwrap();
        files::chmod(mount.path(&directory), 0o777);
    }
    // Making them may be slow, and a minute after its start nginx walks the whole cache. So it starts only now.
    let nginx = Nginx::start(&network, &mount, &origin);

    let before = mount.stats().fuse_requests;
    site.iter().for_each(|(path, content)| assert_eq!(nginx.fetch(path, *content), Outcome::Miss));
    eventually("nginx has renamed them all", || round_trips_since(&mount, &before).get("rename") == Some(&OBJECTS));
    let mut counts = round_trips_since(&mount, &before);

    let all = counts.clone();
    for operation in ["create", "getxattr", "read", "setattr", "rename"] {
        assert_eq!(counts.remove(operation), Some(OBJECTS), "{operation} in {all:?}");
    }
    // The origin sends a response in three pieces, and nginx writes whatever has arrived.
    assert!((OBJECTS..=3 * OBJECTS).contains(&counts.remove("write").unwrap()), "{all:?}");
    // Kernels differ in how often they ask for attributes. Probes and the reading of the stats cause a few more.
    let lookups_and_getattrs = counts.remove("lookup").unwrap() + counts.remove("getattr").unwrap();
    assert!(lookups_and_getattrs < 6 * OBJECTS + OBJECTS / 2 && counts.is_empty(), "{all:?}");
    nginx.stop();
}
