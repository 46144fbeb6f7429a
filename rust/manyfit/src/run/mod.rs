//! What a run shares: its threads, and the watch that stops them.

mod team;
mod watch;

pub use team::Team;
pub use watch::{Monitor, Watch};
