//! Measuring a flow against what it has reserved.

mod buckets;

pub use buckets::{Bucket, Patience};
