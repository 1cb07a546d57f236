//! Arguments that several commands share.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::error::{Error, Result};
use crate::paths::resolve;
use crate::store::geometry::{IndexKind, Shape};
use crate::store::index_option::IndexOption;
use crate::store::volume::StorePaths;
use crate::units::parse_size;

#[derive(Args)]
pub(super) struct StoreArgument {
    /// The store: one file, or one file per disk joined by `:`
    #[arg(value_hint = clap::ValueHint::FilePath)]
    store: OsString,
}

impl StoreArgument {
    pub(super) fn paths(&self) -> Result<StorePaths> {
        StorePaths::parse(&self.store)
    }
}

#[derive(Args)]
pub(super) struct MountpointArgument {
    /// The directory where the cache appears
    mountpoint: PathBuf,
}

impl MountpointArgument {
    pub(super) fn resolve(&self) -> Result<PathBuf> {
        resolve(&self.mountpoint)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Fixed when the store is created")]
pub(super) struct ShapeArguments {
    /// The size of each file of the store, at least 32M; or one size per file joined by `:` [default: 1G]
    #[arg(long, value_parser = parse_size, value_delimiter = ':', action = clap::ArgAction::Set)]
    size: Vec<u64>,
    /// How objects are found: a trade of RAM for disk reads [default: log]
    #[arg(long, value_parser = index_parser())]
    index: Option<IndexKind>,
    /// ways=1..16, block-size=4K..64K, resident=PERCENT (of sets or positions in RAM) or prefetch=on|off; may be repeated
    #[arg(long = "index-option", value_name = "NAME=VALUE")]
    index_options: Vec<IndexOption>,
    /// The expected mean size of a file; the store holds at most size ÷ object-size of them [default: 8K]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    object_size: Option<u64>,
    /// Take disk space as it is needed, instead of all at once
    #[arg(long)]
    sparse: bool,
}

impl ShapeArguments {
    pub(super) fn shape(&self) -> Shape {
        Shape {
            size_bytes: self.size.clone(),
            index: self.index,
            index_options: self.index_options.clone(),
            object_bytes: self.object_size,
            sparse: self.sparse,
        }
    }
}

pub(super) fn parse_positive_size(text: &str) -> Result<u64> {
    Some(parse_size(text)?).filter(|&bytes| bytes > 0).ok_or(Error::invalid("it must be more than 0"))
}

pub(super) fn index_parser() -> impl TypedValueParser<Value = IndexKind> {
    PossibleValuesParser::new(IndexKind::ALL.map(IndexKind::name))
        .try_map(|name| IndexKind::ALL.into_iter().find(|kind| kind.name() == name).ok_or("no such index"))
}

/// As for `chgrp`, a name goes before a number. The largest number stands for no group.
pub(super) fn parse_group(text: &str) -> Result<u32> {
    let named = nix::unistd::Group::from_name(text).ok().flatten().map(|group| group.gid.as_raw());
    let gid = named.or_else(|| text.parse().ok()).filter(|&gid| gid != u32::MAX);
    gid.ok_or_else(|| Error::invalid("there is no such group; give a name that `getent group` knows, or a number"))
}
