# gcc-ray under KubeRay. Build the image and make the secret first: see docs/deploying.md.
apiVersion: ray.io/v1
kind: RayService
metadata:
  name: gcc-ray
spec:
  serveConfigV2: |
    proxy_location: HeadOnly
    http_options: {host: 0.0.0.0, port: 8000}
    logging_config: {enable_access_log: false}
    applications:
      - name: gcc-ray
        import_path: gcc_ray.service.app:build
        route_prefix: /
        args: {model: resnet18.a1_in1k, workers: auto, gpus_per_worker: 1, worker_batch: 32}
  rayClusterConfig:
    rayVersion: 2.61.0
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0", num-gpus: "0"}
      template:
        metadata:
          labels: {gcc-ray: head}
        spec:
          # Or Kubernetes would set GCC_RAY_PORT, for the Service below.
          enableServiceLinks: false
          containers:
            - name: head
              image: gcc-ray:0.1.0
              ports:
                - {name: serve, containerPort: 8000}
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
              env:
                - name: GCC_RAY_TOKEN
                  valueFrom: {secretKeyRef: {name: gcc-ray, key: token}}
                # As in serve.yaml, where their reasons are.
                - {name: RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH, value: "gcc_ray.service.proxy:middlewares"}
                - {name: RAY_SERVE_DEPLOYMENT_ACTOR_HEALTH_CHECK_PERIOD_S, value: "1"}
                - {name: RAY_SERVE_DEPLOYMENT_ACTOR_HEALTH_CHECK_TIMEOUT_S, value: "10"}
                - {name: RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD, value: "0"}
                - {name: RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP, value: "0"}
                - {name: RAY_SERVE_PROXY_USE_GRPC, value: "1"}
                - {name: RAY_SERVE_CONTROL_LOOP_INTERVAL_S, value: "0.25"}
                - {name: RAY_SERVE_FREEZE_GC_ON_STARTUP, value: "1"}
                - {name: RAY_SERVE_LOG_TO_STDERR, value: "0"}
                - {name: MALLOC_MMAP_THRESHOLD_, value: "33554432"}
                - {name: MALLOC_TRIM_THRESHOLD_, value: "134217728"}
                - {name: RAY_max_direct_call_object_size, value: "2097152"}
                - {name: RAY_worker_niceness, value: "0"}
              resources:
                limits: {cpu: "4", memory: 12Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 6
        minReplicas: 6
        maxReplicas: 6
        rayStartParams: {}
        template:
          spec:
            enableServiceLinks: false
            containers:
              - name: worker
                image: gcc-ray:0.1.0
                env:
                  # The task that builds the application may run on any node, and reads the token there.
                  - name: GCC_RAY_TOKEN
                    valueFrom: {secretKeyRef: {name: gcc-ray, key: token}}
                # KubeRay's own probe waits for a Serve proxy, which these pods never have.
                readinessProbe:
                  httpGet: {path: /api/local_raylet_healthz, port: 52365}
                resources:
                  limits: {cpu: "4", memory: 12Gi, nvidia.com/gpu: 1}
---
# KubeRay's serve service takes in every ready pod. Send requests to this one, which takes in only the head.
apiVersion: v1
kind: Service
metadata:
  name: gcc-ray
spec:
  selector: {gcc-ray: head, ray.io/serve: "true"}
  ports:
    - {name: http, port: 8000}
