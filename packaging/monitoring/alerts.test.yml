# promtool test rules alerts.test.yml.
rule_files: [alerts.yml]

tests:
  - name: a node that stays down, and not one that restarts
    interval: 1m
    input_series:
      - { series: 'up{job="psmr", instance="a"}', values: 1 0 1 0 0 }
    alert_rule_test:
      - { alertname: PsmrNodeDown, eval_time: 1m }
      - { alertname: PsmrNodeDown, eval_time: 3m }
      - alertname: PsmrNodeDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: psmr, instance: a, severity: critical }
            exp_annotations:
              summary: 'a does not answer'
              description: 'Start the node, or read its log. `psmr status` says how many more may fail.'

  - name: a node that stays unhealthy, and not an election
    interval: 1m
    input_series:
      - { series: 'psmr_healthy{job="psmr", instance="a"}', values: 1 0 1 0 0 }
    alert_rule_test:
      - { alertname: PsmrNodeUnhealthy, eval_time: 1m }
      - { alertname: PsmrNodeUnhealthy, eval_time: 3m }
      - alertname: PsmrNodeUnhealthy
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: psmr, instance: a, severity: critical }
            exp_annotations:
              summary: 'a runs, but does not do its part'
              description: 'Its /health and `psmr status` say why. Stop no other node meanwhile.'

  - name: replicas that differ, at once
    interval: 1m
    input_series:
      - { series: 'psmr_replicas_differing{job="psmr", instance="a"}', values: 0 1 }
    alert_rule_test:
      - { alertname: PsmrReplicasDiffer, eval_time: 0m }
      - alertname: PsmrReplicasDiffer
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: psmr, instance: a, severity: critical }
            exp_annotations:
              summary: 'The state of a differs from that of another replica'
              description: 'Run `psmr check`, keep copies of the folders, and wipe the replica that is outvoted.'

  - name: a store at nine tenths, once for all replicas
    interval: 1m
    input_series:
      - { series: 'psmr_used_bytes{job="psmr", instance="a"}', values: 89 89 90 90 }
      - { series: 'psmr_limit_bytes{job="psmr", instance="a"}', values: 100x3 }
      - { series: 'psmr_used_bytes{job="psmr", instance="b"}', values: 89 89 90 90 }
      - { series: 'psmr_limit_bytes{job="psmr", instance="b"}', values: 100x3 }
    alert_rule_test:
      - { alertname: PsmrStoreNearlyFull, eval_time: 1m }
      - alertname: PsmrStoreNearlyFull
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: psmr, severity: warning }
            exp_annotations:
              summary: 'The service holds 90% of its limit'
              description: 'Delete data, or if every replica has the memory, raise the limit with `psmr limit`.'

  - name: a large disk with under 4 GiB left
    interval: 1m
    input_series:
      - { series: 'psmr_disk_free_bytes{job="psmr", instance="a"}', values: 5368709120 5368709120 3221225472 3221225472 }
      - { series: 'psmr_disk_size_bytes{job="psmr", instance="a"}', values: 1099511627776x3 }
      - { series: 'psmr_folder_bytes{job="psmr", instance="a"}', values: 1000x3 }
    alert_rule_test:
      - { alertname: PsmrDiskNearlyFull, eval_time: 1m }
      - alertname: PsmrDiskNearlyFull
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: psmr, instance: a, severity: warning }
            exp_annotations:
              summary: 'The disk of a has 3GiB left'
              description: 'Make room, but delete nothing in the data folder. A node stops when its disk is full.'

  - name: a disk without room for the next checkpoint
    interval: 1m
    input_series:
      - { series: 'psmr_disk_free_bytes{job="psmr", instance="a"}', values: 2048x3 }
      - { series: 'psmr_disk_size_bytes{job="psmr", instance="a"}', values: 8192x3 }
      - { series: 'psmr_folder_bytes{job="psmr", instance="a"}', values: 2000 2000 3000 3000 }
    alert_rule_test:
      - { alertname: PsmrDiskNearlyFull, eval_time: 1m }
      - alertname: PsmrDiskNearlyFull
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: psmr, instance: a, severity: warning }
            exp_annotations:
              summary: 'The disk of a has 2kiB left'
              description: 'Make room, but delete nothing in the data folder. A node stops when its disk is full.'

  - name: a certificate in its last 30 days
    interval: 1m
    input_series:
      - { series: 'psmr_certificate_expiry_timestamp_seconds{job="psmr", instance="a"}', values: 2592090x2 }
    alert_rule_test:
      - { alertname: PsmrCertificateExpiring, eval_time: 1m }
      - alertname: PsmrCertificateExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: { job: psmr, instance: a, severity: warning }
            exp_annotations:
              summary: 'The certificate of a has 30 days left'
              description: 'Run `psmr cert renew node NAME`, and give the node that file.'

  - name: a file that stays unusable, and not one that is being copied
    interval: 1m
    input_series:
      - { series: 'psmr_unusable_files{job="psmr", instance="a"}', values: 0 1 0 1 1 }
    alert_rule_test:
      - { alertname: PsmrFileUnusable, eval_time: 1m }
      - alertname: PsmrFileUnusable
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: psmr, instance: a, severity: warning }
            exp_annotations:
              summary: 'a cannot reload a certificate or the password'
              description: 'Mend the file that `psmr status` names. Until then the node could not restart.'
