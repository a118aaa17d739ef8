/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Finds the flow that a key matches.
 *
 * Flows that look at the same header bits have the same *shape*, and share one hash lookup. So a
 * packet costs one lookup for each shape in use, however many flows there are. A bit filter in
 * front spares most packets that are not ours even that.
 */
#pragma once

#include "key.h"

#define MAX_FLOWS 131072
#define MAX_SHAPES 64
#define MAX_RANGES 64
#define FILTER_BITS 20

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
MAP(shapes, ARRAY, __u32, struct shapes, 1, 0);
MAP(filter, ARRAY, __u32, __u64, (1 << FILTER_BITS) / 64, 0);
MAP(exact, HASH, union key, struct rule, MAX_FLOWS, BPF_F_NO_PREALLOC);
MAP(ranged, HASH, union key, struct ranges, MAX_FLOWS, BPF_F_NO_PREALLOC);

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
