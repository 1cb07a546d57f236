//! The results of the named benchmarks: a table, JSON and a chart.

mod chart;
mod figure;

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, ensure};
pub use figure::Bound::{AtLeast, AtMost};
pub use figure::Figure;
use figure::Target;
use serde_json::json;

use crate::support::{BenchArguments, Table};

pub struct Report {
    table: Table<9>,
    runs: usize,
    scale: f64,
    figures: Vec<(&'static str, Figure)>,
    durations: Vec<(&'static str, Duration)>,
    failures: Vec<String>,
}

impl Report {
    pub fn start(arguments: &BenchArguments) -> Self {
        let header = ["benchmark", "figure", "median", "spread", "beside", "its median", "ratio", "target", "result"];
        let table = Table::with_widths(header, [14, 56, 9, 6, 16, 10, 7, 13, 6]);
        let (runs, scale) = (arguments.runs.get(), arguments.scale);
        Self { table, runs, scale, figures: Vec::new(), durations: Vec::new(), failures: Vec::new() }
    }

    pub fn add(&mut self, benchmark: &'static str, figures: Vec<Figure>, duration: Duration) {
        for figure in figures {
            self.table.row(cells(benchmark, &figure));
            self.figures.push((benchmark, figure));
        }
        self.durations.push((benchmark, duration));
    }

    pub fn add_failure(&mut self, failure: String) {
        eprintln!("{failure}");
        self.failures.push(failure);
    }

    pub fn json(&self) -> String {
        let figures = self.figures.iter().map(|(benchmark, figure)| {
            let (median, ratio, met) = (figure.value(), figure.ratio(), figure.is_met());
            json!({ "benchmark": benchmark, "figure": figure, "median": median, "ratio": ratio, "met": met })
        });
        let seconds = self.durations.iter().map(|&(name, duration)| (name.into(), duration.as_secs_f64().into()));
        let report = json!({
            "kernel": fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim(),
            "cores": thread::available_parallelism().ok(),
            "runs": self.runs,
            "scale": self.scale,
            "figures": figures.collect::<Vec<_>>(),
            "seconds": seconds.collect::<serde_json::Map<_, _>>(),
            "failures": self.failures,
        });
        format!("{report:#}\n")
    }

    pub fn svg(&self) -> String {
        chart::draw(&self.figures)
    }

    pub fn verdict(&self) -> Result<()> {
        let count = |wanted| self.figures.iter().filter(|(_, figure)| figure.is_met() == Some(wanted)).count();
        let (met, missed) = (count(true), count(false));
        let seconds = self.durations.iter().map(|(_, duration)| duration).sum::<Duration>().as_secs();
        println!("\nTargets met: {met} of {}. Scale: {}. Time: {seconds} s.", met + missed, self.scale);
        ensure!(self.failures.is_empty(), "{}", self.failures.join("; "));
        ensure!(missed == 0, "not every target was met");
        Ok(())
    }
}

fn cells(benchmark: &str, figure: &Figure) -> [String; 9] {
    let target = figure.target.map(|target| match target {
        Target::Ratio(bound) => format!("ratio {bound}"),
        Target::Value(bound) => bound.to_string(),
    });
    [
        benchmark.into(),
        figure.name.clone(),
        number(figure.value()),
        spread(figure).unwrap_or_default(),
        figure.peer.as_ref().map(|peer| peer.name.clone()).unwrap_or_default(),
        figure.peer_value().map(number).unwrap_or_default(),
        figure.ratio().map(number).unwrap_or_default(),
        target.unwrap_or_default(),
        figure.is_met().map_or("", |is_met| if is_met { "met" } else { "MISSED" }).into(),
    ]
}

/// From the least sample to the greatest, as a share of the median.
fn spread(figure: &Figure) -> Option<String> {
    let [least, most] = [f64::min, f64::max].map(|pick| figure.samples.iter().copied().reduce(pick));
    let share = (most? - least?) / figure.value().abs();
    (figure.samples.len() > 1 && share.is_finite()).then(|| format!("{:.0}%", share * 100.0))
}

fn number(value: f64) -> String {
    let decimals = [1000.0, 100.0, 10.0].iter().filter(|&&limit| value.abs() < limit).count();
    format!("{value:.decimals$}")
}
