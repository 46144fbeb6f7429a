//! Time limits, progress and interruption.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};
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
    /// Whether the last part of that time is being kept back.
    keeps_reserve: AtomicBool,
    monitor: Option<(Monitor<'a>, ThreadId)>,
    /// In milliseconds since `began`.
    next_report: AtomicU64,
}

impl<'a> Cancellation<'a> {
    /// How often the monitor hears from the run.
    pub(super) const INTERVAL: Duration = Duration::from_millis(40);

    /// The share of a time limit that is kept back. One solve of the dozens in a search takes less.
    const RESERVE: f64 = 0.15;

    /// Starts the clock.
    pub fn new(time_limit: Option<Duration>, monitor: Option<Monitor<'a>>) -> Self {
        Self {
            status: AtomicU8::new(0),
            done: AtomicUsize::new(0),
            expected: AtomicUsize::new(0),
            began: Instant::now(),
            time_limit,
            keeps_reserve: AtomicBool::new(false),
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

    /// Makes the time run out early, so that the best point can still be finished.
    pub fn keep_reserve(&self) {
        self.keeps_reserve.store(true, Relaxed);
    }

    /// Lets a run go on into the time that was kept back. Returns whether there was any.
    pub fn use_reserve(&self) -> bool {
        let had_reserve = self.keeps_reserve.swap(false, Relaxed);
        if had_reserve {
            let _ = self.status.compare_exchange(Status::TimeLimit as u8, 0, Relaxed, Relaxed);
        }
        had_reserve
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
        let share = if self.keeps_reserve.load(Relaxed) { 1.0 - Self::RESERVE } else { 1.0 };
        if self.time_limit.is_some_and(|limit| elapsed.as_secs_f64() >= share * limit.as_secs_f64())
        {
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
