//! The calling thread and a rayon pool, working through one list of jobs.

use std::cell::OnceCell;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, OnceLock, PoisonError};

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::Cancellation;

/// Idle pools, each with the process that made it. A run has its pool to itself, so runs from
/// several threads, or from inside a callback, never wait for one another.
static IDLE: Mutex<Vec<(u32, ThreadPool)>> = Mutex::new(Vec::new());
const MOST_IDLE: usize = 4;
/// More would only wait for one another.
const MOST_THREADS_PER_CORE: usize = 8;

/// The threads of one run.
pub struct Pool {
    threads: usize,
    /// Built on first use. If the system refuses threads, the caller works alone.
    rayon: OnceCell<Option<ThreadPool>>,
}

impl Pool {
    /// A pool of `threads`, the caller included; by default one for each core. It has at
    /// most `limit`.
    pub fn new(threads: Option<usize>, limit: usize) -> Self {
        static CORES: OnceLock<usize> = OnceLock::new();
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let cores = *CORES.get_or_init(cores);
        let threads = threads.unwrap_or(cores).min(MOST_THREADS_PER_CORE * cores);
        Self { threads: threads.min(limit).max(1), rayon: OnceCell::new() }
    }

    /// The size of the pool.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// Gives each job to one of the workers. The first works on the calling thread.
    pub fn run<W: Send, J: Send>(
        &self,
        cancellation: &Cancellation<'_>,
        workers: &mut [W],
        jobs: impl Iterator<Item = J> + Send,
        work: impl Fn(&mut W, J) + Sync,
    ) {
        let most = jobs.size_hint().1.unwrap_or(usize::MAX).clamp(1, self.threads);
        let count = workers.len().min(most);
        let Some((own, others)) = workers[..count].split_first_mut() else { return };
        let pool =
            if others.is_empty() { &None } else { self.rayon.get_or_init(|| self.acquire()) };
        let Some(pool) = pool else { return jobs.for_each(|job| work(own, job)) };

        let jobs = Mutex::new(jobs);
        let next = || jobs.lock().unwrap_or_else(PoisonError::into_inner).next();
        let drain = |worker: &mut W| std::iter::from_fn(next).for_each(|job| work(worker, job));
        pool.in_place_scope(|scope| {
            let (alive, finished) = mpsc::channel::<()>();
            for worker in others {
                let (alive, drain) = (alive.clone(), &drain);
                scope.spawn(move |_| {
                    drain(worker);
                    drop(alive);
                });
            }
            drop(alive);
            drain(own);
            // Only this thread may call the monitor, so it polls it while the others finish.
            while finished.recv_timeout(Cancellation::INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let _ = cancellation.check();
            }
        });
    }

    fn acquire(&self) -> Option<ThreadPool> {
        let (process, size) = (std::process::id(), self.threads - 1);
        // Never wait for the lock: a fork may have copied it while another thread held it.
        if let Ok(mut idle) = IDLE.try_lock() {
            // A pool inherited through fork has no threads, so even dropping it could hang.
            idle.extract_if(.., |(owner, _)| *owner != process).for_each(std::mem::forget);
            if let Some(k) = idle.iter().position(|(_, pool)| pool.current_num_threads() == size) {
                return Some(idle.swap_remove(k).1);
            }
        }
        ThreadPoolBuilder::new()
            .num_threads(size)
            .thread_name(|k| format!("manyfit-{k}"))
            .build()
            .ok()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Some(Some(pool)) = self.rayon.take()
            && let Ok(mut idle) = IDLE.try_lock()
            && idle.len() < MOST_IDLE
        {
            idle.push((std::process::id(), pool));
        }
    }
}
