-- A Wireshark dissector for LDN's labels, packed frames and probes, and for the comments of `ldnctl capture`.
-- Copy it into the personal Lua plugins folder, or give `-X lua_script:ldn.lua`.

local labels = Proto("ldn", "LDN labels")
local probe = Proto("ldnprobe", "LDN probe")
local packed = Proto("ldnpacked", "LDN packed frame")
local sighting = Proto("ldncapture", "LDN capture")

local CYCLE, LINK, SERVICE, TIME, ROUTING, FORK = 0xf, 0xe, 0xd, 0xc, 0xb, 0xa
local CLASSES = { [0] = "cyclic", "cyclic, timed", "rate", "deadline" }
local RATE, DEADLINE = 2, 3
local LOCKS = { [0] = "free", "reference", "acquiring", "locked" }

-- Declares a protocol's fields from { name, constructor, label, ... }, and returns them by name.
local function declare(protocol, list)
    local by_name, all = {}, {}
    for index, entry in ipairs(list) do
        all[index] = entry[2](protocol.name:lower() .. "." .. entry[1], entry[3], entry[4], entry[5], entry[6])
        by_name[entry[1]] = all[index]
    end
    protocol.fields = all
    return by_name
end

local field = declare(labels, {
    { "cycle", ProtoField.uint32, "Cycle", base.DEC, nil, 0x0ffff000 },
    { "reservation", ProtoField.uint32, "Reservation", base.DEC, nil, 0x0ffff000 },
    { "class", ProtoField.uint32, "Class", base.DEC, CLASSES, 0xc00 },
    { "late", ProtoField.bool, "Late", 32, nil, 0x200 },
    { "ttl", ProtoField.uint8, "TTL" },
    { "link", ProtoField.uint32, "Link", base.DEC, nil, 0x0ffff000 },
    { "branch", ProtoField.uint32, "Branch, by the link", base.DEC, nil, 0x0ffff000 },
    { "elapsed", ProtoField.uint32, "Elapsed time, ns" },
    { "budget", ProtoField.uint32, "Budget left, ns" },
    { "destination", ProtoField.uint32, "Egress gateway", base.HEX },
    { "distance", ProtoField.uint32, "Distance" },
    { "service", ProtoField.uint32, "Service", base.DEC, nil, 0x0ffff000 },
    { "member", ProtoField.uint32, "Replica", base.DEC, nil, 0xe00 },
    { "priority", ProtoField.uint8, "Priority of the sender's tag" },
    { "sequence", ProtoField.uint32, "Sequence number", base.DEC, nil, 0x0fffffff },
})
local malformed = ProtoExpert.new("ldn.malformed", "The labels are cut short, or of no known kind",
    expert.group.MALFORMED, expert.severity.ERROR)
labels.experts = { malformed }

local mpls, ip, ethernet = Dissector.get("mpls"), Dissector.get("ip"), Dissector.get("eth_withoutfcs")

-- Adds the entries below the top one. Returns where the payload starts and whether a service
-- label came before it, or nothing if the stack is malformed.
local function add_entries(tvb, tree, class)
    local wide = class == DEADLINE and { field.budget, field.destination, field.distance } or { field.elapsed }
    local at, forks = 4, {}
    while tvb(at - 4, 4):bitfield(23, 1) == 0 do
        while #forks > 0 and forks[#forks].ends <= at do
            tree = table.remove(forks).parent
        end
        local kind = at + 4 <= tvb:len() and tvb(at, 1):bitfield(0, 4)
        if kind == LINK then
            tree:add(field.link, tvb(at, 4))
            at = at + 4
        elseif kind == FORK then
            local entries = tvb(at, 4):bitfield(20, 3) * 256 + tvb(at + 3, 1):uint()
            table.insert(forks, { parent = tree, ends = at + 4 + 4 * entries })
            tree = tree:add(field.branch, tvb(at, 4))
            at = at + 4
        elseif kind == SERVICE and #forks > 0 then
            tree:add(field.service, tvb(at, 4))
            at = at + 4
        elseif at + 8 > tvb:len() then
            return
        elseif (kind == TIME or kind == ROUTING) and #wide > 0 then
            tree:add(table.remove(wide, 1), tvb(at, 8), tvb(at, 4):bitfield(4, 16) * 65536 + tvb(at + 4, 4):bitfield(4, 16))
            at = at + 8
        elseif kind == SERVICE then
            tree:add(field.service, tvb(at, 4))
            tree:add(field.member, tvb(at, 4))
            tree:add(field.priority, tvb(at + 3, 1), 7 - tvb(at + 3, 1):bitfield(4, 3))
            tree:add(field.sequence, tvb(at + 4, 4))
            return at + 8, true
        else
            return
        end
    end
    return at, false
