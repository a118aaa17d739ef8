// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The benchmarks' packet generator. Each frame that arrives is copied to every entry of the map.
 * A copy costs a fraction of a frame from a socket, so one core can overload a router on another.
 */
#include "parse.h"

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__type(key, __u32);
	__type(value, __u32);
	__uint(max_entries, 32);
} copies SEC(".maps");

SEC("xdp")
int ldn_multiply(struct xdp_md *ctx __attribute__((unused)))
{
	return bpf_redirect_map(&copies, 0, BPF_F_BROADCAST);
}

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__type(key, __u32);
	__type(value, __u32);
	__uint(max_entries, 1);
} drain SEC(".maps");

/* What a plain AF_XDP forwarder has on its ports: every frame goes to its socket. */
SEC("xdp")
int ldn_drain(struct xdp_md *ctx __attribute__((unused)))
{
	return bpf_redirect_map(&drain, 0, XDP_DROP);
}
