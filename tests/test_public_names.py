"""The names that the user docs show, which programs may rely on. Add one when it is documented, and remove none."""

import inspect
import re
from pkgutil import resolve_name
from unittest.mock import MagicMock

import pytest
import typer

from gcc_ray import errors, wire
from gcc_ray.cli import app
from gcc_ray.config.settings import Settings
from gcc_ray.protocols.http.api import create_api
from gcc_ray.protocols.http.routes.metrics import exposition

CLASSIFY = (
    "images, top_k, *, deadline_ms, exact, agreement, labels, template, activation, embedding, truncate, "
    "model, request_id"
)
EMBED = "images, *, deadline_ms, normalize, model, request_id"
CLIENT = {
    "": "url, token, *, timeout, retries, images_per_request, concurrency, model, headers, transport",
    ".classify": f"self, {CLASSIFY}",
    ".stream": f"self, {CLASSIFY}",
    ".embed": f"self, {EMBED}",
    ".embed_stream": f"self, {EMBED}",
    ".embed_text": "self, texts, *, normalize, truncate, model, request_id",
    ".predict": "self, images, parameters, *, deadline_ms, exact, agreement, model, request_id",
    ".detect": "self, images, threshold, *, parameters, deadline_ms, exact, agreement, model, request_id",
    ".predict_stream": "self, images, parameters",
    ".detect_stream": "self, images, threshold",
    ".status": "self, model",
    ".reload": "self, *, force, progress, model, shadow, workers, tokens_only",
    ".promote": "self, model, *, progress",
    ".discard": "self, model, *, progress",
    ".rollback": "self, model, *, progress",
}
# The arguments before a star may be given by position too.
CALLS = {
    **{f"gcc_ray:Client{method}": arguments for method, arguments in CLIENT.items()},
    **{f"gcc_ray:AsyncClient{method}": arguments for method, arguments in CLIENT.items()},
    "gcc_ray:Client.close": "self",
    "gcc_ray:AsyncClient.aclose": "self",
    "gcc_ray:BatchMapper": "url, token, *, task, column, timeout, top_k, embedding",
    "gcc_ray:Classifier": "module, preprocessing, *, labels, any_size, channels_last, activation, vectors, features",
    "gcc_ray:Preprocessing": "*, size, resize, interpolation, mean, std, fit, bgr, pad",
    "gcc_ray:Model": "module, preprocessing, postprocess, *, compare, objects",
    "gcc_ray:Code.encode": "self, inputs",
    "gcc_ray:Code.decode": "self, outputs, survivors",
    "gcc_ray:GCC": "k, n, points, lambda_enc, lambda_dec, encoder",
    "gcc_ray:CalibratedGCC.fit": "code, truths, outputs",
    "gcc_ray:Mosaic": "k, n, layout",
    "gcc_ray:Thumbnails": "k, n",
    "gcc_ray:BACC": "k, n",
    "gcc_ray:LCC": "k, n, degree",
    "gcc_ray:Replication": "k, n",
    "gcc_ray:Uncoded": "k",
    "gcc_ray:coded_map": "function, inputs, code, deadline_ms, *, workers, gpus_per_worker, hedge_budget, address, "
    "timeout_s, progress",
    "gcc_ray:CodedPool": "function, code, *, workers, gpus_per_worker, hedge_budget, address",
    "gcc_ray:CodedPool.map": "self, inputs, deadline_ms, *, timeout_s, progress",
    "gcc_ray:CodedPool.close": "self",
    "gcc_ray.service.app:build": "args",
    "gcc_ray.tuning.stragglers:Random": "s",
    "gcc_ray.tuning.stragglers:Consecutive": "s",
    "gcc_ray.tuning.stragglers:Worst": "s",
    "gcc_ray.tuning.stragglers:Independent": "p",
    "gcc_ray.tuning.trial:Trial": "model, inputs",
    "gcc_ray.tuning.trial:Trial.score": "self, code, stragglers",
}

RESULT = "name exact recovered_by embedding error late model_version request_id timings"
FIELDS = {
    "gcc_ray:Prediction": f"{RESULT} top objects output expected_agreement",
    "gcc_ray:Embedding": f"{RESULT} expected_cosine",
    "gcc_ray:Decoded": "values exact missing",
    "gcc_ray.tuning.trial:Scores": "mse agreement",
    "gcc_ray.wire:Score": "index label score",
    "gcc_ray.wire:Problem": "code message",
    "gcc_ray.wire:Classification": "model model_version predictions late",
    "gcc_ray.wire:Embeddings": "model model_version embeddings late",
    "gcc_ray.wire:Status": "model model_version ready cause settings preprocessing scoring counters on_time_share "
    "reads agreements workers cells last_minute recent earlier_late candidate",
    "gcc_ray.wire:WorkerStatus": "id pid state cause transport",
}

ERRORS = {
    "error": "GCCRayError",
    "bad_configuration": "ConfigError",
    "model_error": "ModelError",
    "reload_failed": "ReloadError",
    "bad_request": "RequestError",
    "unsupported": "UnsupportedError",
    "unauthorized": "UnauthorizedError",
    "forbidden": "ForbiddenError",
    "not_found": "NotFoundError",
    "slow_body": "SlowBodyError",
    "too_large": "TooLargeError",
    "not_an_image": "NotAnImageError",
    "damaged_image": "DamagedImageError",
    "unreadable_file": "UnreadableFileError",
    "bad_parameter": "ParameterError",
    "input_failed": "InputFailedError",
    "unavailable": "UnavailableError",
    "overloaded": "OverloadedError",
    "rate_limited": "RateLimitedError",
    "timeout": "TimedOutError",
}

