//! How a released struct gains fields.
//!
//! Programs build the structs that are not `#[non_exhaustive]` by naming every field, so those are
//! frozen. What a later release adds goes into a companion that is `#[non_exhaustive]`.

use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};

/// A released struct and its companion. In JSON they are one object, which a reader of the released
/// struct alone still takes. The companion's fields have defaults, for what an older writer sent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Extended<Released, More> {
    #[serde(flatten)]
    pub released: Released,
    #[serde(flatten)]
    pub more: More,
}

impl<Released, More> Deref for Extended<Released, More> {
    type Target = Released;
    fn deref(&self) -> &Released {
        &self.released
    }
}

impl<Released, More> DerefMut for Extended<Released, More> {
    fn deref_mut(&mut self) -> &mut Released {
        &mut self.released
    }
}

#[cfg(test)]
mod tests {
    use crate::control::{FullStatus, Status};

    #[test]
    fn old_and_new_readers_take_each_others_json() {
        let mut new = FullStatus::default();
        (new.pid, new.more.revision) = (7, 1);
        let old: Status = serde_json::from_str(&serde_json::to_string(&new).unwrap()).unwrap();
        assert_eq!(old, new.released);
        let again: FullStatus =
            serde_json::from_str(&serde_json::to_string(&old).unwrap()).unwrap();
        assert_eq!((again.pid, again.more.revision), (7, 0));
    }
}
