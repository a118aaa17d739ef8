# shellcheck shell=bash disable=SC2034,SC2154
# The cases of scripts/test-guest. Each has guests of its own, so none can spoil another.

zero_copy='.native and .zero_copy'
copy='.native and (.zero_copy | not)'
generic='(.native or .zero_copy) | not'

# Cards. A guest has two CPUs.

case_igb_zero_copy() {
    bare_line igb
    whole_life "$zero_copy and .receive_queues >= 2"
}

case_igb_copy() {
    bare_line igb
    add_setting r1 '[[port]]' 'xdp = "copy"'
    whole_life "$copy"
}

case_igb_generic() {
    bare_line igb
    add_setting r1 '[[port]]' 'xdp = "generic"'
    whole_life "$generic"
}

case_virtio_8_queues() {
    bare_line virtio-8-queues
    whole_life "$copy and .receive_queues >= 2"
}

case_virtio_8_queues_priority() {
    bare_line virtio-8-queues
    add_setting r1 '[poll]' 'priority = 50'
    whole_life "$copy and .receive_queues >= 2"
}

case_virtio_2_queues() {
    bare_line virtio-2-queues
    whole_life "$copy and .receive_queues == 2"
}

case_virtio_zero_copy() {
    bare_line virtio-iommu
    whole_life "$zero_copy"
}

case_vmxnet3() {
    bare_line vmxnet3
    whole_life "$copy"
}

case_e1000e() {
    bare_line e1000e
    whole_life "$generic"
}

case_mixed() {
    bare_line igb e1000e
    whole_life "$copy" "$generic"
}

case_mixed_zero_copy() {
    bare_line virtio-iommu igb
    whole_life "$zero_copy"
}

case_oldest_igb() {
    kernel=oldest
    bare_line igb
    whole_life "$copy"
}

case_oldest_virtio() {
    kernel=oldest
    bare_line virtio-8-queues
    whole_life "$copy"
}

case_mute_port() {
    bare_line virtio
    routers_start
    flows_go_in_cycles
    step 'A port that sends nothing is given back'
    jam_way_to r2 core
    # The bridge copies probes, so it takes other frames to fill the way.
    pings -c 100 -i 0.01 -s 1400 >/dev/null || true
    eventually says r1 'any(.unused_ports[]; .port == "core")' status
    [[ $(on r1 ip link show core) != *xdp* ]] || fail 'the port still has its program'
    clear_way_to r2 core
    tcp_passes
    on r1 kill -HUP "$(<r1.pid)"
    flows_go_in_cycles 'A reload takes the port again'
    routers_stop
}

# Prints what doctor finds wrong with r1's cards. It may not like an emulated host.
faults_of_cards() {
    on r1 ldnctl doctor --json --cpu 1 --cycle 200us --duration 100ms "$@" >doctor.json || true
    jq --compact-output '.checks[] | select(.verdict != "ok" and (.name | test("^card")))' doctor.json
}

case_doctor() {
    local card names=() cure
    for card in igb e1000e vmxnet3 virtio-8-queues; do
        names+=("card${#names[@]}")
        plug r1 "${names[-1]}" west "$card"
    done
    power_on
    for card in "${names[@]}"; do on r1 ip link set "$card" up; done
    eventually have_carriers
    step 'Cards as their drivers leave them have faults, each with a cure'
    faults_of_cards "${names[@]}" | tee faults
    jq --exit-status --slurp 'length > 0 and all(.command)' faults >/dev/null || fail 'there is no fault, or one has no command'
    while read -r cure; do
        on r1 sh -ec "$cure" || fail "this failed: $cure"
        # Some reset the card.
        eventually have_carriers
    done < <(jq --raw-output .command faults)
    step 'The cures have worked'
    faults_of_cards "${names[@]}" >faults
    [[ ! -s faults ]] || fail "still: $(head --lines 1 faults)"
}

# Jumbo frames. QEMU's vmxnet3 loses them even without a router.

jumbo() {
    mtu=9000 largest=1500
    bare_line "$1" "$2"
    eventually pings -M 'do' -s $((mtu - 28))
    routers_work
    step 'Jumbo pings pass whole'
    eventually pings -M 'do' -s $((mtu - 28))
    routers_stop
}

case_jumbo_igb() { jumbo igb igb; }
case_jumbo_virtio() { jumbo virtio-iommu virtio-iommu; }
case_jumbo_mixed() { jumbo virtio e1000e; }

# Devices on top of the ports.

# bond NAME MODE MEMBER...: on r1. The first is the active one.
bond() {
    local member
    on r1 ip link add "$1" up type bond mode "$2" miimon 100
    for member in "${@:3}"; do
        on r1 ip link set "$member" down
        on r1 ip link set "$member" master "$1"
    done
}

is_active() { [[ $(on r1 cat "/sys/class/net/$1/bonding/active_slave") == "$2" ]]; }

case_bond() {
    plug r1 spare west virtio
    line virtio virtio
    prepare r1 spare
    bond outer active-backup edge spare
    bond inner active-backup core
    give_addresses outer inner
    configure r1 edge,spare
    eventually is_active outer edge
    routers_work
    cable r1 edge off
    eventually is_active outer spare
    flows_go_in_cycles 'The edge bond has failed over'
    cable r1 edge on
    eventually have_carriers
    ip link set west type bridge ageing_time 0
    flows_go_in_cycles 'The switch floods both members'
    routers_stop
}

