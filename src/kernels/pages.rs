//! Making fresh memory cheap to use. The faults of its pages can cost more than the arithmetic on it.

use bytemuck::Zeroable;

/// For a block that will be written in full. From 4 MB on, NumPy asks for the same.
pub(crate) fn prefer_huge_pages<T>(block: &mut [T]) {
    #[cfg(target_os = "linux")]
    if size_of_val(block) >= 4 << 20 {
        const HUGE: usize = 2 << 20;
        let start = block.as_mut_ptr().cast::<u8>();
        let skipped = start.addr().next_multiple_of(HUGE) - start.addr();
        let length = (size_of_val(block) - skipped) / HUGE * HUGE;
        // SAFETY: the range lies within the block, and this advice changes none of its contents.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_HUGEPAGE) };
    }
    let _ = block;
}

/// For zeros that will be added to. A fresh page that is read before it is written faults twice, and
/// the second fault interrupts every other thread.
pub(crate) fn claim_pages<T: Zeroable>(zeros: &mut [T]) {
    /// More would keep Ctrl-C waiting.
    const MOST_BYTES: usize = 256 << 20;
    if size_of_val(zeros) <= MOST_BYTES {
        prefer_huge_pages(zeros);
        std::hint::black_box(zeros)
            .iter_mut()
            .step_by(4096 / size_of::<T>())
            .for_each(|zero| *zero = T::zeroed());
    }
}

/// Frees a large block and its pages, which the allocator would keep out of other threads' reach.
pub(crate) fn release_pages<T: Zeroable + Copy>(mut block: Vec<T>) {
    #[cfg(target_os = "linux")]
    if size_of_val(&block[..]) >= 1 << 20 {
        /// A multiple of every size of page.
        const PAGE: usize = 1 << 16;
        let (bytes, start) = (size_of_val(&block[..]), block.as_mut_ptr().cast::<u8>());
        let skipped = start.addr().next_multiple_of(PAGE) - start.addr();
        let length = (bytes - skipped) / PAGE * PAGE;
        // SAFETY: the range lies within the block, which is ours, and at worst becomes zeros.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_DONTNEED) };
    }
    block.clear();
}
