"""The Open Inference Protocol over gRPC. Each call becomes the same request over HTTP, inside the process."""
