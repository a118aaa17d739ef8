/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* What the programs need to read a packet, and to declare a map. */
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* The same as limits::PORTS in the api crate. */
#define MAX_PORTS 64

#define IP_FRAGMENT_BITS 0x3fff
/* A DSCP that is a TCQF tag has both these bits set. */
#define DSCP_POOL 3

/* The types of ICMPv6 from the first to the last of these are all of ND. */
enum { ROUTER_SOLICITATION = 133, NEIGHBOUR_SOLICITATION = 135, REDIRECT = 137 };

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")

struct cursor {
	void *at;
	void *end;
};

struct transport_ports {
	__be16 source;
	__be16 destination;
};

/* Returns the next `size` bytes and steps over them, or NULL if the packet ends first. */
static __always_inline void *take(struct cursor *cursor, __u32 size)
{
	void *start = cursor->at;

	if (start + size > cursor->end)
		return NULL;
	cursor->at = start + size;
	return start;
}

/*
 * An index that is known to be below `size`, a power of two. Linux 6.1's verifier forgets a test
 * of a value that the compiler had already put on the stack, but it cannot forget a mask.
 */
static __always_inline __u64 below(__u64 index, __u64 size)
{
	asm volatile("" : "+r"(index));
	return index & (size - 1);
}

/* The kernel wants a GPL-compatible licence for some helpers. */
char LICENSE[] SEC("license") = "Dual MIT/GPL";