case_bond_as_port() {
    plug r1 spare west virtio
    line virtio virtio
    prepare r1 spare
    bond outer active-backup edge spare
    give_addresses outer
    configure r1 outer
    eventually is_active outer edge
    routers_work
    cable r1 edge off
    eventually is_active outer spare
    flows_go_in_cycles 'The bond has failed over'
    routers_stop
}

case_bond_refused() {
    line virtio virtio
    configure r1
    step 'A member of a balance-rr bond is refused'
    bond outer balance-rr edge
    is_refused r1 edge outer
    step 'That bond is refused as a port'
    sed --in-place 's/^name = "edge"/name = "outer"/' r1.toml
    is_refused r1 outer bond
}

case_bridge() {
    line virtio virtio
    on r1 ip link add outer address 52:54:00:00:01:00 up type bridge
    on r1 ip link set edge master outer
    give_addresses outer
    configure r1
    routers_work
    routers_stop
}

case_vlan() {
    line igb virtio virtio
    on r1 ip link add edge.7 link edge up type vlan id 7
    on h1 ip link add lan.7 link lan up type vlan id 7
    join r1 edge.7 7 1
    join h1 lan.7 7 2
    give_addresses edge
    configure r1
    routers_start
    flows_go_in_cycles

    # From here on h1 takes only what has the tag.
    address[h1]=198.18.7.2 interface[h1]=lan.7
    on h1 ip route replace default via 198.18.7.1
    listen h1
    step "The kernel's tagged traffic passes"
    transfer h1 h2
    transfer h2 h1
    step 'A flow that is routed into the VLAN arrives tagged'
    add_flow r2 h1
    within_three_tries in_cycles one_way h2 h1
    step 'A flow that enters from the VLAN is matched by it'
    ctl r1 flow remove "to-${address[h2]}" >/dev/null
    add_flow r1 h2 --vlan 7
    within_three_tries in_cycles one_way h1 h2
    routers_stop
}

# Tunnels as core ports. Both routers are guests, as this machine's kernel may have no such devices.

# through_tunnel MTU
through_tunnel() {
    local router
    largest=$(($1 - 4))
    for router in r1 r2; do on "$router" ip link set overlay mtu "$1" up; done
    give_addresses edge overlay overlay
    for router in r1 r2; do configure "$router" edge,core overlay; done
    routers_work
    step "The tunnel's frames have not queued on its underlay"
    says r1 '.ports | map({(.name): .packets}) | add |
        .core.best_effort_received * 10 < .overlay.sent + .overlay.best_effort_sent' stats || fail 'they have'
    port_is r1 core .best_effort || fail 'the underlay has no queue'
    routers_stop
}

case_gretap() {
    local end
    line virtio virtio veth virtio
    for end in 1 2; do
        join "r$end" core 3 "$end"
        on "r$end" ip link add overlay type gretap local "198.18.3.$end" remote "198.18.3.$((3 - end))"
    done
    through_tunnel 1462
}

case_vxlan_wireguard() {
    local end other
    line virtio virtio veth virtio
    for end in 1 2; do (umask 077 && wg genkey >"r$end.key"); done
    for end in 1 2; do
        other=$((3 - end))
        join "r$end" core 3 "$end"
        on "r$end" ip link add secure up type wireguard
        on "r$end" wg set secure listen-port 51820 private-key "r$end.key" \
            peer "$(wg pubkey <"r$other.key")" endpoint "198.18.3.$other:51820" allowed-ips "198.18.4.$other"
        join "r$end" secure 4 "$end"
        on "r$end" ip link add overlay type vxlan id 1 dstport 4789 local "198.18.4.$end" remote "198.18.4.$other"
    done
    through_tunnel 1370
}

# The clock. r2 goes by this machine's, which nothing here touches.

is_locked() { says "$1" '.clock.lock | . == "locked" or . == "reference"' status; }

mappings() {
    local router
    for router in r1 r2; do
        ctl "$router" map show --json | jq --compact-output '.mappings[] | [.state, .offset, .remaps]'
    done | xargs
}

# slew TICK FREQUENCY: in microseconds for each 10 ms, and in ppm.
slew() {
    is_guest r1 || fail 'only the clock of a guest is ours'
    on r1 "$tree/busybox" adjtimex -q -t "$1" -f $(($2 << 16)) || fail 'the clock cannot be slewed'
}

# By 8%, as chrony does. In each second, a cycle clock that followed would slip eight cycles.
holds_while_slewed() {
    local before now rate
    slew 10000 0
    eventually is_locked r1
    eventually is_locked r2
    eventually has_learned r1
    eventually has_learned r2
    before=$(mappings)
    for rate in '10800 500' '9200 -500' '10000 0'; do
        # shellcheck disable=SC2086
        slew $rate
        for _ in 1 2 3; do
            sleep 1
            is_locked r1 && is_locked r2 || complain "the lock broke at tick and frequency $rate" || return
            now=$(mappings)
            [[ $now == "$before" ]] || complain "the mappings went from $before to $now" || return
        done
        in_cycles both_ways || return
    done
}

case_slewed_clock() {
    bare_line virtio
    routers_start
    flows_go_in_cycles
    step "r1's system clock is slewed"
    within_three_tries holds_while_slewed
    routers_stop
}
