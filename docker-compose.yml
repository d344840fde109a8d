# A Redis for development: `docker compose up -d`, then `REDIS_URL=redis://127.0.0.1:6379 npm start`.
services:
  redis:
    image: redis:8-alpine
    # It has no password, so only this machine may reach it.
    ports:
      - '127.0.0.1:${REDIS_PORT:-6379}:6379'
    healthcheck:
      test: ['CMD', 'redis-cli', 'ping']
      interval: 2s
      timeout: 2s
      retries: 15
