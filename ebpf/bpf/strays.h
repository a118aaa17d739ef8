/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* Counts the packets that are a flow's but for their size or their tags. */
#pragma once

#include "flows.h"

/* A flow's IP packets that were left to the kernel. Only a flow that has had one has an entry. */
struct strays {
	__u64 oversize;
	__u64 largest;
	__u64 tagged;
};

MAP(strays, HASH, __u32, struct strays, MAX_FLOWS, BPF_F_NO_PREALLOC);

static __always_inline struct strays *strays_of(__u32 flow)
{
	struct strays none = {}, *found = bpf_map_lookup_elem(&strays, &flow);

	if (found)
		return found;
	/* This fails if another CPU was first, and then its entry serves. */
	bpf_map_update_elem(&strays, &flow, &none, BPF_NOEXIST);
	return bpf_map_lookup_elem(&strays, &flow);
}

/*
 * The packet has no place in its flow's reservation. The kernel routes it as best effort, so its
 * sender needs no ICMP error, which would lower the path MTU of all its flows.
 */
static __always_inline int pass_oversize(__u32 flow, __u32 length)
{
	struct strays *counts = strays_of(flow);

	if (counts) {
		__sync_fetch_and_add(&counts->oversize, 1);
		/* Of two CPUs at once the smaller may win, until the larger size comes again. */
		if (length > counts->largest)
			counts->largest = length;
	}
	return XDP_PASS;
}

/* A header that claims more than the frame holds is malformed, and ldnd counts it so. */
static __always_inline bool is_oversize(struct xdp_md *ctx, const struct rule *rule, __u32 length,
					__u32 link_header)
{
	return rule->max_packet && length > rule->max_packet &&
	       link_header + length <= bpf_xdp_get_buff_len(ctx);
}
