//! What a gateway owes the LANs on its edge ports, once it carries frames or groups.

mod beacon;
mod groups;
mod guard;

pub use groups::{Groups, Membership};
pub use guard::{Delivery, Edge, Guard};
