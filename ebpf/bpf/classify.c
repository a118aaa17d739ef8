// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The XDP classifier. It steers to AF_XDP only what is ours: admitted flows on an edge port, and
 * labelled packets and probes on a core port, or tagged packets if that speaks TCQF. Anything
 * awkward goes to the kernel untouched.
 *
 * src/layout.rs mirrors the structures here and in the headers.
 */
#include "flows.h"
#include "own.h"
#include "strays.h"

#define MAX_QUEUES 64
/* No flow has a larger frame, and a buffer of ldnd's holds little more. */
#define LARGEST_FRAME 3700

#define ETH_P_PROBE 0x88b5
#define PROBE_MAGIC 0x4c444e /* "LDN" */
#define CYCLE_LABEL_KIND 0xf

enum counter { NO_SOCKET, NO_HEADROOM, FORGED, HEARD, COUNTERS };

struct port {
	__u32 ifindex; /* 0 while the port has no interface */
	__u8 mac[ETH_ALEN];
	__u8 index;
	__u8 is_core;
	__u16 tc_tags; /* a bit for each TCQF tag */
	__u16 dscp_tags; /* by the upper four bits; the lower two are set */
};

struct ports {
	__u64 count;
	struct port port[MAX_PORTS];
};

/* Put in front of a steered frame. The kernel here offers no other way to pass it on. */
struct stamp {
	__u64 arrived;
	__u32 flow;
	__u32 unused;
};

MAP(ports, ARRAY, __u32, struct ports, 1, 0);
MAP(sockets, XSKMAP, __u32, __u32, (MAX_PORTS * MAX_QUEUES), 0);
MAP(counters, PERCPU_ARRAY, __u32, __u64, (MAX_PORTS * COUNTERS), 0);

static __always_inline int count(const struct port *port, enum counter counter, int action)
{
	__u32 index = port->index * COUNTERS + counter;
	__u64 *value = bpf_map_lookup_elem(&counters, &index);

	if (value)
		*value += 1;
	return action;
}

/* Returns the flow that takes a whole frame, or -1. Not static, so that it is verified once. */
__noinline __s64 find_ethernet_flow(struct xdp_md *ctx, const struct shapes *table, __u32 in_port)
{
	struct cursor cursor = { (void *)(long)ctx->data, (void *)(long)ctx->data_end };
	const struct ethhdr *eth = take(&cursor, sizeof(*eth));
	union key key = { .in_port = in_port };
	__u32 has = IS_ETHERNET;
	struct rule best = {};

	if (!eth || is_beacon(eth))
		return -1;
	__builtin_memcpy(&key.source, eth->h_source, ETH_ALEN);
	__builtin_memcpy(&key.destination, eth->h_dest, ETH_ALEN);
	key.ports.destination = eth->h_proto;
	if (!skip_tags(&cursor, &key.ports.destination, &key.ports.source))
		return -1;
	if (!is_for_router(eth, &cursor, key.ports.destination, key.ports.source))
		has |= IS_FOR_OTHERS;
	find_flow(table, &key, has, &best);
	return best.rank ? (__s64)best.flow : -1;
}

/*
 * Returns the flow that takes an IP packet that has a tag or is for a group, or -1. No flow takes one
 * with two tags. If none does, the packet counts for the flow that would have it without its tags.
 */
__noinline __s64 find_other_flow(struct xdp_md *ctx, const struct shapes *table, __u32 in_port)
{
	struct cursor cursor = { (void *)(long)ctx->data, (void *)(long)ctx->data_end };
	const struct ethhdr *eth = take(&cursor, sizeof(*eth));
	union key key = { .in_port = in_port };
	__u32 has, offers, length, header = ETH_HLEN;
	bool is_stray, is_to_group;
	struct strays *counts;
	struct rule best = {};
	__be16 type, inner;

	if (!eth)
		return -1;
	type = eth->h_proto;
	is_to_group = eth->h_dest[0] & 1;
	if (is_tag(type)) {
		const __be16 *tag = take(&cursor, VLAN_TAG_BYTES);

		if (!tag)
			return -1;
		key.vlan = tag[0] & bpf_htons(VLAN_ID_BITS);
		type = tag[1];
		header += VLAN_TAG_BYTES;
	}
	is_stray = is_tag(type);
	has = skip_tags(&cursor, &type, &inner) ? parse_ip(&cursor, type, &key, &length) : 0;
	if (!has)
		return -1;
	offers = is_to_group ? (has & HAS_PORTS) | (has << GROUP_SHIFT & IS_TO_GROUP) : has;
	if (!is_stray)
		find_flow(table, &key, offers, &best);
	if (!best.rank && header > ETH_HLEN) {
		is_stray = true;
		key.vlan = 0;
		find_flow(table, &key, offers, &best);
	}
	if (!best.rank || is_kernels(&key, has, is_to_group))
		return -1;
	if (is_stray) {
		counts = strays_of(best.flow);
		if (counts)
			__sync_fetch_and_add(&counts->tagged, 1);
		return -1;
	}
	if (!is_oversize(ctx, &best, length, header))
		return best.flow;
	pass_oversize(best.flow, length);
	return -1;
}

static __always_inline bool is_label_or_probe(const struct ethhdr *eth, struct cursor *cursor)
{
	__be32 *word = take(cursor, sizeof(*word));

	if (!word)
		return false;
	if (eth->h_proto == bpf_htons(ETH_P_MPLS_UC))
		return bpf_ntohl(*word) >> 28 == CYCLE_LABEL_KIND;
	return eth->h_proto == bpf_htons(ETH_P_PROBE) && bpf_ntohl(*word) >> 8 == PROBE_MAGIC;
}

