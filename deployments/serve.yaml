# For `serve run deployments/serve.yaml` and `serve deploy deployments/serve.yaml`.
proxy_location: HeadOnly
http_options:
  # Before you widen this, set GCC_RAY_TOKEN where Ray's head starts.
  host: 127.0.0.1
  port: 8000
logging_config:
  enable_access_log: false
# These make a dead replica's requests a 503, bring a dead coordinator back sooner, and save time on each request.
controller_options:
  runtime_env:
    env_vars:
      RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH: gcc_ray.service.proxy:middlewares
      RAY_SERVE_DEPLOYMENT_ACTOR_HEALTH_CHECK_PERIOD_S: "1"
      RAY_SERVE_DEPLOYMENT_ACTOR_HEALTH_CHECK_TIMEOUT_S: "10"
      RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD: "0"
      RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP: "0"
      RAY_SERVE_PROXY_USE_GRPC: "1"
      RAY_SERVE_CONTROL_LOOP_INTERVAL_S: "0.25"
      RAY_SERVE_FREEZE_GC_ON_STARTUP: "1"
      RAY_SERVE_LOG_TO_STDERR: "0"
applications:
  - name: gcc-ray
    import_path: gcc_ray.service.app:build
    route_prefix: /
    # Any setting of docs/settings.md but host, port and address.
    args:
      model: resnet18.a1_in1k
      workers: auto
