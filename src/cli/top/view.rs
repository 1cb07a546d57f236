//! What `top` shows, for a terminal of any size.

use std::time::Duration;

use super::history::History;
use crate::cli::stats::percent;
use crate::units::{format_duration, format_size};

/// The intervals that the hit ratio is taken over, and the time of a lap.
const RATIO_INTERVALS: usize = 10;
const LAP_INTERVALS: usize = 60;
/// Below this there are no bars, graphs or remarks.
const WIDE_COLUMNS: usize = 64;
/// What a rate's label, value and total take.
const RATE_COLUMNS: usize = 32;
const MAX_BAR_COLUMNS: usize = 60;

/// Each with its key, and how soon it is left out for want of rows.
const RATES: [(&str, &str, u8); 10] = [
    ("hits", "hits", 2),
    ("misses", "misses", 2),
    ("evictions", "evictions", 3),
    ("expirations", "expirations", 7),
    ("invalidations", "invalidations", 7),
    ("requests", "fuse_requests", 5),
    ("disk reads", "store_reads", 6),
    ("disk writes", "store_writes", 6),
    ("bytes read", "store_read_bytes", 5),
    ("bytes written", "store_written_bytes", 5),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tone {
    Plain,
    Heading,
    Alarm,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Line {
    pub tone: Tone,
    pub text: String,
}

pub(super) struct View<'a> {
    pub title: &'a str,
    pub history: &'a History,
    pub is_stalled: bool,
    pub columns: usize,
    pub is_unicode: bool,
}

impl View<'_> {
    /// At most `rows`, none wider than the terminal.
    pub(super) fn lines(&self, rows: usize) -> Vec<Line> {
        let trouble =
            if self.is_stalled { Some("the daemon does not answer".into()) } else { self.history.last().trouble() };
        let mut all = vec![(0, Tone::Heading, self.heading())];
        all.extend(trouble.map(|text| (0, Tone::Alarm, text)));
        all.push((9, Tone::Plain, String::new()));
        all.extend(self.gauges().map(|(order, text)| (order, Tone::Plain, text)));
        all.push((9, Tone::Plain, String::new()));
        all.push((2, Tone::Heading, format!("{:13}{:>8}{:>9}", "", "a second", "total")));
        all.extend(RATES.map(|(label, key, order)| (order, Tone::Plain, self.rate(label, key))));
        if self.is_wide() {
            all.push((9, Tone::Plain, String::new()));
            all.push((8, Tone::Plain, "Hits that the kernel serves from its own cache are not counted.".into()));
        }
        while all.len() > rows
            && let Some(nth) = (0..all.len()).max_by_key(|&nth| all[nth].0)
        {
            all.remove(nth);
        }
        all.into_iter().map(|(_, tone, text)| Line { tone, text: format!("{text:0$.0$}", self.columns) }).collect()
    }

    fn is_wide(&self) -> bool {
        self.columns >= WIDE_COLUMNS
    }

    fn heading(&self) -> String {
        let uptime = self.history.last().duration("uptime_seconds");
        let right = if self.is_wide() { format!("  up {uptime}  q quits") } else { "  q quits".into() };
        let room = self.columns.saturating_sub(right.len());
        // In ASCII each character takes one column. The end of a path says the most.
        let title: String = self.title.chars().map(|letter| if letter.is_ascii() { letter } else { '?' }).collect();
        format!("{:room$}{right}", &title[title.len().saturating_sub(room)..])
    }

    fn gauges(&self) -> [(u8, String); 6] {
        let (history, now) = (self.history, self.history.last());
        let [hits, misses] = ["hits", "misses"].map(|key| history.rise(key, RATIO_INTERVALS).0);
        let overall = percent(now.get("hits"), now.get("hits") + now.get("misses"));
        let ratio = format!("{} now, {overall} in all", percent(hits, hits + misses));
        let (written_bytes, secs) = history.rise("log_written_bytes", LAP_INTERVALS);
        let lap_time = Duration::try_from_secs_f64(now.get("log_bytes") as f64 * secs / written_bytes as f64);
        let pace = lap_time.map(|time| format!(", one in {}", format_duration(time))).unwrap_or_default();
        let share = |label, (part, whole): (u64, u64), format: fn(u64) -> String| {
            self.gauge(
                label,
                &format!("{} of {}", format(part), format(whole)),
                Some(part as f64 / whole.max(1) as f64),
            )
        };
        [
            (1, self.gauge("hit ratio", &ratio, Some(hits as f64 / (hits + misses).max(1) as f64))),
            (1, share("stored", (now.get("bytes"), now.get("capacity_bytes")), format_size)),
            (4, share("files", (now.get("objects"), now.get("index_slots")), |count| short_count(count as f64))),
            (1, share("RAM", (now.get("ram_bytes"), now.allowed_ram_bytes()), format_size)),
            (1, self.gauge("log lap", &format!("{:.2}{pace}", now.laps()), Some(now.laps().fract()))),
            (1, self.gauge("oldest", &now.duration("oldest_object_seconds"), None)),
        ]
    }

    fn gauge(&self, label: &str, value: &str, share: Option<f64>) -> String {
        let text = format!("{label:10}{value:27}");
        let Some(share) = share.filter(|_| self.is_wide()) else { return text };
        let width = self.columns.saturating_sub(text.len() + 1).min(MAX_BAR_COLUMNS);
        let filled = (share.clamp(0.0, 1.0) * width as f64).round() as usize;
        let [full, empty] = if self.is_unicode { ["█", "░"] } else { ["#", "."] };
        format!("{text} {}{}", full.repeat(filled), empty.repeat(width - filled))
    }

    fn rate(&self, label: &str, key: &str) -> String {
        let format = |value: f64| if key.ends_with("_bytes") { format_size(value as u64) } else { short_count(value) };
        let width = if self.is_wide() { self.columns - RATE_COLUMNS } else { 0 };
        let rates = self.history.rates(key, width.max(1));
        let latest = rates.last().map_or("-".into(), |&rate| format(rate));
        let graph = if width > 0 { self.graph(&rates) } else { String::new() };
        format!("{label:13}{latest:>8}{:>9}  {graph}", format(self.history.last().get(key) as f64))
    }

    /// The newest is on the right, and the highest fills its row.
    fn graph(&self, rates: &[f64]) -> String {
        let levels: Vec<char> = if self.is_unicode { " ▁▂▃▄▅▆▇" } else { " _.-=+*#" }.chars().collect();
        let highest = rates.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        rates.iter().map(|rate| levels[(rate / highest * (levels.len() - 1) as f64).ceil() as usize]).collect()
    }
}

