# Prometheus rules for a streamdpc worker. List this file under rule_files.
groups:
  - name: streamdpc
    rules:
      - alert: StreamdpcIncident
        expr: sum(streamdpc_open_incidents) > 0
        for: 2m
        annotations:
          summary: "{{ $value }} incidents are open; the incident topic has their channels"
      - alert: StreamdpcSilentStream
        expr: topk by (partition) (1, streamdpc_silence_seconds) and on (partition) streamdpc_silent_streams > 0
        for: 5m
        annotations:
          summary: "{{ $labels.key }} has sent nothing for {{ $value | humanizeDuration }}"
      - alert: StreamdpcStalled
        expr: streamdpc_seconds_since_progress > 60 or absent(streamdpc_seconds_since_progress)
        for: 1m
        annotations:
          summary: "A worker makes no progress; its /readyz says why"
      - alert: StreamdpcLosesRows
        expr: increase(streamdpc_dead_letters_total[10m]) + increase(streamdpc_refused_rows_total[10m]) > 0
        annotations:
          summary: "Rows go unscored; the worker's log says why"
