# Scrapes both services. Each token file holds the output of `fairpremium PARTY token issue metrics`.
global:
  scrape_interval: 15s

scrape_configs:
  - job_name: fairpremium-insurer
    scheme: https
    authorization: { credentials_file: insurer-metrics.token }
    tls_config: { ca_file: ca.pem }
    static_configs:
      - targets: ["127.0.0.1:9443"]

  - job_name: fairpremium-ttp
    scheme: https
    authorization: { credentials_file: ttp-metrics.token }
    tls_config: { ca_file: ca.pem, cert_file: client.pem, key_file: client.key }
    static_configs:
      - targets: ["127.0.0.1:9444"]
