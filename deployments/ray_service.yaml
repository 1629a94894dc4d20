# gcc-ray under KubeRay. Build the image and make the secret first: see docs/deploying.md.
apiVersion: ray.io/v1
kind: RayService
metadata:
  name: gcc-ray
spec:
  serveConfigV2: |
    # Only KubeRay's own checks use Serve's proxy. Callers reach the cells, on port 8000, or 8002 for gRPC.
    proxy_location: HeadOnly
    http_options: {host: 0.0.0.0, port: 8001}
    logging_config: {enable_access_log: false}
    applications:
      - name: gcc-ray
        import_path: gcc_ray.service.app:build
        route_prefix: /
        # An upgrade deletes the old cluster once `workers` are ready, so first raise that to the pool's size.
        args:
          model: resnet18.a1_in1k
          workers: 3
          max_workers: 12
          gpus_per_worker: 1
          host: 0.0.0.0
          port: 8000
          grpc_port: 8002
  rayClusterConfig:
    rayVersion: 2.61.0
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    autoscalerOptions: {version: v2, idleTimeoutSeconds: 60}
    headGroupSpec:
      rayStartParams: {num-cpus: "0", num-gpus: "0"}
      template:
        spec:
          # Or Kubernetes would set GCC_RAY_PORT, for the Service below.
          enableServiceLinks: false
          restartPolicy: Never
          containers:
            - name: head
              image: gcc-ray:0.1.0
              ports:
                - {name: serve, containerPort: 8001}
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
              env:
                - name: GCC_RAY_TOKEN
                  valueFrom: {secretKeyRef: {name: gcc-ray, key: token}}
                # As in serve.yaml, where their reasons are.
                - {name: RAY_SERVE_FORCE_STOP_UNHEALTHY_REPLICAS, value: "1"}
                - {name: RAY_SERVE_CONTROL_LOOP_INTERVAL_S, value: "0.25"}
              resources:
                limits: {cpu: "4", memory: 12Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 3
        minReplicas: 3
        maxReplicas: 12
        rayStartParams: {}
        template:
          metadata:
            labels: {gcc-ray: cell}
          spec:
            enableServiceLinks: false
            # Ray's autoscaler takes each pod for one life of a node.
            restartPolicy: Never
            containers:
              - name: worker
                image: gcc-ray:0.1.0
                env:
                  # The task that builds the application may run on any node, and reads the token there.
                  - name: GCC_RAY_TOKEN
                    valueFrom: {secretKeyRef: {name: gcc-ray, key: token}}
                  # GKE gives a pre-empted pod 15 s. Where the grace period is longer, raise this with it.
                  - {name: RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S, value: "13"}
                # A pod is ready while its cell would answer a request.
                readinessProbe:
                  httpGet: {path: /readyz, port: 8000}
                  periodSeconds: 1
                  failureThreshold: 2
                resources:
                  limits: {cpu: "4", memory: 12Gi, nvidia.com/gpu: 1}
---
# In an upgrade, KubeRay labels the pending cluster's head `ray.io/serve` before any model is loaded. So this
# Service goes by readiness alone: old and new pods share the traffic, from when the new ones can answer.
apiVersion: v1
kind: Service
metadata:
  name: gcc-ray
spec:
  selector: {gcc-ray: cell}
  ports:
    - {name: http, port: 8000}
    - {name: grpc, port: 8002}
