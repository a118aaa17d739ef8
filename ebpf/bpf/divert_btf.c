// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * The tc program for a kernel that describes its own structures with BTF. It sees whether any packet
 * asks for a time stamp, where the plain one knows only PTP and NTP.
 */
#define READS_KERNEL
#include "divert.c"