end

-- Nothing on the wire says what a service carries, so take it for IP only if its length agrees.
local function is_ip(payload)
    local version = payload:len() >= 20 and payload(0, 1):bitfield(0, 4)
    local length = version == 4 and payload(2, 2):uint() or version == 6 and payload(4, 2):uint() + 40
    return length and length <= payload:reported_len() and payload:reported_len() <= math.max(length, 46)
end

function labels.dissector(tvb, pinfo, root)
    if tvb:len() < 4 or tvb(0, 1):bitfield(0, 4) ~= CYCLE then
        pcall(mpls.call, mpls, tvb, pinfo, root)
        return tvb:len()
    end
    pinfo.cols.protocol = "LDN"
    local top, tree = tvb(0, 4), root:add(labels, tvb())
    local class = top:bitfield(20, 2)
    tree:add(field.class, top)
    if class ~= DEADLINE then
        tree:add(class == RATE and field.reservation or field.cycle, top)
    end
    tree:add(field.late, top)
    tree:add(field.ttl, tvb(3, 1))
    local length, is_served = add_entries(tvb, tree, class)
    if not length then
        tree:add_proto_expert_info(malformed)
    elseif length < tvb:len() then
        tree:set_len(length)
        local payload = tvb(length):tvb()
        local inner = is_served and not is_ip(payload) and ethernet or ip
        -- A fault in the payload has been shown by then, and is none of ours.
        pcall(inner.call, inner, payload, pinfo, root)
    end
    return tvb:len()
end

local packed_field = declare(packed, {
    { "length", ProtoField.uint16, "Bytes of entries" },
    { "entry", ProtoField.uint16, "Packet, with its labels, of length" },
})

local function add_packets(tvb, pinfo, root)
    local tree, at, count = root:add(packed, tvb()), 6, 0
    local last = tvb:len() >= 6 and 6 + tvb(4, 2):uint()
    if last then
        tree:add(packed_field.length, tvb(4, 2))
    end
    while last and at + 2 <= math.min(last, tvb:len()) do
        local length = tvb(at, 2):uint()
        if length < 8 or at + 2 + length > math.min(last, tvb:len()) then
            break
        end
        labels.dissector:call(tvb(at + 2, length):tvb(), pinfo, tree:add(packed_field.entry, tvb(at, 2)))
        at, count = at + 2 + length, count + 1
    end
    if at ~= last or count == 0 or count > 64 then
        tree:add_proto_expert_info(malformed)
    end
    pinfo.cols.protocol, pinfo.cols.info = "LDN", count .. " packets in one frame"
    return tvb:len()
end

-- Each field's size follows its label.
local PROBE = {
    { "version", ProtoField.uint8, "Version", size = 1 },
    { "lock", ProtoField.uint8, "Clock", base.DEC, LOCKS, size = 1 },
    { "hops", ProtoField.uint8, "Links from the reference", size = 1 },
    { "link", ProtoField.uint16, "Port's label", size = 2 },
    { "sender", ProtoField.uint64, "Sender", base.HEX, size = 8 },
    { "cycle_ns", ProtoField.uint32, "Cycle length, ns", size = 4 },
    { "interval_ns", ProtoField.uint32, "Interval, ns", size = 4 },
    { "sent_ns", ProtoField.int64, "Cycle clock, ns", size = 8 },
    { "heard", ProtoField.uint64, "Heard from", base.HEX, size = 8 },
    { "gap_ns", ProtoField.int64, "Least arrival less sending time, ns", size = 8 },
    { "reference", ProtoField.uint64, "Reference", base.HEX, size = 8 },
    { "epoch", ProtoField.uint32, "Reference's epoch", size = 4 },
    { "name", ProtoField.string, "Name", base.UNICODE },
    { "queue_step_ns", ProtoField.uint32, "One level of a queue, ns" },
    { "queue_to", ProtoField.uint32, "Queue towards", base.HEX },
    { "queue_level", ProtoField.uint8, "Level" },
    { "lead", ProtoField.int64, "The network's cycle number less its own" },
    { "span_ns", ProtoField.uint32, "Its cyclic packets end by, ns" },
    { "packs_up_to", ProtoField.uint16, "It packs, up to an MTU of" },
}
local probe_field = declare(probe, PROBE)
local NAME, QUEUES, BEAT, PACKS = 61, 1, 2, 3
local json = Dissector.get("json")

