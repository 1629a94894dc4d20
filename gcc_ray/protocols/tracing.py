"""OpenTelemetry traces. A request's spans are made from its timeline once it has been answered."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from time import monotonic, time_ns
from typing import Any

from gcc_ray.cell.timeline import LONGEST_ID, Ended
from gcc_ray.errors import ConfigError
from gcc_ray.protocols.grpc.codes import code_for
from gcc_ray.ray_runtime.environments import tracing_variables

EXPORTERS = {
    "http/protobuf": "opentelemetry.exporter.otlp.proto.http.trace_exporter",
    "grpc": "opentelemetry.exporter.otlp.proto.grpc.trace_exporter",
}
# The codes that the conventions count as a gRPC server's own errors, among those that it gives.
GRPC_ERRORS = "DEADLINE_EXCEEDED", "INTERNAL", "UNAVAILABLE"

# Gives a request's header or pseudo-header, by its name in lower case.
Header = Callable[[bytes], str | None]


@dataclass(frozen=True)
class _Convention:
    """What OpenTelemetry's conventions say of a request's span. A caller's mistake or a refusal is no failure."""

    name: str
    attributes: dict[str, Any]
    failed: bool


def is_wanted() -> bool:
    """Whether OpenTelemetry's variables ask for traces."""
    variables = tracing_variables()
    endpoint = variables.get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT") or variables.get(
        "OTEL_EXPORTER_OTLP_ENDPOINT"
    )
    disabled = variables.get("OTEL_SDK_DISABLED", "").lower() == "true"
    return bool(endpoint) and not disabled and variables.get("OTEL_TRACES_EXPORTER") != "none"


class Tracer:
    """Exports spans as the standard variables say. It has a provider of its own, apart from any of Ray's."""

    def __init__(self) -> None:
        protocol = (
            os.environ.get("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL")
            or os.environ.get("OTEL_EXPORTER_OTLP_PROTOCOL")
            or "http/protobuf"
        )
        if protocol not in EXPORTERS:
            raise ConfigError(f"the OTLP protocol must be {' or '.join(EXPORTERS)}, not {protocol}")
        try:
            exporter = import_module(EXPORTERS[protocol]).OTLPSpanExporter()
        except ImportError:
            raise ConfigError("that needs gcc-ray's 'tracing' extra") from None
        from opentelemetry.sdk.resources import OTELResourceDetector, Resource
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor

        resource = Resource.create({"service.name": "gcc-ray"}).merge(OTELResourceDetector().detect())
        self._provider = TracerProvider(resource=resource)
        self._provider.add_span_processor(BatchSpanProcessor(exporter))
        self._tracer = self._provider.get_tracer("gcc_ray")

    def record(self, request: Ended, header: Header, model: Mapping[str, str | None]) -> None:
        """Makes the request's span, with a child for decoding and one for each call to a worker."""
        from opentelemetry import propagate, trace

        timeline, began = request.timeline, time_ns() - round(1e9 * (monotonic() - request.timeline.began))
        fields = propagate.get_global_textmap().fields
        carrier = {name: value for name in fields if (value := header(name.lower().encode()))}
        usual = _convention(request.status, header)
        span = self._tracer.start_span(
            usual.name, propagate.extract(carrier), trace.SpanKind.SERVER, usual.attributes, start_time=began
        )

        def child(name: str, start: float, end: float, failed: bool, **attributes: Any) -> None:
            made = self._tracer.start_span(
                name,
                trace.set_span_in_context(span),
                attributes=_ours(attributes),
                start_time=began + round(1e9 * start),
            )
            if failed:
                made.set_status(trace.StatusCode.ERROR)
            made.end(began + round(1e9 * end))

        if span.is_recording():
            served = request.served(request.at)
            told = served.model_dump(
                include={"deadline_ms", "exact", "recovered", "failed", "late", "caller"}
            )
            stages = {f"{stage}_ms": ms for stage, ms in served.timings.items()}
            span.set_attributes(_ours({**model, "request_id": request.id[:LONGEST_ID], **told, **stages}))
            if request.error:
                span.set_attribute("gcc_ray.error", request.error.code)
                if usual.failed:
                    span.set_attribute("error.type", request.error.code)
                    span.set_status(trace.StatusCode.ERROR, request.error.message)
            if timeline.received is not None and timeline.decoding:
                child("decode", timeline.received, timeline.received + timeline.decoding, False)
            for call in timeline.calls:
                about = {
                    "worker": call.worker,
                    "purpose": call.purpose,
                    "read": call.read,
                    "result": call.result,
                }
                child("worker call", call.sent, call.ended, call.result == "lost", **about)
        span.end(began + round(1e9 * request.seconds))

    def close(self) -> None:
        """Sends the spans that are still waiting. It blocks."""
        self._provider.shutdown()


def _convention(status: int, header: Header) -> _Convention:
    if method := header(b":grpc"):
        code = code_for(status)
        of_a_call = {"rpc.system.name": "grpc", "rpc.method": method, "rpc.status_code": code}
        return _Convention(method, of_a_call, code in GRPC_ERRORS)
    method, route = header(b":method"), header(b":route")
    of_a_request = {
        "http.request.method": method,
        "http.route": route,
        "http.response.status_code": status,
        "url.path": header(b":path"),
        "url.scheme": header(b":scheme") or "http",
    }
    return _Convention(f"{method} {route}", of_a_request, status >= 500)


def _ours(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {f"gcc_ray.{name}": value for name, value in attributes.items() if value is not None}
