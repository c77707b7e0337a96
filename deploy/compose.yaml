# authapp on 127.0.0.1:8000, with PostgreSQL and Redis. Settings go in .env beside this file: see docs/operations.md.
name: authapp

services:
  authapp:
    image: authapp
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    env_file: .env
    environment:
      DATABASE_URL: postgresql://authapp:${POSTGRES_PASSWORD:?set it in .env}@postgres/authapp
      REDIS_URL: redis://redis:6379/0
    # Loopback only: Docker's published ports pass the host's firewall.
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["data:/data"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than gunicorn waits for the requests in hand.
    stop_grace_period: 35s
    restart: unless-stopped
    depends_on:
      postgres: {condition: service_healthy}
      redis: {condition: service_started}

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: authapp
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, on which the server that sets up a new volume does not listen.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, authapp]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

  redis:
    image: redis:7
    # It holds only a copy, which authapp refills from the database.
    command: [redis-server, --save, ""]
    restart: unless-stopped

volumes:
  data:
  postgres:
