//! Small files with `user.cache.*` attributes, whose contents derive from their names.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::{Content, KIB, Mount, sys};

/// A name that ends in `.big` is too large for a disk table, so that a flood can evict it.
pub fn content_of(name: &str) -> Content {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    Content::new(hasher.finish(), if name.ends_with(".big") { 256 * KIB } else { KIB })
}

impl Mount {
    /// Writes a file and its directories, sets its attributes, and reads it so that the kernel has it cached.
    #[track_caller]
    pub fn put(&self, name: &str, attributes: &[(&str, &str)]) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        content_of(name).write(self.path(name));
        for (attribute, value) in attributes {
            self.label(name, attribute, value).unwrap();
        }
        assert!(self.has(name), "{name} vanished as it was written");
    }

    /// Whether the file that `put` wrote is there. Other bytes fail the test.
    #[track_caller]
    pub fn has(&self, name: &str) -> bool {
        content_of(name).survives_at(self.path(name))
    }

    /// Both arguments are names separated by spaces.
    #[track_caller]
    pub fn expect(&self, present: &str, absent: &str) {
        let all = present.split_whitespace().chain(absent.split_whitespace());
        assert_eq!(all.filter(|name| self.has(name)).collect::<Vec<_>>().join(" "), present);
    }

    pub fn label(&self, name: &str, attribute: &str, value: &str) -> nix::Result<()> {
        sys::set_xattr(self.path(name), &format!("user.cache.{attribute}"), value)
    }

    pub fn label_of(&self, name: &str, attribute: &str) -> nix::Result<String> {
        sys::get_xattr(self.path(name), &format!("user.cache.{attribute}")).map(|text| String::from_utf8(text).unwrap())
    }

    /// A control command that must succeed.
    #[track_caller]
    pub fn order(&self, lines: &str) {
        if let Err(error) = self.control(lines) {
            panic!("{lines:.200}: {error}");
        }
    }

    /// The value at a JSON pointer, such as `/graph_edges`, in the stats.
    #[track_caller]
    pub fn stat(&self, pointer: &str) -> serde_json::Value {
        let stats: serde_json::Value =
            serde_json::from_slice(&fs::read(self.path(".hashcache/stats")).unwrap()).unwrap();
        stats.pointer(pointer).unwrap_or_else(|| panic!("the stats have no {pointer}")).clone()
    }
}
