/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* Reads a packet's headers into the key by which flows are matched. */
#pragma once

#include "parse.h"

#define MAX_EXTENSION_HEADERS 4
#define MAX_VLAN_TAGS 2
#define VLAN_ID_BITS 0xfff
#define VLAN_TAG_BYTES 4
#define FLOW_LABEL_BITS 0xfffff
#define KEY_WORDS 6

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

/* A packet to a group has these in place of IS_IPV4 and IS_IPV6, so that no wide prefix takes it. */
#define GROUP_SHIFT 5
enum { IS_TO_GROUP = (IS_IPV4 | IS_IPV6) << GROUP_SHIFT };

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
