//! Where an interface stands among bridges, bonds and VLANs, and whether it can be a port there.

use std::io;

use ldn_api::net::Mac;

use crate::links::{self, Link, attribute, word};
use crate::netlink::Netlink;

// From linux/if_link.h, linux/if_bonding.h and linux/if_bridge.h.
const BOND_MODE: u16 = 1;
const BOND_ACTIVE_MEMBER: u16 = 2;
const ACTIVE_BACKUP: u8 = 1;
const BRIDGE_VLAN_FILTERING: u16 = 7;
const BRIDGE_PORT_STATE: u16 = 1;
const FORWARDING: u8 = 3;
const VLAN_ID: u16 = 1;
const VLAN_PROTOCOL: u16 = 5;

/// What is above an interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The names of the bond and the bridge that it is in, and of the VLANs on those or on itself.
    pub uppers: Vec<String>,
    /// Why it cannot be a port, and what to do.
    pub refusal: Option<String>,
    /// The address by which its neighbours know the host: that of the topmost of its masters.
    pub mac: Mac,
    /// Its bond sends by another member, or spanning tree keeps it from forwarding.
    pub is_standby: bool,
    /// The indexes of the interfaces whose routes and neighbours are reached through it, each with
    /// its VLAN. The first is the topmost master, or else the interface itself.
    pub faces: Vec<(u32, Option<u16>)>,
    /// The indexes of the bond and the bridge that it is in.
    pub masters: Vec<u32>,
    /// The index of its bridge, and of that bridge's member: itself, or its bond.
    pub bridge: Option<(u32, u32)>,
}

fn is_active_backup(bond: &Link) -> bool {
    attribute(&bond.details, BOND_MODE).is_some_and(|mode| mode == [ACTIVE_BACKUP])
}

/// The id of a VLAN device whose tags are the ordinary kind.
fn vlan(link: &Link) -> Option<u16> {
    let is_plain = link.kind == "vlan" && attribute(&link.details, VLAN_PROTOCOL)? == [0x81, 0];
    let id = attribute(&link.details, VLAN_ID).filter(|_| is_plain)?;
    id.first_chunk().copied().map(u16::from_ne_bytes)
}

/// Why the frames of a master's members cannot be told from its own settings.
fn objection(master: &Link) -> Option<String> {
    let name = &master.name;
    let filters = || attribute(&master.details, BRIDGE_VLAN_FILTERING).is_some_and(|it| it != [0]);
    Some(match master.kind.as_str() {
        "bond" if is_active_backup(master) => return None,
        "bridge" if !filters() => return None,
        "bond" | "team" => format!(
            "{name} spreads packets over its members, so that none has a known rate; use a bond in the mode active-backup, or an interface outside {name}"
        ),
        "bridge" => format!(
            "{name} filters VLANs; make {name} or one of its VLAN devices the port, or run `ip link set {name} type bridge vlan_filtering 0`"
        ),
        "vrf" => format!(
            "{name} is a VRF, and only the main routing table is followed; use an interface outside {name}"
        ),
        kind => format!(
            "{name} is of the kind {kind:?}, which is not followed; use an interface outside {name}"
        ),
    })
}

impl Place {
    /// The place of one of `links`.
    pub fn of(link: &Link, links: &[Link]) -> Self {
        let mut place = Self::default();
        if matches!(link.kind.as_str(), "bond" | "team") {
            place.refusal = objection(link);
        }
        let mut top = link;
        // The kernel allows no circle, but a reading that a change has interrupted could show one.
        while let Some(master) = links.iter().find(|it| Some(it.index) == top.master)
            && !place.masters.contains(&master.index)
        {
            let refusal = objection(master)
                .map(|cause| format!("{} is a member of {}, and {cause}", top.name, master.name));
            place.refusal = place.refusal.or(refusal);
            if master.kind == "bridge" {
                place.bridge = Some((master.index, top.index));
                place.is_standby |= attribute(&top.membership, BRIDGE_PORT_STATE)
                    .is_some_and(|it| it != [FORWARDING]);
            } else {
                let active = attribute(&master.details, BOND_ACTIVE_MEMBER);
                place.is_standby |= active.and_then(|it| word(&it)) != Some(top.index);
            }
            place.uppers.push(master.name.clone());
            place.masters.push(master.index);
            top = master;
        }
        (place.mac, place.faces) = (top.mac, vec![(top.index, None)]);
        let is_below = |index: u32| index == link.index || place.masters.contains(&index);
        for upper in links.iter().filter(|it| it.lower.is_some_and(is_below)) {
            if let Some(id) = vlan(upper) {
                place.uppers.push(upper.name.clone());
                place.faces.push((upper.index, Some(id)));
            }
        }
        place
    }
}

