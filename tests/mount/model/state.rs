//! What the mount should hold.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

pub type Inode = u64;

#[derive(Default)]
pub struct FileState {
    pub bytes: Vec<u8>,
    pub mode: u32,
    pub note: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct State {
    /// Every directory but the root, by its path from the root.
    pub directories: BTreeMap<PathBuf, Inode>,
    pub names: BTreeMap<PathBuf, Inode>,
    /// Every file that ever existed, so that a reused number shows.
    pub files: HashMap<Inode, FileState>,
}

impl State {
    pub fn rename_directory(&mut self, from: &Path, to: &Path) {
        for paths in [&mut self.directories, &mut self.names] {
            let moved = |path: PathBuf| match path.strip_prefix(from) {
                Ok(rest) => to.iter().chain(rest).collect(),
                Err(_) => path,
            };
            *paths = std::mem::take(paths).into_iter().map(|(path, inode)| (moved(path), inode)).collect();
        }
    }

    /// The sorted names of the files and directories in `directory`.
    pub fn children(&self, directory: &Path) -> Vec<String> {
        let paths = self.directories.keys().chain(self.names.keys()).filter(|path| path.parent() == Some(directory));
        let mut names: Vec<_> = paths.map(|path| path.file_name().unwrap().to_str().unwrap().to_owned()).collect();
        names.sort();
        names
    }
}

impl FileState {
    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        let range = offset as usize..offset as usize + bytes.len();
        self.bytes.resize(self.bytes.len().max(range.end), 0);
        self.bytes[range].copy_from_slice(bytes);
    }
}
