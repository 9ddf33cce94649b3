# Alerts for mcrelay, whose scrape job must be called "mcrelay". docs/alerts.md says what to do about each.
groups:
  - name: mcrelay-availability
    rules:
      - alert: McrelayDown
        expr: up{job="mcrelay"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "mcrelayd on {{ $labels.instance }} does not answer, so no session can start."
      - alert: McrelayDataplaneDown
        expr: mcrelay_ready == 0 unless mcrelay_network_up
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no dataplane."
      - alert: McrelayDataplaneRestarting
        expr: resets(mcrelay_received_packets_total[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "The dataplane on {{ $labels.instance }} keeps restarting."
      - alert: McrelayLinkDown
        expr: mcrelay_port_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} has no link."
      - alert: McrelayNetworkBroken
        expr: mcrelay_network_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot bring back a port, an address or a route."
      - alert: McrelayLinkFlapping
        expr: increase(mcrelay_port_link_changes_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "The link of {{ $labels.device }} on {{ $labels.instance }} comes and goes."
      - alert: McrelayStoreDown
        expr: mcrelay_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its store."
      - alert: McrelayStateLost
        expr: mcrelay_state_lost == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost stored state, and may lack usage records."
      - alert: McrelayCheckpointStale
        expr: mcrelay_checkpoint_age_seconds > 60
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A power cut on {{ $labels.instance }} would lose over a minute of usage."
      - alert: McrelayReloadRefused
        expr: mcrelay_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file, and would not start with it."
      - alert: McrelayLeftDraining
        expr: mcrelay_draining == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused new sessions for two hours."
      - alert: McrelayCertificateExpiring
        expr: mcrelay_msrp_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The MSRP certificate of {{ $labels.instance }} has less than 14 days left."

  # Only nodes with store.redis count. Where there are several pairs, each target needs the label "pair".
  - name: mcrelay-standby
    rules:
      - alert: McrelayNoActiveNode
        expr: min by (pair) (mcrelay_standby and mcrelay_redis_in_step) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Every node of the pair {{ $labels.pair }} that answers is a standby."
      - alert: McrelayTwoActiveNodes
        expr: count by (pair) (mcrelay_standby == 0 and mcrelay_redis_in_step) > 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Both nodes of the pair {{ $labels.pair }} are active."
      - alert: McrelayRedisBehind
        expr: mcrelay_redis_in_step == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not in step with Redis, so a takeover would lose sessions or usage."
      - alert: McrelayFenced
        expr: mcrelay_redis_fenced == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} stood down by itself."

  - name: mcrelay-capacity
    rules:
      - alert: McrelayNearlyFull
        expr: sum without (kind, state) (mcrelay_sessions) / mcrelay_max_sessions > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has over 90% of the sessions that it can hold."
      - alert: McrelayWorkerBusy
        expr: rate(mcrelay_worker_busy_seconds_total[5m]) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} on {{ $labels.instance }} is over 80% busy."
      - alert: McrelayPortMissingPackets
        expr: rate(mcrelay_port_missed_packets_total[5m]) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} loses packets before a worker takes them."
      - alert: McrelayCongested
        expr: rate(mcrelay_dropped_packets_total{reason=~"no_buffer|transmit_queue_full|host_queue_full"}[5m]) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}."
      - alert: McrelayConnectionsCrowded
        expr: rate(mcrelay_msrp_closed_connections_total{reason="crowded"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The message relay on {{ $labels.instance }} has no room for new connections."
      - alert: McrelaySessionsPreempted
        expr: increase(mcrelay_sessions_ended_total{reason="preempted"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} ended sessions to make room for emergencies."

  - name: mcrelay-calls
    rules:
      - alert: McrelayPartiesUnreachable
        expr: rate(mcrelay_dropped_packets_total{reason=~"no_route|no_next_hop"}[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}."
      # Only offers and answers count, since probes and pings would dilute the share.
      # A drain and a standby refuse on purpose.
      - alert: McrelayRequestsFailing
        expr: >
          sum without (method, status) (rate(mcrelay_api_requests_total{
            method=~"Offer|Answer|ng.offer|ng.answer", status=~"resource_exhausted|unavailable|internal"}[5m]))
          / sum without (method, status) (rate(mcrelay_api_requests_total{
            method=~"Offer|Answer|ng.offer|ng.answer"}[5m])) > 0.01
          unless (mcrelay_draining == 1 or mcrelay_standby == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its offers and answers."
      - alert: McrelayRequestsSlow
        expr: >
          histogram_quantile(0.99, sum without (method) (
            rate(mcrelay_api_request_duration_seconds_bucket{method=~"Offer|Answer|ng.offer|ng.answer"}[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One in 100 offers and answers on {{ $labels.instance }} takes over 250 ms."
      - alert: McrelayMessagesUndelivered
        expr: >
          rate(mcrelay_msrp_undelivered_messages_total[10m]) > 0.1
          and rate(mcrelay_msrp_undelivered_messages_total[10m]) > 0.05 * rate(mcrelay_msrp_messages_total[10m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Messages that {{ $labels.instance }} accepted do not reach their receivers."
      - alert: McrelaySessionsLost
        expr: increase(mcrelay_sessions_ended_total{reason="dataplane_lost"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lost sessions in a restart of its dataplane."
