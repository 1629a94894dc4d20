"""An OTLP receiver on loopback."""

from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        for batch in (
            ExportTraceServiceRequest.FromString(body).resource_spans if self.path == "/v1/traces" else ()
        ):
            self.server.spans += (span for scope in batch.scope_spans for span in scope.spans)
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


class OtlpReceiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.spans = f"http://127.0.0.1:{self.server_port}", []
        Thread(target=self.serve_forever, daemon=True).start()

    def server_close(self):
        self.shutdown()
        super().server_close()

    def of(self, trace):
        """A trace's spans, once its request's own has come, which is sent last."""
        found = [span for span in self.spans if span.trace_id.hex() == trace]
        return found if any(span.kind == span.SPAN_KIND_SERVER for span in found) else None


def attributes(span):
    return {pair.key: getattr(pair.value, pair.value.WhichOneof("value")) for pair in span.attributes}
