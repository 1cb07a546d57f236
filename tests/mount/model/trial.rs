//! Applies each operation to the mount and to the model, and compares them.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;

use nix::errno::Errno;

use super::operation::{Access, MAX_HELD, Operation};
use super::state::{FileState, Inode, State};
use crate::support::{Content, Mount, assert_same_bytes, files, sys};

const NOTE: &str = "user.note";
/// How many of the last operations a failure prints.
const SHOWN_STEPS: usize = 60;

pub struct Trial {
    /// Before the mount, so that they close before it is unmounted.
    held: [Option<(File, Inode)>; MAX_HELD],
    mount: Mount,
    state: State,
    may_evict: bool,
    history: Vec<Operation>,
    files_compared: u64,
}

impl Trial {
    pub fn new(mount: Mount, may_evict: bool) -> Self {
        fs::create_dir(mount.path("tree")).unwrap();
        Self { held: Default::default(), mount, state: State::default(), may_evict, history: vec![], files_compared: 0 }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn files_compared(&self) -> u64 {
        self.files_compared
    }

    pub fn apply(&mut self, operation: Operation) {
        self.history.push(operation.clone());
        match operation {
            Operation::Put(name, content) => self.put(name, content),
            Operation::Open(name, access) => {
                if let Some((file, inode)) = self.open(&name) {
                    self.access(&file, inode, access);
                }
            }
            Operation::Hold(name, slot) => self.held[slot] = self.open(&name),
            Operation::UseHeld(slot, access) => {
                if let Some((file, inode)) = self.held[slot].take() {
                    self.access(&file, inode, access);
                    self.held[slot] = Some((file, inode));
                }
            }
            Operation::Close(slot) => self.held[slot] = None,
            Operation::SetNote(name, note) => self.set_note(&name, note.map(Content::bytes)),
            Operation::Rename(from, to) => {
                if let Some(((), inode)) = self.on_file(&from, fs::rename(self.path(&from), self.path(&to))) {
                    self.state.names.remove(&from);
                    self.state.names.insert(to, inode);
                }
            }
            Operation::Unlink(name) => {
                self.on_file(&name, fs::remove_file(self.path(&name)));
                self.state.names.remove(&name);
            }
            Operation::MakeDirectory(name) => {
                fs::create_dir(self.path(&name)).unwrap();
                self.state.directories.insert(name.clone(), files::inode(self.path(&name)));
            }
            Operation::RenameDirectory(from, to) => {
                fs::rename(self.path(&from), self.path(&to)).unwrap();
                self.state.rename_directory(&from, &to);
            }
            Operation::RemoveDirectory(name) => self.remove_directory(&name),
            Operation::List(name) => self.compare_listing(&name),
            Operation::Sync => self.mount.sync(),
            Operation::Remount => self.restart(Mount::remount),
            Operation::SyncAndCrash => self.restart(|mount| {
                mount.sync();
                mount.crash();
            }),
            Operation::Churn => self.mount.churn(1),
            Operation::Flood => self.mount.flood(1),
        }
    }

    fn path(&self, name: &Path) -> PathBuf {
        self.mount.path("tree").join(name)
    }

    /// Judges the result of a call on `name`. It may be absent if the model agrees, or if it may have been evicted;
    /// then the model forgets it too, so that it must not come back.
    fn on_file<T>(&mut self, name: &Path, result: io::Result<T>) -> Option<(T, Inode)> {
        match result {
            Ok(value) => Some((value, *self.state.names.get(name).unwrap_or_else(|| panic!("{name:?} came back")))),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                assert!(self.state.names.remove(name).is_none() || self.may_evict, "{name:?} was lost");
                None
            }
            Err(error) => panic!("{name:?}: {error}"),
        }
    }

    fn open(&mut self, name: &Path) -> Option<(File, Inode)> {
        self.on_file(name, File::options().read(true).write(true).open(self.path(name)))
    }

