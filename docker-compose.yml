# gbar on Postgres. Put POSTGRES_PASSWORD and GBAR_ADMIN_KEY in .env first: see docs/deployment.md.
services:
  gbar:
    build: .
    environment:
      GBAR_DATABASE_URL: postgresql://gbar@postgres/gbar
      # Outside the URL, where it would need escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env, for example to the output of openssl rand -hex 32}
      GBAR_ADMIN_KEY: ${GBAR_ADMIN_KEY:?set it in .env, for example to the output of openssl rand -hex 32}
      # Passed on if set.
      GBAR_SECRET_KEY:
      GBAR_PREVIOUS_SECRET_KEY:
      GBAR_PUBLIC_URL:
      GBAR_SMTP_HOST:
      GBAR_SMTP_PORT:
      GBAR_SMTP_SECURITY:
      GBAR_SMTP_USER:
      GBAR_SMTP_PASSWORD:
      GBAR_SMTP_FROM:
      GBAR_OIDC_ISSUER:
      GBAR_OIDC_CLIENT_ID:
      GBAR_OIDC_CLIENT_SECRET:
      GBAR_OIDC_ASSUME:
      GBAR_METRICS_KEY:
      GBAR_RATE_LIMIT:
      GBAR_FAILED_KEY_LIMIT:
      GBAR_TRUSTED_PROXIES:
      GBAR_ROOT_PATH:
      GBAR_LOG_LEVEL:
    ports:
      - "127.0.0.1:8000:8000" # for a TLS proxy on this machine
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 30s
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: gbar
      POSTGRES_DB: gbar
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the temporary server of a first start listens on its socket alone.
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "gbar"]
      interval: 5s
      timeout: 5s
      retries: 12
    restart: unless-stopped

volumes:
  database:
