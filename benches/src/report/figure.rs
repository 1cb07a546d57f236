//! One measured quantity, what it is compared with, and its target.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::support::median;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

impl Bound {
    fn admits(self, value: f64) -> bool {
        match self {
            Self::AtLeast(least) => value >= least,
            Self::AtMost(most) => value <= most,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtLeast(least) => write!(formatter, "≥ {least}"),
            Self::AtMost(most) => write!(formatter, "≤ {most}"),
        }
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// On our median divided by the peer's.
    Ratio(Bound),
    /// On our median.
    Value(Bound),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub samples: Vec<f64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Figure {
    /// With its unit.
    pub name: String,
    pub samples: Vec<f64>,
    pub peer: Option<Peer>,
    pub target: Option<Target>,
}

impl Figure {
    pub fn new(name: impl Into<String>, samples: &[f64]) -> Self {
        Self { name: name.into(), samples: samples.into(), peer: None, target: None }
    }

    pub fn beside(self, name: impl Into<String>, samples: &[f64]) -> Self {
        Self { peer: Some(Peer { name: name.into(), samples: samples.into() }), ..self }
    }

    pub fn ratio_target(self, bound: Bound) -> Self {
        Self { target: Some(Target::Ratio(bound)), ..self }
    }

    pub fn value_target(self, bound: Bound) -> Self {
        Self { target: Some(Target::Value(bound)), ..self }
    }

    /// From samples in the order of `Contender::ALL`: a row beside ext4 with a target, and one beside the floor.
    pub fn of_contenders(name: &str, [ours, ext4, floor]: &[Vec<f64>; 3], of_ext4: Bound) -> [Self; 2] {
        let ours = Self::new(name, ours);
        [ours.clone().beside("ext4", ext4).ratio_target(of_ext4), ours.beside("floor", floor)]
    }

    /// From samples in the order of `Contender::ON_DISK`.
    pub fn beside_ext4(name: impl Into<String>, [ours, ext4]: &[Vec<f64>; 2]) -> Self {
        Self::new(name, ours).beside("ext4", ext4)
    }

    pub fn value(&self) -> f64 {
        median(self.samples.iter().copied())
    }

    pub fn peer_value(&self) -> Option<f64> {
        Some(median(self.peer.as_ref()?.samples.iter().copied()))
    }

    pub fn ratio(&self) -> Option<f64> {
        Some(self.value() / self.peer_value().filter(|&value| value > 0.0)?)
    }

    /// `None` without a target.
    pub fn is_met(&self) -> Option<bool> {
        Some(match self.target? {
            Target::Ratio(bound) => self.ratio().is_some_and(|ratio| bound.admits(ratio)),
            Target::Value(bound) => bound.admits(self.value()),
        })
    }
}
