// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The tc program. It diverts what the kernel is about to send by a port into one of two TAP
 * devices, from which ldnd sends it between the cycles. Network control has a device of its own,
 * so that a flood cannot crowd it out of the kernel's queue. Our own frames skip tc.
 *
 * A packet that carries the time, or that the kernel is to time-stamp, would be wrong by however
 * long it then waited. So within a budget those go straight to the port. src/bypass.rs sets that.
 */
#include "parse.h"

#include <linux/pkt_cls.h>

#define ETH_P_LLDP_FRAME 0x88cc
#define PROTOCOL_OSPF 89
#define PROTOCOL_VRRP 112
#define PORT_NTP 123
#define PORT_PTP_EVENT 319
#define PORT_PTP_GENERAL 320
#define PTP_GENERAL_BIT 0x08 /* in the first byte, of the messages that are not stamped */
#define LARGEST_BYPASS 320
#define ATTEMPTS 3
#define FAMILY_PACKET 17
#define FAMILY_XDP 44

/* The last two are network control whose time of leaving matters. */
enum kind { BULK, CONTROL, NTP, PTP_EVENT };

struct taps {
	__u32 control;
	__u32 bulk;
};

/* A leaky bucket of line time. Its contents are given as the nanoseconds that they take to drain. */
struct bypass {
	__u64 empty_at;
	__u64 picos_per_byte;
	__u64 depth;
	__u64 shared_depth; /* the rest is kept for PTP */
	__u64 passed;
	__u64 diverted;
};

MAP(taps, HASH, __u32, struct taps, 2 * MAX_PORTS, 0);
MAP(bypasses, HASH, __u32, struct bypass, 2 * MAX_PORTS, 0);
/* The cookies of our packet sockets. Those of closed ones age out. */
MAP(exempt, LRU_HASH, __u64, __u8, 16384, 0);

#ifdef READS_KERNEL
/* The loader finds where this kernel has these fields. */
struct sk_buff {
	unsigned int end;
	unsigned char *head;
} __attribute__((preserve_access_index));

struct skb_shared_info {
	__u8 tx_flags;
} __attribute__((preserve_access_index));

#define WANTS_STAMP 3 /* from the card, or from its driver */

static __always_inline bool asks_for_stamp(struct __sk_buff *context)
{
	const struct sk_buff *skb = (const void *)context;
	const struct skb_shared_info *shared;
	unsigned char *head;
	unsigned int end;
	__u8 flags;

	if (bpf_probe_read_kernel(&head, sizeof(head), &skb->head) ||
	    bpf_probe_read_kernel(&end, sizeof(end), &skb->end))
		return false;
	shared = (const void *)(head + end);
	return !bpf_probe_read_kernel(&flags, sizeof(flags), &shared->tx_flags) && flags & WANTS_STAMP;
}
#else
static __always_inline bool asks_for_stamp(struct __sk_buff *context __attribute__((unused)))
{
	return false;
}
#endif

static __always_inline bool is_routing_port(__be16 port)
{
	switch (bpf_ntohs(port)) {
	case 179: /* BGP */
	case 520: /* RIP */
	case 521: /* RIPng */
	case 646: /* LDP */
	case 3784: /* BFD */
	case 4784: /* multihop BFD */
	case 6696: /* Babel */
		return true;
	}
	return false;
}

static __always_inline enum kind kind_of_transport(struct __sk_buff *skb, __u8 protocol, __u32 offset)
{
	struct transport_ports ports;
	__u8 type;

	switch (protocol) {
	case PROTOCOL_OSPF:
	case PROTOCOL_VRRP:
	case IPPROTO_PIM:
	case IPPROTO_IGMP:
	case IPPROTO_HOPOPTS: /* MLD */
		return CONTROL;
	case IPPROTO_ICMPV6:
		if (bpf_skb_load_bytes(skb, offset, &type, 1))
			return BULK;
		return type >= ROUTER_SOLICITATION && type <= REDIRECT ? CONTROL : BULK;
	case IPPROTO_TCP:
	case IPPROTO_UDP:
		if (bpf_skb_load_bytes(skb, offset, &ports, sizeof(ports)))
			return BULK;
		if (is_routing_port(ports.source) || is_routing_port(ports.destination))
			return CONTROL;
		if (protocol == IPPROTO_TCP)
			return BULK;
		if (ports.destination == bpf_htons(PORT_PTP_EVENT))
			return PTP_EVENT;
		if (ports.source == bpf_htons(PORT_NTP) || ports.destination == bpf_htons(PORT_NTP))
			return NTP;
		return ports.destination == bpf_htons(PORT_PTP_GENERAL) ? CONTROL : BULK;
	}
	return BULK;
}

