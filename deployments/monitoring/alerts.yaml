groups:
  - name: gcc-ray
    rules:
      - alert: GccRayNotReady
        expr: gcc_ray_ready == 0 or absent(gcc_ray_ready)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No request would be answered. `gcc-ray status` names the cause."}
      - alert: GccRayImagesFail
        expr: sum(rate(gcc_ray_images_total{outcome="failed"}[5m])) / sum(rate(gcc_ray_images_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 1% of images time out or break the model."}
      - alert: GccRayDeadlinesMissed
        expr: sum(rate(gcc_ray_deadlines_total{outcome="late"}[5m])) / sum(rate(gcc_ray_deadlines_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 1% of requests miss their deadline, or are refused for it. Add workers, or allow longer."}
      - alert: GccRayOverloaded
        expr: sum(rate(gcc_ray_requests_total{status="429"}[5m])) / sum(rate(gcc_ray_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of requests are turned away. Add workers."}
      - alert: GccRayWorkersMissing
        expr: sum(gcc_ray_workers{state!="ready"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The pool has not been whole for ten minutes."}
      - alert: GccRayPoolShrank
        expr: sum(gcc_ray_workers{state="lost"}) / sum(gcc_ray_workers) > 0.25
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The nodes of over a quarter of the workers have gone within the last hour."}
      - alert: GccRayWorkerDisagrees
        expr: sum(gcc_ray_workers{state="disagreeing"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A worker's answers differ from the others'. `gcc-ray status` names it."}
      - alert: GccRayWorkerKeepsFailing
        expr: increase(gcc_ray_worker_restarts_total[15m]) > 3
        labels: {severity: warning}
        annotations: {summary: "Worker {{ $labels.worker }} keeps being replaced."}
      - alert: GccRayManyRecovered
        expr: sum(rate(gcc_ray_images_total{outcome="recovered"}[15m])) / sum(rate(gcc_ray_images_total[15m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Over 10% of answers are approximate. The deadline may be too tight."}
      - alert: GccRayPoorRecovery
        expr: gcc_ray_audited_agreement < 0.6
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Recovered answers often differ from exact ones. Set --min-agreement, or tune."}