    fn put(&mut self, name: PathBuf, content: Content) {
        let (file, inode) = self.open(&name).unwrap_or_else(|| {
            let file = File::create_new(self.path(&name)).unwrap();
            let metadata = file.metadata().unwrap();
            let state = FileState { mode: metadata.mode() & 0o7777, ..FileState::default() };
            assert!(self.state.files.insert(metadata.ino(), state).is_none(), "an inode number was reused");
            self.state.names.insert(name, metadata.ino());
            (file, metadata.ino())
        });
        if !self.state.files[&inode].bytes.is_empty() {
            self.access(&file, inode, Access::SetLen(0));
        }
        self.access(&file, inode, Access::Write(0, content));
    }

    fn access(&mut self, file: &File, inode: Inode, access: Access) {
        let expected = self.state.files.get_mut(&inode).unwrap();
        match access {
            Access::Read => {
                files::drop_pages(file);
                let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
                file.read_exact_at(&mut bytes, 0).unwrap();
                assert_same_bytes(&bytes, &expected.bytes, inode);
                self.files_compared += 1;
            }
            Access::Write(_, Content { len: 0, .. }) => {}
            Access::Write(offset, content) => {
                let bytes = content.bytes();
                file.write_all_at(&bytes, offset).unwrap();
                expected.write(offset, &bytes);
            }
            Access::SetLen(len) => {
                file.set_len(len).unwrap();
                expected.bytes.resize(len as usize, 0);
            }
            Access::Chmod(mode) => {
                file.set_permissions(fs::Permissions::from_mode(mode)).unwrap();
                expected.mode = mode;
            }
            Access::Fsync => file.sync_all().unwrap(),
        }
        let found = file.metadata().unwrap();
        let (len, mode) = (expected.bytes.len() as u64, expected.mode);
        assert_eq!((found.ino(), found.len(), found.mode() & 0o7777), (inode, len, mode));
    }

    fn set_note(&mut self, name: &Path, note: Option<Vec<u8>>) {
        let result = match &note {
            Some(note) => sys::set_xattr(self.path(name), NOTE, note).map(Some),
            None => unless_unset(sys::remove_xattr(self.path(name), NOTE)),
        };
        if let Some((done, inode)) = self.on_file(name, result.map_err(Into::into)) {
            let expected = &mut self.state.files.get_mut(&inode).unwrap().note;
            assert_eq!(done.is_some(), note.is_some() || expected.is_some());
            *expected = note;
        }
    }

    fn remove_directory(&mut self, name: &Path) {
        let children = self.state.children(name);
        if let Err(error) = fs::remove_dir(self.path(name)) {
            assert!(error.kind() == ErrorKind::DirectoryNotEmpty && !children.is_empty(), "{name:?}: {error}");
            return;
        }
        for child in children {
            assert!(self.state.names.remove(&name.join(&child)).is_some() && self.may_evict, "{child} was lost");
        }
        self.state.directories.remove(name);
    }

    fn compare_listing(&mut self, directory: &Path) {
        let listed = files::names(self.path(directory));
        for unlisted in self.state.children(directory).into_iter().filter(|name| !listed.contains(name)) {
            assert!(self.open(&directory.join(&unlisted)).is_none(), "{unlisted} exists but is not listed");
        }
        assert_eq!(listed, self.state.children(directory), "in {directory:?}");
    }

    /// Closes everything, restarts the daemon and compares the whole tree.
    fn restart(&mut self, restart: fn(&mut Mount)) {
        self.held = Default::default();
        restart(&mut self.mount);
        self.compare_listing(Path::new(""));
        for (directory, inode) in self.state.directories.clone() {
            assert_eq!(files::inode(self.path(&directory)), inode, "{directory:?}");
            self.compare_listing(&directory);
        }
        for name in self.state.names.clone().into_keys() {
            if let Some((file, inode)) = self.open(&name) {
                self.access(&file, inode, Access::Read);
                let note = unless_unset(sys::get_xattr(self.path(&name), NOTE)).unwrap();
                assert!(note == self.state.files[&inode].note, "{name:?} has the wrong attribute");
            }
        }
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        if thread::panicking() {
            for (step, operation) in self.history.iter().enumerate().rev().take(SHOWN_STEPS).rev() {
                eprintln!("{step}: {operation:?}");
            }
        }
    }
}

fn unless_unset<T>(result: nix::Result<T>) -> nix::Result<Option<T>> {
    result.map(Some).or_else(|errno| if errno == Errno::ENODATA { Ok(None) } else { Err(errno) })
}
