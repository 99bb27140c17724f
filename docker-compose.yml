# votp with RabbitMQ, Redis and a mail inbox, for one machine: `docker compose up --build`.
# Codes go by email to Mailpit, at http://127.0.0.1:8025. docs/configuration.md says how to add SMS.
services:
  rabbitmq:
    image: rabbitmq:4.1-alpine
    # The node's data is filed under its host name.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: votp
      RABBITMQ_DEFAULT_PASS: ${RABBITMQ_PASSWORD:-votp}
    ports: ["127.0.0.1:5672:5672"]
    volumes: ["rabbitmq:/var/lib/rabbitmq"]
    healthcheck:
      # As root, an early check would create an Erlang cookie that the server cannot read.
      test: ["CMD", "su-exec", "rabbitmq", "rabbitmq-diagnostics", "-q", "check_port_connectivity"]
      interval: 10s
      timeout: 10s
      retries: 12
    restart: unless-stopped

  redis:
    image: redis:7.4-alpine
    command: ["redis-server", "--appendonly", "yes", "--maxmemory-policy", "noeviction"]
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s
      retries: 12
    restart: unless-stopped

  mailpit:
    image: axllent/mailpit:v1.27
    ports: ["127.0.0.1:8025:8025"]
    healthcheck:
      test: ["CMD", "/mailpit", "readyz"]
      interval: 5s
      retries: 12
    restart: unless-stopped

  worker:
    build: .
    # The first start makes a key, and the volume keeps it.
    entrypoint: ["sh", "-c"]
    command: ["test -s /var/lib/votp/key || (umask 077 && votp keygen > /var/lib/votp/key); exec votp serve"]
    environment:
      VOTP_KEYS_FILE: /var/lib/votp/key
      VOTP_AMQP__URL: amqp://votp:${RABBITMQ_PASSWORD:-votp}@rabbitmq:5672/%2f
      VOTP_REDIS__URL: redis://redis:6379
      VOTP_POLICY__DELIVERY_METHOD: Email
      VOTP_PROVIDERS__MAIL__KIND: smtp
      VOTP_PROVIDERS__MAIL__URL: smtp://mailpit:1025
      VOTP_PROVIDERS__MAIL__FROM: login@example.com
      VOTP_PROVIDERS__MAIL__ALLOW_PLAINTEXT: "true"
      VOTP_ROUTES__EMAIL: mail
    volumes: ["key:/var/lib/votp"]
    depends_on:
      rabbitmq: { condition: service_healthy }
      redis: { condition: service_healthy }
      mailpit: { condition: service_healthy }
    healthcheck:
      test: ["CMD", "votp", "check"]
      interval: 15s
      timeout: 10s
      retries: 4
    stop_grace_period: 30s
    restart: unless-stopped

volumes:
  rabbitmq:
  redis:
  key:
