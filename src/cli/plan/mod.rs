//! `hashcachefs plan`.

mod report;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::logging::PROGRAM;
use super::output;
use crate::error::Result;
use crate::fleet::placement::emit::{Format, Source};
use crate::fleet::placement::{
    self, Algorithm, Figures, Fleet, Grouping, Holdings, Method, Route, Workload, comparison,
};
use crate::units::parse_duration;

const EXAMPLE: &str = r#"Example:
  hashcachefs plan access.log --nodes nodes.toml --emit nginx > /etc/nginx/conf.d/fleet.conf

nodes.toml:
  [[node]]
  name = "paris1"
  address = "10.0.0.1:8080"
  capacity = "500G"
  region = "eu"                 # optional, as are the regions

  [[region]]
  name = "eu"
  networks = ["10.1.0.0/16"]    # of its clients
  rtt_ms = { eu = 5 }           # to each region"#;

/// Place the documents of access logs on a fleet of nodes
///
/// Popular documents get more replicas. No node is filled beyond its capacity, and every document gets a copy. The same
/// input always gives the same plan.
#[derive(Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Plan {
    /// Common, Combined or Squid native logs, gzipped or not; - is standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// The nodes and regions, in TOML
    #[arg(long, value_name = "FILE")]
    nodes: PathBuf,
    /// Which documents stay together
    #[arg(long, value_enum, default_value_t = Grouping::None)]
    group: Grouping,
    /// How replicas are given to nodes
    #[arg(long, value_enum, default_value_t = Algorithm::GreedyPenalty)]
    algorithm: Algorithm,
    /// Which replica gets a request [default: nearest for proximity, otherwise round-robin]
    #[arg(long, value_enum)]
    route: Option<Route>,
    /// What --json printed for the plan that is in force, so that few bytes move
    #[arg(long, value_name = "PLAN")]
    previous: Option<PathBuf>,
    /// Print a file for another program instead of the figures
    #[arg(long, value_enum, value_name = "FORMAT", conflicts_with = "json")]
    emit: Option<Format>,
    /// Replay the log, planning anew each period, through every algorithm, consistent hashing and a dynamic scheme
    #[arg(long, value_name = "PERIOD", value_parser = parse_duration, conflicts_with_all = ["emit", "previous", "algorithm"])]
    compare: Option<Duration>,
    /// Print one JSON object, with each URL's nodes in `placement`
    #[arg(long)]
    json: bool,
}

impl Plan {
    pub(super) fn run(self) -> Result<()> {
        let fleet = Fleet::read(&self.nodes)?;
        let workload = Workload::read(&self.logs, &fleet, warn)?;
        if let Some(period) = self.compare {
            let outcomes = comparison::compare(&workload, &fleet, period, |algorithm| self.method(algorithm))?;
            return output::print(report::comparison(&outcomes, self.json));
        }
        let (method, previous) = (self.method(self.algorithm), self.holdings(&workload, &fleet)?);
        let plan = placement::Plan::new(&workload, &fleet, &previous, method)?;
        if (method.algorithm == Algorithm::Proximity || method.route == Route::Nearest) && !workload.has_regions() {
            warn(
                "no client in the log is in the networks of a [[region]], so distance played no part in the plan"
                    .into(),
            );
        }
        if plan.split_groups > 0 {
            warn(format!("groups that were split to fit the nodes: {}", plan.split_groups));
        }
        if let Some(format) = self.emit {
            let source =
                Source { plan: &plan, workload: &workload, fleet: &fleet, previous: &previous, route: method.route };
            return output::print(format.write(&source, warn));
        }
        let figures = Figures::new(&plan, &workload, &fleet, &previous, method.route);
        output::print(match self.json {
            true => report::json(method.algorithm, &figures, &plan, &workload),
            false => report::text(method.algorithm, &figures),
        })
    }

    fn method(&self, algorithm: Algorithm) -> Method {
        let usual = if algorithm == Algorithm::Proximity { Route::Nearest } else { Route::RoundRobin };
        Method { grouping: self.group, algorithm, route: self.route.unwrap_or(usual) }
    }

    fn holdings(&self, workload: &Workload, fleet: &Fleet) -> Result<Holdings> {
        let Some(path) = &self.previous else { return Ok(Holdings::default()) };
        let holdings = Holdings::read(path, workload, fleet)?;
        if holdings.is_empty() {
            warn(format!("{} has none of these URLs on a node of these names, so everything moves", path.display()));
        }
        Ok(holdings)
    }
}

fn warn(message: String) {
    let _ = writeln!(io::stderr(), "{PROGRAM}: {message}");
}
