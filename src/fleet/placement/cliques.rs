//! Grouping by access pattern: cliques of documents that are asked for in the same sessions.
//!
//! The correlation matrix is never stored. A row is computed from the sessions when it is needed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{DocumentId, Workload};

/// The work grows with the square of a session's length, so a crawler's session counts as several.
const MAX_SESSION_REQUESTS: usize = 100;

/// The lesser of the chances that a session with one of two documents has the other, in millionths.
type Correlation = u64;
const CERTAIN: Correlation = 1_000_000;
/// Anything less is noise.
const THRESHOLD: Correlation = CERTAIN / 10;

struct Graph {
    /// The distinct documents of each.
    sessions: Vec<Vec<DocumentId>>,
    sessions_of: Vec<Vec<usize>>,
    is_grouped: Vec<bool>,
    /// All zero between uses.
    scratch: Vec<u64>,
}

pub(super) fn find(workload: &Workload) -> Vec<Vec<DocumentId>> {
    let (mut graph, mut groups) = (Graph::new(workload), Vec::new());
    // Each key is at least the document's best correlation, so one that proves exact is the best that is left.
    let mut queue: BinaryHeap<_> = (0..workload.documents.len()).map(|id| (CERTAIN, Reverse(id))).collect();
    while let Some((bound, Reverse(document))) = queue.pop() {
        if graph.is_grouped[document] {
            continue;
        }
        let neighbours = graph.neighbours(document);
        match neighbours.iter().map(|&(_, correlation)| correlation).max() {
            Some(best) if best < bound => queue.push((best, Reverse(document))),
            _ => groups.push(graph.grow(document, neighbours)),
        }
    }
    groups
}

impl Graph {
    fn new(workload: &Workload) -> Self {
        let count = workload.documents.len();
        let (mut sessions, mut sessions_of) = (Vec::new(), vec![Vec::new(); count]);
        for visits in workload.sessions().flat_map(|session| session.chunks(MAX_SESSION_REQUESTS)) {
            let mut documents: Vec<_> = visits.iter().map(|visit| visit.document).collect();
            documents.sort_unstable();
            documents.dedup();
            documents.iter().for_each(|&document| sessions_of[document].push(sessions.len()));
            sessions.push(documents);
        }
        Self { sessions, sessions_of, is_grouped: vec![false; count], scratch: vec![0; count] }
    }

    /// The ungrouped documents that are correlated with this one.
    fn neighbours(&mut self, document: DocumentId) -> Vec<(DocumentId, Correlation)> {
        let (own, mut found) = (&self.sessions_of[document], Vec::new());
        for &other in own.iter().flat_map(|&session| &self.sessions[session]) {
            if other != document && !self.is_grouped[other] {
                if self.scratch[other] == 0 {
                    found.push((other, 0));
                }
                self.scratch[other] += 1;
            }
        }
        found.retain_mut(|(other, correlation)| {
            let shared = std::mem::take(&mut self.scratch[*other]);
            *correlation = shared * CERTAIN / own.len().max(self.sessions_of[*other].len()) as u64;
            *correlation >= THRESHOLD
        });
        found
    }

    fn longest_session(&self, document: DocumentId) -> usize {
        self.sessions_of[document].iter().map(|&session| self.sessions[session].len()).max().unwrap_or(1)
    }

    /// Adds the candidate whose weakest tie to the members is strongest, up to the length of their longest session.
    fn grow(&mut self, seed: DocumentId, mut candidates: Vec<(DocumentId, Correlation)>) -> Vec<DocumentId> {
        let (mut members, mut limit) = (vec![seed], self.longest_session(seed));
        self.is_grouped[seed] = true;
        while members.len() < limit
            && let Some(&(best, _)) = candidates.iter().max_by_key(|&&(id, weakest)| (weakest, Reverse(id)))
        {
            members.push(best);
            self.is_grouped[best] = true;
            limit = limit.max(self.longest_session(best));
            let ties = self.neighbours(best);
            ties.iter().for_each(|&(other, correlation)| self.scratch[other] = correlation);
            candidates.retain_mut(|(other, weakest)| {
                *weakest = self.scratch[*other].min(*weakest);
                *weakest > 0
            });
            ties.iter().for_each(|&(other, _)| self.scratch[other] = 0);
        }
        members
    }
}
