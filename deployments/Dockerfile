# From the checkout: docker build -f deployments/Dockerfile -t gcc-ray:0.1.0 .
# torch's wheels bring CUDA's libraries, so a node needs only NVIDIA's driver: see docs/deploying.md for which.
FROM python:3.11-slim

# KubeRay's probes call wget. torch.compile calls gcc for a GPU, and g++ for a CPU.
RUN apt-get update && apt-get install --yes --no-install-recommends wget gcc g++ && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md /src/
COPY gcc_ray /src/gcc_ray
RUN pip install --no-cache-dir "ray[serve]==2.61.0" "/src[huggingface,tracing]" && useradd --create-home ray

USER ray
WORKDIR /home/ray
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
# GKE mounts the driver here, and does not tell the dynamic linker.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 PATH=$PATH:/usr/local/nvidia/bin
EXPOSE 8000 8002
# It refuses to start unless the container gets GCC_RAY_TOKEN, GCC_RAY_TOKENS or GCC_RAY_ALLOW_ANONYMOUS=true.
CMD ["gcc-ray", "serve", "--host", "0.0.0.0", "--grpc-port", "8002"]
