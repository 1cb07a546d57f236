//! The results of the workloads for the memory tier, which have scenes in place of sizes.

use crate::policy::streams::workload::Row;

pub(super) fn json(rows: &[Row]) -> String {
    format!("{:#}\n", serde_json::json!({ "results": rows }))
}

pub(super) fn table(rows: &[Row]) -> String {
    let width = rows.iter().map(|row| row.scene.len()).max().unwrap_or(0);
    let mut text = format!("{:width$}  policy     hit ratio  disk reads a request\n", "scene");
    for Row { scene, policy, hit_ratio, disk_reads } in rows {
        text += &format!("{scene:width$}  {policy:9}  {:>8.1}%  {disk_reads:>20.2}\n", 100.0 * hit_ratio);
    }
    text
}
