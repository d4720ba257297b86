//! Where a call runs.
//!
//! A short job runs on the calling thread, alone or with a helper. A longer one runs in a pool,
//! while the calling thread looks for Ctrl-C and makes the job's calls into Python. Calls that
//! overlap get a pool each, so that none waits for another. Rayon's global pool is never used, since
//! it hangs after a fork.

use std::num::NonZero;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pyo3::ffi::{PyObject, PyObject_CallObject};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::base::{Context, Error, Missing, Model, Result, SecondThread};
use crate::kernels::{HEADROOM, probe};

/// Up to this many multiply-adds, a job is over before another thread has woken.
const TOO_SHORT_TO_SHARE: usize = 1 << 20;
/// Up to this many, about a millisecond, the caller works too, and has one [`SecondThread`]. A thread that
/// has to share its core, as with OpenBLAS's just after a call, can take longer than that to start.
const TOO_SHORT_TO_HAND_OVER: usize = 1 << 23;
/// Up to this many, a job is over before anyone could wait for Ctrl-C.
const TOO_SHORT_TO_INTERRUPT: usize = 1 << 26;
const SIGNAL_INTERVAL: Duration = Duration::from_millis(20);
const MOST_IDLE_POOLS: usize = 4;
/// No more threads than this are started, unless there are more cores.
const MOST_THREADS: usize = 64;

/// threadpoolctl's limit, or zero.
static LIMIT: AtomicUsize = AtomicUsize::new(0);
static PROCESS: Mutex<Process> = Mutex::new(Process { id: 0, cores: 1, idle: Vec::new() });

struct Process {
    id: u32,
    cores: usize,
    idle: Vec<ThreadPool>,
}

