use super::plan::{Entity, Usage, select};
use super::*;

const MIB: u64 = 1 << 20;

fn streams(space_mib: u64) -> Streams {
    Streams::new(Limits { space_bytes: space_mib * MIB, bytes_per_sec: 1e9, forms_runs: true })
}

/// One process serves them all, at one MiB a second, from a file of 100.
fn watch(streams: &mut Streams, file: u64, arrivals: &[u64], seconds: Range<u64>) {
    for second in seconds {
        let now = Duration::from_secs(second);
        for mib in arrivals.iter().filter_map(|&arrival| second.checked_sub(arrival)).filter(|&mib| mib < 100) {
            let bytes = mib * MIB..(mib + 1) * MIB;
            streams.note(&Request { file, reader: 1, bytes, size_bytes: 100 * MIB, bitrate: Some(8 * MIB), now });
        }
        streams.review(now);
    }
}

fn kept(streams: &Streams) -> Vec<u64> {
    (0..100).filter(|mib| streams.keeps(1, &(mib * MIB..(mib + 1) * MIB))).collect()
}

#[test]
fn the_state_of_the_cache_selects_the_entity() {
    let interval = Entity { is_whole: false, space_bytes: 10.0, readers: 1.0, writers: 1.0 };
    let run = Entity { is_whole: false, space_bytes: 14.0, readers: 4.0, writers: 1.0 };
    let whole = Entity { is_whole: true, space_bytes: 100.0, readers: 9.0, writers: 1.0 };
    for (space, bandwidth, best) in [(0.9, 0.1, interval), (0.5, 0.5, run), (0.1, 0.9, whole)] {
        assert_eq!(select([interval, run, whole].into_iter(), Usage { space, bandwidth }), Some(best));
    }
}

#[test]
fn a_lone_viewer_has_nothing_kept() {
    let mut streams = streams(1000);
    watch(&mut streams, 1, &[0], 0..50);
    assert_eq!((streams.entities(), kept(&streams)), (Entities::default(), vec![]));
}

/// A lone viewer's requests, by their MiB.
fn after_requests(order: &[u64]) -> Streams {
    let (mut streams, now) = (streams(1000), Duration::ZERO);
    for bytes in order.iter().map(|mib| mib * MIB..(mib + 1) * MIB) {
        streams.note(&Request { file: 1, reader: 1, bytes, size_bytes: 100 * MIB, bitrate: Some(8 * MIB), now });
    }
    streams
}

fn repeatable(streams: &Streams) -> Vec<u64> {
    (0..100).filter(|mib| streams.may_repeat(1, &(mib * MIB..(mib + 1) * MIB))).collect()
}

#[test]
fn requests_that_overtake_each_other_make_no_second_viewer_and_no_repeat() {
    let streams = after_requests(&[0, 2, 1, 3, 5, 4, 6]);
    assert_eq!((streams.entities(), repeatable(&streams)), (Entities::default(), vec![]));
}

#[test]
fn a_viewer_that_asks_twice_has_its_latest_blocks_kept() {
    assert_eq!(repeatable(&after_requests(&[0, 1, 2, 3, 2, 4, 5])), [4, 5]);
}

#[test]
fn the_shortest_intervals_that_fit_are_kept_and_adjacent_ones_form_a_run() {
    let mut streams = streams(20);
    watch(&mut streams, 1, &[0, 4, 9, 40, 43], 0..60);
    assert_eq!(streams.entities(), Entities { intervals: 1, runs: 1, wholes: 0 });
    assert_eq!(kept(&streams), (17..20).chain(51..60).collect::<Vec<_>>());
}

#[test]
fn an_interval_outlasts_its_writer_but_not_its_reader() {
    let mut streams = streams(30);
    watch(&mut streams, 1, &[0, 20], 0..115);
    assert_eq!(kept(&streams), [95, 96, 97, 98, 99]);
    watch(&mut streams, 1, &[], 115..125);
    assert_eq!(kept(&streams), [0; 0]);
}

#[test]
fn a_file_that_is_watched_again_and_fits_is_kept_whole_until_forgotten() {
    let mut streams = streams(200);
    watch(&mut streams, 1, &[0, 150], 0..300);
    assert_eq!((streams.entities().wholes, kept(&streams).len(), streams.is_watched(1)), (1, 100, false));
    streams.review(Duration::from_secs(1000));
    assert!(streams.films.is_empty());
}

#[test]
fn state_is_bounded() {
    let mut streams = streams(20);
    for nth in 0..2 * (MAX_VIEWERS as u64 + 50) {
        let (file, start) = (nth / 2 % 8, nth / 2 * 16 * MIB + nth % 2);
        let (bytes, now) = (start..start + 1, Duration::ZERO);
        streams.note(&Request { file, reader: 1, bytes, size_bytes: 1 << 40, bitrate: Some(1), now });
    }
    assert_eq!(streams.films.values().map(|film| film.viewers.len()).sum::<usize>(), MAX_VIEWERS);
    (0..MAX_FILMS as u64 + 50).for_each(|file| watch(&mut streams, file, &[500], 500..501));
    assert_eq!(streams.films.len(), MAX_FILMS);
}

#[test]
fn runs_beat_intervals_where_bandwidth_is_short() {
    let [runs, intervals] = workload::compare(1, 800, (3, 15));
    assert!(runs.hit_ratio > 1.1 * intervals.hit_ratio, "{runs:?} {intervals:?}");
}
