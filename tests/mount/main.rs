//! The promises of the product, checked from outside through real mounts. Run them with `tests/run`.

mod support;

mod attributes;
mod catalog_damage;
mod ccache;
mod check;
mod commands;
mod control;
mod crashes;
mod damage;
mod dependencies;
mod disks;
mod eviction;
mod expiry;
mod fixtures;
mod gone;
mod groups;
mod indexes;
mod kernel_cache;
mod large;
mod library;
mod limits;
mod media;
mod model;
mod nginx;
mod open_files;
mod ordeals;
mod permissions;
mod pins;
mod posix;
mod proxies;
mod purge;
mod space;
mod strangers;
mod suites;
mod transactions;
