//! The XDP classifier and the tc program, behind typed loaders.
//!
//! Programs are attached through BPF links. The kernel detaches them when the process ends,
//! however it ends, and then carries all traffic itself again.

mod bypass;
mod classifier;
mod diverter;
mod layout;
mod loading;
mod multiplier;
mod rules;

pub use bypass::{BypassBudget, BypassCounters};
pub use classifier::{Classifier, ClassifierCounters, Verdict, XdpAttachment};
pub use diverter::{Diversion, Diverter};
pub use layout::{Stamp, Strays};
pub use multiplier::{Funnel, Multiplier};
pub use rules::{Rule, Rules};
