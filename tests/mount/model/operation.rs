//! The steps of a trial, and how they are drawn.

use std::path::PathBuf;

use fastrand::Rng;

use super::state::State;
use crate::support::{Content, KIB};

/// With the two below, this keeps what is alive far under half of the smallest store.
const MAX_NAMES: usize = 24;
pub const MAX_HELD: usize = 4;
const MAX_SPAN_BYTES: u64 = 192 * KIB;
const MAX_DIRECTORIES: usize = 6;

#[derive(Debug, Clone)]
pub enum Operation {
    /// Creates the file, or empties and rewrites it.
    Put(PathBuf, Content),
    Open(PathBuf, Access),
    /// Opens the file in place of a held descriptor.
    Hold(PathBuf, usize),
    UseHeld(usize, Access),
    Close(usize),
    SetNote(PathBuf, Option<Content>),
    Rename(PathBuf, PathBuf),
    Unlink(PathBuf),
    MakeDirectory(PathBuf),
    RenameDirectory(PathBuf, PathBuf),
    RemoveDirectory(PathBuf),
    List(PathBuf),
    Sync,
    Remount,
    SyncAndCrash,
    /// A lap of the log that needs to evict nothing.
    Churn,
    /// A lap of the log that must evict.
    Flood,
}

/// What is done with a descriptor.
#[derive(Debug, Clone, Copy)]
pub enum Access {
    Read,
    Write(u64, Content),
    SetLen(u64),
    Chmod(u32),
    Fsync,
}

impl Operation {
    pub fn choose(random: &mut Rng, state: &State) -> Self {
        let (file, slot) = (known_file(random, state), random.usize(..MAX_HELD));
        let parent = directory(random, state);
        let any_file = parent.join(format!("f{}", random.u8(..6)));
        let new_directory = parent.join(format!("d{}", random.u8(..3)));
        let is_free = !state.directories.contains_key(&new_directory);
        let subdirectory = random.choice(state.directories.keys()).cloned();
        match (random.u8(..100), subdirectory) {
            (0..20, _) => Self::Put(if state.names.len() < MAX_NAMES { any_file } else { file }, content(random)),
            (20..50, _) => Self::Open(file, Access::choose(random)),
            (50..55, _) => Self::Hold(file, slot),
            (55..70, _) => Self::UseHeld(slot, Access::choose(random)),
            (70..72, _) => Self::Close(slot),
            (72..76, _) => Self::SetNote(file, random.bool().then(|| Content::new(random.u64(..), random.u64(..3000)))),
            (76..84, _) => Self::Rename(file, any_file),
            (84..89, _) => Self::Unlink(file),
            (89..91, _) if is_free && state.directories.len() < MAX_DIRECTORIES => Self::MakeDirectory(new_directory),
            (91..93, Some(from)) if is_free && !new_directory.starts_with(&from) => {
                Self::RenameDirectory(from, new_directory)
            }
            (93..95, Some(path)) => Self::RemoveDirectory(path),
            (95..97, _) => Self::Sync,
            _ => Self::List(parent),
        }
    }
}

impl Access {
    fn choose(random: &mut Rng) -> Self {
        match random.u8(..10) {
            0..3 => Self::Read,
            3..7 => Self::Write(span(random), content(random)),
            7 => Self::SetLen(span(random)),
            8 => Self::Chmod(0o600 | random.u32(..0o100)),
            _ => Self::Fsync,
        }
    }
}

/// Now and then, a name that may not exist.
fn known_file(random: &mut Rng, state: &State) -> PathBuf {
    random.choice(state.names.keys()).filter(|_| random.u8(..10) > 0).cloned().unwrap_or_else(|| "f0".into())
}

fn directory(random: &mut Rng, state: &State) -> PathBuf {
    state.directories.keys().nth(random.usize(..=state.directories.len())).cloned().unwrap_or_default()
}

fn content(random: &mut Rng) -> Content {
    Content::new(random.u64(..), span(random))
}

/// An offset or a length, often at the edge of a power of two, where a store changes how it keeps a file.
fn span(random: &mut Rng) -> u64 {
    match random.u8(..4) {
        0 => random.u64(..300),
        1 => random.u64(..16 * KIB),
        2 => (1 << random.u32(..=MAX_SPAN_BYTES.ilog2())) + random.u64(..3) - 1,
        _ => random.u64(..MAX_SPAN_BYTES),
    }
}
