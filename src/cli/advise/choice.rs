//! The best form of each index for a store, a disk and an amount of RAM.

use serde::Serialize;

use crate::error::Result;
use crate::policy::advice::{Array, Placement, Workload};
use crate::store::checksum::Secret;
use crate::store::geometry::{Geometry, IndexKind, IndexParameters, Shape};
use crate::store::index::ram_bytes;
use crate::store::layout::Layout;

/// Best first. The log leads even where the model ties it with `setmem`, as it evicts by value and not by collision.
const PREFERENCE: [IndexKind; 6] =
    [IndexKind::Log, IndexKind::LogLru, IndexKind::Setmem, IndexKind::SetmemLru, IndexKind::Set, IndexKind::Basic];
/// With under half of its positions in RAM, `log-lru` needs a second read too often to beat `setmem`.
const LOG_LRU_PERCENTS: &[u32] = &[75, 50];
const SETMEM_LRU_PERCENTS: &[u32] = &[70, 60, 50, 40, 30, 20, 10, 5];

#[derive(Debug, Clone, Serialize)]
pub(super) struct Choice {
    pub index: IndexKind,
    /// Each as `--index-option` takes it.
    pub index_options: Vec<String>,
    pub index_slots: u64,
    pub index_bytes: u64,
    /// With the daemon's `--memory`.
    pub ram_bytes: u64,
    pub fits: bool,
    pub requests_per_sec: u64,
    pub grouped_requests_per_sec: u64,
}

pub(super) struct Budget {
    pub total_bytes: u64,
    pub daemon_bytes: u64,
}

/// The geometry of a store that may never be made.
pub(super) fn geometry(shape: &Shape, files: usize) -> Result<Geometry> {
    Geometry::new(shape, files, Secret([0; 16]))
}

/// One choice for each index, best first.
pub(super) fn choices(geometry: &Geometry, array: &Array, budget: &Budget) -> Vec<Choice> {
    let best_form = |kind| {
        let mut index = IndexParameters::defaults(kind, geometry.object_bytes);
        if reads_whole_sets(kind) {
            index.ways = array.ways(index.block_bytes.into());
        }
        let percents = match kind {
            IndexKind::LogLru => LOG_LRU_PERCENTS,
            IndexKind::SetmemLru => SETMEM_LRU_PERCENTS,
            _ => &[100],
        };
        let form = |&resident_percent| {
            let index = IndexParameters { resident_percent, ..index };
            assess(&Layout::new(Geometry { index, ..geometry.clone() }), array, budget)
        };
        percents.iter().map(form).find(|choice| choice.fits).unwrap_or_else(|| form(&percents[percents.len() - 1]))
    };
    PREFERENCE.map(best_form).into()
}

fn reads_whole_sets(kind: IndexKind) -> bool {
    matches!(kind, IndexKind::Set | IndexKind::SetmemLru)
}

fn assess(layout: &Layout, array: &Array, budget: &Budget) -> Choice {
    let index = layout.geometry.index;
    let placement = match index.kind {
        IndexKind::Log | IndexKind::LogLru => Placement::Log,
        IndexKind::Basic | IndexKind::Set => Placement::Table { resident_share: 0.0 },
        _ => Placement::Table { resident_share: f64::from(index.resident_percent) / 100.0 },
    };
    let set_bytes = if reads_whole_sets(index.kind) { index.ways * index.block_bytes } else { 0 };
    let rate = |workload: Workload| {
        let group_bytes = (layout.geometry.object_bytes as f64 * workload.related_objects) as u64;
        workload.requests_per_sec(placement, array.reads_per_sec(group_bytes.max(set_bytes.into()))).round() as u64
    };
    let index_bytes = ram_bytes(layout);
    Choice {
        index: index.kind,
        index_options: index.options().filter(|option| option.name() != "prefetch").map(|it| it.to_string()).collect(),
        index_slots: layout.slots(),
        index_bytes,
        ram_bytes: index_bytes + budget.daemon_bytes,
        fits: index_bytes + budget.daemon_bytes <= budget.total_bytes,
        requests_per_sec: rate(Workload::WEB.ungrouped()),
        grouped_requests_per_sec: rate(Workload::WEB),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::advice::ReadTimes;

    #[test]
    fn less_ram_gets_a_smaller_index() {
        let geometry = geometry(&Shape { size_bytes: vec![1 << 40], ..Shape::default() }, 1).unwrap();
        let array = Array(vec![(ReadTimes::new(vec![(64 << 10, 0.01)]), 1.0)]);
        let best = |index_mib: u64| {
            let budget = Budget { total_bytes: (64 + index_mib) << 20, daemon_bytes: 64 << 20 };
            let best = choices(&geometry, &array, &budget).into_iter().find(|choice| choice.fits).unwrap();
            format!("{} {} {}", best.index.name(), best.index_options.join(" "), best.requests_per_sec)
        };
        assert_eq!(best(1024), "log ways=8 71");
        assert_eq!(best(512), "log-lru ways=8 resident=50 71");
        assert_eq!(best(192), "setmem ways=8 block-size=8K 71");
        assert_eq!(best(28), "setmem-lru ways=8 block-size=8K resident=30 48");
        assert_eq!(best(0), "set ways=8 block-size=8K 42");
    }
}
