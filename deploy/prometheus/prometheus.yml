# A whole configuration for one relay on this host. To an existing Prometheus, add the rule file and the job.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: mcrelay
    static_configs:
      - targets: ["127.0.0.1:9464"]
        # With store.redis, both nodes of a pair get the same name here, and no other node does.
        labels: {pair: first}
