# shellcheck shell=bash disable=SC2154
# Traffic between the hosts h1 and h2, and checks of what arrives.

# Each host's address, and the interface by which packets must reach it.
declare -A address=([h1]=198.18.0.2 [h2]=198.18.1.2) interface=([h1]=lan [h2]=lan)
# IP packets. The largest fills a frame on the core link, once it has its label.
smallest=29 largest=1496
# One for each packet of a stream. They are more than one system call sends.
marks=({a..z} {A..Z} {0..9})
streamed=0

# pings [OPTION...]
pings() { on h1 ping -q -n -c 1 -W 1 "$@" "${address[h2]}"; }

# add_flow ROUTER HOST [OPTION...]
add_flow() {
    ctl "$1" flow add "to-${address[$2]}" --destination "${address[$2]}" --protocol udp --destination-port 5000 \
        --rate 20Mbps --max-packet "${largest}B" --burst 100kB --per-cycle 40 "${@:3}" >/dev/null
}

is_listening() { [[ $(on "$1" ss --no-header --listening --numeric "$2" sport = "$3") ]]; }

# listen HOST
listen() {
    spawn "$1" "udp-${address[$1]}" socat -u \
        "UDP-RECV:5000,bind=${address[$1]},so-bindtodevice=${interface[$1]},rcvbuf=400000" "OPEN:$1.arrived,creat,append"
    eventually is_listening "$1" --udp "5000 and src ${address[$1]}"
}

has_size() { (($(stat --format %s "$1") >= $2)); }

# stream FROM TO SIZE: every packet arrives, once and unaltered.
stream() {
    local bytes=$(($3 - 28)) mark filler
    filler=$(head --bytes "$bytes" /dev/urandom | base64 --wrap 0)
    for mark in "${marks[@]}"; do echo "$mark${filler:0:bytes-1}"; done | sort >sent
    : >"$2.arrived"
    streamed=$((streamed + ${#marks[@]}))
    # Each has a source port of its own, so that they reach all of a card's queues.
    # shellcheck disable=SC2016
    on "$1" bash -c 'while read -r packet; do printf %s "$packet" >"/dev/udp/$0/5000"; done <sent' "${address[$2]}"
    for _ in {1..50}; do
        has_size "$2.arrived" $((bytes * ${#marks[@]})) && break
        sleep 0.1
    done
    fold --bytes --width "$bytes" "$2.arrived" | sort >received
    cmp --silent sent received ||
        complain "of ${#marks[@]} packets of $3 bytes from $1, $(wc --lines <received) arrived and $(comm -12 sent received | wc --lines) were right"
}

# one_way FROM TO: streams of the smallest packets and of the largest.
one_way() { stream "$1" "$2" "$smallest" && stream "$1" "$2" "$largest"; }

both_ways() { one_way h1 h2 && one_way h2 h1; }

sent_by() { ctl "$1" stats --json | jq '[.ports[].packets.sent] | add'; }

# in_cycles COMMAND...: both routers carry every packet of its streams.
in_cycles() {
    local first second streamed=0
    first=$(sent_by r1) && second=$(sent_by r2) || complain 'a router does not answer' || return
    "$@" || return
    first=$(($(sent_by r1) - first)) second=$(($(sent_by r2) - second))
    ((first == streamed && second == streamed)) ||
        complain "$streamed packets arrived, but r1 sent $first in cycles and r2 $second"
}

# transfer FROM TO: by TCP, and enough to go round the rings.
transfer() {
    head --bytes 4M /dev/urandom >bulk
    spawn "$2" tcp socat -u -b 65536 "TCP-LISTEN:5001,fork,reuseaddr,so-bindtodevice=${interface[$2]}" CREATE:bulk-copy
    on "$1" socat -u -b 65536 OPEN:bulk "TCP:${address[$2]}:5001,retry=100,interval=0.1" || fail "TCP from $1 did not get through"
    eventually cmp bulk bulk-copy
    finish "$2" tcp
    rm bulk bulk-copy
}
