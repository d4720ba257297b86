//! The choice of instruction set, made at run time.

use pulp::{Arch, Simd, WithSimd};

/// Runs `kernel` compiled for the best instruction set of this processor.
#[inline(always)]
pub(crate) fn dispatch<K: WithSimd>(kernel: K) -> K::Output {
    #[cfg(test)]
    match levels::FORCED.get() {
        Some(levels::Level::Real(arch)) => return arch.dispatch(kernel),
        Some(levels::Level::TwoLanes) => return pulp::Scalar128b.vectorize(kernel),
        Some(levels::Level::EightLanes) => return pulp::Scalar512b.vectorize(kernel),
        None => {}
    }
    Arch::new().dispatch(kernel)
}

/// Lets the compiler vectorise `body`, which must be marked `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorized<R>(body: impl FnOnce() -> R) -> R {
    dispatch(body)
}

/// How many `f64` one vector register holds.
pub(crate) fn lanes() -> usize {
    struct Lanes;
    impl WithSimd for Lanes {
        type Output = usize;
        #[inline(always)]
        fn with_simd<S: Simd>(self, _: S) -> usize {
            S::F64_LANES
        }
    }
    dispatch(Lanes)
}

/// The instructions on four numbers, if they are part of `simd`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn fours<S: Simd>(simd: S) -> Option<pulp::x86::V3> {
    let any: &dyn std::any::Any = &simd;
    any.downcast_ref().or(any.downcast_ref::<pulp::x86::V4>().map(|v4| &**v4)).copied()
}

/// Keeps the compiler from vectorising across the rounds of the enclosing loop. For AVX-512 it would
/// use gathers and scatters, which on many processors measure several times slower than plain loads.
#[inline(always)]
pub(crate) fn keep_rolled() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!("", options(nomem, nostack, preserves_flags));
    }
}

/// Asks for the cache line of `address`, which need not be valid.
#[inline(always)]
pub(super) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    let _ = address;
}

/// Asks for what lies `lead` numbers after `entry`.
#[inline(always)]
pub(super) fn prefetch_after<V>(entry: &V, lead: isize) {
    prefetch(std::ptr::from_ref(entry).cast::<f64>().wrapping_offset(lead).cast());
}

/// Asks for an item that is about to be used. The index may lie beyond the end.
#[inline(always)]
pub(crate) fn prefetch_item<V>(items: &[V], index: usize) {
    prefetch(items.as_ptr().wrapping_add(index).cast());
}

#[cfg(test)]
pub(crate) mod levels {
    use std::cell::Cell;

    use pulp::Arch;

    /// The emulated levels have the register shapes of NEON and of AVX-512 on any machine.
    #[derive(Clone, Copy, Debug)]
    pub enum Level {
        Real(Arch),
        TwoLanes,
        EightLanes,
    }

    thread_local!(pub(super) static FORCED: Cell<Option<Level>> = const { Cell::new(None) });

    /// Runs `test` once per level, with this thread's kernels forced to it.
    pub fn at_each(test: impl Fn(Level)) {
        let real = [
            Some(Arch::Scalar),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Arch::V3),
            Some(Arch::new()),
        ];
        let real = real.into_iter().flatten().map(Level::Real);
        for level in real.chain([Level::TwoLanes, Level::EightLanes]) {
            FORCED.set(Some(level));
            test(level);
        }
        FORCED.set(None);
    }
}
