// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The tc program. It diverts what the kernel is about to send by a port into one of two TAP
 * devices, from which ldnd sends it between the cycles. Network control has a device of its own,
 * so that a flood cannot crowd it out of the kernel's queue. Our own frames skip tc.
 */
#include "parse.h"

#include <linux/pkt_cls.h>

#define ETH_P_LLDP_FRAME 0x88cc
#define PROTOCOL_OSPF 89
#define PROTOCOL_VRRP 112

struct taps {
	__u32 control;
	__u32 bulk;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, __u32);
	__type(value, struct taps);
	__uint(max_entries, 2 * MAX_PORTS);
} taps SEC(".maps");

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

static __always_inline bool is_control_transport(struct __sk_buff *skb, __u8 protocol, __u32 offset)
{
	struct transport_ports ports;
	__u8 type;

	switch (protocol) {
	case PROTOCOL_OSPF:
	case PROTOCOL_VRRP:
	case IPPROTO_PIM:
	case IPPROTO_IGMP:
	case IPPROTO_HOPOPTS: /* MLD */
		return true;
	case IPPROTO_ICMPV6: /* Router solicitation to redirect: all of ND. */
		return !bpf_skb_load_bytes(skb, offset, &type, 1) && type >= 133 && type <= 137;
	case IPPROTO_TCP:
	case IPPROTO_UDP:
		return !bpf_skb_load_bytes(skb, offset, &ports, sizeof(ports)) &&
		       (is_routing_port(ports.source) || is_routing_port(ports.destination));
	}
	return false;
}

static __always_inline bool is_network_control(struct __sk_buff *skb)
{
	struct ipv6hdr ipv6;
	struct iphdr ipv4;
	__be16 type;

	/* A forwarded packet could pass itself off as anything. */
	if (skb->ingress_ifindex || bpf_skb_load_bytes(skb, 2 * ETH_ALEN, &type, sizeof(type)))
		return false;
	switch (bpf_ntohs(type)) {
	case ETH_P_ARP:
	case ETH_P_SLOW:
	case ETH_P_LLDP_FRAME:
		return true;
	case ETH_P_IP:
		return !bpf_skb_load_bytes(skb, ETH_HLEN, &ipv4, sizeof(ipv4)) &&
		       is_control_transport(skb, ipv4.protocol, ETH_HLEN + ipv4.ihl * 4);
	case ETH_P_IPV6:
		return !bpf_skb_load_bytes(skb, ETH_HLEN, &ipv6, sizeof(ipv6)) &&
		       is_control_transport(skb, ipv6.nexthdr, ETH_HLEN + sizeof(ipv6));
	}
	/* A length in place of a type: IS-IS and spanning tree. */
	return bpf_ntohs(type) < ETH_P_802_3_MIN;
}

SEC("classifier")
int ldn_divert(struct __sk_buff *skb)
{
	__u32 ifindex = skb->ifindex;
	const struct taps *to = bpf_map_lookup_elem(&taps, &ifindex);

	if (!to)
		return TC_ACT_UNSPEC;
	return bpf_redirect(is_network_control(skb) ? to->control : to->bulk, 0);
}
