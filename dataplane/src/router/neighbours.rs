//! What the router says of its neighbours: the answer to `map show`, and their part of `status`.

use ldn_api::Extended;
use ldn_api::control::{
    Alignment, FullMappings, Mapping, MappingState, MoreMapping, MoreStatus, SlowLink, Stranger,
};
use ldn_api::net::PortId;
use ldn_engine::LinkReport;

use super::Router;

impl Router {
    fn link_reports(&self) -> Vec<(PortId, LinkReport)> {
        let core = self.config.port_ids().filter(|&port| self.config.port(port).has_peer());
        let mut reports: Vec<_> = core.map(|port| (port, LinkReport::default())).collect();
        self.workers.call(0, move |worker| {
            for (port, report) in &mut reports {
                *report = worker.engine.link_report(*port).unwrap_or_default();
            }
            reports
        })
    }

    pub(super) fn add_link_faults(&self, status: &mut MoreStatus) {
        for (port, link) in self.link_reports() {
            status.strangers.extend(self.strangers(port, &link));
            status.alignments.extend(self.alignment(port, &link));
            if link.too_slow {
                let mut slow = SlowLink::default();
                slow.port.clone_from(&self.config.port(port).name);
                slow.neighbour = link.name.map(|name| name.to_string()).unwrap_or_default();
                (slow.latency_ns, slow.planned_ns) =
                    (link.latency.unwrap_or_default(), link.planned.unwrap_or_default());
                status.slow_links.push(slow);
            }
        }
    }

    pub(super) fn mappings(&self) -> FullMappings {
        let mut all = FullMappings::default();
        for (port, link) in self.link_reports() {
            let mut more = MoreMapping::default();
            (more.variation_ns, more.margin_needed_ns) = (link.variation, link.margin_needed);
            more.alignment = self.alignment(port, &link);
            more.strangers = self.strangers(port, &link);
            (more.packs, more.neighbour_packs) =
                (self.config.port(port).pack, link.packs_up_to.is_some());
            all.mappings.push(Extended { released: self.mapping(port, &link), more });
        }
        all
    }

    fn alignment(&self, port: PortId, link: &LinkReport) -> Option<Alignment> {
        let (seen, mut it) = (link.alignment?, Alignment::default());
        (it.port, it.neighbour) = (self.config.port(port).name.clone(), link.name?.to_string());
        (it.aligned, it.error_ns, it.delay_ns) = (seen.is_aligned, seen.error, seen.delay);
        (it.shift, it.planned_shift, it.slack_ns) = (seen.shift, seen.planned_shift, seen.slack);
        Some(it)
    }

    fn strangers(&self, port: PortId, link: &LinkReport) -> Vec<Stranger> {
        let each = link.strangers.iter().flatten().map(|heard| {
            let mut stranger = Stranger::default();
            stranger.port.clone_from(&self.config.port(port).name);
            (stranger.name, stranger.mac) = (heard.name.to_string(), Some(heard.mac));
            stranger.is_own = heard.is_own;
            stranger
        });
        each.collect()
    }

    fn mapping(&self, port: PortId, link: &LinkReport) -> Mapping {
        Mapping {
            port: self.config.port(port).name.clone(),
            state: link.state,
            reason: link
                .cycle
                .filter(|_| link.state == MappingState::Refused)
                .map(|theirs| match theirs == self.config.cycle {
                    true => "the port hears several routers, and none of them answers this one; give each pair a link or a VLAN of its own".into(),
                    false => crate::events::refusal(theirs, self.config.cycle),
                }),
            neighbour: link.name.map(|name| name.to_string()),
            neighbour_mac: link.mac,
            neighbour_label: link.label,
            neighbour_lock: link.lock,
            offset: link.offset,
            delay_ns: link.delay,
            wait_ns: link.wait,
            slack_ns: link.slack,
            remaps: link.remaps,
        }
    }
}
