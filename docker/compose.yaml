# Airflow, PostgreSQL, MLflow and a Spark cluster on one host. See docs/how-to/where-it-runs.md.
# Run docker/make-env first: no secret has a default. In docker/.env you can also set AIRFLOW_PORT
# (8080), MLFLOW_PORT (5000), SPARK_PORT (8090), SPARK_CORES (2) and SPARK_MEMORY (4g).
#
# Spark runs inside the scheduler's container, unless a config asks for the cluster:
#   spark: {master: "spark://spark-master:7077"}
#   schedule: {spark_submit: spark-submit}
# The configs' folder is mounted read-only at /srv/data. To run a command on the DAGs' store:
#   docker compose -f docker/compose.yaml exec airflow-scheduler ope check /srv/data/ope.yaml
# Add your own policy classes or model libraries in an image built on this one.
# Airflow's simple auth manager is not meant for an open network, and MLflow and Spark have no
# login: reach the ports through SSH or a proxy that authenticates.

x-ope: &ope
  image: slate-ope:0.2.0
  pull_policy: never  # built below; the name on a public registry is not ours
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-health: &health
  interval: 15s
  timeout: 60s
  retries: 5
  start_period: 120s

# The driver and the executors must see the logs and the store at the same paths.
x-data: &data "${OPE_DATA:?run docker/make-env}:/srv/data:ro"
x-store: &store store:/var/lib/ope

x-airflow-environment: &airflow-environment
  OPE_CONFIG: /srv/data
  OPE_MLFLOW_URL: http://127.0.0.1:${MLFLOW_PORT:-5000}
  MLFLOW_TRACKING_URI: http://mlflow-server:5000
  AIRFLOW__API__BASE_URL: http://127.0.0.1:${AIRFLOW_PORT:-8080}
  AIRFLOW__API__SECRET_KEY: ${AIRFLOW_SECRET_KEY:?run docker/make-env}
  AIRFLOW__API_AUTH__JWT_SECRET: ${AIRFLOW_JWT_SECRET:?run docker/make-env}
  AIRFLOW__CORE__FERNET_KEY: ${AIRFLOW_FERNET_KEY:?run docker/make-env}
  AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://airflow-api:8080/execution/
  AIRFLOW__CORE__EXECUTOR: LocalExecutor
  AIRFLOW__CORE__LOAD_EXAMPLES: "False"
  AIRFLOW__CORE__PARALLELISM: "2"
  AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE: /home/ope/passwords.json
  AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: &airflow-database >-
    postgresql+psycopg://ope:${POSTGRES_PASSWORD:?run docker/make-env}@postgres-db:5432/airflow
  AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC: *airflow-database
  AIRFLOW__LOGGING__BASE_LOG_FOLDER: /var/log/airflow

x-airflow: &airflow
  <<: *ope
  environment: *airflow-environment
  volumes: [*data, *store, "airflow-logs:/var/log/airflow"]
  depends_on:
    airflow-migrate: {condition: service_completed_successfully}

services:
  postgres-db:
    image: postgres:15.18-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: ope
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run docker/make-env}
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
    healthcheck:
      <<: *health
      # Over TCP, since the socket answers already while the databases are being created.
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, ope]

  mlflow-server:
    <<: *ope
    command:
      - mlflow
      - server
      - --host=0.0.0.0
      - --port=5000
      - --workers=1
      - --artifacts-destination=/var/lib/mlflow
      - --allowed-hosts=mlflow-server:5000,127.0.0.1:*,localhost:*
    environment:
      MLFLOW_BACKEND_STORE_URI: >-
        postgresql+psycopg://ope:${POSTGRES_PASSWORD:?run docker/make-env}@postgres-db:5432/mlflow
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      MLFLOW_MODEL_CATALOG_URI: ""
    volumes: ["mlflow:/var/lib/mlflow"]
    ports: ["127.0.0.1:${MLFLOW_PORT:-5000}:5000"]
    depends_on:
      postgres-db: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:5000/health"]

  spark-master:
    <<: *ope
    command:
      - spark-class
      - org.apache.spark.deploy.master.Master
      - --host
      - spark-master
      - --port
      - "7077"
      - --webui-port
      - "8090"
    environment:
      # Its REST port takes jobs from anyone, and nothing here uses it.
      SPARK_MASTER_OPTS: -Dspark.master.rest.enabled=false
    ports: ["127.0.0.1:${SPARK_PORT:-8090}:8090"]
    healthcheck:
      <<: *health
      test: [CMD, curl, --fail, --silent, "http://spark-master:8090/json/"]

  spark-worker:
    <<: *ope
    command:
      - spark-class
      - org.apache.spark.deploy.worker.Worker
      - --cores
      - ${SPARK_CORES:-2}
      - --memory
      - ${SPARK_MEMORY:-4g}
      - --work-dir
      - /home/ope/work
      - --webui-port
      - "8091"
      - spark://spark-master:7077
    environment:
      SPARK_WORKER_OPTS: -Dspark.worker.cleanup.enabled=true
    volumes: [*data, *store]
    depends_on:
      spark-master: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, curl, --fail, --silent, "http://spark-worker:8091/json/"]

  airflow-migrate:
    <<: *airflow
    build: {context: .., dockerfile: docker/Dockerfile}
    command: [airflow, db, migrate]
    restart: "no"
    depends_on:
      postgres-db: {condition: service_healthy}

  airflow-api:
    <<: *airflow
    command:
      - sh
      - -c
      - >-
        umask 077 && printf '{"admin": "%s"}' "$$ADMIN_PASSWORD" > /home/ope/passwords.json
        && exec airflow api-server --host 0.0.0.0 --port 8080
    environment:
      <<: *airflow-environment
      ADMIN_PASSWORD: ${AIRFLOW_ADMIN_PASSWORD:?run docker/make-env}
    ports: ["127.0.0.1:${AIRFLOW_PORT:-8080}:8080"]
    healthcheck:
      <<: *health
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8080/api/v2/monitor/health"]

  airflow-dag-processor:
    <<: *airflow
    command: [airflow, dag-processor]
    healthcheck:
      <<: *health
      test: [CMD, airflow, jobs, check, --job-type, DagProcessorJob, --local]

  airflow-scheduler:
    <<: *airflow
    # The API server reads task logs from the volume.
    command: [airflow, scheduler, --skip-serve-logs]
    depends_on:
      airflow-api: {condition: service_healthy}
      mlflow-server: {condition: service_healthy}
      spark-worker: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, airflow, jobs, check, --job-type, SchedulerJob, --local]

volumes:
  postgres:
  mlflow:
  store:
  airflow-logs:
