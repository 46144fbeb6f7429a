//! What a run shares: its threads, and the cancellation that stops them.

mod cancellation;
mod pool;

pub use cancellation::{Cancellation, Monitor};
pub use pool::Pool;
