//! A release's programs and files, with today's. `scripts/test-compat` builds the release, and
//! runs these tests as root.
//!
//! They use only programs and JSON, as a user does, and no type that could change with the code.

mod control;
mod files;
mod forwarding;
mod json;
mod lab;
mod programs;
