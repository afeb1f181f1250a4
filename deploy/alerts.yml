# Alert rules for Prometheus. The first needs the scrape job to be called espalier.
groups:
  - name: espalier
    rules:
      - alert: EspalierHostDown
        expr: >-
          up{job="espalier"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The host at {{ $labels.instance }} does not answer"
          description: "Its applications move to other hosts. What was started on it by hand does not."

      - alert: EspalierNatsDown
        expr: >-
          min by (instance) (espalier_nats_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The host at {{ $labels.instance }} has lost NATS"
          description: "Only its local calls work. See its leaf node."

      - alert: EspalierNatsFlapping
        expr: >-
          max by (instance) (increase(espalier_nats_reconnects_total[15m])) > 3
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The host at {{ $labels.instance }} keeps connecting to NATS again"
          description: "See the server's log for slow consumers or restarts."

      - alert: EspalierActorFailing
        expr: >-
          sum by (actor, name) (rate(espalier_actor_failed_calls_total[5m]))
          / sum by (actor, name) (rate(espalier_actor_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the calls to {{ $labels.name }} fail"
          description: "wash spy and wash logs show why."

      - alert: EspalierProviderFailing
        expr: >-
          sum by (provider, name, link_name) (rate(espalier_provider_failed_calls_total[5m]))
          / sum by (provider, name, link_name) (rate(espalier_provider_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the calls to the provider {{ $labels.name }} fail"
          description: "wash get links shows how its links fare."

      - alert: EspalierActorOverloaded
        expr: >-
          sum by (actor, name) (rate(espalier_actor_errors_total{kind="overloaded"}[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.name }} refuses calls, as it is overloaded"
          description: "Scale it up, or add a host."

      - alert: EspalierActorSlow
        expr: >-
          histogram_quantile(0.99, sum by (actor, name, le) (rate(espalier_actor_call_duration_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One call in a hundred to {{ $labels.name }} takes over 2.5 s"
          description: "A trace shows where the time goes."

      - alert: EspalierCallsFindNoTarget
        expr: >-
          sum by (from, to) (rate(espalier_sent_errors_total{kind=~"nobody_running|no_link|no_such_alias"}[5m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Calls from {{ $labels.from }} reach nobody"
          description: "wash doctor names the link or the part that is missing."

      - alert: EspalierProviderUnhealthy
        expr: >-
          espalier_provider_healthy == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The provider {{ $labels.name }} at {{ $labels.instance }} is not healthy"
          description: "wash get inventory has the reason."

      - alert: EspalierSchedulerStalled
        expr: >-
          max(espalier_scheduler_stalled) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The scheduler cannot work"
          description: "Nothing is started, stopped or healed. wash doctor has the reason."

      - alert: EspalierJetStreamFull
        expr: >-
          max(espalier_jetstream_full) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "JetStream is full, and guests' writes are refused"
          description: "Delete data, or raise max_file_store."

      - alert: EspalierRoleStopped
        expr: >-
          max by (role) (espalier_es_stopped) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.role }} has stopped, because its stores are out of step"
          description: "wash doctor says what does not agree, and wash es recover mends it."

      - alert: EspalierKeysStuck
        expr: >-
          max by (role) (espalier_es_stuck_keys) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Keys of {{ $labels.role }} take no commands"
          description: "It has failed to apply their events. Deploy a version that can, and run wash es dead retry --all."

      - alert: EspalierDeadLetters
        expr: >-
          max by (role) (espalier_es_dead_letters) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.role }} has dead letters"
          description: "wash es dead list says why."

      - alert: EspalierRoleBehind
        expr: >-
          max by (role) (espalier_es_lag_seconds) > 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.role }} is over a minute behind"
          description: "wash get links says what it waits for."
