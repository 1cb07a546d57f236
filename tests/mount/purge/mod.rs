//! `purge` and `clear`, as control commands and from the command line, and what holds once they return.

mod command;
mod group;
mod hints;
mod paths;
mod races;
