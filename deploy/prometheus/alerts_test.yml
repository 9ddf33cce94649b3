# promtool test rules alerts_test.yml
# In each case the instance "bad" must raise the alert, and those that come close must not. A sample is a minute.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="bad", job="mcrelay"}', values: 1 0 0}
      - {series: 'up{instance="restarted", job="mcrelay"}', values: 1 0 1}
      - {series: 'up{instance="other", job="node"}', values: 0 0 0}
    alert_rule_test:
      - {alertname: McrelayDown, eval_time: 1m}
      - alertname: McrelayDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, job: mcrelay, severity: critical}
            exp_annotations: {summary: "mcrelayd on bad does not answer, so no session can start."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_ready{instance="bad"}', values: 1 0 0}
      - {series: 'mcrelay_ready{instance="restarted"}', values: 1 0 1}
      - {series: 'mcrelay_ready{instance="portless"}', values: 1 0 0}
      - {series: 'mcrelay_network_up{instance="portless"}', values: 1 0 0}
    alert_rule_test:
      - {alertname: McrelayDataplaneDown, eval_time: 1m}
      - alertname: McrelayDataplaneDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "bad has no dataplane."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_received_packets_total{instance="bad"}', values: 90 5 90 5 90 5}
      - {series: 'mcrelay_received_packets_total{instance="upgraded"}', values: 90 5 90 180 270 360}
    alert_rule_test:
      - {alertname: McrelayDataplaneRestarting, eval_time: 4m}
      - {alertname: McrelayDataplaneRestarting, eval_time: 20m}
      - alertname: McrelayDataplaneRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "The dataplane on bad keeps restarting."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_port_up{instance="bad", device="eth1"}', values: 1 0 0}
      - {series: 'mcrelay_port_up{instance="bad", device="eth2"}', values: 1 1 1}
    alert_rule_test:
      - {alertname: McrelayLinkDown, eval_time: 1m}
      - alertname: McrelayLinkDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, device: eth1, severity: critical}
            exp_annotations: {summary: "eth1 on bad has no link."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_network_up{instance="bad"}', values: 1 0 0}
      - {series: 'mcrelay_network_up{instance="restored"}', values: 1 0 1}
    alert_rule_test:
      - {alertname: McrelayNetworkBroken, eval_time: 1m}
      - alertname: McrelayNetworkBroken
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "bad cannot bring back a port, an address or a route."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_port_link_changes_total{instance="bad", device="eth1"}', values: 0+2x15}
      - {series: 'mcrelay_port_link_changes_total{instance="replugged", device="eth1"}', values: 0 2x14}
    alert_rule_test:
      - alertname: McrelayLinkFlapping
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, device: eth1, severity: warning}
            exp_annotations: {summary: "The link of eth1 on bad comes and goes."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_store_up{instance="bad"}', values: 1 0 0}
      - {series: 'mcrelay_store_up{instance="recovered"}', values: 1 0 1}
    alert_rule_test:
      - {alertname: McrelayStoreDown, eval_time: 1m}
      - alertname: McrelayStoreDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "bad cannot write its store."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_checkpoint_age_seconds{instance="bad"}', values: 4+60x3}
      - {series: 'mcrelay_checkpoint_age_seconds{instance="good"}', values: 4x3}
    alert_rule_test:
      - alertname: McrelayCheckpointStale
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "A power cut on bad would lose over a minute of usage."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_config_last_reload_successful{instance="bad"}', values: 1 0x5}
      - {series: 'mcrelay_config_last_reload_successful{instance="corrected"}', values: 1 0 0 1x3}
    alert_rule_test:
      - {alertname: McrelayReloadRefused, eval_time: 5m}
      - alertname: McrelayReloadRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "bad refused its configuration file, and would not start with it."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_state_lost{instance="bad"}', values: 0 1}
      - {series: 'mcrelay_state_lost{instance="good"}', values: 0 0}
    alert_rule_test:
      - {alertname: McrelayStateLost, eval_time: 0m}
      - alertname: McrelayStateLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "bad has lost stored state, and may lack usage records."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_draining{instance="bad"}', values: 1x120}
      - {series: 'mcrelay_draining{instance="upgraded"}', values: 1x60 0x60}
    alert_rule_test:
      - {alertname: McrelayLeftDraining, eval_time: 119m}
      - alertname: McrelayLeftDraining
        eval_time: 2h
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "bad has refused new sessions for two hours."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_msrp_certificate_expiry_timestamp_seconds{instance="bad"}', values: '1123200'}
      - {series: 'mcrelay_msrp_certificate_expiry_timestamp_seconds{instance="good"}', values: '1296000'}
    alert_rule_test:
      - alertname: McrelayCertificateExpiring
        eval_time: 1m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "The MSRP certificate of bad has less than 14 days left."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_sessions{instance="bad", kind="tunnel", state="active"}', values: 60x5}
      - {series: 'mcrelay_sessions{instance="bad", kind="group", state="offered"}', values: 31x5}
      - {series: 'mcrelay_max_sessions{instance="bad"}', values: 100x5}
      - {series: 'mcrelay_sessions{instance="good", kind="tunnel", state="active"}', values: 91x5}
      - {series: 'mcrelay_max_sessions{instance="good"}', values: 102x5}
    alert_rule_test:
      - {alertname: McrelayNearlyFull, eval_time: 4m}
      - alertname: McrelayNearlyFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "bad has over 90% of the sessions that it can hold."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_worker_busy_seconds_total{instance="bad", worker="0"}', values: 0+45x15}
      - {series: 'mcrelay_worker_busy_seconds_total{instance="bad", worker="1"}', values: 0+51x15}
    alert_rule_test:
      - alertname: McrelayWorkerBusy
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, worker: "1", severity: warning}
            exp_annotations: {summary: "Worker 1 on bad is over 80% busy."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_port_missed_packets_total{instance="bad", device="eth1"}', values: 0+120x15}
      - {series: 'mcrelay_port_missed_packets_total{instance="burst", device="eth1"}', values: 0x12 9000x2}
    alert_rule_test:
      - alertname: McrelayPortMissingPackets
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, device: eth1, severity: critical}
            exp_annotations: {summary: "eth1 on bad loses packets before a worker takes them."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_dropped_packets_total{instance="bad", reason="transmit_queue_full"}', values: 0+120x15}
      - {series: 'mcrelay_dropped_packets_total{instance="bad", reason="rate_limit"}', values: 0+9000x15}
    alert_rule_test:
      - alertname: McrelayCongested
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, reason: transmit_queue_full, severity: critical}
            exp_annotations: {summary: "bad drops packets as transmit_queue_full."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_msrp_closed_connections_total{instance="bad", reason="crowded"}', values: 0+1x15}
      - {series: 'mcrelay_msrp_closed_connections_total{instance="bad", reason="hung_up"}', values: 0+900x15}
    alert_rule_test:
      - alertname: McrelayConnectionsCrowded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, reason: crowded, severity: warning}
            exp_annotations: {summary: "The message relay on bad has no room for new connections."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_sessions_ended_total{instance="bad", reason="preempted"}', values: 0 0 1x20}
      - {series: 'mcrelay_sessions_ended_total{instance="bad", reason="deleted"}', values: 0+9x22}
    alert_rule_test:
      - {alertname: McrelaySessionsPreempted, eval_time: 1m}
      - {alertname: McrelaySessionsPreempted, eval_time: 15m}
      - alertname: McrelaySessionsPreempted
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, reason: preempted, severity: warning}
            exp_annotations: {summary: "bad ended sessions to make room for emergencies."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_dropped_packets_total{instance="bad", reason="no_route"}', values: 0+900x15}
      - {series: 'mcrelay_dropped_packets_total{instance="bad", reason="no_next_hop"}', values: 0+300x15}
      - {series: 'mcrelay_dropped_packets_total{instance="bad", reason="no_session"}', values: 0+9000x15}
    alert_rule_test:
      - alertname: McrelayPartiesUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, reason: no_route, severity: warning}
            exp_annotations: {summary: "bad drops packets as no_route."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_api_requests_total{instance="bad", method="Offer", status="ok"}', values: 0+90x15}
      - series: 'mcrelay_api_requests_total{instance="bad", method="ng.offer", status="resource_exhausted"}'
        values: 0+10x15
      - {series: 'mcrelay_api_requests_total{instance="bad", method="ng.ping", status="ok"}', values: 0+9000x15}
      - {series: 'mcrelay_draining{instance="bad"}', values: 0x15}
      - series: 'mcrelay_api_requests_total{instance="draining", method="Offer", status="resource_exhausted"}'
        values: 0+90x15
      - {series: 'mcrelay_draining{instance="draining"}', values: 1x15}
      - series: 'mcrelay_api_requests_total{instance="standby", method="Offer", status="unavailable"}'
        values: 0+90x15
      - {series: 'mcrelay_standby{instance="standby"}', values: 1x15}
      - series: 'mcrelay_api_requests_total{instance="misused", method="Offer", status="invalid_argument"}'
        values: 0+90x15
    alert_rule_test:
      - alertname: McrelayRequestsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations: {summary: "bad fails 10% of its offers and answers."}

  - interval: 1m
    input_series:
      - series: 'mcrelay_api_request_duration_seconds_bucket{instance="bad", method="Answer", le="0.25"}'
        values: 0+95x15
      - series: 'mcrelay_api_request_duration_seconds_bucket{instance="bad", method="Answer", le="1"}'
        values: 0+100x15
      - series: 'mcrelay_api_request_duration_seconds_bucket{instance="bad", method="Answer", le="+Inf"}'
        values: 0+100x15
      - series: 'mcrelay_api_request_duration_seconds_bucket{instance="watched", method="MeasureRates", le="0.25"}'
        values: 0x15
      - series: 'mcrelay_api_request_duration_seconds_bucket{instance="watched", method="MeasureRates", le="1"}'
        values: 0+60x15
      - series: 'mcrelay_api_request_duration_seconds_bucket{instance="watched", method="MeasureRates", le="+Inf"}'
        values: 0+60x15
    alert_rule_test:
      - {alertname: McrelayRequestsSlow, eval_time: 10m}
      - alertname: McrelayRequestsSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "One in 100 offers and answers on bad takes over 250 ms."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_msrp_undelivered_messages_total{instance="bad"}', values: 0+60x20}
      - {series: 'mcrelay_msrp_messages_total{instance="bad"}', values: 0+600x20}
      - {series: 'mcrelay_msrp_undelivered_messages_total{instance="busy"}', values: 0+60x20}
      - {series: 'mcrelay_msrp_messages_total{instance="busy"}', values: 0+6000x20}
      - {series: 'mcrelay_msrp_undelivered_messages_total{instance="quiet"}', values: 0+1x20}
      - {series: 'mcrelay_msrp_messages_total{instance="quiet"}', values: 0+2x20}
    alert_rule_test:
      - alertname: McrelayMessagesUndelivered
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "Messages that bad accepted do not reach their receivers."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_sessions_ended_total{instance="bad", reason="dataplane_lost"}', values: 0 0 7x20}
      - {series: 'mcrelay_sessions_ended_total{instance="bad", reason="idle"}', values: 0+9x22}
    alert_rule_test:
      - {alertname: McrelaySessionsLost, eval_time: 1m}
      - {alertname: McrelaySessionsLost, eval_time: 15m}
      - alertname: McrelaySessionsLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, reason: dataplane_lost, severity: warning}
            exp_annotations: {summary: "bad lost sessions in a restart of its dataplane."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_standby{instance="a1", pair="bad"}', values: 0 stale}
      - {series: 'mcrelay_redis_in_step{instance="a1", pair="bad"}', values: 1 stale}
      - {series: 'mcrelay_standby{instance="a2", pair="bad"}', values: 1x3}
      - {series: 'mcrelay_redis_in_step{instance="a2", pair="bad"}', values: 1x3}
      - {series: 'mcrelay_standby{instance="b1", pair="good"}', values: 0 1 1}
      - {series: 'mcrelay_redis_in_step{instance="b1", pair="good"}', values: 1x3}
      - {series: 'mcrelay_standby{instance="b2", pair="good"}', values: 1 1 0}
      - {series: 'mcrelay_redis_in_step{instance="b2", pair="good"}', values: 1x3}
    alert_rule_test:
      - {alertname: McrelayNoActiveNode, eval_time: 1m}
      - alertname: McrelayNoActiveNode
        eval_time: 2m
        exp_alerts:
          - exp_labels: {pair: bad, severity: critical}
            exp_annotations: {summary: "Every node of the pair bad that answers is a standby."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_standby{instance="a1", pair="bad"}', values: 0x3}
      - {series: 'mcrelay_redis_in_step{instance="a1", pair="bad"}', values: 1x3}
      - {series: 'mcrelay_standby{instance="a2", pair="bad"}', values: 1 0 0}
      - {series: 'mcrelay_redis_in_step{instance="a2", pair="bad"}', values: 1x3}
      - {series: 'mcrelay_standby{instance="b1", pair="good"}', values: 0x3}
      - {series: 'mcrelay_redis_in_step{instance="b1", pair="good"}', values: 1x3}
      - {series: 'mcrelay_standby{instance="b2", pair="good"}', values: 1x3}
      - {series: 'mcrelay_redis_in_step{instance="b2", pair="good"}', values: 1x3}
      - {series: 'mcrelay_standby{instance="alone1"}', values: 0x3}
      - {series: 'mcrelay_standby{instance="alone2"}', values: 0x3}
    alert_rule_test:
      - {alertname: McrelayTwoActiveNodes, eval_time: 1m}
      - alertname: McrelayTwoActiveNodes
        eval_time: 2m
        exp_alerts:
          - exp_labels: {pair: bad, severity: critical}
            exp_annotations: {summary: "Both nodes of the pair bad are active."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_redis_in_step{instance="bad"}', values: 1 0 0}
      - {series: 'mcrelay_redis_in_step{instance="reconnected"}', values: 1 0 1}
    alert_rule_test:
      - {alertname: McrelayRedisBehind, eval_time: 1m}
      - alertname: McrelayRedisBehind
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "bad is not in step with Redis, so a takeover would lose sessions or usage."}

  - interval: 1m
    input_series:
      - {series: 'mcrelay_redis_fenced{instance="bad"}', values: 0 1 1}
      - {series: 'mcrelay_redis_fenced{instance="demoted"}', values: 0 1 0}
    alert_rule_test:
      - {alertname: McrelayFenced, eval_time: 1m}
      - alertname: McrelayFenced
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations: {summary: "bad stood down by itself."}
