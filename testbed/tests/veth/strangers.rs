//! Three routers' core ports on one bridge.

use ldn_api::control::MappingState;
use nix::sys::signal::Signal;

use crate::harness::*;
use crate::packets::Wire;

/// `line`, and r5 on a bridge that is not yet joined to the one between r1 and r2.
fn with_a_spare_router() -> Lab {
    let lab = Lab::up(
        &line_with(&["r1-r2"], "bottleneck = true")
            .replace("router = [", "router = [{ name = 'r5' }, { name = 'r6' }, ")
            .replace("link = [", "link = [{ between = ['r5', 'r6'], bottleneck = true },"),
    );
    lab.signal("r6", Signal::SIGKILL);
    let far = lab.namespace("r5-r6");
    lab.sh("r1-r2", &format!("ip link add trunk master wire type veth peer trunk netns {far}"));
    lab.sh("r5-r6", "ip link set trunk master wire up");
    lab
}

#[test]
fn a_third_router_on_a_core_link_is_refused_and_named_and_the_flow_goes_on() {
    let lab = with_a_spare_router();
    let found = || lab.log("r2").matches("neighbour found").count();
    let before = found();
    lab.sh("r1-r2", "ip link set trunk up");
    eventually("r5 finds both taken", || lab.mapping("r5", "to-r6").state == MappingState::Refused);
    assert!(lab.sh("r5", "ldnctl map show").contains("hears several routers"));
    eventually("r2 logs it", || lab.log("r2").contains("a second router on the port is refused"));
    for command in ["status", "map show"] {
        let text = lab.sh("r2", &format!("ldnctl {command}"));
        assert!(text.contains("to-r1 also hears the router r5 at 02:"), "{text}");
    }
    let metrics = lab.sh("r2", "ldnctl metrics");
    assert!(metrics.contains("ldn_mapping_strangers{port=\"to-r1\"} 1"), "{metrics}");
    assert!(metrics.contains("router=\"r5\""), "{metrics}");

    let (core, third) = (Wire::open(&lab, "r1-r2", "to-r2"), Wire::open(&lab, "r5-r6", "trunk"));
    lab.assert_cyclic("r4", H2, 5000);
    assert_eq!((lab.mapping("r2", "to-r1").neighbour.as_deref(), found()), (Some("r1"), before));
    // One of r1's packets, as if it came from the other side of the switch.
    let mut labelled = core.frames().find(|frame| frame[12..14] == [0x88, 0x47]).unwrap();
    labelled[6..12].copy_from_slice(&third.mac);
    (0..10).for_each(|_| third.send(&labelled));
    eventually("r2 counts them", || lab.drops("r2", "stranger") == 10);

    lab.restart("r1", "");
    eventually("r1 and r2 have found each other again", || {
        [("r1", "r2"), ("r2", "r1")].into_iter().all(|(router, other)| {
            let mapping = lab.mapping(router, &format!("to-{other}"));
            mapping.state == MappingState::Learned && mapping.neighbour.as_deref() == Some(other)
        })
    });
    lab.assert_cyclic("r4", H2, 5000);
    lab.sh("r1-r2", "ip link delete trunk");
    eventually("the warning ends", || !lab.sh("r2", "ldnctl status").contains("also hears"));
}
