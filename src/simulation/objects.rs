//! The library's puts and gets, among the operations on files.

use std::sync::Arc;

use super::model::{Attributes, File, Name};
use super::plan::CALLER;
use super::work::User;
use crate::store::commit::Host;
use crate::store::ids::Ino;
use crate::tree::Fetched;

impl User {
    pub(super) fn put_object(&mut self) -> Option<()> {
        let name = (Ino::ROOT, self.new_name().1);
        let most_bytes = 64 << self.rng.u8(..11);
        let len_bytes = self.rng.usize(..most_bytes);
        let (old, value) = (self.exists(&name), self.noise(len_bytes));
        // The library has no kernel in front of it, so a put sends no notification about the name that it takes.
        self.kernel.lock().drop_name(&name);
        if self.rng.bool() {
            self.settle_kernel();
        }
        self.call(&[], |tree| tree.put_object(name.1.as_bytes(), value, &[], CALLER))?;
        let (now, ino) = (self.model.now, Ino(self.engine.locked(|store| store.next_ino()).0 - 1));
        old.inspect(|&old| self.model.file(old).name.push(now, None));
        let file = File::new(now, name, Some(Arc::new(value.to_vec())), Attributes::default());
        self.model.add(ino, file);
        Some(())
    }

    pub(super) fn get_object(&mut self) -> Option<()> {
        let name: Name = (Ino::ROOT, self.new_name().1);
        let fetched = self.engine.fetch_object(name.1.as_bytes()).expect("a get works");
        self.catch_up();
        let expected = self.model.at(&name);
        match fetched {
            Some(Fetched::Whole(bytes, range)) => {
                let ino = expected.unwrap_or_else(|| panic!("{name:?} is back"));
                assert!(bytes[range] == **self.model.file(ino).body, "{ino:?} has wrong bytes");
            }
            Some(Fetched::Held(stat)) => {
                assert_eq!(Some(stat.ino), expected, "a get of {name:?} is wrong");
                self.engine.maintain(|tree| tree.forget(stat.ino, 1));
            }
            None => assert_eq!(self.exists(&name), None, "a get has missed {name:?}"),
        }
        Some(())
    }
}
