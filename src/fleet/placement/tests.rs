use clap::ValueEnum;
use proptest::prelude::*;

use super::workload::Builder;
use super::*;
use crate::access_log::Request;

/// Node `n` is in region `n % 2`, which has the clients `10.(n % 2).*`.
fn fleet(capacities: &[u64]) -> Fleet {
    let mut text = String::new();
    for (n, bytes) in capacities.iter().enumerate() {
        text += &format!("[[node]]\nname='n{n}'\naddress='n{n}:80'\ncapacity={bytes}\nregion='r{}'\n", n % 2);
    }
    text += "[[region]]\nname='r0'\nnetworks=['10.0.0.0/8']\nrtt_ms={r1=80}\n";
    text += "[[region]]\nname='r1'\nnetworks=['10.1.0.0/16']\n";
    Fleet::parse("nodes", &text).unwrap()
}

/// From URL, size, client and time.
fn workload(fleet: &Fleet, visits: impl IntoIterator<Item = (String, u64, usize, u32)>) -> Workload {
    let mut builder = Builder::default();
    for (url, size_bytes, client, time_secs) in visits {
        let client = Some(format!("10.{}.0.{client}", client % 2).into_bytes().into());
        let (size_bytes, time_secs) = (Some(size_bytes), Some(time_secs.into()));
        builder.add(Request { url: url.into(), size_bytes, time_secs, client }, fleet);
    }
    builder.finish()
}

/// From each document's size and requests.
fn site(fleet: &Fleet, documents: &[(u64, usize)]) -> Workload {
    let visits = documents.iter().enumerate().flat_map(|(n, &(size_bytes, requests))| {
        (0..requests).map(move |nth| (format!("/{}/{n}", n % 5), size_bytes, (n + nth) % 7, 0))
    });
    workload(fleet, visits)
}

fn method(algorithm: Algorithm) -> Method {
    Method { grouping: Grouping::None, algorithm, route: Route::RoundRobin }
}

fn holdings(plan: &Plan) -> Holdings {
    Holdings((0..plan.group_of.len()).map(|document| plan.holders(document).to_vec()).collect())
}

fn skewed(fleet: &Fleet) -> Workload {
    let mut random = fastrand::Rng::with_seed(1);
    site(fleet, &(1..=600).map(|n| (random.u64(100..2000), 1 + 600 / n)).collect::<Vec<_>>())
}

#[test]
fn the_papers_example_gets_its_replicas() {
    let fleet = fleet(&[4; 4]);
    let workload = site(&fleet, &[30, 10, 6, 5, 4, 3, 2, 1].map(|requests| (1, requests)));
    let (groups, _) = grouping::within(&Grouping::None.apply(&workload), &workload, 4);
    // The paper prints 63.
    assert_eq!(groups.iter().map(Group::density).sum::<f64>(), 61.0);
    assert_eq!(density::replica_counts(&groups, 16, 4), [4, 3, 2, 2, 2, 1, 1, 1]);
    for &algorithm in Algorithm::value_variants() {
        let plan = Plan::new(&workload, &fleet, &Holdings::default(), method(algorithm)).unwrap();
        assert_eq!(plan.holders.iter().map(Vec::len).collect::<Vec<_>>(), [4, 3, 2, 2, 2, 1, 1, 1], "{algorithm:?}");
    }
}

proptest! {
    #![proptest_config(crate::simulation::fuzz::config(256))]

    #[test]
    fn no_node_is_overfilled_and_every_document_has_a_copy(
        capacities in prop::collection::vec(1..300u64, 1..7),
        documents in prop::collection::vec((0..60u64, 1..12usize, any::<u8>()), 1..25),
        grouping in prop::sample::select(Grouping::value_variants()),
    ) {
        let fleet = fleet(&capacities);
        let workload = site(&fleet, &documents.iter().map(|&(size, requests, _)| (size, requests)).collect::<Vec<_>>());
        let held = |bits: u8| (0..capacities.len()).filter(|node| bits >> node & 1 == 1).collect();
        let previous = Holdings(documents.iter().map(|&(.., bits)| held(bits)).collect());
        let largest_bytes = documents.iter().map(|document| document.0).max().unwrap();
        // Were a document left over, each node would have less room than that document takes.
        let surely_fits = workload.size_bytes() < capacities.iter().map(|bytes| bytes.saturating_sub(largest_bytes)).sum();
        for &algorithm in Algorithm::value_variants() {
            match Plan::new(&workload, &fleet, &previous, Method { grouping, ..method(algorithm) }) {
                Ok(plan) => {
                    let mut stored = vec![0; capacities.len()];
                    for (id, document) in documents.iter().enumerate() {
                        prop_assert!(!plan.holders(id).is_empty() && plan.holders(id).is_sorted_by(|a, b| a < b));
                        plan.holders(id).iter().for_each(|&node| stored[node] += document.0);
                    }
                    prop_assert!(stored.iter().zip(&capacities).all(|(stored, capacity)| stored <= capacity));
                }
                Err(error) => prop_assert!(!surely_fits && error.to_string().contains("capacity"), "{error}"),
            }
        }
    }
}

