//! The order of edits, against routers that are only their reports. The simulator and the lab
//! run rollouts with packets.

mod cycles;
mod slots;

use ldn_api::config::Role;
use ldn_api::control::{Mapping, PortStatus};
use ldn_api::source::Source;

use super::*;
use crate::{Assumptions, Method, import};

/// Three parallel links from a to b, each with room for one flow. The nth flow takes the link
/// with the nth label.
fn plan(labels: &[u16]) -> Planner {
    let link = "[[link]]\nbetween = ['a', 'b']\nrate = '300Mbps'\ndelay = '1us'\n".repeat(3);
    let edges = "edge_port = [{ router = 'a', name = 'in', rate = '9Gbps' }, { router = 'b', name = 'out', rate = '9Gbps' }]";
    let text = format!(
        "version = 1\ncycle = '100us'\nrouter = [{{ name = 'a' }}, {{ name = 'b' }}]\n{edges}\n{link}"
    );
    let network = import::network(&Source::new("network", &text)).unwrap().value;
    let flow = |n| {
        format!(
            "[[flow]]\nname = 'f{n}'\nfrom = 'a'\nto = 'b'\nrate = '1Mbps'\nmax_packet = '1kB'\ndestination = '198.18.1.{n}'\n"
        )
    };
    let flows = "version = 1\n".to_owned() + &(0..labels.len()).map(flow).collect::<String>();
    let demands = import::flows(&Source::new("flows", &flows), &network).unwrap().value;
    let mut planner = Planner::new(network, Assumptions::default()).unwrap();
    planner.admit(demands, Method::default(), &mut |_| true).unwrap();
    let mut plan = planner.plan();
    for (flow, &label) in plan.flows.iter_mut().zip(labels) {
        flow.promise.as_mut().unwrap().way.labels[0].0 = label;
    }
    Planner::resume(plan).unwrap()
}

fn running(planner: &Planner) -> Routers<Live> {
    let (model, mut holdings) = (planner.model(), planner.holdings(&Routers::new()).unwrap());
    let live = model.routers.iter().map(|router| {
        let ports = router.links.iter().chain(&router.exits).map(|&id| PortStatus {
            role: if router.links.contains(&id) { Role::Core } else { Role::Edge },
            label: model.channels[id].label,
            planned_budget_bytes: model.capacity(id),
            ..PortStatus::default()
        });
        let mappings = router.incoming.iter().map(|&id| Mapping {
            neighbour: Some(model.routers[model.channels[id].from].name.clone()),
            neighbour_label: Some(model.channels[id].label),
            delay_ns: Some(Nanos(1_000)),
            wait_ns: Some(50_000),
            ..Mapping::default()
        });
        let status = Status {
            name: router.name.clone(),
            cycle_ns: model.cycle,
            queue_frames: 8_192,
            ports: ports.collect(),
            ..Status::default()
        };
        (
            router.name.clone(),
            Live {
                status,
                mappings: Mappings { mappings: mappings.collect() },
                holdings: holdings.remove(&router.name).unwrap(),
            },
        )
    });
    live.collect()
}

/// Each step's edits, such as `f0>2` for a flow put on link 2.
fn steps(from: &[u16], to: &[u16]) -> Vec<String> {
    let word = |edit: &Edit| match edit {
        Edit::PutFlow { flow, .. } => format!("{}>{}", flow.name, flow.path[0].0),
        Edit::RemoveFlow { name } => format!("-{name}"),
        other => panic!("{other:?}"),
    };
    let steps = Rollout::to_plan(&plan(to), &running(&plan(from))).unwrap().steps;
    steps
        .iter()
        .map(|step| step.edits["a"].iter().map(word).collect::<Vec<_>>().join(" "))
        .collect()
}

#[test]
fn a_plan_that_is_installed_needs_no_step() {
    assert_eq!(steps(&[1, 2], &[1, 2]), [""; 0]);
}

#[test]
fn room_is_used_only_in_a_step_after_the_one_that_frees_it() {
    assert_eq!(steps(&[1, 2], &[2, 3]), ["f1>3", "f0>2"]);
    assert_eq!(steps(&[1, 2], &[2]), ["-f1", "f0>2"]);
    assert_eq!(steps(&[1], &[2, 1]), ["f0>2", "f1>1"]);
}

#[test]
fn of_two_flows_that_swap_full_links_one_gets_a_break() {
    assert_eq!(steps(&[1, 2], &[2, 1]), ["-f0", "f1>1", "f0>2"]);
}

#[test]
fn routers_that_differ_from_the_plan_are_refused_with_the_cause() {
    let refusal = |change: fn(&mut Routers<Live>)| {
        let mut live = running(&plan(&[1]));
        change(&mut live);
        Rollout::to_plan(&plan(&[2, 1]), &live).unwrap_err()
    };
    fn router<'a>(live: &'a mut Routers<Live>, name: &str) -> &'a mut Live {
        live.get_mut(name).unwrap()
    }
    let by_hand = refusal(|live| {
        let flow = router(live, "a").holdings.flows.get_mut("f0").unwrap();
        (flow.managed, flow.name) = (false, "by hand".into());
    });
    assert!(by_hand.contains("would carry 2,092 bytes"), "{by_hand}");
    assert!(
        refusal(|live| router(live, "b").status.queue_frames = 8)
            .contains("queue_frames = 16 on b")
    );
    assert!(refusal(|live| router(live, "b").status.cycle_ns = Nanos(1)).contains("cycle"));
    assert!(
        refusal(|live| router(live, "b").mappings.mappings.clear())
            .contains("do not have the link")
    );
    assert!(
        refusal(|live| router(live, "b").mappings.mappings[1].delay_ns = Some(Nanos(99_000)))
            .contains("the plan allows")
    );
}
