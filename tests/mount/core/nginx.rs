//! Stock nginx gives only whole replies from a store that is far too small for what its clients do.

use std::ops::Range;
use std::thread;

use crate::support::http::{Download, Origin};
use crate::support::proxy::{Nginx, Outcome, Proxy};
use crate::support::{Content, Index, KIB, MIB, Network, Options, assert_same_bytes};

const STORE_BYTES: u64 = 32 * MIB;
/// This is over a third of the store, which is the most that a stored file can take.
const HUGE_BYTES: u64 = 12 * MIB;
/// The sockets' buffers take about 4 MiB, so nginx must keep a file of this size open for a client that does not read.
const STALLED_BYTES: u64 = 7 * MIB;
/// Together they are more than the store can hold.
const STALLED: u64 = 4;
const CLIENTS: u64 = 4;
/// Half of them, at 128 KiB on average, overfill the store.
const SMALL: u64 = 512;

#[test]
fn replies_are_whole_among_huge_and_stalled_downloads() {
    let mount = Options::new(Index::Log).size(STORE_BYTES).args(["--proxy", "nginx"]).mount();
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    let site = Site { nginx: Nginx::start(&network, &mount, &origin), origin };

    let hits = site.browse(0..SMALL / 2, 0..1);
    assert!(hits > 0 && mount.stats().evictions > 0, "{hits} hits, and {:?}", mount.stats());

    let stalled: Vec<_> = (0..STALLED).map(|nth| site.stall(nth)).collect();
    site.browse(SMALL / 2..SMALL, 1..3);
    let mut stalled_hits = 0;
    for (content, download) in stalled {
        let response = download.finish().unwrap();
        assert_eq!(response.status, 200);
        assert_same_bytes(&response.body, &content.bytes(), "a stalled download");
        stalled_hits += u64::from(site.nginx.outcome(&response) == Outcome::Hit);
    }
    assert!(stalled_hits > 0, "no stalled download held a stored file open");

    assert_eq!(site.nginx.complaints(), [""; 0]);
    assert_eq!(mount.stats().damaged_objects, 0);
}

struct Site {
    nginx: Nginx,
    origin: Origin,
}

impl Site {
    fn fetch(&self, path: &str, content: Content) -> Outcome {
        self.origin.publish(path, content);
        self.nginx.fetch(path, content)
    }

    /// Several clients fetch the `small` objects, some of them twice, while another fetches the `huge` ones. Returns
    /// the number of hits.
    fn browse(&self, small: Range<u64>, huge: Range<u64>) -> usize {
        let fetch_small =
            |nth: u64| self.fetch(&format!("/small/{nth}"), Content::new(nth, 16 + nth * 104_729 % (256 * KIB)));
        let client = |first: u64| {
            let share = (small.start + first..small.end).step_by(CLIENTS as usize);
            let visits = share.flat_map(|nth| vec![nth; if nth % 5 == 0 { 2 } else { 1 }]);
            visits.filter(|&nth| fetch_small(nth) == Outcome::Hit).count()
        };
        thread::scope(|scope| {
            let clients: Vec<_> = (0..CLIENTS).map(|first| scope.spawn(move || client(first))).collect();
            for nth in huge {
                self.fetch(&format!("/huge/{nth}"), Content::new(nth, HUGE_BYTES));
            }
            clients.into_iter().map(|client| client.join().unwrap()).sum()
        })
    }

    /// Has nginx store an object if it can, asks for it again, and reads only the head of that reply.
    fn stall(&self, nth: u64) -> (Content, Download) {
        let (path, content) = (format!("/stalled/{nth}"), Content::new(nth, STALLED_BYTES));
        self.fetch(&path, content);
        (content, self.nginx.begin(&path).unwrap())
    }
}
