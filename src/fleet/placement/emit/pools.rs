//! A plan as a dispatcher needs it: a URL names a set of replicas, and a set and a region name a pool of nodes.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::{Source, Target};
use crate::fleet::placement::{Fleet, NodeId, RegionId, Route};

/// nginx searches its upstreams one by one for each request, and a plan can have nearly as many sets as documents.
const MAX_SHARED_SETS: usize = 2000;
/// Any node can answer any request, from the origin.
const BACKUPS: usize = 3;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Pool {
    pub serving: Vec<NodeId>,
    /// For when all of those are down.
    pub backups: Vec<NodeId>,
}

#[derive(Default)]
pub(super) struct Routing {
    /// Distinct, the densest first, each with its pool for clients of no known region.
    pub targets: Vec<(Target, usize)>,
    pub pools: Vec<Pool>,
    /// The pool that takes the place of another for the clients of a region.
    pub nearer: BTreeMap<(usize, RegionId), usize>,
    /// Counts of URLs.
    pub unmapped: usize,
    pub narrowed: usize,
    pool_ids: HashMap<Pool, usize>,
}

impl Routing {
    pub(super) fn new(source: &Source<'_>) -> Self {
        let (mut routing, busiest) = (Self::default(), busiest_sets(source));
        let (mut seen, mut pool_of_set) = (HashSet::default(), HashMap::default());
        for document in source.plan.documents() {
            let Some(target) = Target::new(&source.workload.documents[document].url) else {
                routing.unmapped += 1;
                continue;
            };
            let mut set = source.plan.holders(document);
            if set.len() > 1 && !busiest.contains(set) {
                set = std::slice::from_ref(&set[source.plan.group_of[document] % set.len()]);
                routing.narrowed += 1;
            }
            if seen.insert(target.clone()) {
                let pool = *pool_of_set.entry(set).or_insert_with(|| routing.add_set(set, source.fleet, source.route));
                routing.targets.push((target, pool));
            }
        }
        routing
    }

    pub(super) fn has_hosts(&self) -> bool {
        self.targets.iter().any(|(target, _)| target.has_host())
    }

    /// A set's own pool is never shared, since it stands for the set in `nearer`.
    fn add_set(&mut self, set: &[NodeId], fleet: &Fleet, route: Route) -> usize {
        let own = self.pools.len();
        self.pools.push(Pool::new(set.to_vec(), set, fleet, None));
        for region in 0..fleet.regions.len() {
            let serving = fleet.serving(set, route, Some(region));
            if serving != set {
                let pool =
                    self.pool_ids.entry(Pool::new(serving, set, fleet, Some(region))).or_insert_with_key(|pool| {
                        self.pools.push(pool.clone());
                        self.pools.len() - 1
                    });
                self.nearer.insert((own, region), *pool);
            }
        }
        own
    }
}

impl Pool {
    /// The backups are the nearest other replicas, and then the nodes that follow in the file.
    fn new(serving: Vec<NodeId>, set: &[NodeId], fleet: &Fleet, client: Option<RegionId>) -> Self {
        let mut replicas = set.to_vec();
        replicas.sort_by(|&a, &b| fleet.rtt_ms(client, a).total_cmp(&fleet.rtt_ms(client, b)));
        let others = (set[0]..fleet.nodes.len()).chain(0..set[0]).filter(|node| !set.contains(node));
        let backups = replicas.into_iter().filter(|node| !serving.contains(node)).chain(others).take(BACKUPS).collect();
        Self { serving, backups }
    }
}

fn busiest_sets<'a>(source: &Source<'a>) -> HashSet<&'a [NodeId]> {
    let mut weights = HashMap::<&[NodeId], u128>::default();
    for (group, set) in source.plan.groups.iter().zip(&source.plan.holders).filter(|(_, set)| set.len() > 1) {
        *weights.entry(set).or_default() += group.weight_bytes;
    }
    let mut sets: Vec<_> = weights.into_iter().map(|(set, weight_bytes)| (Reverse(weight_bytes), set)).collect();
    sets.sort_unstable();
    sets.into_iter().take(MAX_SHARED_SETS).map(|(_, set)| set).collect()
}
