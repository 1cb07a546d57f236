//! What tests need to inspect a store, and to damage it from within.

use super::Store;
use super::backing::Backing;
pub(crate) use super::catalog::List;
use super::index::Index;

impl Store {
    pub(crate) fn internals(&mut self) -> (&mut Backing, &mut dyn Index) {
        (&mut self.backing, &mut *self.index)
    }
}
