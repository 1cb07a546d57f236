//! Resource-based caching (Tewari, Vin, Dan and Sitaram): keeping what gains most from the space and the bandwidth
//! that it takes.

mod bar;
mod entity;
mod ledger;
mod reaccess;
mod resource_policy;

#[cfg(test)]
mod tests;

pub(crate) use entity::{Entity, Granule, Media, Objective, Resources, media_share, replace, select};
pub(crate) use reaccess::Reaccess;
pub(crate) use resource_policy::{Candidate, File, Moment, ResourcePolicy};
