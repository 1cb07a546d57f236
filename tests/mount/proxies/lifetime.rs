//! A proxy's objects through staleness, eviction and a remount.

use std::os::unix::fs::MetadataExt;

use super::site::{FRESH, Kind, Site, tags};
use crate::support::proxy::Outcome;
use crate::support::{Content, KIB, eventually};

each_proxy!(lives_on);

fn lives_on(kind: Kind) {
    let mut site = Site::start(kind);
    through_revalidation(&site);
    through_eviction(&site);
    through_a_remount(&mut site, kind);
    site.finish();
}

/// Had the mount dropped the stale file or its new head, the proxy would have had to fetch it whole.
#[track_caller]
fn revalidate(site: &Site, path: &str, content: Content) {
    eventually("the proxy asks the origin again", || {
        site.proxy().fetch(path, content);
        site.origin.statuses(path).len() > 1
    });
    assert_eq!(site.origin.statuses(path), [200, 304]);
    site.hit(path, content);
}

fn through_revalidation(site: &Site) {
    const TAG: &str = "Surrogate-Key: brief";
    let (old, new) = (Content::new(1, 200 * KIB), Content::new(2, 3 * KIB));
    site.store("/brief", old, &["Cache-Control: max-age=2", TAG]);
    site.mount.sync();
    site.purge_tag("unrelated");
    site.origin.publish_with("/brief", old, &[FRESH, TAG]);
    revalidate(site, "/brief", old);
    site.mount.sync();
    assert_eq!(tags(&site.heads("/brief")[0]), ["brief"]);
    site.purge_tag("brief");
    site.store("/brief", new, &[FRESH, TAG]);
}

fn through_eviction(site: &Site) {
    const OBJECT_BYTES: u64 = 400 * KIB;
    let objects: Vec<_> = (0..site.mount.size_bytes() * 3 / 2 / OBJECT_BYTES)
        .map(|serial| (format!("/bulk/{serial}"), Content::new(serial, OBJECT_BYTES + serial)))
        .collect();
    for (path, content) in &objects {
        site.origin.publish_with(path, *content, &[FRESH, "Surrogate-Key: bulk"]);
        assert_eq!(site.proxy().fetch(path, *content), Outcome::Miss);
    }
    assert!(site.mount.stats().evictions > 0);
    let outcomes: Vec<_> = objects.iter().rev().map(|(path, content)| site.proxy().fetch(path, *content)).collect();
    assert!(outcomes.contains(&Outcome::Hit) && outcomes.contains(&Outcome::Miss), "{outcomes:?}");
    site.await_heads(&objects[0].0, 1);
    site.purge_tag("bulk");
    for (path, content) in objects.iter().step_by(10) {
        site.refetch(path, *content);
    }
}

fn through_a_remount(site: &mut Site, kind: Kind) {
    let paths = ["/kept", "/purged-before", "/purged-by-tag", "/purged-by-url"];
    let (old, new) = (Content::new(1, 70 * KIB), Content::new(2, 70 * KIB));
    for path in paths {
        site.store(path, old, &[FRESH, &format!("Surrogate-Key: tag{path}")]);
    }
    site.store("/stale", old, &["Cache-Control: max-age=2"]);
    site.origin.publish_with("/stale", old, &[FRESH]);
    site.purge_tag("tag/purged-before");
    let device = |site: &Site| site.cache.metadata().unwrap().dev();
    let device_before = device(site);
    site.remount();

    site.purge_tag("tag/purged-by-tag");
    site.purge_url("/purged-by-url");
    assert_eq!(tags(&site.heads("/kept")[0]), ["tag/kept"]);
    // Apache disowns bodies whose device number has changed, and the kernel gives a mount the lowest that is free.
    if kind == Kind::Apache && device(site) != device_before {
        site.refetch("/kept", old);
    } else {
        revalidate(site, "/stale", old);
    }
    site.hit("/kept", old);
    for path in &paths[1..] {
        assert!(site.heads(path).is_empty(), "{path} is still there");
        site.store(path, new, &[FRESH]);
    }
}
