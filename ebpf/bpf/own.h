/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* The packets that are this router's own affair, and that no flow may take. */
#pragma once

#include "key.h"

#define ARP_BYTES 28

/* What an entry of `own_addresses` is to this router. */
enum { IS_OWN = 1, IS_BROADCAST = 2 };

MAP(own_addresses, HASH, struct address, __u8, 65536, BPF_F_NO_PREALLOC);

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
static __always_inline bool is_kernels(const union key *key, __u32 has, bool is_to_group)
{
	if (is_to_group ? key->protocol == IPPROTO_IGMP : is_martian(&key->destination, has))
		return true;
	if (is_martian(&key->source, has))
		return true;
	/* A subnet's broadcast address ends in two ones or more, which spares most the lookup. */
	if (has & IS_IPV4 && (bpf_ntohl(key->source.words[3]) & 3) == 3 &&
	    kind_of(&key->source) & IS_BROADCAST)
		return true;
	return kind_of(&key->destination);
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

/* The frames by which gateways on one LAN keep out of loops go to 03:4c:44:4e:00:01. */
static __always_inline bool is_beacon(const struct ethhdr *eth)
{
	const __be16 *to = (const __be16 *)eth->h_dest;

	return to[0] == bpf_htons(0x034c) && to[1] == bpf_htons(0x444e) && to[2] == bpf_htons(1);
}
