//! A mount behaves as an ordinary filesystem. What a test checks after a remount has been through the store.

mod contents;
mod listing;
mod metadata;
mod names;
mod tools;
