# Both parties on one host. Only the two one-shot steps ever see both parties' secrets.
name: fairpremium

x-image: &image
  build: .
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-ttp-database: &ttp-database
  FAIRPREMIUM_TTP_DATABASE_URL: postgresql://fairpremium@ttp-db/fairpremium
  FAIRPREMIUM_TTP_DATABASE_PASSWORD_FILE: /srv/ttp-password/password

x-insurer-database: &insurer-database
  FAIRPREMIUM_INSURER_DATABASE_URL: postgresql://fairpremium@insurer-db/fairpremium
  FAIRPREMIUM_INSURER_DATABASE_PASSWORD_FILE: /srv/insurer-password/password

x-postgres: &postgres
  image: postgres:17
  restart: unless-stopped
  depends_on:
    passwords: { condition: service_completed_successfully }
  environment:
    POSTGRES_USER: fairpremium
    POSTGRES_PASSWORD_FILE: /srv/password/password
  healthcheck:
    # Over TCP, which stays closed while the first start is still creating the database.
    test: [CMD, pg_isready, --host, 127.0.0.1, --username, fairpremium]
    interval: 3s
    retries: 40

services:
  passwords:
    <<: *image
    command: [compose, passwords, /srv/ttp-password/password, /srv/insurer-password/password]
    network_mode: none
    volumes:
      - ttp-password:/srv/ttp-password
      - insurer-password:/srv/insurer-password

  ttp-db:
    <<: *postgres
    networks: [ttp-private]
    volumes:
      - ttp-data:/var/lib/postgresql/data
      - ttp-password:/srv/password:ro

  insurer-db:
    <<: *postgres
    networks: [insurer-private]
    volumes:
      - insurer-data:/var/lib/postgresql/data
      - insurer-password:/srv/password:ro

  setup:
    <<: *image
    command:
      - compose
      - pair
      - --ttp-dir=/srv/ttp
      - --insurer-dir=/srv/insurer
      - --out=/srv/users
      - --ttp-url=https://ttp:8444
      - --public-ttp-url=https://127.0.0.1:8444
      - --public-insurer-url=https://127.0.0.1:8443
    environment:
      <<: [*ttp-database, *insurer-database]
    depends_on:
      ttp-db: { condition: service_healthy }
      insurer-db: { condition: service_healthy }
    networks: [ttp-private, insurer-private]
    volumes:
      - ttp-keys:/srv/ttp
      - ttp-password:/srv/ttp-password:ro
      - insurer-keys:/srv/insurer
      - insurer-password:/srv/insurer-password:ro
      - users:/srv/users

  ttp:
    <<: *image
    command: [ttp, serve, --dir=/srv/ttp, --host=0.0.0.0, --port=8444, --self-report-port=8445]
    environment:
      <<: *ttp-database
      # The address in the links of invited people.
      FAIRPREMIUM_TTP_SELF_REPORT_URL: https://127.0.0.1:8445
    init: true
    restart: unless-stopped
    stop_grace_period: 20s
    depends_on:
      setup: { condition: service_completed_successfully }
    healthcheck:
      test: [CMD, fairpremium, compose, probe, --dir=/srv/ttp, --port=8444]
      interval: 10s
      start_period: 60s
    networks: [ttp-private, between]
    ports: ["127.0.0.1:8444:8444", "127.0.0.1:8445:8445"]
    volumes:
      - ttp-keys:/srv/ttp
      - ttp-password:/srv/ttp-password:ro

  insurer:
    <<: *image
    command: [insurer, serve, --dir=/srv/insurer, --host=0.0.0.0, --port=8443]
    environment: *insurer-database
    init: true
    restart: unless-stopped
    stop_grace_period: 20s
    depends_on:
      setup: { condition: service_completed_successfully }
    healthcheck:
      test: [CMD, fairpremium, compose, probe, --dir=/srv/insurer, --port=8443]
      interval: 10s
      start_period: 60s
    networks: [insurer-private, between]
    ports: ["127.0.0.1:8443:8443"]
    volumes:
      - insurer-keys:/srv/insurer
      - insurer-password:/srv/insurer-password:ro

networks:
  between: {}
  ttp-private: { internal: true }
  insurer-private: { internal: true }

volumes:
  ttp-keys: {}
  ttp-data: {}
  ttp-password: {}
  insurer-keys: {}
  insurer-data: {}
  insurer-password: {}
  users: {}
