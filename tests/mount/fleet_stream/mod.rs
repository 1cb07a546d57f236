//! `--fleet`: purges that reach every node through Debian's Redis.

mod access;
mod booting;
mod commands;
mod gaps;
mod nginx;
mod outages;
mod remembered;

use std::fs;
use std::process::Command;

use crate::support::{Index, Mount, Options, Redis, eventually, run};

const URL: &str = "redis://127.0.0.1/web";

fn options(name: &str) -> Options {
    Options::new(Index::Log).args(["--fleet", URL, "--fleet-node", name])
}

/// With the files `a` and `b`, which depend on ids of their names, and the pinned file `pinned`.
fn node(name: &str) -> Mount {
    let node = options(name).mount();
    fill(&node);
    node
}

fn fill(node: &Mount) {
    node.put("a", &[("depends", "a")]);
    node.put("b", &[("depends", "b")]);
    node.put("pinned", &[("pin", "1")]);
    node.sync();
}

fn purge(args: &[&str]) -> Command {
    let mut command = Mount::command();
    command.args(["purge", "--fleet", URL]).args(args);
    command
}

#[track_caller]
fn publish(tag: &str) {
    run(&mut purge(&["--tag", tag]));
}

/// The command that mounts the store of `node` in the background, with other arguments than its own.
fn mount_with(node: &Mount, args: &[&str]) -> Command {
    let mut command = Mount::command();
    command.arg("mount").arg(node.store()).arg(node.root()).args(args);
    command
}

#[track_caller]
fn unmount(node: &Mount) {
    run(Mount::command().arg("unmount").arg(node.root()));
}

/// A daemon does not wait long to sign off, so on a busy machine it may take another try.
#[track_caller]
fn sign_off(node: &mut Mount, name: &str, redis: &Redis) {
    eventually("a node signs off", || {
        node.unmount();
        let has_signed = redis.call(&["HGET", "web:nodes", name]).contains("unmounted");
        has_signed || (node.start(), false).1
    });
}

#[track_caller]
fn await_stat(node: &Mount, key: &str, value: impl Into<serde_json::Value>) {
    let value = value.into();
    eventually(&format!("{key} is {value}"), || node.stat(&format!("/{key}")) == value);
}

/// Waits until a node has dropped its files, and is up with the stream again.
#[track_caller]
fn await_gap(node: &Mount, count: u64) {
    await_stat(node, "fleet_gaps", count);
    await_stat(node, "fleet_lag_entries", 0);
    node.expect("", "a b pinned");
}

fn log(node: &Mount) -> String {
    fs::read_to_string(node.outside("daemon.log")).unwrap()
}
