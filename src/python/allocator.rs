//! The extension's allocator: the system's, with long blocks starting on a cache line.
//!
//! Otherwise each access with AVX-512, and every second one with AVX2, straddles two lines. That
//! measures a tenth of the time of `solve_many`. The system's own aligned allocation would lose
//! zeroing on demand, and growth in place.

use std::alloc::{GlobalAlloc, Layout, System};

const LINE: usize = 64;
const LONG: usize = 1024;

/// A long block lies from 1 to `LINE` bytes into one of the system's. The byte before it says how far.
struct OnLines;

#[global_allocator]
static ALLOCATOR: OnLines = OnLines;

/// What the system is asked for in place of a long block.
#[inline(always)]
fn padded(size: usize, align: usize) -> Option<Layout> {
    let layout = (size >= LONG && align <= LINE).then(|| Layout::from_size_align(size + LINE, 1));
    layout?.ok()
}

/// Moves the `kept` bytes that lie `offset` into `whole` to its first line, and returns their start.
///
/// # Safety
/// `whole` must be null, or have `LINE` bytes more than are kept, and `offset` be at most `LINE`.
#[inline(always)]
unsafe fn settle(whole: *mut u8, offset: usize, kept: usize) -> *mut u8 {
    if whole.is_null() {
        return whole;
    }
    let skipped = LINE - whole.addr() % LINE;
    // SAFETY: both runs, and the byte before the new one, lie within `whole`.
    unsafe {
        let start = whole.add(skipped);
        if kept > 0 && skipped != offset {
            start.copy_from(whole.add(offset), kept);
        }
        start.sub(1).write(skipped as u8);
        start
    }
}

// SAFETY: a layout alone decides whether its block is padded, so each goes back to the system as it
// came. A padded one has room for the size asked for after any offset, and a line suits its alignment.
unsafe impl GlobalAlloc for OnLines {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: neither layout is empty.
        unsafe {
            match padded(layout.size(), layout.align()) {
                Some(whole) => settle(System.alloc(whole), 0, 0),
                None => System.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: neither layout is empty.
        unsafe {
            match padded(layout.size(), layout.align()) {
                Some(whole) => settle(System.alloc_zeroed(whole), 0, 0),
                None => System.alloc_zeroed(layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the block is ours, so a long one has its offset before it.
        unsafe {
            match padded(layout.size(), layout.align()) {
                Some(whole) => System.dealloc(start.sub(start.sub(1).read().into()), whole),
                None => System.dealloc(start, layout),
            }
        }
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (align, kept) = (layout.align(), layout.size().min(size));
        // SAFETY: as in `dealloc`. The caller vouches for the new size, and both blocks hold `kept` bytes.
        unsafe {
            match (padded(layout.size(), align), padded(size, align)) {
                (None, None) => System.realloc(start, layout, size),
                (Some(old), Some(new)) => {
                    let offset = start.sub(1).read().into();
                    settle(System.realloc(start.sub(offset), old, new.size()), offset, kept)
                }
                _ => {
                    let new = self.alloc(Layout::from_size_align_unchecked(size, align));
                    if !new.is_null() {
                        new.copy_from_nonoverlapping(start, kept);
                        self.dealloc(start, layout);
                    }
                    new
                }
            }
        }
    }
}
