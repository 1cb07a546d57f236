//! A bar for each ratio that has a target.

use super::figure::{Bound, Figure, Target};
use super::number;

const ROW_PIXELS: usize = 22;
const TOP_PIXELS: usize = 34;
const LABEL_PIXELS: f64 = 560.0;
/// Where every target lies, from the start of the bars.
const TARGET_PIXELS: f64 = 130.0;
/// Longer bars are cut at this multiple of their target.
const LONGEST: f64 = 2.0;

pub fn draw(figures: &[(&str, Figure)]) -> String {
    let judged = figures.iter().filter_map(|(benchmark, figure)| match figure.target? {
        Target::Ratio(bound) => Some((benchmark, figure, figure.ratio()?, bound)),
        Target::Value(_) => None,
    });
    let rows = judged.enumerate().map(|(nth, (benchmark, figure, ratio, bound))| {
        row(TOP_PIXELS + nth * ROW_PIXELS, benchmark, figure, ratio, bound)
    });
    let rows: Vec<_> = rows.collect();
    let (height, line) = (TOP_PIXELS + rows.len() * ROW_PIXELS + 8, LABEL_PIXELS + TARGET_PIXELS);
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="1000" height="{height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
<text x="{line}" y="18" text-anchor="middle">target (a longer bar is better)</text>
{}<line x1="{line}" x2="{line}" y1="24" y2="{height}" stroke="#000" stroke-dasharray="3"/>
</svg>
"##,
        rows.concat()
    )
}

fn row(top: usize, benchmark: &str, figure: &Figure, ratio: f64, bound: Bound) -> String {
    let of_target = match bound {
        Bound::AtLeast(least) => ratio / least,
        Bound::AtMost(most) => most / ratio,
    };
    let width = of_target.clamp(0.0, LONGEST) * TARGET_PIXELS;
    let (colour, remark) = if figure.is_met() == Some(true) { ("#2b7bba", "") } else { ("#d9692a", ", missed") };
    let peer = figure.peer.as_ref().map_or("", |peer| &peer.name);
    let label = format!("{benchmark}: {} ÷ {peer}", figure.name).replace('&', "&amp;").replace('<', "&lt;");
    let (baseline, left, ratio) = (top + 12, LABEL_PIXELS - 8.0, number(ratio));
    let right = LABEL_PIXELS + LONGEST * TARGET_PIXELS + 8.0;
    format!(
        r#"<text x="{left}" y="{baseline}" text-anchor="end">{label}</text>
<rect x="{LABEL_PIXELS}" y="{top}" width="{width:.1}" height="16" fill="{colour}"/>
<text x="{right}" y="{baseline}">{ratio} ({bound}{remark})</text>
"#
    )
}
