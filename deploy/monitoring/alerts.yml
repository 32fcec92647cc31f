groups:
  - name: qdistill
    rules:
      - alert: QdistillAbsent
        expr: absent(qdistill_link_connected)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No qdistill daemon is being scraped."
      - alert: QdistillLinkStopped
        expr: qdistill_link_stopped == 1
        labels: { severity: critical }
        annotations:
          summary: "Link {{ $labels.link }} needs its operator: see qdistill status."
      - alert: QdistillLinkDown
        expr: qdistill_link_connected == 0 and qdistill_link_stopped == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Link {{ $labels.link }} is down, so no key can be drawn."
      - alert: QdistillAuthenticationFailed
        expr: increase(qdistill_aborts_total{reason="authentication"}[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Messages on link {{ $labels.link }} were altered behind TLS, or the two pools differ."
      - alert: QdistillSourceUnhealthy
        expr: increase(qdistill_aborts_total{reason="source-health"}[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The source of link {{ $labels.link }} repeats itself, is biased, or does not fit its settings."
      - alert: QdistillErrorRateHigh
        expr: qdistill_error_rate > 0.08
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} has over 8% errors, which leaves little or no key."
      - alert: QdistillBlocksAborting
        expr: rate(qdistill_blocks_aborted_total[15m]) > 0.1 * rate(qdistill_blocks_ok_total[15m])
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} aborts more than one block for every ten that give key."
      - alert: QdistillNoNewKey
        expr: increase(qdistill_blocks_ok_total[30m]) == 0 and qdistill_stored_key_bytes < qdistill_stored_key_limit_bytes
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} has room for key, and has made none for an hour."
      - alert: QdistillKeyLow
        expr: qdistill_stored_key_bytes < 3200
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} has fewer than 100 keys of 256 bits left."
      - alert: QdistillAuthPoolLow
        expr: qdistill_auth_pool_bytes < 0.5 * qdistill_auth_pool_level_bytes
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Link {{ $labels.link }} spends pads faster than blocks refill them."
      - alert: QdistillEpsHigh
        expr: qdistill_accumulated_eps > 1e-3
        labels: { severity: warning }
        annotations:
          summary: "The failure probabilities of link {{ $labels.link }} add up to over 1e-3: lower eps_sec."
      - alert: QdistillCertificateExpiring
        expr: qdistill_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate in {{ $labels.file }} expires within 30 days."
