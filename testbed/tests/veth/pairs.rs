//! Pairs of flows, on live routers.

use crate::controller::control;
use crate::harness::*;

#[test]
fn a_pair_is_answered_on_its_own_links_and_a_flow_apart_from_it_takes_the_others() {
    let lab = Lab::up(
        "version = 1\ncycle = '500us'\nduration = '1s'\nhost = [{ name = 'h1' }, { name = 'h2' }]\n\
         router = [{ name = 'r1' }, { name = 'r2' }, { name = 'r3' }, { name = 'r4' }]\n\
         link = [{ between = ['h1', 'r1'] }, { between = ['r1', 'r2'] }, { between = ['r2', 'r4'] },\n\
         { between = ['r1', 'r3'] }, { between = ['r3', 'r4'] }, { between = ['r4', 'h2'] }]",
    );
    let flows = format!(
        "name,from,to,source,destination,protocol,destination_port,rate,max_packet,both_ways,constant_latency,apart_from\n\
         red,r1,r4,{H1},{H2},udp,5000,1Mbps,100B,yes,yes,\n\
         blue,r1,r4,{H1},{H2},udp,5001,1Mbps,100B,yes,,red\n"
    );
    std::fs::write(lab.file("", "flows.csv"), flows).unwrap();
    let script = "ldnctl discover r?/ldnd.sock --output network.toml
        ldnctl plan network.toml flows.csv --output plan.json --csv plan.csv; ldnctl apply plan.json; cat plan.csv";
    let said = stdout(control(&lab, script));
    for part in ["SHARED ROUTERS", "4 added", "links_in_common,routers_in_common", ",,\"r1, r4\""] {
        assert!(said.contains(part), "{part}: {said}");
    }

    let (sender, mut bytes) = (lab.udp("h1", H1, 6_000), [0; 8]);
    for (port, count) in [(5_000, 3), (5_001, 7)] {
        let listener = lab.udp("h2", H2, port);
        for _ in 0..count {
            sender.send_to(b"ask", (H2, port)).unwrap();
            let (_, asker) = listener.recv_from(&mut bytes).unwrap();
            listener.send_to(b"answer", asker).unwrap();
            assert_eq!(sender.recv(&mut bytes).unwrap(), 6);
        }
    }
    let mut carried = ["r2", "r3"].map(|router| ["to-r1", "to-r4"].map(|it| lab.sent(router, it)));
    carried.sort();
    assert_eq!(carried, [[3, 3], [7, 7]]);
    let amended = stdout(control(
        &lab,
        "ldnctl amend plan.json --remove red --remove red-back; ldnctl apply plan.json",
    ));
    assert!(amended.contains("0 added, 2 removed, 0 moved"), "{amended}");
    lab.assert_balanced();
}
