//! Fleet-wide invalidation: control commands that travel through a Redis stream.

mod applier;
mod connection;
mod continuity;
mod departure;
mod entries;
mod follower;
mod node;
mod roll;
mod server;
mod status;

pub(crate) use departure::announce_departure;
pub(crate) use node::Node;
pub(crate) use roll::{Standing, await_nodes};
pub(crate) use server::{Server, hide_passwords};