/// Exact up to five digits, then in thousands, millions and so on.
fn short_count(count: f64) -> String {
    let unit = [(1e12, 1e12, "T"), (1e9, 1e9, "G"), (1e6, 1e6, "M"), (1e5, 1e3, "k")];
    let found = unit.into_iter().find(|&(from, ..)| count >= from);
    found.map_or_else(|| format!("{count:.0}"), |(_, factor, letter)| format!("{:.1}{letter}", count / factor))
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    fn history() -> History {
        let sample = |nth: u64| {
            let counters = serde_json::json!({
                "hits": 600 * nth, "misses": 200 * nth, "log_bytes": 1000, "log_written_bytes": 1000 + 250 * nth,
                "oldest_object_seconds": 5400, "uptime_seconds": nth,
            });
            serde_json::from_value(counters).unwrap()
        };
        let start = Instant::now();
        let mut history = History::new(start, sample(0));
        (1..3).for_each(|nth| history.add(start + Duration::from_secs(2 * nth), sample(nth)));
        history
    }

    fn lines(columns: usize, rows: usize) -> Vec<Line> {
        View { title: "/var/é/web", history: &history(), is_stalled: false, columns, is_unicode: true }.lines(rows)
    }

    #[test]
    fn a_small_view_keeps_what_matters_most() {
        let words = |line: &Line| line.text.split_whitespace().collect::<Vec<_>>().join(" ");
        let expected = [
            "/var/?/web q quits",
            "hit ratio 75.0% now, 75.0% in all",
            "stored 0 of 0",
            "RAM 0 of 0",
            "log lap 1.50, one in 8s",
            "oldest 1.5h",
            "a second total",
            "hits 300 1200",
            "misses 100 400",
        ];
        assert_eq!(lines(40, 9).iter().map(words).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn every_size_is_filled_and_none_overflows() {
        for (columns, rows) in (1..130).flat_map(|columns| [1, 5, 50].map(|rows| (columns, rows))) {
            let lines = lines(columns, rows);
            assert!((1..=rows).contains(&lines.len()));
            assert!(lines.iter().all(|line| line.text.chars().count() == columns));
        }
    }
}
