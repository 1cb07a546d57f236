//! The kernel's protocol: node ids, replies, cache invalidation and control files.

mod adapter;
mod callers;
mod control;
mod dispatch;
mod escort;
mod lanes;
mod latency;
pub(crate) mod listing;
mod metrics;
mod name_dropper;
mod notifications;
mod notifier;
mod overlap;
mod pacing;
mod replies;
mod requests;
pub(crate) mod session;

pub(crate) use adapter::Adapter;
