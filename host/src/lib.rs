//! Safe forms of the system calls that no library wraps for us, and that several programs need.

pub mod clock;
pub mod file;
pub mod interface;
pub mod promiscuous;
pub mod tap;
pub mod terminal;
pub mod thread;