/// Locked only under the GIL, which a fork holds too, so a child never finds it locked.
fn process(_: Python<'_>) -> MutexGuard<'static, Process> {
    let (mut process, id) =
        (PROCESS.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    if process.id != id {
        // The threads of these pools stayed behind in the parent.
        std::mem::forget(std::mem::take(&mut process.idle));
        (process.id, process.cores) =
            (id, std::thread::available_parallelism().map_or(1, NonZero::get));
    }
    process
}

fn threads_for(py: Python<'_>, asked: Option<usize>) -> usize {
    // OpenMP's variable may list a number for each level of nesting.
    let variable =
        |name| std::env::var(name).ok()?.split(',').next()?.trim().parse().ok().map(NonZero::get);
    let limit = asked.or(NonZero::new(LIMIT.load(Ordering::Relaxed)).map(NonZero::get));
    let limit =
        limit.or_else(|| variable("RAYON_NUM_THREADS")).or_else(|| variable("OMP_NUM_THREADS"));
    let cores = process(py).cores;
    limit.unwrap_or(cores).clamp(1, cores.max(MOST_THREADS))
}

#[pyfunction]
pub(super) fn thread_count(py: Python<'_>) -> usize {
    threads_for(py, None)
}

#[pyfunction]
pub(super) fn set_thread_limit(limit: usize) {
    LIMIT.store(limit, Ordering::Relaxed);
}

/// threadpoolctl recognises a library by a symbol that it exports.
// SAFETY: no other library has a symbol with this prefix.
#[unsafe(no_mangle)]
extern "C" fn poafd_thread_limit() -> usize {
    LIMIT.load(Ordering::Relaxed)
}

/// A rough count of the multiply-adds that factor an `m × n` matrix and solve for `p` targets.
pub(super) fn work_of(m: usize, n: usize, p: usize) -> usize {
    m.max(1).saturating_mul(n.max(1)).saturating_mul(m.min(n) / 2 + 16 + 4 * p)
}

/// A ridge term makes a wide problem square, and each target with gaps can be a problem of its own.
pub(super) fn weighed_by(model: Model<'_>, work: usize) -> usize {
    let is_heavier = model.ridge > 0.0 || model.missing == Missing::Drop;
    work.saturating_mul(if is_heavier { 64 } else { 1 })
}

type Request = Box<dyn FnOnce(Python<'_>) -> PyResult<()> + Send>;

/// The job's way back to the thread that called it.
pub(super) struct Caller(Option<Sender<Request>>);

impl Caller {
    /// Has the calling thread run `call`. An exception in it ends the job and reaches the user.
    pub fn ask<R: Send + 'static>(
        &self,
        call: impl FnOnce(Python<'_>) -> PyResult<R> + Send + 'static,
    ) -> Result<R> {
        let (reply, answer) = channel();
        let request: Request = Box::new(move |py| call(py).map(|value| drop(reply.send(value))));
        self.0.as_ref().and_then(|requests| requests.send(request).ok()).ok_or(Error::Cancelled)?;
        answer.recv().map_err(|_| Error::Cancelled)
    }
}

/// Calls a function of the user's. Once the interpreter is closing, Python before 3.14 ends a daemon
/// thread by unwinding its stack, which aborts the process in Rust's frames. It is parked instead.
pub(super) fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: impl IntoPyObject<'py, Target = PyTuple, Output = Bound<'py, PyTuple>, Error = PyErr>,
) -> PyResult<Bound<'py, PyAny>> {
    type Plain = unsafe extern "C" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;
    type Unwinding = unsafe extern "C-unwind" fn(*mut PyObject, *mut PyObject) -> *mut PyObject;
    struct ParkIfDropped;
    impl Drop for ParkIfDropped {
        fn drop(&mut self) {
            loop {
                std::thread::park();
            }
        }
    }
    let (py, arguments) = (function.py(), arguments.into_pyobject(function.py())?);
    // SAFETY: the two ABIs differ only in whether they may unwind. Both objects are alive, the
    // thread is attached, and the result is a new reference, or null with an exception set.
    unsafe {
        let enter = std::mem::transmute::<Plain, Unwinding>(PyObject_CallObject);
        let guard = ParkIfDropped;
        // Were the callee known, the compiler would trust its declaration that it never unwinds.
        let result = std::hint::black_box(enter)(function.as_ptr(), arguments.as_ptr());
        std::mem::forget(guard);
        Bound::from_owned_ptr_or_err(py, result)
    }
}

/// Runs `job` without the GIL. A job that asks the caller anything has `usize::MAX` as its `work`.
pub(super) fn run<R: Send>(
    py: Python<'_>,
    work: usize,
    n_threads: Option<usize>,
    job: impl FnOnce(Context<'_>, &Caller) -> Result<R> + Send,
) -> PyResult<R> {
    let threads = if work <= TOO_SHORT_TO_SHARE { 1 } else { threads_for(py, n_threads) };
    if threads == 1 && work <= TOO_SHORT_TO_INTERRUPT {
        return Ok(py.detach(|| job(Context::SEQUENTIAL, &Caller(None)))?);
    }
    let is_short = work <= TOO_SHORT_TO_HAND_OVER;
    let pool = match take_pool(py, threads) {
        Err(_) if is_short => return run(py, work, Some(1), job),
        pool => pool?,
    };
    let mut outcome = None;
    let job: Job<'_> = Box::new(|cx, caller| outcome = Some(job(cx, caller)));
    let raised = py.detach(|| match is_short {
        true => SecondThread::attend(&pool, |helper| {
            job(Context::helped(helper), &Caller(None));
            Ok(())
        }),
        false => supervise(&pool, job),
    });
    let idle = &mut process(py).idle;
    idle.push(pool);
    idle.drain(..idle.len().saturating_sub(MOST_IDLE_POOLS));
    raised?;
    Ok(outcome.unwrap_or(Err(Error::Cancelled))?)
}

fn take_pool(py: Python<'_>, threads: usize) -> Result<ThreadPool> {
    const STACK: usize = 2 << 20;
    let idle = &mut process(py).idle;
    if let Some(at) = idle.iter().rposition(|pool| pool.current_num_threads() == threads) {
        return Ok(idle.remove(at));
    }
    // A thread that starts without room for its own variables aborts the process.
    let bytes = (threads * (STACK + HEADROOM)) as u128;
    probe::<u8>(bytes)?;
    let build = |threads| {
        ThreadPoolBuilder::new()
            .num_threads(threads)
            .stack_size(STACK)
            .thread_name(|k| format!("poafd-{k}"))
            .build()
    };
    build(threads).or_else(|_| build(1)).map_err(|_| Error::OutOfMemory { bytes })
}

type Job<'a> = Box<dyn FnOnce(Context<'_>, &Caller) + Send + 'a>;

/// Waits for `job`, and returns the first exception that Python raised meanwhile.
fn supervise(pool: &ThreadPool, job: Job<'_>) -> PyResult<()> {
    let (cancel, (sender, requests)) = (&AtomicBool::new(false), channel::<Request>());
    pool.in_place_scope(move |scope| {
        scope.spawn(move |_| job(Context::pooled(Some(cancel)), &Caller(Some(sender))));
        let mut checked = Instant::now();
        loop {
            let request =
                match requests.recv_timeout(SIGNAL_INTERVAL.saturating_sub(checked.elapsed())) {
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                    received => received.ok(),
                };
            let served = Python::try_attach(|py| {
                py.check_signals().and_then(|()| request.map_or(Ok(()), |request| request(py)))
            });
            checked = Instant::now();
            // Dropping the requests on return tells a job that waits for an answer to give up.
            if let Some(Err(error)) = served {
                cancel.store(true, Ordering::Relaxed);
                return Err(error);
            }
        }
    })
}
