//! A second thread for jobs of under a millisecond, which is never waited for unless it has begun.
//!
//! Rayon's `join` puts a thread from outside the pool to sleep until a worker has woken and
//! finished. On such jobs that measures no faster than working alone.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, TryLockError};

use rayon::ThreadPool;

type Task<'a> = &'a mut (dyn FnMut() + Send);

#[derive(Default)]
pub(crate) struct SecondThread {
    /// The thread keeps this locked while it runs the task.
    offer: Mutex<Option<Task<'static>>>,
    is_offered: AtomicBool,
    is_in_use: AtomicBool,
    is_dismissed: AtomicBool,
}

/// Runs a closure when dropped, so also on a panic.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl SecondThread {
    /// Runs `job` on this thread, while one of `pool` looks out for its offers.
    #[cfg_attr(not(any(test, feature = "python")), expect(dead_code))]
    pub fn attend<R>(pool: &ThreadPool, job: impl FnOnce(&Self) -> R) -> R {
        let helper = Arc::new(Self::default());
        let shared = Arc::clone(&helper);
        pool.spawn(move || shared.serve());
        let _dismiss = Finally(|| helper.is_dismissed.store(true, Ordering::Relaxed));
        job(&helper)
    }

    fn serve(&self) {
        while !self.is_dismissed.load(Ordering::Relaxed) {
            if self.is_offered.load(Ordering::Acquire)
                && let Ok(mut offer) = self.offer.try_lock()
                && let Some(task) = offer.take()
            {
                task();
            } else {
                std::thread::yield_now();
            }
        }
    }

    /// Runs `first`, and then `second` unless the other thread has taken it meanwhile.
    pub fn join<A, B: Send>(
        &self,
        first: impl FnOnce() -> A,
        second: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if self.is_in_use.swap(true, Ordering::Acquire) {
            return (first(), second());
        }
        let (mut second, mut outcome) = (Some(second), None);
        let mut task = || outcome = second.take().map(|run| catch_unwind(AssertUnwindSafe(run)));
        let a = {
            let _withdraw = Finally(|| {
                self.set_offer(None);
                self.is_in_use.store(false, Ordering::Release);
            });
            // SAFETY: the other thread uses the task only under the lock, and `_withdraw` empties the
            // offer under that lock before this block ends, also on a panic.
            let task = unsafe { std::mem::transmute::<Task<'_>, Task<'static>>(&mut task) };
            self.set_offer(Some(task));
            first()
        };
        let b = match second {
            Some(run) => run(),
            None => outcome.expect("it was taken").unwrap_or_else(|panic| resume_unwind(panic)),
        };
        (a, b)
    }

    /// Waits for a running task without going to sleep, since waking takes about as long.
    fn set_offer(&self, task: Option<Task<'static>>) {
        let is_offered = task.is_some();
        let mut offer = loop {
            match self.offer.try_lock() {
                Ok(offer) => break offer,
                Err(TryLockError::Poisoned(error)) => break error.into_inner(),
                Err(TryLockError::WouldBlock) => std::thread::yield_now(),
            }
        };
        *offer = task;
        drop(offer);
        self.is_offered.store(is_offered, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    fn pool() -> ThreadPool {
        rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap()
    }

    #[test]
    fn nested_halves_each_run_once() {
        fn sum(helper: &SecondThread, values: &[u64]) -> u64 {
            let (head, tail) = values.split_at(values.len() / 2);
            if head.is_empty() {
                return tail[0];
            }
            let (a, b) = helper.join(|| sum(helper, head), || sum(helper, tail));
            a + b
        }
        let (pool, values) = (pool(), Vec::from_iter(1..=100));
        for _ in 0..2000 {
            assert_eq!(SecondThread::attend(&pool, |helper| sum(helper, &values)), 5050);
        }
    }

    #[test]
    fn a_helper_that_never_starts_is_not_waited_for() {
        let (pool, (release, released)) = (pool(), channel::<()>());
        pool.spawn(move || released.recv().unwrap());
        assert_eq!(SecondThread::attend(&pool, |helper| helper.join(|| 1, || 2)), (1, 2));
        release.send(()).unwrap();
    }

    #[test]
    fn a_panic_in_either_half_reaches_the_caller_after_both_have_ended() {
        let pool = pool();
        for in_first in [true, false] {
            let ((begin, begun), ended) = (channel(), AtomicBool::new(false));
            let first = || {
                begun.recv().unwrap();
                assert!(!in_first);
            };
            let second = || {
                begin.send(()).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(20));
                ended.store(true, Ordering::Relaxed);
                assert!(in_first);
            };
            let both = || SecondThread::attend(&pool, |helper| helper.join(first, second));
            assert!(catch_unwind(AssertUnwindSafe(both)).is_err());
            assert!(ended.load(Ordering::Relaxed));
        }
    }
}
