# docker compose -f deploy/compose.yaml up --build
# Simulated events go through Kafka into a stream on two workers. The dashboard is at http://127.0.0.1:5006.
name: qstream

x-qstream: &qstream
  image: qstream
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  user: "10001"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *qstream
    command: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
    ports: ["127.0.0.1:8787:8787"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      start_period: 30s

  worker:
    <<: *qstream
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1"]
    restart: unless-stopped
    deploy:
      replicas: 2
    depends_on:
      scheduler: {condition: service_healthy}

  stream:
    <<: *qstream
    command:
      - qstream
      - run
      - kafka://kafka:9092/events
      - --scheduler=tcp://scheduler:8786
      - --out=/data/run
      - --log-format=json
      - --dashboard-host=0.0.0.0 # inside the container; the host publishes it on loopback alone
      - --dashboard-port=5006
    ports: ["127.0.0.1:5006:5006"]
    volumes: ["runs:/data"]
    # Docker restarts on every code but 0, also on 2 and 3, where that changes nothing: so there is a limit.
    restart: "on-failure:10"
    stop_grace_period: 2m
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:5006/health')"]
      interval: 15s
      start_period: 2m
    # Compose stops services in reverse order, so the workers outlive the drain.
    depends_on:
      worker: {condition: service_started}
      source: {condition: service_started}

  source:
    <<: *qstream
    # Each start needs a seed of its own, or a restart would send the same events again.
    command: [sh, -c, "exec qstream simulate --seed=$$(date +%s) --selection=paper --rate=50 --out=kafka://kafka:9092/events"]
    restart: unless-stopped
    depends_on:
      kafka: {condition: service_healthy}

  kafka:
    image: apache/kafka:4.1.0
    user: appuser
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"] # the run resumes from offsets, so the topic must last as long as it does
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:9092", --create, --if-not-exists, --topic, events]
      interval: 10s
      timeout: 20s
      start_period: 1m

volumes:
  kafka:
  runs:
