//! Time limits, progress and interruption.

use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use crate::status::Status;

/// Told, on the calling thread, how many starts or curves are done, and how many are expected in all
/// (or zero). Returns whether to go on.
pub type Monitor<'a> = &'a (dyn Fn(usize, usize) -> bool + Sync);

/// Decides, for all threads of a run, when it must stop.
pub struct Cancellation<'a> {
    /// The code of the status that stopped the run, or 0.
    status: AtomicU8,
    done: AtomicUsize,
    expected: AtomicUsize,
    began: Instant,
    time_limit: Option<Duration>,
    monitor: Option<(Monitor<'a>, ThreadId)>,
    /// In milliseconds since `began`.
    next_report: AtomicU64,
}

impl<'a> Cancellation<'a> {
    /// How often the monitor hears from the run.
    pub(super) const INTERVAL: Duration = Duration::from_millis(40);

    /// Starts the clock.
    pub fn new(time_limit: Option<Duration>, monitor: Option<Monitor<'a>>) -> Self {
        Self {
            status: AtomicU8::new(0),
            done: AtomicUsize::new(0),
            expected: AtomicUsize::new(0),
            began: Instant::now(),
            time_limit,
            monitor: monitor.map(|monitor| (monitor, thread::current().id())),
            next_report: AtomicU64::new(Self::INTERVAL.as_millis() as u64),
        }
    }

    /// Counts finished starts or curves.
    pub fn advance(&self, count: usize) {
        self.done.fetch_add(count, Relaxed);
    }

    /// Says how many there will be at most.
    pub fn expect(&self, count: usize) {
        self.expected.store(count, Relaxed);
    }

    /// Stops the run, unless it is stopped already.
    pub fn stop(&self, reason: Status) {
        let _ = self.status.compare_exchange(0, reason as u8, Relaxed, Relaxed);
    }

    /// Fails with the reason if the run has been stopped.
    #[inline]
    pub fn status(&self) -> Result<(), Status> {
        match self.status.load(Relaxed) {
            0 => Ok(()),
            code => Err(Status::ALL[usize::from(code)]),
        }
    }

    /// The same, after a look at the clock and, when it is due, a word with the monitor.
    pub fn check(&self) -> Result<(), Status> {
        self.status()?;
        let elapsed = self.began.elapsed();
        if self.time_limit.is_some_and(|limit| elapsed >= limit) {
            self.stop(Status::TimeLimit);
        }
        if let Some((monitor, caller)) = self.monitor
            && elapsed.as_millis() as u64 >= self.next_report.load(Relaxed)
            && thread::current().id() == caller
        {
            self.next_report.store((elapsed + Self::INTERVAL).as_millis() as u64, Relaxed);
            if !monitor(self.done.load(Relaxed), self.expected.load(Relaxed)) {
                self.stop(Status::Interrupted);
            }
        }
        self.status()
    }
}
