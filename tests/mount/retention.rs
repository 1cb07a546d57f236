//! `--retention`, and how well `simulate` predicts a mount.

use std::fs;

use serde_json::Value;

use crate::support::{Content, Index, KIB, MIB, Mount, Options, run};

fn survivors(mount: &Mount, contents: &[Content]) -> usize {
    contents.iter().filter(|content| content.survives_at(mount.path(content.seed.to_string()))).count()
}

#[test]
fn files_that_are_read_outlast_a_lap_unless_the_oldest_goes() {
    let contents: Vec<_> = (0..20).map(|seed| Content::new(seed, 100 * KIB)).collect();
    for (retention, expected) in [("fifo", 0), ("lru", 20), ("s3-fifo", 20)] {
        let mut mount = Options::new(Index::Log).args(["--retention", retention]).mount();
        contents.iter().for_each(|content| _ = content.write(mount.path(content.seed.to_string())));
        mount.remount();
        assert_eq!(survivors(&mount, &contents), 20);
        mount.flood(1);
        mount.remount();
        assert_eq!(survivors(&mount, &contents), expected, "{retention}");
    }
}

#[test]
fn for_hits_unread_small_files_outlast_a_flood_of_large_ones() {
    let contents: Vec<_> = (0..100).map(|seed| Content::new(seed, 2 * KIB)).collect();
    let mut mount = Options::new(Index::Log).args(["--retention", "resource", "--objective", "hits"]).mount();
    contents.iter().for_each(|content| _ = content.write(mount.path(content.seed.to_string())));
    mount.remount();
    mount.flood(2);
    assert_eq!(survivors(&mount, &contents), 100);
}

#[test]
fn films_beyond_the_bandwidth_are_stored_and_then_evicted_first() {
    let films: Vec<_> = (0..150).map(|seed| Content::new(seed, 30 * KIB)).collect();
    // Each film plays for hours at one byte a second.
    let [narrow, wide] = ["10", "1000"].map(|bandwidth| {
        let mut mount = Options::new(Index::Log).args(["--disk-bandwidth", bandwidth]).mount();
        for film in &films {
            let _open = film.write(mount.path(film.seed.to_string()));
            mount.label(&film.seed.to_string(), "bitrate", "8").unwrap();
        }
        mount.sync();
        mount.settle();
        assert_eq!((mount.stats().objects, mount.stats().evictions), (150, 0));
        mount.flood(1);
        mount.remount();
        survivors(&mount, &films)
    });
    assert!(narrow < 40 && wide == 150, "{narrow} and {wide} are left");
}

#[test]
fn simulate_predicts_a_mount() {
    let mut random = fastrand::Rng::with_seed(1);
    let content = |key: u64| Content::new(key, key * 7919 % if key % 2 == 1 { 300 * KIB } else { 30 * KIB });
    let requests: Vec<_> = (0..1500).map(|_| content((random.f64().powi(3) * 1200.0) as u64)).collect();
    let line =
        |it: &Content| format!("h - - [01/Jan/2020:00:00:00 +0000] \"GET /{} HTTP/1.1\" 200 {}\n", it.seed, it.len);
    for retention in ["s3-fifo", "resource"] {
        let mount = Options::new(Index::Log).size(32 * MIB).args(["--retention", retention]).mount();
        let is_hit = |content: &&Content| {
            let path = mount.path(content.seed.to_string());
            content.survives_at(&path) || (content.write(&path), false).1
        };
        let real = requests.iter().filter(is_hit).count() as f64 / requests.len() as f64;
        assert!(mount.stats().evictions > 100);

        fs::write(mount.outside("log"), requests.iter().map(line).collect::<String>()).unwrap();
        let arguments = ["--size", "32M", "--retention", retention, "--json"];
        let report: Value =
            serde_json::from_str(&run(Mount::command().arg("simulate").arg(mount.outside("log")).args(arguments)))
                .unwrap();
        let predicted = report["hit_ratio"].as_f64().unwrap();
        assert!((predicted - real).abs() < 0.03, "{retention}: {predicted} was predicted, and {real} measured");
    }
}
