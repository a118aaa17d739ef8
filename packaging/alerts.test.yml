# For `promtool test rules`: each alert fires for its fault, and not for a healthy router.
rule_files: [alerts.yml]
tests:
  - interval: 30s
    input_series:
      - { series: 'ldn_up{instance="ill"}', values: "0x20" }
      - { series: 'ldn_up{instance="well"}', values: "1x20" }
      - { series: 'ldn_port_sent_packets_total{instance="ill",port="a"}', values: "0+30000x20" }
      - { series: 'ldn_port_sent_packets_total{instance="well",port="a"}', values: "0+30000x20" }
      - { series: 'ldn_port_missed_packets_total{instance="ill",port="a"}', values: "0+60x20" }
      - { series: 'ldn_port_missed_packets_total{instance="well",port="a"}', values: "0+3x20" }
      - { series: 'ldn_clock_state{instance="ill",state="acquiring"}', values: "1x20" }
      - { series: 'ldn_clock_state{instance="well",state="acquiring"}', values: "0x20" }
      - { series: 'ldn_clock_state{instance="well",state="locked"}', values: "1x20" }
      - { series: 'ldn_mapping_settled{instance="ill",port="a"}', values: "0x20" }
      - { series: 'ldn_mapping_settled{instance="well",port="a"}', values: "1x20" }
      - { series: 'ldn_replica_dead{instance="ill",flow="f",path="1"}', values: "0x20" }
      - { series: 'ldn_replica_dead{instance="ill",flow="f",path="2"}', values: "1x20" }
      - { series: 'ldn_mapping_slow{instance="ill",port="a"}', values: "1x20" }
      - { series: 'ldn_mapping_slow{instance="well",port="a"}', values: "0x20" }
      - { series: 'ldn_mapping_aligned{instance="ill",port="a"}', values: "0x20" }
      - { series: 'ldn_mapping_planned_shift{instance="ill",port="a"}', values: "1x20" }
      - { series: 'ldn_mapping_aligned{instance="well",port="a"}', values: "0x20" }
      - { series: 'ldn_mapping_strangers{instance="ill",port="a"}', values: "1x20" }
      - { series: 'ldn_mapping_strangers{instance="well",port="a"}', values: "0x20" }
      - { series: 'ldn_flow_policed_packets_total{instance="ill",flow="f"}', values: "0x20" }
      - { series: 'ldn_flow_late_packets_total{instance="ill",flow="f"}', values: "0+9x20" }
      - { series: 'ldn_flow_policed_packets_total{instance="well",flow="f"}', values: "7x20" }
      - { series: 'ldn_flow_late_packets_total{instance="well",flow="f"}', values: "0x20" }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="LdnRouterDown",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnLatePackets",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnClockUnlocked",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnNeighbourLost",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnReplicaPathDead",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnLinkSlow",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnLinkUnaligned",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnSeveralNeighbours",instance="ill"}', value: 1 }
          - { labels: '{alertname="LdnFlowBeyondItsDeclaration",instance="ill"}', value: 1 }
