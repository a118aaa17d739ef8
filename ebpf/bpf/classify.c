// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The XDP classifier. It steers to AF_XDP only what is ours: admitted flows on an edge port, and
 * labelled packets and probes on a core port, or tagged packets if that speaks TCQF. Anything
 * awkward goes to the kernel untouched.
 *
 * Flows that look at the same header bits have the same *shape*, and share one hash lookup. So a
 * packet costs one lookup for each shape in use, however many flows there are. A bit filter in
 * front spares most packets that are not ours even that.
 *
 * src/layout.rs mirrors the structures here.
 */
#include "parse.h"

#define MAX_QUEUES 64
#define MAX_FLOWS 131072
#define MAX_SHAPES 64
#define MAX_RANGES 64
#define MAX_EXTENSION_HEADERS 4
#define MAX_VLAN_TAGS 2
#define FILTER_BITS 20
#define VLAN_ID_BITS 0xfff
#define VLAN_TAG_BYTES 4
#define FLOW_LABEL_BITS 0xfffff
#define KEY_WORDS 6
#define ARP_BYTES 28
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

/* An IPv4 address is held as IPv4-mapped IPv6. */
struct address {
	__be32 words[4];
};

/*
 * In IPsec the ports are the SPI. For a whole frame, the addresses are the MACs, and the ports are
 * the VLAN id and the EtherType.
 */
union key {
	struct {
		struct address source;
		struct address destination;
		struct transport_ports ports;
		__u8 protocol;
		__u8 dscp;
		__u8 in_port;
		__u8 shape;
		__be32 flow_label;
		__be16 vlan;
		__u16 unused;
	};
	__u64 words[KEY_WORDS];
};

/* What a shape requires of a packet, and what a packet has. */
enum { IS_IPV4 = 1, IS_IPV6 = 2, HAS_PORTS = 4, IS_ETHERNET = 8, IS_FOR_OTHERS = 16 };

/* What an entry of `own_addresses` is to this router. */
enum { IS_OWN = 1, IS_BROADCAST = 2 };

struct shape {
	union key mask;
	__u32 needs; /* 0 in a free slot */
	__u32 is_ranged;
};

struct shapes {
	__u64 count;
	struct shape shape[MAX_SHAPES];
	__u64 needs; /* of any of them */
};

/* Where flows overlap, the highest rank wins. No rank is 0. */
struct rule {
	__u64 rank;
	__u32 flow;
	__u32 max_packet; /* 0 for any size */
};

/* A flow's IP packets that were left to the kernel. Only a flow that has had one has an entry. */
struct strays {
	__u64 oversize;
	__u64 largest;
	__u64 tagged;
};

/* Flows with port ranges or several DSCPs, which a hash cannot tell apart. Best first. */
struct ranges {
	__u64 count;
	struct range {
		struct rule rule;
		__u64 dscps;
		__u16 source[2];
		__u16 destination[2];
	} range[MAX_RANGES];
};

/* The kernel inlines lookups in arrays, so every packet's way has only those. */
MAP(ports, ARRAY, __u32, struct ports, 1, 0);
MAP(shapes, ARRAY, __u32, struct shapes, 1, 0);
MAP(filter, ARRAY, __u32, __u64, (1 << FILTER_BITS) / 64, 0);
MAP(exact, HASH, union key, struct rule, MAX_FLOWS, BPF_F_NO_PREALLOC);
MAP(ranged, HASH, union key, struct ranges, MAX_FLOWS, BPF_F_NO_PREALLOC);
MAP(own_addresses, HASH, struct address, __u8, 65536, BPF_F_NO_PREALLOC);
MAP(strays, HASH, __u32, struct strays, MAX_FLOWS, BPF_F_NO_PREALLOC);
MAP(sockets, XSKMAP, __u32, __u32, (MAX_PORTS * MAX_QUEUES), 0);
MAP(counters, PERCPU_ARRAY, __u32, __u64, (MAX_PORTS * COUNTERS), 0);

/*
 * An index that is known to be below `size`, a power of two. Linux 6.1's verifier forgets a test
 * of a value that the compiler had already put on the stack, but it cannot forget a mask.
 */
static __always_inline __u64 below(__u64 index, __u64 size)
{
	asm volatile("" : "+r"(index));
	return index & (size - 1);
}