#[test]
fn the_adjustment_takes_room_from_the_least_dense_replica() {
    // Three small documents get two replicas each, which leaves no node room for the large one.
    let fleet = fleet(&[10, 10]);
    let workload = site(&fleet, &[(2, 90), (2, 80), (2, 70), (6, 1)]);
    let plan = Plan::new(&workload, &fleet, &Holdings::default(), method(Algorithm::MaximalDensity)).unwrap();
    assert_eq!([0, 1, 2, 3].map(|document| plan.holders(document).len()), [2, 2, 1, 1]);
}

#[test]
fn what_cannot_fit_is_explained() {
    let fleet = fleet(&[10, 10]);
    for (sizes, words) in [(&[11][..], "\"/0/0\" has 11 bytes"), (&[9, 9, 5], "3 more than"), (&[6, 6, 6], "pack")] {
        let workload = site(&fleet, &sizes.iter().map(|&size| (size, 1)).collect::<Vec<_>>());
        let error = Plan::new(&workload, &fleet, &Holdings::default(), method(Algorithm::GreedyCost)).err().unwrap();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn load_is_even_and_a_previous_plan_keeps_bytes_in_place() {
    let (small, large) = (fleet(&[200_000; 8]), fleet(&[200_000; 9]));
    let workload = skewed(&small);
    for &algorithm in Algorithm::value_variants() {
        let figures = |fleet, previous: &Holdings| {
            let plan = Plan::new(&workload, fleet, previous, method(algorithm)).unwrap();
            (Figures::new(&plan, &workload, fleet, previous, Route::RoundRobin), holdings(&plan))
        };
        let (first, held) = figures(&small, &Holdings::default());
        assert!(first.load_balance < 1.15, "{algorithm:?}: {}", first.load_balance);
        let again_bytes = figures(&small, &held).0.bytes_moved;
        assert!(again_bytes <= first.bytes_moved / 100, "{algorithm:?}: {again_bytes}");
        let joined = figures(&large, &held).0;
        // The new node takes 200,000. Proximity also moves replicas between regions, as their shares change.
        let most_bytes = if algorithm == Algorithm::Proximity { 400_000 } else { 300_000 };
        assert!(joined.bytes_moved < most_bytes && joined.nodes[8].stored_bytes > 0, "{algorithm:?}: {joined:?}");
    }
}

#[test]
fn greedy_penalty_lets_the_costliest_document_stay() {
    // Both were on a node that has room for only one now.
    let fleet = fleet(&[10, 9]);
    let (workload, previous) = (site(&fleet, &[(6, 3), (9, 2)]), Holdings(vec![vec![0], vec![0]]));
    for (algorithm, moved_bytes) in [(Algorithm::MaximalDensity, 9), (Algorithm::GreedyPenalty, 6)] {
        let plan = Plan::new(&workload, &fleet, &previous, method(algorithm)).unwrap();
        assert_eq!(Figures::new(&plan, &workload, &fleet, &previous, Route::RoundRobin).bytes_moved, moved_bytes);
    }
}

#[test]
fn proximity_places_documents_where_they_are_asked_for() {
    let fleet = fleet(&[50; 4]);
    let workload = workload(&fleet, (0..20).map(|n| (format!("/{n}"), 10, n / 10, 0)));
    let plan = Plan::new(&workload, &fleet, &Holdings::default(), method(Algorithm::Proximity)).unwrap();
    assert!((0..20).all(|n| plan.holders(n)[0] % 2 == n / 10));
    assert_eq!(Figures::new(&plan, &workload, &fleet, &Holdings::default(), Route::Nearest).local_share, Some(1.0));
}

#[test]
fn directories_group_at_the_second_level() {
    let urls = ["/A/C/1", "/A/C/D/2?x=/y", "/A/B/3", "/A/4", "/5?/A/C/", "/6", "http://h/A/C/7", "http://h/A/C/D/8"];
    let workload = workload(&fleet(&[9]), urls.map(|url| (url.into(), 1, 0, 0)));
    assert_eq!(Grouping::Directory.apply(&workload), [&[0, 1][..], &[2], &[3], &[4, 5], &[6, 7]]);
}

#[test]
fn sessions_make_groups_and_groups_save_redirections() {
    // One client, two hours apart: pages with their two images. The last session also strays to another page.
    let fleet = fleet(&[3; 3]);
    let pages = (0..60).flat_map(|nth| (0..3).map(move |part| (format!("/{}-{part}", nth % 3), 1, 0, nth * 7200)));
    let workload = workload(&fleet, pages.chain([("/0-0".into(), 1, 0, 59 * 7200)]));
    assert_eq!(Grouping::Access.apply(&workload).len(), 3);
    let [apart, together] = [Grouping::None, Grouping::Access].map(|grouping| {
        let (none, method) = (Holdings::default(), Method { grouping, ..method(Algorithm::GreedyCost) });
        Figures::new(&Plan::new(&workload, &fleet, &none, method).unwrap(), &workload, &fleet, &none, method.route)
    });
    assert_eq!((together.sessions, together.redirections), (60, 1));
    assert!(apart.redirections > 100);
}

#[test]
fn a_hot_document_overloads_hashing_until_it_is_replicated() {
    let fleet = fleet(&[100; 4]);
    let workload = workload(&fleet, (0..720).map(|nth| ("/hot".into(), 10, 0, nth * 10)));
    let outcomes = comparison::compare(&workload, &fleet, std::time::Duration::from_secs(3600), method).unwrap();
    let rows: Vec<_> = outcomes.iter().map(|row| (row.load_balance, row.bytes_moved, row.join_bytes_moved)).collect();
    assert_eq!(rows[..4], [(1.0, 0, Some(10)); 4]);
    assert_eq!((rows[4].0, rows[4].1), (4.0, 0));
    // The third copy, made as the second hour begins, brings the load under one and a half times the mean.
    assert!((rows[5].0 - 4.0 / 3.0).abs() < 1e-9 && rows[5].1 == 10, "{rows:?}");
}

#[test]
fn mistakes_in_the_nodes_file_name_their_line() {
    let good = "[[node]]\nname = 'a'\naddress = 'a:80'\ncapacity = '1G'\nregion = 'eu'\n\
                [[region]]\nname = 'eu'\nnetworks = ['10.0.0.0/8', '::/0']\nrtt_ms = { eu = 5 }\n";
    assert_eq!(Fleet::parse("nodes", good).unwrap().region_of(b"::ffff:10.2.3.4"), Some(0));
    let twin = "[[node]]\nname = 'b'\naddress = 'a'\ncapacity = 1\n[[region]]";
    for (old, new, words) in [
        ("'a'", "'a; b'", "line 2: \"a; b\" cannot be a name"),
        ("a:80", "a:80; x", "line 3: \"a:80; x\" is not an address"),
        ("a:80", "10.0.0.256:80", "line 3"),
        ("'1G'", "1G", "line 4"),
        ("'1G'", "-1", "line 4: a capacity must be"),
        ("1G", "much", "line 4: the capacity \"much\" is not a size"),
        ("capacity", "size", "line 4: unknown field `size`"),
        ("region = 'eu'", "region = 'us'", "line 5: there is no region \"us\""),
        ("/8", "/33", "line 8: \"10.0.0.0/33\" is not a network"),
        ("eu = 5", "eu = nan", "line 9: NaN is not a round-trip time"),
        ("[[region]]", twin, "line 8: a:80 is a's address too"),
        ("[[region]]", &twin.replace("'b'", "'a'"), "line 7: the name \"a\" is used twice"),
        (good, "", "there is no node"),
    ] {
        let error = Fleet::parse("nodes", &good.replace(old, new)).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
