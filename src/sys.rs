//! Calls that have no safe wrapper. All unsafe code of the crate is here.
#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{MmapMut, UncheckedAdvice};

/// Lets the kernel take the whole pages within `range` of an anonymous `map` when it is short of memory.
///
/// A page that it takes reads as zeros. Call [`touch_page`] on each before borrowing its bytes again.
pub(crate) fn advise_free(map: &mut MmapMut, range: Range<usize>) {
    assert!(range.end <= map.len(), "the range lies outside the mapping");
    // The kernel rounds outward, which would put the neighbours' bytes at risk on machines with large pages.
    let (start, end) = (range.start.next_multiple_of(page_bytes()), range.end - range.end % page_bytes());
    if start < end {
        // SAFETY: the range is inside the mapping, no byte of which is borrowed now; later borrows follow `touch_page`.
        // A failure only means that the pages stay.
        let _ = unsafe { map.unchecked_advise_range(UncheckedAdvice::Free, start, end - start) };
    }
}

/// Takes a page back from [`advise_free`], and returns the `u64` at `offset`: zero if the kernel took the page first.
pub(crate) fn touch_page(map: &mut MmapMut, offset: usize) -> u64 {
    let word = map[offset..offset + size_of::<u64>()].as_mut_ptr().cast::<AtomicU64>();
    assert!(word.is_aligned(), "the offset is not a multiple of 8");
    // SAFETY: the word is inside the mapping, aligned, and borrowed by nothing else.
    let word = unsafe { &*word };
    // Given a literal zero the compiler emits a mere load, which would not dirty the page.
    word.fetch_add(std::hint::black_box(0), Ordering::SeqCst)
}

/// The size of a page of memory.
pub(crate) fn page_bytes() -> usize {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}