static __always_inline enum kind kind_of(struct __sk_buff *skb)
{
	struct ipv6hdr ipv6;
	struct iphdr ipv4;
	__be16 type;
	__u8 first;

	if (bpf_skb_load_bytes(skb, 2 * ETH_ALEN, &type, sizeof(type)))
		return BULK;
	switch (bpf_ntohs(type)) {
	case ETH_P_ARP:
	case ETH_P_SLOW:
	case ETH_P_LLDP_FRAME:
		return CONTROL;
	case ETH_P_1588:
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &first, 1))
			return BULK;
		return first & PTP_GENERAL_BIT ? CONTROL : PTP_EVENT;
	case ETH_P_IP:
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &ipv4, sizeof(ipv4)))
			return BULK;
		return kind_of_transport(skb, ipv4.protocol, ETH_HLEN + ipv4.ihl * 4);
	case ETH_P_IPV6:
		if (bpf_skb_load_bytes(skb, ETH_HLEN, &ipv6, sizeof(ipv6)))
			return BULK;
		return kind_of_transport(skb, ipv6.nexthdr, ETH_HLEN + sizeof(ipv6));
	}
	/* A length in place of a type: IS-IS and spanning tree. */
	return bpf_ntohs(type) < ETH_P_802_3_MIN ? CONTROL : BULK;
}

/* Takes a frame's line time from the budget, or returns false if that has too little. */
static __always_inline bool charge(struct bypass *bypass, __u32 length, enum kind kind)
{
	/* Padding, checksum, preamble and gap count, as in bounds::wire_bytes. */
	__u64 cost = (((length < ETH_ZLEN ? ETH_ZLEN : length) + 24) * bypass->picos_per_byte + 999) / 1000;
	__u64 depth = kind == PTP_EVENT ? bypass->depth : bypass->shared_depth;
	__u64 now = bpf_ktime_get_ns();

	/* An attempt fails only if another CPU has just charged a frame. */
	for (int i = 0; i < ATTEMPTS; i++) {
		__u64 old = *(volatile __u64 *)&bypass->empty_at, new = (old > now ? old : now) + cost;

		if (new - now > depth)
			return false;
		if (__sync_val_compare_and_swap(&bypass->empty_at, old, new) == old)
			return true;
	}
	return false;
}

/* Whether a TCQF neighbour could take it for cyclic. Only ldnd clears such a tag. */
static __always_inline bool may_have_tag(struct __sk_buff *skb)
{
	__be16 words[2];

	if (bpf_skb_load_bytes(skb, 2 * ETH_ALEN, words, sizeof(words)))
		return false;
	if (words[0] == bpf_htons(ETH_P_IP))
		return (bpf_ntohs(words[1]) >> 2 & DSCP_POOL) == DSCP_POOL;
	if (words[0] == bpf_htons(ETH_P_IPV6))
		return (bpf_ntohs(words[1]) >> 6 & DSCP_POOL) == DSCP_POOL;
	return words[0] == bpf_htons(ETH_P_MPLS_UC);
}

static __always_inline bool may_bypass(struct __sk_buff *skb, __u32 ifindex, enum kind kind)
{
	__u32 length = skb->len + (skb->vlan_present ? 4 : 0);
	struct bypass *bypass;
	bool passes;

	if (kind < NTP && !asks_for_stamp(skb))
		return false;
	bypass = bpf_map_lookup_elem(&bypasses, &ifindex);
	if (!bypass)
		return false;
	/* A packet that is yet to be segmented becomes many frames. */
	passes = length <= LARGEST_BYPASS && !skb->gso_size && !may_have_tag(skb) &&
		 charge(bypass, length, kind);
	__sync_fetch_and_add(passes ? &bypass->passed : &bypass->diverted, 1);
	return passes;
}

/*
 * Whether it comes from a port of ours that is a tunnel or a VLAN, and so has passed its gates. The
 * socket stays with a packet through every encapsulation, where WireGuard clears marks and priority.
 */
static __always_inline bool is_ours(struct __sk_buff *skb)
{
	const struct bpf_sock *socket = skb->sk;
	__u64 cookie;

	if (!socket || socket->family != FAMILY_PACKET)
		return socket && socket->family == FAMILY_XDP;
	cookie = bpf_get_socket_cookie(skb);
	return bpf_map_lookup_elem(&exempt, &cookie);
}

SEC("classifier")
int ldn_divert(struct __sk_buff *skb)
{
	__u32 ifindex = skb->ifindex;
	const struct taps *to = bpf_map_lookup_elem(&taps, &ifindex);
	enum kind kind;

	if (!to || !to->bulk || is_ours(skb))
		return TC_ACT_UNSPEC;
	/* A forwarded packet could pass itself off as anything. */
	if (skb->ingress_ifindex)
		return bpf_redirect(to->bulk, 0);
	kind = kind_of(skb);
	if (may_bypass(skb, ifindex, kind))
		return TC_ACT_UNSPEC;
	return bpf_redirect(kind == BULK ? to->bulk : to->control, 0);
}
