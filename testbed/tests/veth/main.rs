//! Real `ldnd` processes on veth. These tests need root, and fail without it.
//!
//! They assert delivery, order and accounting, and never how fast the machine is.

mod baselines;
mod best_effort;
mod captures;
mod classes;
mod clocks;
mod control;
mod controller;
mod delivery;
mod devices;
mod doctor;
mod faults;
mod harness;
mod hostile;
mod housekeeping;
mod install;
mod multicast;
mod packets;
mod packing;
mod pairs;
mod recipes;
mod replay;
mod routing;
mod senders;
mod services;
mod slots;
mod strangers;
mod tags;
mod tcqf;
mod untidy;
mod uppers;
mod variation;
mod watching;
mod workers;
