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

  # Sentinel and Cluster tell clients their nodes' addresses. So each runs in one container, where a node's loopback
  # address and port are the same as on this machine.

  # `docker compose --profile sentinel up -d`, then
  # `connection: { name: 'main', sentinels: [{ host: '127.0.0.1', port: 26379 }] }`.
  sentinel:
    profiles: [sentinel]
    image: redis:8-alpine
    ports:
      - '127.0.0.1:6380-6381:6380-6381'
      - '127.0.0.1:26379:26379'
    command:
      - sh
      - -ec
      - |
        redis-server --port 6380 --protected-mode no --save '' &
        redis-server --port 6381 --protected-mode no --save '' --replicaof 127.0.0.1 6380 &
        echo 'sentinel monitor main 127.0.0.1 6380 1' > sentinel.conf
        echo 'sentinel down-after-milliseconds main 5000' >> sentinel.conf
        exec redis-server sentinel.conf --sentinel --port 26379 --protected-mode no

  # `docker compose --profile cluster up -d`, then `publisher: new Cluster([{ host: '127.0.0.1', port: 7100 }])`.
  cluster:
    profiles: [cluster]
    image: redis:8-alpine
    ports:
      - '127.0.0.1:7100-7105:7100-7105'
    command:
      - sh
      - -ec
      - |
        rm -f nodes-*.conf node-*.rdb
        for port in $$(seq 7100 7105); do
          redis-server --port $$port --protected-mode no --save '' --dbfilename node-$$port.rdb \
            --cluster-enabled yes --cluster-config-file nodes-$$port.conf &
          until redis-cli -p $$port ping; do sleep 0.1; done
          nodes="$$nodes 127.0.0.1:$$port"
        done
        redis-cli --cluster create $$nodes --cluster-replicas 1 --cluster-yes
        wait
