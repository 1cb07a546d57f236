//! What the tree tells the transaction log. No path is worked out for a record that is not wanted.

use super::Tree;
use super::rename::Name;
use crate::control::command::Command;
use crate::store::ids::Ino;
use crate::transactions::{Operation, Record};

impl Tree {
    /// Of a file that has a name, or is just losing it.
    pub(super) fn log_file(&mut self, operation: Operation, ino: Ino) {
        if self.events.transactions().wants(operation)
            && let Some(head) = self.loaded(ino).map(|node| node.head())
        {
            let (parent, name, size_bytes) = (head.meta.parent, head.meta.name.clone(), head.size_bytes);
            let path = self.logged_path((parent, &name));
            self.log(operation, &[("path", &path)], Some(size_bytes));
        }
    }

    pub(super) fn log_miss(&mut self, name: Name<'_>) {
        if self.events.transactions().wants(Operation::Miss) {
            let path = self.logged_path(name);
            self.log(Operation::Miss, &[("path", &path)], None);
        }
    }

    pub(super) fn log_rename(&mut self, from: Name<'_>, to: Name<'_>) {
        if self.events.transactions().wants(Operation::Rename) {
            let (from, to) = (self.logged_path(from), self.logged_path(to));
            self.log(Operation::Rename, &[("path", &from), ("to", &to)], None);
        }
    }

    pub(super) fn log_command(&self, command: &Command) {
        if self.events.transactions().wants(Operation::Control) {
            self.log(Operation::Control, &[("command", &command.line())], None);
        }
    }

    /// A name whose directory is lost, or whose path is too long for a system call, stands alone, without a slash.
    fn logged_path(&mut self, (parent, name): Name<'_>) -> Vec<u8> {
        let path = self.without_deferring(|tree| tree.path(parent, name));
        let path = path.ok().filter(|path| path.len() < libc::PATH_MAX as usize);
        path.map_or_else(|| name.to_vec(), |path| [&b"/"[..], &path].concat())
    }

    fn log(&self, operation: Operation, texts: &[(&'static str, &[u8])], size_bytes: Option<u64>) {
        self.events.transactions().add(&Record { time: self.now(), operation, texts, size_bytes });
    }
}
