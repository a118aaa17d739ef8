//! What several programs need of their host: safe forms of the system calls that no library wraps
//! for us, and the terminal.

pub mod clock;
pub mod file;
pub mod interface;
pub mod links;
pub mod listener;
pub mod manual;
pub mod netlink;
pub mod packet;
pub mod promiscuous;
pub mod stack;
pub mod tap;
pub mod terminal;
pub mod thread;
