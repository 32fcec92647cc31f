# promtool test rules deploy/monitoring/alerts-test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'qdistill_link_connected{link="a"}', values: "1 0 1 1 0 0 0 0" }
      - { series: 'qdistill_link_stopped{link="a"}', values: "0x7" }
      - { series: 'qdistill_aborts_total{link="a", reason="authentication"}', values: "0 0 0 1x4" }
    alert_rule_test:
      - { alertname: QdistillLinkDown, eval_time: 3m, exp_alerts: [] }
      - alertname: QdistillLinkDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { link: a, severity: critical }
            exp_annotations: { summary: "Link a is down, so no key can be drawn." }
      - { alertname: QdistillAuthenticationFailed, eval_time: 2m, exp_alerts: [] }
      - alertname: QdistillAuthenticationFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: { link: a, reason: authentication, severity: critical }
            exp_annotations: { summary: "Messages on link a were altered behind TLS, or the two pools differ." }
