import pytest

from gcc_ray.config.file import models_of
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.service.app import build

FILE = """
port: 8123
deadline-ms: 200
models:
  no: &base {model: a, labels: names.txt, mean: [0.5, 0.5, 0.5], gpus_per_worker: 0.5}
  1.10: {<<: *base, model: b, workers: 3, deadline_ms: 50, image_size: 160x120, twin: ~}
"""


def models(folder, text, encoding="utf-8", **given):
    (folder / "models.yaml").write_bytes(text.encode(encoding))
    return models_of(Settings.of(config=folder / "models.yaml", **given))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_models_own_settings_come_before_flags_and_those_before_the_top_level(tmp_path, encoding):
    (tmp_path / "names.txt").touch()
    first, second = models(tmp_path, FILE.replace("\n", "\r\n"), encoding, port=9, workers=2)
    assert [(m.served_name, m.model, m.port, m.workers, m.deadline_ms) for m in (first, second)] == [
        ("no", "a", 9, 2, 200),
        ("1.10", "b", 9, 3, 50),
    ]
    assert (second.labels, second.mean, second.image_size) == (tmp_path / "names.txt", (0.5,) * 3, (160, 120))


@pytest.mark.parametrize(
    "text, told",
    [
        ("models: {a: {model: x, wokers: 2}}", "models.a.wokers: there is no such setting; is it workers"),
        ("models: {a: {model: x, workers: many}}", "models.a.workers: Input should be"),
        ("models: {a: {model: x, port: 1}}", "models.a.port: belongs at the top level"),
        ("models: {a: {workers: 1}}", "models.a.model: is missing"),
        ("models: {a: x}", "models.a: must map"),
        ("models: [a, b]", "models: must map"),
        ("models: {a b: {model: x}}", "models.a b: a name has only"),
        ("models:\n  a: {model: x}\n  a: {model: y}", "a is there twice, again on line 3"),
        ("port: high\nmodels: {a: {model: x}}", ": port: Input should be"),
        ("modles: {}", "modles: there is no such setting; is it models"),
        ("models: {a: {<<: base}}", "<<: must be an alias"),
        ("hedge-budget: 0\nhedge_budget: 1", "hedge_budget: is there twice"),
        ("version: 2", "reads format 1, not 2"),
        ("models:\n\ta: 1", "not valid YAML"),
        ("", "must map settings"),
    ],
)
def test_a_mistake_is_told_with_its_key(tmp_path, text, told):
    with pytest.raises(ConfigError, match=f"models.yaml.*{told}"):
        models(tmp_path, text)


def test_a_null_undoes_the_top_levels_value(tmp_path):
    first, second = models(tmp_path, "labels: a.txt\nmodels: {a: {model: x}, b: {model: y, labels: null}}")
    assert (first.labels.name, second.labels) == ("a.txt", None)


def test_serves_args_take_the_same_models():
    application = build({"port": 8000, "models": {"a": {"model": "x"}, "b": {"model": "y", "workers": 2}}})
    [config, *_] = application._bound_deployment.init_args
    assert [(m.settings.name, m.job.demand.workers) for m in config.models] == [("a", 1), ("b", 2)]
    with pytest.raises(ConfigError, match=r"models\.a\.code"):
        build({"models": {"a": {"model": "x", "code": "secret"}}})


def test_variables_are_expanded_and_labels_may_be_listed(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "a: b #c")
    [only] = models(
        tmp_path, "token: ${SECRET}\nport: ${ABSENT:-81}\nname: $${SECRET}$1\nlabels: [cat, no, 7]"
    )
    assert (only.secret, only.port, only.name, only.labels) == (
        "a: b #c",
        81,
        "${SECRET}$1",
        ("cat", "no", "7"),
    )
    for text, cause in {
        "token: ${ABSENT}": "ABSENT, on line 1, is not set",
        "token: ${a b}": "NAME",
        "labels: []": "list of names",
    }.items():
        with pytest.raises(ConfigError, match=cause):
            models(tmp_path, text)


def nested_aliases(levels):
    lines = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}' if n else 'x'] * 10)}]" for n in range(levels)]
    return "\n".join(lines)


@pytest.mark.parametrize(
    "text, cause",
    [
        (nested_aliases(30), "aliases stand for more than 1,000,000 characters"),
        (f"name: &long {'x' * 10_000}\nlabels: [{'*long, ' * 200}]", "aliases stand for more than"),
        ("labels: &self [*self]", "holds that alias"),
        ("labels: " + "[" * 100_000, "nested more than 32 deep"),
    ],
    ids=["nested aliases", "a long value", "a cycle", "nesting"],
)
def test_a_file_that_would_swell_is_refused_before_it_is_built(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=cause):
        models(tmp_path, text)
