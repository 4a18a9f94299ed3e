# Alerts for Prometheus, on nodes that are scraped as the job "psmr".
groups:
  - name: psmr
    rules:
      - alert: PsmrNodeDown
        expr: up{job="psmr"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} does not answer'
          description: 'Start the node, or read its log. `psmr status` says how many more may fail.'

      - alert: PsmrNodeUnhealthy
        expr: psmr_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} runs, but does not do its part'
          description: 'Its /health and `psmr status` say why. Stop no other node meanwhile.'

      - alert: PsmrReplicasDiffer
        expr: psmr_replicas_differing > 0
        labels:
          severity: critical
        annotations:
          summary: 'The state of {{ $labels.instance }} differs from that of another replica'
          description: 'Run `psmr check`, keep copies of the folders, and wipe the replica that is outvoted.'

      - alert: PsmrStoreNearlyFull
        expr: max without (instance) (psmr_used_bytes / psmr_limit_bytes) >= 0.9
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: 'The service holds {{ $value | humanizePercentage }} of its limit'
          description: 'Delete data, or if every replica has the memory, raise the limit with `psmr limit`.'

      - alert: PsmrDiskNearlyFull
        expr: psmr_disk_free_bytes < psmr_folder_bytes or psmr_disk_free_bytes < clamp_max(psmr_disk_size_bytes / 10, 4 * 2^30)
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: 'The disk of {{ $labels.instance }} has {{ $value | humanize1024 }}B left'
          description: 'Make room, but delete nothing in the data folder. A node stops when its disk is full.'

      - alert: PsmrCertificateExpiring
        expr: (psmr_certificate_expiry_timestamp_seconds - time()) / 86400 < 30
        labels:
          severity: warning
        annotations:
          summary: 'The certificate of {{ $labels.instance }} has {{ $value | printf "%.0f" }} days left'
          description: 'Run `psmr cert renew node NAME`, and give the node that file.'

      - alert: PsmrFileUnusable
        expr: psmr_unusable_files > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} cannot reload a certificate or the password'
          description: 'Mend the file that `psmr status` names. Until then the node could not restart.'
