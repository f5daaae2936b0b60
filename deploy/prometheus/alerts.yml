# A failure's counter appears only with the first failure, already above zero, so `increase` alone
# would miss it. The rule on writes therefore also looks for a series that is new on a peer
# that is not.
groups:
  - name: tidings
    rules:
      - alert: TidingsPeerDown
        expr: up{job="tidings"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          remedy: See `systemctl status tidings` there, and the target's error in Prometheus.

      # Not tidings_ready, which is always 1 on the first peer of a network.
      - alert: TidingsPeerAlone
        expr: tidings_neighbours == 0 and on (job) count by (job) (up) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no neighbour."
          remedy: Check its seeds, its secret and the firewall. Its log says which.

      - alert: TidingsReadsFailingOrStale
        expr: >-
          sum without (outcome) (rate(tidings_reads_total{outcome=~"old|unreachable|overloaded"}[5m]))
          / sum without (outcome) (rate(tidings_reads_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the reads at {{ $labels.instance }} get an old copy or no answer."
          remedy: Look for a publisher that is down, a split network or an overloaded peer.

      - alert: TidingsWritesNotStored
        expr: >-
          increase(tidings_writes_total{outcome=~"disk-full|store-failed"}[15m]) > 0
          or (
            tidings_writes_total{outcome=~"disk-full|store-failed"}
            unless last_over_time(tidings_writes_total[1h] offset 15m)
            and on (job, instance) up offset 15m
          )
        labels: {severity: critical}
        annotations:
          summary: "Writes through {{ $labels.instance }} fail with {{ $labels.outcome }}."
          remedy: Check the disk of this peer, and of the publisher that it wrote to.

      - alert: TidingsLinksRefused
        expr: >-
          rate(tidings_connections_closed_total{cause=~"wrong-secret|incompatible"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Links of {{ $labels.instance }} keep ending with {{ $labels.cause }}."
          remedy: Its log names the other end, which has another secret or version.

      - alert: TidingsPeerRestarting
        expr: changes(process_start_time_seconds{job="tidings"}[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has restarted over 3 times in 15 minutes."
          remedy: See `journalctl --unit tidings` there.
