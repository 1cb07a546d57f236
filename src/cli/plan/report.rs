//! What `plan` prints.

use serde::{Serialize, Serializer};

use crate::cli::output;
use crate::fleet::placement::comparison::Outcome;
use crate::fleet::placement::{Algorithm, Figures, Plan, Workload};
use crate::units::format_size;

#[derive(Serialize)]
struct Report<'a> {
    algorithm: String,
    #[serde(flatten)]
    figures: &'a Figures,
    placement: Placement<'a>,
}

struct Placement<'a> {
    plan: &'a Plan,
    workload: &'a Workload,
    names: Vec<&'a str>,
}

impl Serialize for Placement<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let names = |id| self.plan.holders(id).iter().map(|&node| self.names[node]).collect::<Vec<_>>();
        serializer.collect_map(self.workload.documents.iter().zip(0..).map(|(document, id)| (&document.url, names(id))))
    }
}

pub(super) fn json(algorithm: Algorithm, figures: &Figures, plan: &Plan, workload: &Workload) -> String {
    let names = figures.nodes.iter().map(|node| node.name.as_str()).collect();
    let report = Report { algorithm: algorithm.name(), figures, placement: Placement { plan, workload, names } };
    serde_json::to_string(&report).expect("a report serialises") + "\n"
}

pub(super) fn text(algorithm: Algorithm, figures: &Figures) -> String {
    let Figures { requests, documents, groups, sessions, redirections, load_balance, .. } = figures;
    let mut rows = vec![
        ("algorithm", algorithm.name()),
        ("requests", format!("{requests} in {sessions} sessions")),
        ("documents", format!("{documents} in {groups} groups, {}", format_size(figures.document_bytes))),
        ("load balance", format!("{load_balance:.3} (the busiest node over the mean)")),
        ("bytes moved", format_size(figures.bytes_moved)),
        ("redirections", format!("{redirections} (a session has to change nodes)")),
    ];
    rows.extend(figures.local_share.map(|share| ("served in region", percent(share))));
    let nodes = figures.nodes.iter().map(|node| {
        let [stored, capacity, moved] = [node.stored_bytes, node.capacity_bytes, node.bytes_moved].map(format_size);
        [node.name.clone(), node.documents.to_string(), stored, capacity, moved, percent(node.load_share)]
    });
    output::table(&rows) + "\n" + &columns(["node", "documents", "stored", "capacity", "to fetch", "load"], nodes)
}

pub(super) fn comparison(outcomes: &[Outcome], as_json: bool) -> String {
    if as_json {
        return format!("{:#}\n", serde_json::json!({ "schemes": outcomes }));
    }
    let rows = outcomes.iter().map(|outcome| {
        [
            outcome.scheme.clone(),
            format!("{:.2}", outcome.load_balance),
            format!("{:.2}", outcome.load_balance_10m),
            format_size(outcome.bytes_moved),
            outcome.join_bytes_moved.map_or("-".into(), format_size),
        ]
    });
    columns(["scheme", "load balance", "by 10 minutes", "bytes moved", "as the last node joins"], rows)
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// The first is aligned to the left, and the others to the right.
fn columns<const N: usize>(titles: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|nth| rows.iter().map(|row| row[nth].len()).max().unwrap_or(0));
    let cell = |(nth, text): (usize, &String)| match widths[nth] {
        width if nth == 0 => format!("{text:width$}"),
        width => format!("  {text:>width$}"),
    };
    rows.iter().map(|row| row.iter().enumerate().map(cell).collect::<String>() + "\n").collect()
}
