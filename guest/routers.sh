# shellcheck shell=bash disable=SC2154
# The routers r1 and r2: configuring, starting, asking and stopping them as a user would.

ctl() { on "$1" ldnctl --socket "/run/$1.sock" "${@:2}"; }

# says ROUTER CONDITION COMMAND...
says() { ctl "$1" "${@:3}" --json | jq --exit-status "$2" >/dev/null; }

# port_is ROUTER PORT CONDITION
port_is() { says "$1" ".ports[] | select(.name == \"$2\") | $3" status; }

expect_port() { port_is "$@" || fail "port $2 of $1 is not: $3"; }

# configure ROUTER [EDGE_PORTS [CORE_PORTS]]: the defaults, with a cycle that an emulated machine can keep.
configure() {
    on "$1" ldnctl init --name "$1" --edge "${2:-edge}" --core "${3:-core}" --rate 1Gbps --cycle 10ms >"$1.toml" 2>init.log ||
        fail "ldnctl init on $1: $(tail --lines 1 init.log)"
    add_setting "$1" '[control]' "socket = '/run/$1.sock'\nstate = '$work/$1.state'"
}

# add_setting ROUTER HEADING SETTING: to each table that has that heading, or to a new one.
add_setting() {
    grep --quiet --line-regexp --fixed-strings "$2" "$1.toml" || echo "$2" >>"$1.toml"
    sed --in-place "/^${2//[/\\[}\$/a $3" "$1.toml"
}

start() {
    [[ ! -e $1.log ]] || mv "$1.log" "$1-earlier.log"
    spawn "$1" "$1" ldnd "$1.toml"
    eventually grep --word-regexp forwarding "$1.log"
}

stop() {
    finish "$1" "$1"
    ((exit_status == 0)) || fail "$1 ended with $exit_status"
}

# is_refused ROUTER WORD...: it does not start, and its last line has all the words.
is_refused() {
    local status=0 word
    command_seconds=30 on "$1" ldnd "$1.toml" 2>refusal.log || status=$?
    ((status != 124)) || fail "$1 was not refused, and ran"
    ((status == 1)) || fail "$1 ended with $status"
    for word in "${@:2}"; do
        tail --lines 1 refusal.log | grep --quiet --word-regexp "$word" || fail "the refusal does not say \"$word\""
    done
}

has_learned() { says "$1" 'any(.mappings[]; .state == "learned")' map show; }

has_all_frames() { says "$1" '.frames | .free + .receiving + .queued + .sending == .total and .sending < 10' stats; }

check_logs() {
    local line
    if line=$(grep --no-messages --max-count 1 --only-matching 'starting afresh.*' r[12].log r[12]-earlier.log) || [[ $line ]]; then
        fail "${line%%$'\n'*}"
    fi
}

show_routers() {
    local router question
    for router in r1 r2; do
        [[ -e $router.pid && ! -e $router.exit && ! -e $router.hung ]] || continue
        for question in status 'map show' 'flow list' stats; do
            echo "-- $router: ldnctl $question"
            # shellcheck disable=SC2086
            (ctl "$router" $question) || break
        done
    done
    for router in "${!devices[@]}"; do
        echo "-- $router: interfaces and the kernel's log"
        (on "$router" ip -stats link show up | sed '/^[0-9]*: ldn/,+5d' && on "$router" dmesg | tail --lines 15)
    done
}
