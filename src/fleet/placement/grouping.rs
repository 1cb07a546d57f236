//! Documents that are placed together.

use clap::ValueEnum;
use foldhash::HashMap;

use super::workload::split_url;
use super::{DocumentId, GroupId, Workload, cliques};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Grouping {
    /// Place each document by itself
    None,
    /// Keep together what is under one second-level directory
    Directory,
    /// Keep together what clients ask for in the same sessions
    Access,
}

#[derive(Default)]
pub(super) struct Group {
    pub members: Vec<DocumentId>,
    pub size_bytes: u64,
    /// Size times requests, over all members.
    pub weight_bytes: u128,
}

impl Group {
    /// The load that each stored byte brings. Empty documents cost nothing, so they come first.
    pub(super) fn density(&self) -> f64 {
        if self.size_bytes == 0 { f64::INFINITY } else { self.weight_bytes as f64 / self.size_bytes as f64 }
    }
}

impl Grouping {
    pub(super) fn apply(self, workload: &Workload) -> Vec<Vec<DocumentId>> {
        match self {
            Self::None => (0..workload.documents.len()).map(|document| vec![document]).collect(),
            Self::Directory => by_directory(workload),
            Self::Access => cliques::find(workload),
        }
    }
}

fn by_directory(workload: &Workload) -> Vec<Vec<DocumentId>> {
    let (mut ids, mut groups) = (HashMap::default(), Vec::new());
    for (id, document) in workload.documents.iter().enumerate() {
        let (host, target) = split_url(&document.url);
        let path = target.split('?').next().unwrap_or_default();
        let end = path.match_indices('/').take(3).last().map_or(0, |(offset, _)| offset);
        let group = *ids.entry((host, &path[..end])).or_insert_with(|| {
            groups.push(Vec::new());
            groups.len() - 1
        });
        groups[group].push(id);
    }
    groups
}

/// The groups in pieces of one document or at most `limit_bytes`, and how many had to be cut.
pub(super) fn within(whole: &[Vec<DocumentId>], workload: &Workload, limit_bytes: u64) -> (Vec<Group>, usize) {
    let (mut groups, mut split_count) = (Vec::with_capacity(whole.len()), 0);
    for members in whole {
        let (mut piece, count_before) = (Group::default(), groups.len());
        for &id in members {
            let document = &workload.documents[id];
            if !piece.members.is_empty() && piece.size_bytes + document.size_bytes > limit_bytes {
                groups.push(std::mem::take(&mut piece));
            }
            piece.members.push(id);
            piece.size_bytes += document.size_bytes;
            piece.weight_bytes += u128::from(document.size_bytes) * u128::from(document.requests);
        }
        split_count += usize::from(groups.len() > count_before);
        groups.push(piece);
    }
    (groups, split_count)
}

/// The group of each document.
pub(super) fn invert(groups: &[Group], document_count: usize) -> Vec<GroupId> {
    let mut group_of = vec![0; document_count];
    for (id, group) in groups.iter().enumerate() {
        group.members.iter().for_each(|&member| group_of[member] = id);
    }
    group_of
}