static __always_inline bool has_tc_tag(const struct ethhdr *eth, struct cursor *cursor,
				       const struct port *port)
{
	__be32 *word = take(cursor, sizeof(*word));

	return word && eth->h_proto == bpf_htons(ETH_P_MPLS_UC) &&
	       port->tc_tags >> (bpf_ntohl(*word) >> 9 & 7) & 1;
}

static __always_inline bool has_dscp_tag(const union key *key, const struct port *port)
{
	return (key->dscp & DSCP_POOL) == DSCP_POOL && port->dscp_tags >> (key->dscp >> 2 & 15) & 1;
}

static __always_inline bool is_addressed_to(const struct ethhdr *eth, const struct port *port)
{
	const __u16 *to = (const __u16 *)eth->h_dest, *own = (const __u16 *)port->mac;

	return !((to[0] ^ own[0]) | (to[1] ^ own[1]) | (to[2] ^ own[2]));
}

static __always_inline int steer(struct xdp_md *ctx, const struct port *port, __u32 flow)
{
	__u32 queue = ctx->rx_queue_index;
	struct stamp *stamp;

	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(*stamp)))
		return count(port, NO_HEADROOM, XDP_DROP);
	stamp = (void *)(long)ctx->data;
	if ((void *)(stamp + 1) > (void *)(long)ctx->data_end)
		return count(port, NO_HEADROOM, XDP_DROP);
	*stamp = (struct stamp){ .arrived = bpf_ktime_get_ns(), .flow = flow };
	if (queue >= MAX_QUEUES ||
	    bpf_redirect_map(&sockets, port->index * MAX_QUEUES + queue, XDP_DROP) != XDP_REDIRECT)
		return count(port, NO_SOCKET, XDP_DROP);
	return XDP_REDIRECT;
}

/* Not static, so that the verifier need not follow the rest of the program for each port. */
__noinline __u64 find_port(const struct ports *table, __u32 ifindex)
{
	for (__u32 i = 0; table && i < MAX_PORTS && i < table->count; i++)
		if (table->port[i].ifindex == ifindex)
			return i;
	return MAX_PORTS;
}

static __always_inline int classify(struct xdp_md *ctx)
{
	struct cursor cursor = { (void *)(long)ctx->data, (void *)(long)ctx->data_end };
	const struct ethhdr *eth = take(&cursor, sizeof(*eth));
	__u32 zero = 0, length = 0, has;
	const struct ports *table = bpf_map_lookup_elem(&ports, &zero);
	const struct shapes *in_use = bpf_map_lookup_elem(&shapes, &zero);
	const struct port *port;
	struct rule best = {};
	union key key = {};
	__u64 index;

	if (!eth || !table || !in_use)
		return XDP_PASS;
	index = find_port(table, ctx->ingress_ifindex);
	if (index >= MAX_PORTS)
		return XDP_PASS;
	port = &table->port[below(index, MAX_PORTS)];
	count(port, HEARD, 0);
	/* A frame that is addressed to this router is never another's to carry. */
	if (in_use->needs & IS_ETHERNET && !port->is_core && !is_addressed_to(eth, port)) {
		__s64 found = find_ethernet_flow(ctx, in_use, port->index);

		if (found >= 0) {
			length = bpf_xdp_get_buff_len(ctx);
			return length > LARGEST_FRAME ? pass_oversize(found, length) :
							steer(ctx, port, found);
		}
	}
	if (in_use->needs & IS_TO_GROUP && !port->is_core && eth->h_dest[0] & 1) {
		__s64 found = find_other_flow(ctx, in_use, port->index);

		if (found >= 0)
			return steer(ctx, port, found);
	}
	if (eth->h_proto != bpf_htons(ETH_P_IP) && eth->h_proto != bpf_htons(ETH_P_IPV6)) {
		if (is_tag(eth->h_proto)) {
			__s64 found = -1;

			if (!port->is_core && is_addressed_to(eth, port))
				found = find_other_flow(ctx, in_use, port->index);
			return found >= 0 ? steer(ctx, port, found) : XDP_PASS;
		}
		if (port->tc_tags || port->dscp_tags)
			return is_addressed_to(eth, port) && has_tc_tag(eth, &cursor, port) ?
				       steer(ctx, port, 0) :
				       XDP_PASS;
		if (!is_label_or_probe(eth, &cursor))
			return XDP_PASS;
		if (!port->is_core)
			return count(port, FORGED, XDP_PASS);
		return eth->h_dest[0] == 0xff || is_addressed_to(eth, port) ? steer(ctx, port, 0) :
									      XDP_PASS;
	}
	if ((port->is_core && !port->dscp_tags) || !is_addressed_to(eth, port))
		return XDP_PASS;
	key.in_port = port->index;
	has = parse_ip(&cursor, eth->h_proto, &key, &length);
	if (!has)
		return XDP_PASS;
	if (!port->is_core)
		find_flow(in_use, &key, has, &best);
	if (!(port->is_core ? has_dscp_tag(&key, port) : best.rank) || is_kernels(&key, has, false))
		return XDP_PASS;
	if (is_oversize(ctx, &best, length, ETH_HLEN))
		return pass_oversize(best.flow, length);
	return steer(ctx, port, best.flow);
}

SEC("xdp")
int ldn_classify(struct xdp_md *ctx)
{
	return classify(ctx);
}

/*
 * For a driver that spreads jumbo frames over several buffers, and so refuses the other. The headers
 * must be in the first. If they are not, the port hears nothing, and ldnd says so.
 */
SEC("xdp.frags")
int ldn_classify_jumbo(struct xdp_md *ctx)
{
	return classify(ctx);
}
