//! Resource-based caching (Tewari, Vin, Dan and Sitaram): keeping what gains most from the space and the bandwidth
//! that it takes.

mod bar;
mod entity;
mod keeper;
mod ledger;
mod reaccess;

#[cfg(test)]
mod tests;

pub(crate) use entity::{Entity, Granule, Media, Objective, Resources, media_share, replace, select};
pub(crate) use keeper::{Candidate, File, Keeper, Moment};
pub(crate) use reaccess::Reaccess;