# Each setting is a flag, a variable and a key of a configuration.
MODEL = (
    "model weights labels weights-key model-kwargs model-output activation template vectors precision runtime "
    "default-preprocessing image-size resize interpolation mean std bgr ignore-colour-profiles bit-depth fast-jpeg"
)
SETTINGS = (
    f"{MODEL} name workers deadline-ms host port config hedge-budget min-agreement timeout-s stall-s twin "
    "code layout batch-size redundancy lambda-enc lambda-dec plan isolate max-workers scale-down-s gpus-per-worker "
    "cpus-per-worker worker-batch transport coordinators replicas max-queue max-body-mib max-images max-labels "
    "max-megapixels address grpc-port token tokens allow-anonymous cors-origins log-format default-model"
)
BULK = f"{MODEL} url token workers out resume files-from member-extension"
FLAGS = {
    "serve": SETTINGS,
    "classify": f"{BULK} top-k deadline-ms exact agreement label truncate embedding json csv",
    "embed": f"{BULK} normalize",
    "predict": f"{BULK} parameters deadline-ms",
    "detect": f"{BULK} threshold parameters deadline-ms json",
    "status": "url token model details watch json",
    "reload": "url token force model shadow workers tokens-only",
    "promote": "url token model",
    "discard": "url token model",
    "rollback": "url token model",
    "bench": f"{MODEL} rate deadline-ms agreement images time-limit-s json plot",
    "drill": f"{MODEL} workers deadline-ms requests images freeze-s arrivals load plot",
    "tune": f"{MODEL} batch-size redundancy stragglers images seed out",
    "twin": f"{MODEL} images seed out",
    "samples": "",
}

URGENCY = "model deadline_ms exact agreement"
# Each route, with the parameters of its query.
ROUTES = {
    "POST /v1/classify": f"{URGENCY} top_k labels template truncate activation embedding encoding_format normalize",
    "POST /v1/embed": f"{URGENCY} encoding_format normalize",
    "POST /v1/predict": f"{URGENCY} parameters",
    "POST /v1/detect": f"{URGENCY} parameters threshold",
    "POST /v1/embeddings": "",
    "POST /v1/reload": "force model shadow workers tokens_only",
    "POST /v1/promote": "model",
    "POST /v1/discard": "model",
    "POST /v1/rollback": "model",
    "GET /v1/models": "",
    "GET /v1/status": "model",
    "POST /models/{name}": "",
    "GET /livez": "",
    "GET /readyz": "model",
    "GET /metrics": "",
    "GET /v2": "",
    "GET /v2/health/live": "",
    "GET /v2/health/ready": "",
    "POST /v2/repository/index": "",
    "GET /v2/models/stats": "",
    "GET /v2/models/{name}": "",
    "GET /v2/models/{name}/ready": "",
    "GET /v2/models/{name}/config": "",
    "GET /v2/models/{name}/stats": "",
    "POST /v2/models/{name}/infer": "",
}

METRICS = (
    "requests_total request_duration_seconds deadline_request_duration_seconds caller_requests_total "
    "deadlines_total refused_total unlogged_total images_total answers_total evaluations_total retries_total "
    "hedges_total spares_total refinements_total audits_total dropped_total read_seconds read_agreement "
    "service_time_seconds stragglers_total worker_restarts_total workers workers_wanted model_info ready "
    "queue_depth evaluations_per_image on_time_share audited_agreement caller_work_seconds_total "
    "caller_images_total caller_deadlines_total caller_refused_total top_labels_total"
)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_takes_its_documented_arguments(name):
    signature = inspect.signature(resolve_name(name))
    by_position, _, by_keyword = (re.findall(r"\w+", part) for part in CALLS[name].partition("*"))
    assert list(signature.bind_partial(*by_position).arguments) == by_position
    signature.bind(**dict.fromkeys(by_position + by_keyword))


@pytest.mark.parametrize("name", FIELDS)
def test_a_result_has_its_documented_fields(name):
    assert set(FIELDS[name].split()) <= set(inspect.signature(resolve_name(name)).parameters)


@pytest.mark.parametrize("code", ERRORS)
def test_an_errors_code_stands_for_its_documented_class(code):
    assert type(errors.error_for(code, "")) is resolve_name(f"gcc_ray.errors:{ERRORS[code]}")


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_has_its_documented_flags(command):
    parameters = typer.main.get_command(app).commands[command].params
    flags = {flag for parameter in parameters for flag in parameter.opts}
    assert {f"--{name}" for name in FLAGS[command].split()} <= flags


def test_each_setting_has_its_key_and_its_variable(monkeypatch):
    assert set(SETTINGS.replace("-", "_").split()) <= set(Settings.model_fields)
    monkeypatch.setenv("GCC_RAY_BATCH_SIZE", "3")
    assert Settings.of().batch_size == 3


def test_each_route_takes_its_documented_parameters():
    api = create_api(MagicMock(settings=Settings.of()), reloader=MagicMock())
    paths = api._others.openapi()["paths"]
    for route, documented in ROUTES.items():
        method, path = route.split()
        parameters = paths[path][method.lower()].get("parameters", [])
        assert set(documented.split()) <= {parameter["name"] for parameter in parameters}, route


def test_each_documented_metric_is_exposed():
    idle = wire.Status.model_construct(
        ready=True, counters=wire.Counters(), queue_depth=0, audited_agreement=None, workers=[]
    )
    exposed = re.findall(r"# TYPE gcc_ray_(\w+)", exposition([(idle, [])]).decode())
    assert set(METRICS.split()) <= set(exposed)