static __always_inline int count(const struct port *port, enum counter counter, int action)
{
	__u32 index = port->index * COUNTERS + counter;
	__u64 *value = bpf_map_lookup_elem(&counters, &index);

	if (value)
		*value += 1;
	return action;
}

static __always_inline __u32 parse_ports(struct cursor *cursor, union key *key)
{
	struct transport_ports *ports = take(cursor, sizeof(*ports));

	if (ports && key->protocol == IPPROTO_AH)
		ports = take(cursor, sizeof(*ports));
	/* A rule with ports always names a protocol that has them, so any protocol will do here. */
	if (!ports)
		return 0;
	key->ports = *ports;
	return HAS_PORTS;
}

/* The parsers return what the packet has, or 0 if it is for the kernel. */
static __always_inline __u32 parse_ipv4(struct cursor *cursor, union key *key, __u32 *length)
{
	struct iphdr *ip = take(cursor, sizeof(*ip));

	/* Options ask routers to act, and only the kernel does. */
	if (!ip || ip->version != 4 || ip->ihl != 5)
		return 0;
	key->source.words[2] = key->destination.words[2] = bpf_htonl(0xffff);
	key->source.words[3] = ip->saddr;
	key->destination.words[3] = ip->daddr;
	key->protocol = ip->protocol;
	key->dscp = ip->tos >> 2;
	*length = bpf_ntohs(ip->tot_len);
	/* Only the first fragment has ports. Ignoring them keeps all fragments on one way. */
	if (ip->frag_off & bpf_htons(IP_FRAGMENT_BITS) || *length < sizeof(*ip) + 4)
		return IS_IPV4;
	return IS_IPV4 | parse_ports(cursor, key);
}

static __always_inline __u32 parse_ipv6(struct cursor *cursor, union key *key, __u32 *length)
{
	struct ipv6hdr *ip = take(cursor, sizeof(*ip));

	if (!ip || ip->version != 6)
		return 0;
	__builtin_memcpy(&key->source, &ip->saddr, sizeof(key->source));
	__builtin_memcpy(&key->destination, &ip->daddr, sizeof(key->destination));
	key->dscp = ip->priority << 2 | ip->flow_lbl[0] >> 6;
	key->flow_label = *(__be32 *)ip & bpf_htonl(FLOW_LABEL_BITS);
	key->protocol = ip->nexthdr;
	*length = sizeof(*ip) + bpf_ntohs(ip->payload_len);
	for (int i = 0; i <= MAX_EXTENSION_HEADERS; i++) {
		__u8 kind = key->protocol;
		struct ipv6_opt_hdr *header;

		if (kind == IPPROTO_HOPOPTS)
			return 0;
		if (kind != IPPROTO_DSTOPTS && kind != IPPROTO_ROUTING && kind != IPPROTO_FRAGMENT)
			return IS_IPV6 | parse_ports(cursor, key);
		header = take(cursor, 8);
		if (!header)
			return 0;
		key->protocol = header->nexthdr;
		if (kind == IPPROTO_FRAGMENT)
			return IS_IPV6;
		cursor->at += header->hdrlen * 8;
	}
	return 0;
}

static __always_inline __u32 parse_ip(struct cursor *cursor, __be16 type, union key *key,
				      __u32 *length)
{
	if (type == bpf_htons(ETH_P_IP))
		return parse_ipv4(cursor, key, length);
	return type == bpf_htons(ETH_P_IPV6) ? parse_ipv6(cursor, key, length) : 0;
}

static __always_inline bool is_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

/* Steps over the tags to the EtherType behind them, and notes the outer one's VLAN id. */
static __always_inline bool skip_tags(struct cursor *cursor, __be16 *type, __be16 *vlan)
{
	for (int i = 0; i < MAX_VLAN_TAGS && is_tag(*type); i++) {
		const __be16 *tag = take(cursor, 2 * sizeof(*tag));

		if (!tag)
			return false;
		if (i == 0)
			*vlan = tag[0] & bpf_htons(VLAN_ID_BITS);
		*type = tag[1];
	}
	return true;
}

static __always_inline __u8 kind_of(const struct address *address)
{
	const __u8 *kind = bpf_map_lookup_elem(&own_addresses, address);

	return kind ? *kind : 0;
}

