# shellcheck shell=bash disable=SC2154
# Nodes, the wires between them, and commands on them. A node with emulated cards is a guest. One with
# veths is a namespace of this machine, which is many times faster. A wire is a bridge.

kernel=newest
mtu=1500
command_seconds=60
# For each guest: QEMU's arguments, the drivers, and each card's address and name.
declare -A devices=() drivers=() cards=()
plugs=0

is_guest() { [[ -v devices[$1] ]]; }

# on NODE COMMAND...: the case's folder is the current one on every node.
on() {
    local node=$1 output errors status
    set -- timeout --foreground "$command_seconds" "${@:2}"
    if ! is_guest "$node"; then
        ip netns exec "$node" "$@"
        return
    fi
    [[ ! -e $node.hung ]] || fail "$node does not answer"
    echo "${*@Q}" 1<>"/run/$node.in"
    if ! IFS= read -r -d $'\036' -t $((command_seconds + 5)) output <>"/run/$node.out"; then
        : >"$node.hung"
        fail "$node does not answer"
    fi
    { read -r -d $'\036' -t 10 errors && read -r -d $'\036' -t 10 status; } <>"/run/$node.out"
    printf %s "$output"
    [[ -z $errors ]] || echo "$errors" >&2
    return "$status"
}

# spawn NODE NAME COMMAND...: it must run until `finish`.
spawn() {
    on "$1" "$here/spawn" "${@:2}"
    eventually test -s "$2.pid"
}

# finish NODE NAME: asks it to end, and sets `exit_status`.
finish() {
    local pid
    check_processes
    pid=$(<"$2.pid")
    rm "$2.pid"
    on "$1" kill "$pid"
    eventually test -s "$2.exit"
    # shellcheck disable=SC2034
    exit_status=$(<"$2.exit")
    rm "$2.exit"
}

check_processes() {
    local file name
    for file in *.pid; do
        name=${file%.pid}
        [[ ! -s $name.exit ]] || fail "$name ended with $(<"$name.exit"): $(tail --lines 1 "$name.log")"
    done
}

make_wire() {
    # Filtering would trim the frames' padding.
    sysctl --quiet --ignore net.ipv6.conf.default.disable_ipv6=1 net.bridge.bridge-nf-call-{ip,ip6,arp}tables=0
    ip link add "$1" up type bridge mcast_snooping 0
}

plug_veth() {
    [[ -e /run/netns/$1 ]] || ip netns add "$1"
    ip link add "$1-$2" type veth peer name "$2" netns "$1"
    # No real wire carries unfinished checksums.
    ethtool --offload "$1-$2" tx off txvlan off >/dev/null
    on "$1" ethtool --offload "$2" tx off txvlan off >/dev/null
}

plug_card() {
    local id=$1-$2 device=$3 driver=$3 queues=1 mac
    case $3 in
        virtio) device=virtio-net-pci driver=virtio_net ;;
        # The driver offers zero-copy only with iommu_platform.
        virtio-iommu) device=virtio-net-pci,iommu_platform=on driver=virtio_net ;;
        virtio-*-queues)
            queues=${3//[^0-9]/}
            device=virtio-net-pci,mq=on,vectors=$((2 * queues + 2)) driver=virtio_net
            ;;
    esac
    plugs=$((plugs + 1))
    printf -v mac 52:54:00:00:00:%02x "$plugs"
    # shellcheck disable=SC2046
    ip tuntap add "$id" mode tap $( ((queues == 1)) || echo multi_queue)
    devices[$1]+=" -netdev tap,id=$id-tap,ifname=$id,script=no,downscript=no,sndbuf=65536,queues=$queues"
    devices[$1]+=" -device pcie-root-port,id=$id-slot,chassis=$plugs"
    devices[$1]+=" -device $device,id=$id,netdev=$id-tap,bus=$id-slot,mac=$mac,romfile="
    drivers[$1]+=" $driver"
    cards[$1]+=" $mac=$2"
}

# plug NODE INTERFACE WIRE CARD: a veth, virtio, virtio-iommu, virtio-N-queues, or QEMU's name of a card.
plug() {
    ip link show "$3" >/dev/null 2>&1 || make_wire "$3"
    if [[ $4 == veth ]]; then plug_veth "$1" "$2"; else plug_card "$1" "$2" "$4"; fi
    ip link set "$1-$2" mtu "$mtu" master "$3" up
}

boot() {
    local usr=$tree/qemu/usr options
    # The emulated HPET runs at exactly this machine's rate. The TSC's is only as good as its calibration.
    options="console=ttyS0 loglevel=5 panic=-1 no_timer_check mitigations=off init_on_alloc=0 cryptomgr.notests clocksource=hpet"
    options+=" node=$1 work=\"$work\" agent=\"$here/agent\" kernel=\"$tree/$kernel\" PATH=\"$PATH\""
    mkfifo "/run/$1".{in,out}
    # shellcheck disable=SC2086
    "$here/spawn" "qemu-$1" "$usr/lib64/ld-linux-x86-64.so.2" --library-path "$usr/lib/x86_64-linux-gnu" \
        "$usr/bin/qemu-system-x86_64" -L "$usr/share/qemu" -L "$usr/share/seabios" \
        -nodefaults -no-user-config -no-reboot -display none -machine q35,sata=off,smbus=off,i8042=off \
        -accel tcg -cpu qemu64,+rdrand -smp 2 -m 1536 -serial "file:$1.console" -monitor "unix:/run/$1.monitor,server,nowait" \
        -kernel "$tree/$kernel/vmlinux" -initrd "$tree/$kernel/initramfs" -append "$options" \
        -virtfs local,mount_tag=root,path=/,readonly=on,security_model=none,multidevs=remap \
        -virtfs local,mount_tag=work,path=.,security_model=none \
        -device virtio-serial-pci,max_ports=2 -chardev "pipe,id=agent,path=/run/$1" -device virtserialport,chardev=agent \
        ${devices[$1]}
}

name_cards() {
    local card links
    # shellcheck disable=SC2086
    on "$1" /run/modprobe --all tun ${drivers[$1]}
    links=$(on "$1" ip -json link)
    for card in ${cards[$1]}; do
        on "$1" ip link set "$(jq --raw-output ".[] | select(.address == \"${card%=*}\").ifname" <<<"$links")" name "${card#*=}"
    done
}

power_on() {
    local node
    step 'The guests boot'
    for node in "${!devices[@]}"; do boot "$node"; done
    for node in "${!devices[@]}"; do
        eventually test -e "$node.ready"
        name_cards "$node"
    done
    step "The nodes are set up, on Linux $(ls "$tree/$kernel/lib/modules")"
}

# A card whose frames wait there stops taking more from its driver, as under endless pause frames.
jam_way_to() { tc qdisc add dev "$1-$2" root tbf rate 8bit burst 2000 limit 10mb; }
clear_way_to() { tc qdisc delete dev "$1-$2" root; }

# cable GUEST INTERFACE on|off
cable() {
    echo "set_link $1-$2 $3" | socat - "UNIX-CONNECT:/run/$1.monitor" >/dev/null
}
