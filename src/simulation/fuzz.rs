//! What the property tests of all parsers share.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::disk::{Machine, Platter};
use super::plan::Plan;
use crate::store::disks::Disks;

/// The same `cases` in every run, times `FUZZ_FACTOR`.
pub(crate) fn config(cases: u32) -> ProptestConfig {
    let cases = cases * super::setting("FUZZ_FACTOR").unwrap_or(1) as u32;
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..ProptestConfig::default()
    }
}

pub(crate) fn blank_disks() -> Arc<Disks> {
    let layout = Plan::new(0, 1).layout;
    let platters = layout.geometry.disk_bytes.iter().map(|&bytes| Platter::blank(bytes)).collect();
    Disks::new(&Machine::new(platters, 0).volume(&layout))
}

/// A number of any magnitude, often next to a power of two.
pub(crate) fn number() -> impl Strategy<Value = u64> {
    (prop_oneof![any::<u64>(), Just(u64::MAX), Just(1 << 63), Just(0)], prop_oneof![Just(0), Just(32), 0..64])
        .prop_map(|(number, shift)| number >> shift)
}

/// Replacements of a few bytes, by arbitrary ones or by an encoded number.
#[derive(Debug, Clone)]
pub(crate) struct Mutation(Vec<(Index, usize, Vec<u8>)>);

pub(crate) fn mutation() -> impl Strategy<Value = Mutation> {
    let new = prop_oneof![vec(any::<u8>(), 0..4), number().prop_map(|number| crate::store::record::encode(&number))];
    vec((any::<Index>(), prop_oneof![Just(1), 0..6_usize], new), 1..3).prop_map(Mutation)
}

impl Mutation {
    pub(crate) fn apply(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        for (at, old_bytes, new) in &self.0 {
            let start = at.index(bytes.len() + 1);
            bytes.splice(start..bytes.len().min(start + old_bytes), new.iter().copied());
        }
        bytes
    }
}
