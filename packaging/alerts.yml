# Prometheus alert rules for `ldnctl metrics`. List this file under rule_files.
groups:
  - name: ldn
    rules:
      - alert: LdnRouterDown
        expr: ldn_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "ldnd on {{ $labels.instance }} does not answer"
      # By where packets first missed their cycle, so that only the router at fault is named.
      - alert: LdnLatePackets
        expr: rate(ldn_port_missed_packets_total[5m]) > 0.001 * rate(ldn_port_sent_packets_total[5m])
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Over 0.1% of the packets miss their cycle on {{ $labels.port }} of {{ $labels.instance }}"
      - alert: LdnClockUnlocked
        expr: ldn_clock_state{state="acquiring"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The cycle clock of {{ $labels.instance }} has lost its lock"
      # A router that is cut off becomes its own reference, so its clock's state does not show that.
      - alert: LdnNeighbourLost
        expr: ldn_mapping_settled == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no settled neighbour on {{ $labels.port }}"
      - alert: LdnReplicaPathDead
        expr: ldn_replica_dead == 1
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "Path {{ $labels.path }} of {{ $labels.flow }} delivers nothing to {{ $labels.instance }}"
      - alert: LdnLinkSlow
        expr: ldn_mapping_slow == 1
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "The link to {{ $labels.port }} of {{ $labels.instance }} is slower than planned"
      - alert: LdnLinkUnaligned
        expr: ldn_mapping_aligned == 0 and ldn_mapping_planned_shift
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The plan has slots on {{ $labels.port }} of {{ $labels.instance }}, whose neighbour has other cycles"
      - alert: LdnSeveralNeighbours
        expr: ldn_mapping_strangers > 0
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.instance }} hears more than one router; `ldnctl status` names them"
      - alert: LdnFlowBeyondItsDeclaration
        expr: rate(ldn_flow_policed_packets_total[5m]) + rate(ldn_flow_late_packets_total[5m]) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.flow }} sends more than it declares; `ldnctl status` on {{ $labels.instance }} says how much"