/*
 * An address that is not one station's beyond its link. In IPv4 those are networks 0 and 127,
 * groups, class E and the limited broadcast (RFC 1812, 5.3.7). In IPv6 they are groups, link-local
 * addresses, and ::/64 with its unspecified, loopback and IPv4-mapped ones (RFC 4291, 2.5).
 */
static __always_inline bool is_martian(const struct address *address, __u32 has)
{
	__u32 network = bpf_ntohl(address->words[3]) >> 24, first = bpf_ntohl(address->words[0]);

	if (has & IS_IPV4)
		return network == 0 || network == 127 || network >= 224;
	return first >> 24 == 0xff || first >> 22 == 0xfe80 >> 6 || !(first | address->words[1]);
}

/* However wide a flow's prefixes, these packets stay with the kernel. */
static __always_inline bool is_kernels(const union key *key, __u32 has)
{
	if (is_martian(&key->source, has) || is_martian(&key->destination, has))
		return true;
	/* A subnet's broadcast address ends in two ones or more, which spares most the lookup. */
	if (has & IS_IPV4 && (bpf_ntohl(key->source.words[3]) & 3) == 3 &&
	    kind_of(&key->source) & IS_BROADCAST)
		return true;
	return kind_of(&key->destination);
}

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
 * These two are not static, so the verifier checks each once and not at every turn of the loop
 * that calls it. It then insists on the tests for NULL.
 */
__noinline __u64 first_range(const struct ranges *ranges, const union key *key)
{
	if (!ranges || !key)
		return MAX_RANGES;
	__u16 source = bpf_ntohs(key->ports.source);
	__u16 destination = bpf_ntohs(key->ports.destination);

	for (__u32 i = 0; i < MAX_RANGES && i < ranges->count; i++) {
		const struct range *range = &ranges->range[i];

		if (range->dscps >> (key->dscp & 63) & 1 && source >= range->source[0] &&
		    source <= range->source[1] && destination >= range->destination[0] &&
		    destination <= range->destination[1])
			return i;
	}
	return MAX_RANGES;
}

__noinline int try_shape(const struct shape *shape, __u32 index, const union key *key,
			 struct rule *best)
{
	const struct rule *rule = NULL;
	union key masked;

	if (!shape || !key || !best)
		return 0;
	for (int i = 0; i < KEY_WORDS; i++)
		masked.words[i] = key->words[i] & shape->mask.words[i];
	masked.shape = index;
	if (shape->is_ranged) {
		const struct ranges *ranges = bpf_map_lookup_elem(&ranged, &masked);
		__u64 found;

		if (!ranges)
			return 0;
		found = first_range(ranges, key);
		if (found < MAX_RANGES)
			rule = &ranges->range[below(found, MAX_RANGES)].rule;
	} else {
		rule = bpf_map_lookup_elem(&exact, &masked);
	}
	if (rule && rule->rank > best->rank)
		*best = *rule;
	return 0;
}

/* False if no key has the masked packet's bit. `Key::filter_bit` must agree with this. */
static __always_inline bool may_match(const struct shape *shape, const union key *key)
{
	const __u64 *word;
	__u64 hash = 0;
	__u32 index;

	for (int i = 0; i < KEY_WORDS; i++)
		hash = ((hash ^ hash >> 32) + (key->words[i] & shape->mask.words[i])) * 0x9e3779b97f4a7c15;
	hash >>= 64 - FILTER_BITS;
	index = hash / 64;
	word = bpf_map_lookup_elem(&filter, &index);
	return word && *word >> hash % 64 & 1;
}

/* Not static, so that its loop is verified once and not for each way of parsing a packet. */
__noinline int find_flow(const struct shapes *table, const union key *key, __u32 has,
			 struct rule *best)
{
	if (!table || !key || !best)
		return 0;
	for (__u32 i = 0; i < MAX_SHAPES && i < table->count; i++) {
		const struct shape *shape = &table->shape[i];

		if (shape->needs && !(shape->needs & ~has) && may_match(shape, key))
			try_shape(shape, i, key, best);
	}
	return 0;
}

