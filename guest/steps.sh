# shellcheck shell=bash disable=SC2154
# What the cases share. All have this network, in which r1 is a guest:
#
#   h1 lan ──west── edge r1 core ──middle── core r2 edge ──east── lan h2

# line EDGE_CARD CORE_CARD [H1_CARD [R2_CORE_CARD]]
line() {
    plug h1 lan west "${3:-veth}"
    plug r1 edge west "$1"
    plug r1 core middle "$2"
    plug r2 core middle "${4:-veth}"
    plug r2 edge east "${4:-veth}"
    plug h2 lan east veth
    power_on
    prepare h1 lan
    prepare r1 edge core
    prepare r2 core edge
    prepare h2 lan
}

# prepare NODE INTERFACE...: as the manual asks.
prepare() {
    local name
    for name in "${@:2}"; do
        on "$1" ethtool --offload "$name" rxvlan off lro off >/dev/null
        on "$1" ip link set "$name" mtu "$mtu" up
    done
}

have_carriers() { [[ $(on r1 ip link show up) != *NO-CARRIER* ]]; }

# join NODE INTERFACE NETWORK HOST [GATEWAY]: these are the last two parts of 198.18.NETWORK.HOST.
join() {
    on "$1" ip address add "198.18.$3.$4/24" dev "$2"
    [[ -z ${5:-} ]] || on "$1" ip route add default via "198.18.$3.$5"
}

# give_addresses R1_EDGE [R1_CORE [R2_CORE]]: the interfaces that hold them.
give_addresses() {
    join h1 lan 0 2 1
    join r1 "$1" 0 1
    join r1 "${2:-core}" 2 1 2
    join r2 "${3:-core}" 2 2 1
    join r2 edge 1 1
    join h2 lan 1 2 1
    on r1 sysctl --quiet net.ipv4.ip_forward=1
    on r2 sysctl --quiet net.ipv4.ip_forward=1
    listen h1
    listen h2
    # So a later failure is not the network's.
    eventually pings
}

# bare_line EDGE_CARD [CORE_CARD]: with nothing on top of the cards.
bare_line() {
    line "$1" "${2:-$1}"
    give_addresses edge
    configure r1
}

routers_start() {
    step 'The routers start'
    [[ -e r2.toml ]] || configure r2
    start r2
    start r1
    add_flow r1 h2
    add_flow r2 h1
}

flows_go_in_cycles() {
    step "${1:-Flows go in cycles}"
    eventually has_learned r1
    eventually has_learned r2
    eventually pings
    within_three_tries in_cycles both_ways
}

tcp_passes() {
    step "The kernel's TCP passes"
    transfer h1 h2
    transfer h2 h1
}

links_go_down_and_up() {
    local port
    step 'The cables are pulled'
    for port in edge core; do cable r1 "$port" off; done
    eventually says r1 'all(.ports[]; .up | not)' status
    for port in edge core; do cable r1 "$port" on; done
    eventually says r1 'all(.ports[]; .up)' status
    flows_go_in_cycles 'The cables are back'

    step 'The ports are taken down'
    for port in edge core; do on r1 ip link set "$port" down; done
    eventually says r1 'all(.ports[]; .up | not)' status
    for port in edge core; do on r1 ip link set "$port" up; done
    on r1 ip route add default via 198.18.2.2
    eventually says r1 'all(.ports[]; .up)' status
    flows_go_in_cycles 'The ports are up again'
    eventually has_all_frames r1
}

routers_stop() {
    step 'The kernels carry everything afterwards'
    stop r1
    stop r2
    eventually pings
    within_three_tries both_ways
}

# have_modes EDGE_MODE CORE_MODE: each is a condition on the port's status.
have_modes() {
    expect_port r1 edge "$1"
    expect_port r1 core "$2"
    [[ $kernel == oldest ]] || says r1 'all(.ports[]; .best_effort)' status || fail "the kernel's traffic is not scheduled"
}

# whole_life EDGE_MODE [CORE_MODE]: what every card must go through.
whole_life() {
    local modes=("$1" "${2:-$1}")
    routers_start
    have_modes "${modes[@]}"
    flows_go_in_cycles
    tcp_passes
    links_go_down_and_up
    have_modes "${modes[@]}"
    step 'r1 restarts'
    stop r1
    start r1
    flows_go_in_cycles 'r1 has restarted'
    have_modes "${modes[@]}"
    routers_stop
}

# For cases that are about something other than the card.
routers_work() {
    routers_start
    flows_go_in_cycles
    tcp_passes
}