/// The place of the interface with this name.
pub fn place(name: &str) -> io::Result<Place> {
    let links = links::links(&mut Netlink::open(&[])?)?;
    let link = links.iter().find(|link| link.name == name);
    Ok(Place::of(link.ok_or(io::Error::from_raw_os_error(libc::ENODEV))?, &links))
}

#[cfg(test)]
mod tests {
    use netlink_packet_core::{DefaultNla, Emitable};

    use super::*;

    fn attributes(each: &[(u16, &[u8])]) -> Vec<u8> {
        let each: Vec<_> =
            each.iter().map(|(kind, it)| DefaultNla::new(*kind, it.to_vec())).collect();
        let mut bytes = vec![0; each.as_slice().buffer_len()];
        each.as_slice().emit(&mut bytes);
        bytes
    }

    /// Cards 1 and 2 in bond 3, of which 1 is active, in bridge 4, with VLAN 7 on that.
    fn tower(bond_mode: u8, filtering: u8, state: u8) -> Vec<Link> {
        let link = |index: u32, kind: &str, master, details: &[(u16, &[u8])]| Link {
            index,
            name: format!("if{index}"),
            mac: Mac([index as u8; 6]),
            kind: kind.into(),
            master,
            lower: (kind == "vlan").then_some(4),
            details: attributes(details),
            membership: attributes(&[(BRIDGE_PORT_STATE, &[state])]),
            ..Link::default()
        };
        vec![
            link(1, "", Some(3), &[]),
            link(2, "", Some(3), &[]),
            link(
                3,
                "bond",
                Some(4),
                &[(BOND_MODE, &[bond_mode]), (BOND_ACTIVE_MEMBER, &1u32.to_ne_bytes())],
            ),
            link(4, "bridge", None, &[(BRIDGE_VLAN_FILTERING, &[filtering])]),
            link(5, "vlan", None, &[(VLAN_ID, &7u16.to_ne_bytes()), (VLAN_PROTOCOL, &[0x81, 0])]),
        ]
    }

    #[test]
    fn a_card_stands_for_all_that_is_above_it() {
        let links = tower(ACTIVE_BACKUP, 0, FORWARDING);
        let place = Place::of(&links[0], &links);
        assert_eq!((place.refusal, place.mac, place.bridge), (None, Mac([4; 6]), Some((4, 3))));
        assert_eq!(place.uppers, ["if3", "if4", "if5"]);
        assert_eq!(place.faces, [(4, None), (5, Some(7))]);
    }

    #[test]
    fn a_backup_and_a_blocked_member_stand_by() {
        for (state, expected) in [(FORWARDING, [false, true]), (4, [true, true])] {
            let links = tower(ACTIVE_BACKUP, 0, state);
            assert_eq!([0, 1].map(|at| Place::of(&links[at], &links).is_standby), expected);
        }
    }

    #[test]
    fn a_master_that_cannot_be_followed_is_named() {
        for (mode, filtering, at, cause) in [
            (4, 0, 0, "if1 is a member of if3, and if3 spreads packets"),
            (4, 0, 2, "if3 spreads packets"),
            (ACTIVE_BACKUP, 1, 0, "if3 is a member of if4, and if4 filters VLANs"),
        ] {
            let links = tower(mode, filtering, FORWARDING);
            let refusal = Place::of(&links[at], &links).refusal.unwrap();
            assert!(refusal.starts_with(cause), "{refusal}");
        }
    }
}