/*
 * Whether a frame to a group is for this router: link-local control (IEEE 802.1Q keeps
 * 01:80:c2:00:00:00 to 0f from crossing a bridge), ARP or ND that asks for one of its addresses, or
 * a call for routers outside any VLAN. The hosts' ARP and ND for each other is not.
 */
static __always_inline bool is_for_router(const struct ethhdr *eth, struct cursor *cursor,
					  __be16 type, __be16 vlan)
{
	const __be16 *to = (const __be16 *)eth->h_dest;
	struct address target = {};
	const struct ipv6hdr *ip;
	const __u8 *message;

	if (!(eth->h_dest[0] & 1))
		return false;
	if (to[0] == bpf_htons(0x0180) && to[1] == bpf_htons(0xc200) && bpf_ntohs(to[2]) < 16)
		return true;
	if (type == bpf_htons(ETH_P_ARP)) {
		message = take(cursor, ARP_BYTES);
		if (!message)
			return false;
		target.words[2] = bpf_htonl(0xffff);
		__builtin_memcpy(&target.words[3], message + ARP_BYTES - 4, 4);
		return kind_of(&target) & IS_OWN;
	}
	if (type != bpf_htons(ETH_P_IPV6))
		return false;
	ip = take(cursor, sizeof(*ip) + 8);
	if (!ip || ip->nexthdr != IPPROTO_ICMPV6)
		return false;
	message = (const __u8 *)(ip + 1);
	if (*message != NEIGHBOUR_SOLICITATION)
		return *message == ROUTER_SOLICITATION && !vlan;
	message = take(cursor, sizeof(target));
	if (!message)
		return false;
	__builtin_memcpy(&target, message, sizeof(target));
	return kind_of(&target) & IS_OWN;
}

/* Returns the flow that takes a whole frame, or -1. Not static, so that it is verified once. */
__noinline __s64 find_ethernet_flow(struct xdp_md *ctx, const struct shapes *table, __u32 in_port)
{
	struct cursor cursor = { (void *)(long)ctx->data, (void *)(long)ctx->data_end };
	const struct ethhdr *eth = take(&cursor, sizeof(*eth));
	union key key = { .in_port = in_port };
	__u32 has = IS_ETHERNET;
	struct rule best = {};

	if (!eth)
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

/*
 * Returns the flow that takes an IP packet with a tag, or -1. No flow takes one with two. If none
 * does, the packet counts for the flow that would have it without its tags.
 */
__noinline __s64 find_tagged_flow(struct xdp_md *ctx, const struct shapes *table, __u32 in_port)
{
	struct cursor cursor = { (void *)(long)ctx->data, (void *)(long)ctx->data_end };
	const struct ethhdr *eth = take(&cursor, sizeof(*eth) + VLAN_TAG_BYTES);
	union key key = { .in_port = in_port };
	struct strays *counts;
	struct rule best = {};
	__be16 type, inner;
	__u32 has, length;
	bool is_stray;

	if (!eth)
		return -1;
	key.vlan = *(const __be16 *)(eth + 1) & bpf_htons(VLAN_ID_BITS);
	type = ((const __be16 *)(eth + 1))[1];
	is_stray = is_tag(type);
	has = skip_tags(&cursor, &type, &inner) ? parse_ip(&cursor, type, &key, &length) : 0;
	if (!has)
		return -1;
	if (!is_stray)
		find_flow(table, &key, has, &best);
	if (!best.rank) {
		is_stray = true;
		key.vlan = 0;
		find_flow(table, &key, has, &best);
	}
	if (!best.rank || is_kernels(&key, has))
		return -1;
	if (is_stray) {
		counts = strays_of(best.flow);
		if (counts)
			__sync_fetch_and_add(&counts->tagged, 1);
		return -1;
	}
	if (!is_oversize(ctx, &best, length, ETH_HLEN + VLAN_TAG_BYTES))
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
	if (eth->h_proto != bpf_htons(ETH_P_IP) && eth->h_proto != bpf_htons(ETH_P_IPV6)) {
		if (is_tag(eth->h_proto)) {
			__s64 found = -1;

			if (!port->is_core && is_addressed_to(eth, port))
				found = find_tagged_flow(ctx, in_use, port->index);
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
	if (!(port->is_core ? has_dscp_tag(&key, port) : best.rank) || is_kernels(&key, has))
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
