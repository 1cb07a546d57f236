//! `kill -9` again and again, beneath an nginx that keeps serving.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::support::http::Origin;
use crate::support::proxy::{Nginx, Outcome, Proxy};
use crate::support::{Content, Index, KIB, MIB, Mount, Network, assert_same_bytes, each_placement, eventually};

each_placement!(nginx_serves_right_bytes_through_kills);

const KILLS: u64 = 8;
/// About twice the store.
const OBJECTS: u64 = 400;

#[derive(Default)]
struct Scene {
    /// Odd from before a kill until the next mount is ready.
    phase: AtomicU64,
    replies: AtomicU64,
    hits: AtomicU64,
    is_over: AtomicBool,
}

/// Ends the clients, even if the test fails.
struct Curtain<'a>(&'a Scene);

impl Drop for Curtain<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

fn object(nth: u64) -> (String, Content) {
    (format!("/{nth}"), Content::new(nth, if nth % 10 == 9 { MIB + nth } else { 16 + nth * 7919 % (100 * KIB) }))
}

fn nginx_serves_right_bytes_through_kills(index: Index) {
    let mut mount = Mount::new(index);
    let network = Network::loopback_only();
    let origin = Origin::start(&network);
    (0..OBJECTS).map(object).for_each(|(path, content)| origin.publish(&path, content));
    let (nginx, scene) = (Nginx::start(&network, &mount, &origin), Scene::default());
    // nginx has given the root to its workers.
    mount.sync();
    thread::scope(|scope| {
        let (nginx, scene, _curtain) = (&nginx, &scene, Curtain(&scene));
        let clients = [1, 2, 3].map(|seed| scope.spawn(move || browse(nginx, scene, seed)));
        let await_replies = |count| {
            let goal = scene.replies.load(SeqCst) + count;
            let has_failed = || clients.iter().any(|client| client.is_finished());
            eventually("the clients get on", || scene.replies.load(SeqCst) >= goal || has_failed());
        };
        for kill in 0..KILLS {
            await_replies(100);
            mount.sync();
            await_replies(5 + kill * 10);
            scene.phase.fetch_add(1, SeqCst);
            mount.kill();
            mount.assert_clean();
            mount.start();
            scene.phase.fetch_add(1, SeqCst);
        }
    });
    assert!(scene.hits.load(SeqCst) > 0);
    let after = (0..OBJECTS).map(object).map(|(path, content)| nginx.fetch(&path, content));
    assert!(after.filter(|&outcome| outcome == Outcome::Hit).count() > 0, "nothing survived the last kill");
}

/// A request that meets an outage may fail in a way that its client can see. No reply may hold a wrong byte.
fn browse(nginx: &Nginx, scene: &Scene, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    while !scene.is_over.load(SeqCst) {
        let among = if random.bool() { OBJECTS / 10 } else { OBJECTS };
        let ((path, content), phase) = (object(random.u64(..among)), scene.phase.load(SeqCst));
        let response = nginx.try_get(&path, &[]).ok().filter(|response| response.status == 200);
        let met_outage = phase % 2 == 1 || scene.phase.load(SeqCst) != phase;
        let Some(response) = response else {
            assert!(met_outage, "{path} failed while the mount was up");
            thread::sleep(Duration::from_millis(10));
            continue;
        };
        assert_eq!(response.header("Content-Length"), Some(&*content.len.to_string()), "{path}");
        let len = if met_outage { content.len.min(response.body.len() as u64) } else { content.len };
        assert_same_bytes(&response.body, &content.slice(0..len), &path);
        scene.replies.fetch_add(1, SeqCst);
        scene.hits.fetch_add((nginx.outcome(&response) == Outcome::Hit).into(), SeqCst);
    }
}
