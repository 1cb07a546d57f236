use super::*;
use crate::policy::Queue;

const START: Moment = Moment { generation: 0, secs: 0.0 };

fn resources(space_bytes: f64, bytes_per_sec: f64) -> Resources {
    Resources { space_bytes, bytes_per_sec }
}

fn entity(needs: Resources, by_space: f64, by_bandwidth: f64) -> Entity {
    Entity { needs, by_space, by_bandwidth }
}

#[test]
fn the_estimate_follows_the_gaps_and_grows_while_idle() {
    let mut reaccess = Reaccess { mean_ticks: 100_000, used_at_tick: 0 };
    (1..=50).for_each(|nth| reaccess = reaccess.after(2, nth * 2000));
    assert!((995..=1000).contains(&reaccess.mean_ticks), "{reaccess:?}");
    assert!(reaccess.estimate_ticks(200_000) > 10.0 * reaccess.estimate_ticks(101_000));
    assert_eq!(reaccess.after(0, 200_000), reaccess);
}

#[test]
fn each_of_the_four_cases_replaces_by_its_own_goodness() {
    let needs = resources(10.0, 10.0);
    let cached = [
        entity(resources(10.0, 0.0), 1.0, f64::INFINITY),
        entity(resources(1.0, 10.0), 9.0, 1.0),
        entity(needs, 9.0, 9.0),
    ];
    let victims = |space_bytes, bytes_per_sec| {
        let mut victims = replace(&entity(needs, 5.0, 5.0), resources(space_bytes, bytes_per_sec), &cached).unwrap();
        victims.sort_unstable();
        victims
    };
    assert_eq!(victims(10.0, 10.0), [0; 0]);
    assert_eq!(victims(0.0, 10.0), [0]);
    assert_eq!(victims(10.0, 0.0), [1]);
    assert_eq!(victims(0.0, 0.0), [0, 1]);
    assert_eq!(replace(&entity(needs, 1.0, 5.0), resources(0.0, 10.0), &cached), None);
    assert_eq!(replace(&entity(needs, 5.0, 1.0), resources(10.0, 0.0), &cached), None);
}

#[test]
fn what_need_not_go_after_all_stays() {
    let cached = [entity(resources(1.0, 0.0), 1.0, 9.0), entity(resources(10.0, 0.0), 2.0, 9.0)];
    assert_eq!(replace(&entity(resources(10.0, 0.0), 5.0, 9.0), resources(0.0, 0.0), &cached), Some(vec![1]));
}

#[test]
fn the_granule_spares_the_scarcer_resource() {
    let granules =
        [(100.0, 9.0), (10.0, 1.0), (12.0, 3.0)].map(|(space_bytes, readers)| Granule { space_bytes, readers });
    assert_eq!([(0.2, 0.9), (0.9, 0.2), (0.9, 0.9)].map(|(s, b)| select(&granules, s, b)), [0, 1, 2].map(Some));
}

#[test]
fn media_get_four_fifths_of_the_bandwidth_and_other_files_are_never_refused_for_it() {
    let mut resource_policy = ResourcePolicy::new(Objective::Bytes, Some(10_000), (256, 1 << 17), START);
    let reaccess = resource_policy.first_estimate(0, false);
    // A file that is never read again sets a low bar.
    resource_policy.admit(&File { id: 99, size_bytes: 1 << 25, bits_per_sec: None, reaccess }, true, START);
    let film = |id| File { id, size_bytes: 100_000, bits_per_sec: Some(8000), reaccess };
    (0..8).for_each(|id| assert_eq!(resource_policy.admit(&film(id), true, START), Queue::Main));
    assert_eq!(resource_policy.admit(&film(8), true, START), Queue::Low);
    assert_eq!(resource_policy.admit(&File { bits_per_sec: None, ..film(9) }, true, START), Queue::Main);

    // A longer film spreads its writing over more readers, and displaces one that nobody reads.
    (1..8).for_each(|id| resource_policy.note_read(&film(id), START));
    assert_eq!(resource_policy.admit(&File { size_bytes: 200_000, ..film(10) }, true, START), Queue::Main);
    let later = Moment { generation: 1, secs: 1000.0 };
    let keeps = |id, uses, now| resource_policy.keeps(&Candidate { file: film(id), queue: Queue::Main, uses }, now);
    assert_eq!([0, 1, 8].map(|id| keeps(id, 0, later)), [false, true, false]);
    assert_eq!([0, 1].map(|uses| keeps(1, uses, START)), [false, true]);
    assert_eq!(resource_policy.admit(&film(11), true, later), Queue::Main);
}
