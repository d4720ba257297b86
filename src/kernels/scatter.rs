//! Arrays that several threads fill, each at places that are scattered among those of the others.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytemuck::Pod;

/// A slice of eight-byte numbers that can be written through a shared reference.
#[derive(Clone, Copy)]
pub(crate) struct Scatter<'a, T>(&'a [AtomicU64], std::marker::PhantomData<T>);

impl<'a, T: Pod> Scatter<'a, T> {
    pub fn new(values: &'a mut [T]) -> Self {
        let start = values.as_mut_ptr().cast::<AtomicU64>();
        assert!(size_of::<T>() == 8 && (start.is_aligned() || values.is_empty()));
        let cells = match values.len() {
            0 => &[],
            // SAFETY: size and alignment are those of the atomic, as just checked. Any bits are a
            // `T`, and the exclusive borrow keeps all other access out for `'a`.
            length => unsafe { std::slice::from_raw_parts(start, length) },
        };
        Self(cells, std::marker::PhantomData)
    }

    #[inline(always)]
    pub fn set(&self, index: usize, value: T) {
        self.0[index].store(bytemuck::cast(value), Relaxed);
    }
}
