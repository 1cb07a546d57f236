//! Reading both copies of every page, which nothing but a check does.

use super::Catalog;
use super::page::Page;
use super::run::{PageRef, Run, child};
use crate::error::Result;
use crate::store::check::Twins;
use crate::store::device::BLOCK_BYTES;

impl Catalog {
    /// `progress` is told the bytes that are done, and of how many.
    pub(crate) fn verify(&self, progress: impl Fn(u64, u64)) -> Result<Twins> {
        let all_bytes = self.runs.iter().map(|run| run.size_bytes()).sum();
        let (mut damage, mut done_bytes) = (Twins::default(), 0);
        for run in &self.runs {
            // Depth first, so it holds the children of one page for each level.
            let mut unread = vec![(run.root, run.height)];
            while let Some((at, height)) = unread.pop() {
                let copies = [self.read_copy(run, 0, at)?, self.read_copy(run, 1, at)?];
                damage.note(copies.each_ref().map(Option::is_some));
                if let Some(page) = copies.into_iter().flatten().next().filter(|_| height > 0) {
                    let below = page.items().map(|(_, value)| Ok((child(value)?.0, height - 1)));
                    unread.extend(below.collect::<Result<Vec<_>>>()?.into_iter().rev());
                }
                done_bytes += u64::from(at.blocks) * BLOCK_BYTES as u64;
                progress(done_bytes, all_bytes);
            }
        }
        Ok(damage)
    }

    fn read_copy(&self, run: &Run, copy: usize, at: PageRef) -> Result<Option<Page>> {
        let request = run.request(&self.disks, copy, at.block, at.blocks as usize * BLOCK_BYTES)?;
        Ok(Page::decode(&self.disks.read(request.spot, request.len_bytes), run.salt(&self.disks, at.block)))
    }
}
