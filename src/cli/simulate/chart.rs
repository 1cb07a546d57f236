//! The results as an SVG chart: a panel for each ratio, and a line for each policy.

use std::fmt::Write;

use super::report::Row;
use crate::units::format_size;

/// Okabe and Ito's, which people with any colour vision can tell apart.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000"];
const PANEL_WIDTH: f64 = 420.0;
const PLOT_LEFT: f64 = 56.0;
const PLOT_WIDTH: f64 = 340.0;
const PLOT_TOP: f64 = 40.0;
const PLOT_HEIGHT: f64 = 240.0;
const MAX_LABELS: usize = 7;

pub(super) fn svg(rows: &[Row]) -> String {
    let mut policies: Vec<&str> = Vec::new();
    for row in rows {
        policies.extend(Some(&*row.retention).filter(|name| !policies.contains(name)));
    }
    let mut svg = String::from(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 840 360\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <title>Hit ratios by cache size</title>\n<rect width=\"840\" height=\"360\" fill=\"white\"/>\n",
    );
    panel(&mut svg, PLOT_LEFT, "Hit ratio", (rows, &policies), |row| row.hit_ratio);
    panel(&mut svg, PLOT_LEFT + PANEL_WIDTH, "Byte hit ratio", (rows, &policies), |row| row.byte_hit_ratio);
    for (nth, (policy, colour)) in policies.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let x = PLOT_LEFT + 150.0 * nth as f64;
        _ = writeln!(svg, r#"<rect x="{x}" y="337" width="16" height="4" fill="{colour}"/>"#);
        text(&mut svg, (x + 22.0, 344.0), "start", policy);
    }
    svg + "</svg>\n"
}

fn panel(svg: &mut String, left: f64, title: &str, (rows, policies): (&[Row], &[&str]), ratio: fn(&Row) -> f64) {
    let mut sizes: Vec<u64> = rows.iter().map(|row| row.size_bytes).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let [least, most] = [sizes.first(), sizes.last()].map(|size| (*size.unwrap_or(&1) as f64).log2());
    let along =
        |size_bytes: u64| if most > least { ((size_bytes as f64).log2() - least) / (most - least) } else { 0.5 };
    let x = |size_bytes| left + 12.0 + (PLOT_WIDTH - 24.0) * along(size_bytes);
    let top_percent = (rows.iter().map(ratio).fold(0.01, f64::max) * 10.0).ceil() * 10.0;
    let y = |percent: f64| PLOT_TOP + PLOT_HEIGHT * (1.0 - percent / top_percent);
    text(svg, (left + PLOT_WIDTH / 2.0, 24.0), "middle", title);
    text(svg, (left + PLOT_WIDTH / 2.0, y(0.0) + 38.0), "middle", "Size");
    for percent in (0..=5).map(|step| top_percent * f64::from(step) / 5.0) {
        _ = writeln!(svg, r##"<path d="M{left} {:.1}h{PLOT_WIDTH}" stroke="#ddd"/>"##, y(percent));
        text(svg, (left - 8.0, y(percent) + 4.0), "end", &format!("{percent}%"));
    }
    for &size_bytes in sizes.iter().step_by(sizes.len().div_ceil(MAX_LABELS).max(1)) {
        text(svg, (x(size_bytes), y(0.0) + 18.0), "middle", &format_size(size_bytes));
    }
    for (policy, colour) in policies.iter().zip(COLOURS.iter().cycle()) {
        let mut points = String::new();
        for row in rows.iter().filter(|row| row.retention == *policy) {
            let (x, y) = (x(row.size_bytes), y(100.0 * ratio(row)));
            _ = write!(points, "{x:.1},{y:.1} ");
            _ = writeln!(svg, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#);
        }
        _ = writeln!(svg, r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>"#);
    }
}

fn text(svg: &mut String, (x, y): (f64, f64), anchor: &str, words: &str) {
    _ = writeln!(svg, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#);
}