function probe.dissector(tvb, pinfo, root)
    if tvb:len() > 4 and tvb(0, 3):string() == "LAN" then
        pcall(json.call, json, tvb(4):tvb(), pinfo, root)
        pinfo.cols.protocol, pinfo.cols.info = "LDN", "Beacon of an edge port"
        return tvb:len()
    end
    if tvb:len() >= 4 and tvb(0, 4):string() == "LDNP" then
        return add_packets(tvb, pinfo, root)
    end
    if tvb:len() < NAME or tvb(0, 3):string() ~= "LDN" then
        return 0
    end
    pinfo.cols.protocol = "LDN"
    local tree, at = root:add(probe, tvb()), 3
    for _, entry in ipairs(PROBE) do
        if entry.size then
            tree:add(probe_field[entry[1]], tvb(at, entry.size))
            at = at + entry.size
        end
    end
    local length = math.min(tvb(NAME - 1, 1):uint(), tvb:len() - NAME)
    if length > 0 then
        tree:add_packet_field(probe_field.name, tvb(NAME, length), ENC_UTF_8)
        pinfo.cols.info = "Probe from " .. tvb(NAME, length):string(ENC_UTF_8)
    end
    at = NAME + length
    if at + 6 <= tvb:len() and tvb(at, 1):uint() == QUEUES then
        tree:add(probe_field.queue_step_ns, tvb(at + 2, 4))
        for entry = at + 6, math.min(at + 1 + 5 * tvb(at + 1, 1):uint(), tvb:len() - 5), 5 do
            tree:add(probe_field.queue_to, tvb(entry, 4)):add(probe_field.queue_level, tvb(entry + 4, 1))
        end
        at = at + 6 + 5 * tvb(at + 1, 1):uint()
    end
    if at + 13 <= tvb:len() and tvb(at, 1):uint() == BEAT then
        tree:add(probe_field.lead, tvb(at + 1, 8))
        tree:add(probe_field.span_ns, tvb(at + 9, 4))
        at = at + 13
    end
    if at + 3 <= tvb:len() and tvb(at, 1):uint() == PACKS then
        tree:add(probe_field.packs_up_to, tvb(at + 1, 2))
    end
    return tvb:len()
end

local sighting_field = declare(sighting, {
    { "fate", ProtoField.string, "Fate" },
    { "reason", ProtoField.string, "Dropped as" },
    { "cycle", ProtoField.uint64, "Router's cycle" },
    { "into_cycle_ns", ProtoField.uint32, "Time into that cycle, ns" },
})
local comment = Field.new("frame.comment")

function sighting.dissector(_, pinfo, root)
    local text = comment() and tostring(comment()) or ""
    local cycle, into = text:match("^%l+ .*cycle=(%d+) into_cycle_ns=(%d+)")
    if not cycle then
        return
    end
    local tree, reason = root:add(sighting), text:match(" reason=([%l_]+)")
    tree:add(sighting_field.fate, text:match("^%l+"))
    tree:add(sighting_field.cycle, UInt64.new(cycle))
    tree:add(sighting_field.into_cycle_ns, tonumber(into))
    if reason then
        tree:add(sighting_field.reason, reason)
        pinfo.cols.info:prepend("[dropped: " .. reason .. "] ")
    end
end

DissectorTable.get("ethertype"):add(0x8847, labels)
DissectorTable.get("ethertype"):add(0x88b5, probe)
register_postdissector(sighting)
